"""Cholesky stochastic volatility."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxvol import priors
from jaxvol.core import matrices
from jaxvol.core.constraints import CORRELATION
from jaxvol.core.distributions.elliptical import Dense
from jaxvol.models.multivariate.blocks import ABOVE_ZERO, Block, option, values_field
from jaxvol.models.multivariate.latent import AbstractJointLatent, autoregress, volatility_priors
from jaxvol.models.multivariate.protocols import USE_FACTOR_SV, AssetLimit


class CholeskyState(NamedTuple):
    """The equations' log variances, and their coefficients if those move."""

    h: Array
    coefficients: Array | None


class CholeskySV(AbstractJointLatent):
    """Lopes, McCulloch and Tsay's model: each asset is regressed on the earlier ones, with an SV error.

    Each coefficient is an AR(1) about `coef`, with `coef_phi` and `coef_sigma`, or constant without `time_varying`.
    The model, and so every result, depends on the order of the assets. It takes no day with only some returns.

    Parameters
    ----------
    mean
        `jv.ZeroMean()`, the default, or `jv.ConstantMean()`, which gives each asset its own.
    assets
        The number of assets. It is needed only to simulate a model that is given no array.
    time_varying
        Whether the coefficients move.
    mu
        The level of the log variance of each regression's error.
    phi
        Its persistence.
    sigma
        The standard deviation of its innovations.
    coef
        The level of each asset's coefficient on each earlier one, below the diagonal.
    coef_phi
        The persistence of each coefficient.
    coef_sigma
        The standard deviation of its innovations.

    Examples
    --------
    >>> list(jv.CholeskySV(time_varying=False, assets=3).params)
    ['mu', 'phi', 'sigma', 'coef']
    """

    time_varying: bool = option(True)
    mu: Array = values_field()
    phi: Array = values_field()
    sigma: Array = values_field()
    coef: Array = values_field()
    coef_phi: Array = values_field()
    coef_sigma: Array = values_field()
    takes_gaps: ClassVar[bool] = False
    depends_on_order: ClassVar[bool] = True

    def asset_limit(self, method: str) -> AssetLimit | None:
        return AssetLimit(30, USE_FACTOR_SV)

    def own_blocks(self, assets: int) -> dict[str, Block]:
        below = np.tri(assets, k=-1, dtype=bool)
        blocks = {"mu": Block("a", 0.0), "phi": Block("a", 0.95, CORRELATION), "sigma": Block("a", 0.2, ABOVE_ZERO)}
        blocks["coef"] = Block("aa", below / np.arange(1, assets + 1)[:, None], free=below)
        if self.time_varying:
            blocks["coef_phi"] = Block("aa", 0.95 * below, CORRELATION, free=below)
            blocks["coef_sigma"] = Block("aa", 0.02 * below, ABOVE_ZERO, free=below)
        return blocks

    def starts(self, shocks: np.ndarray) -> list[dict[str, Any]]:
        root = np.linalg.cholesky(matrices.second_moments(shocks))
        coef = np.tril(-np.linalg.inv(root / np.diag(root)), -1)
        moving = {"coef_phi": 0.95, "coef_sigma": 0.01} if self.time_varying else {}
        return [{"mu": 2 * np.log(np.diag(root)) - 0.3, "phi": 0.9, "sigma": 0.3, "coef": coef} | moving]

    def default_priors(self, scale: float) -> dict[str, Any]:
        specific = {
            "coef": priors.Normal(0.0, 1.0),
            "coef_phi": priors.Beta(100.0, 1.5),
            "coef_sigma": priors.HalfNormal(0.02),
        }
        return super().default_priors(scale) | volatility_priors(scale) | specific

    def law(self, state: CholeskyState) -> Dense:
        coefficients = self.coef if state.coefficients is None else state.coefficients
        root = matrices.solve_lower(matrices.identity_like(coefficients) - coefficients, jnp.diag(jnp.exp(state.h / 2)))
        return Dense(matrices.product(root, root.T))

    def initial(self, key: PRNGKeyArray) -> CholeskyState:
        return self.advance(key, (None, None), self.mu)

    def advance(self, key: PRNGKeyArray, state: Any, shock: Array) -> CholeskyState:
        keys = jax.random.split(key)
        coefficients = None
        if self.time_varying:
            coefficients = autoregress(keys[1], state[1], self.coef, self.coef_phi, self.coef_sigma)
        return CholeskyState(autoregress(keys[0], state[0], self.mu, self.phi, self.sigma), coefficients)
