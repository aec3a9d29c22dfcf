"""SV whose error distribution is learnt from the data."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from jaxvol import priors
from jaxvol.core.distributions.dirichlet import StickBreaking
from jaxvol.core.errors import whole_number
from jaxvol.models import parts
from jaxvol.models.means import AbstractMean
from jaxvol.models.sv.standard import AbstractSV


class DirichletSV(AbstractSV):
    """`SV` whose errors are a Dirichlet-process scale mixture of normals, cut after so many `components`.

    The mixture is scaled to unit variance, which identifies `mu`. Its own parameters have no meaning one by one, and
    there is no likelihood to maximise, so use `sample`.

    Parameters
    ----------
    components
        The number of normals after which the mixture is cut.
    mu
        The level of the log variance.
    phi
        The persistence of the log variance, between -1 and 1.
    sigma
        The standard deviation of the log variance's innovations.
    mean
        The conditional mean of the return. By default, `jv.ZeroMean()`.

    Examples
    --------
    >>> jv.DirichletSV(components=4).names[:3]
    ('mu', 'phi', 'sigma')
    """

    def __init__(
        self,
        components: int = 8,
        *,
        mu: ArrayLike = 0.0,
        phi: ArrayLike = 0.95,
        sigma: ArrayLike = 0.2,
        mean: AbstractMean | None = None,
    ):
        count = whole_number("components", components, 2, 30)
        self.mean = parts.mean_part(mean)
        self.errors = StickBreaking(1.0, np.full(count - 1, 0.5), np.geomspace(0.6, 6, count))
        self.mu, self.phi, self.sigma = parts.numbers(mu=mu, phi=phi, sigma=sigma)
        self.leverage = self.rho = self.start = None

    def unidentified(self) -> tuple[str, ...]:
        return self.errors.names

    def default_priors(self) -> dict[str, Any]:
        specific = parts.each(self, stick=priors.Beta(1.0, 1.0), spread=priors.InverseGamma(2.5, 2.5))
        return super().default_priors() | specific | {"concentration": priors.Gamma(4.0, 4.0)}
