"""Priors on a whole matrix of a multivariate model."""

import math

import equinox as eqx

from jaxvol.core.errors import ModelError


class LKJ(eqx.Module):
    """A density on correlation matrices, proportional to the determinant to the power `concentration - 1`.

    Parameters
    ----------
    concentration
        At 1 every correlation matrix is equally likely. Above it, weak correlations are likelier.

    Examples
    --------
    >>> prior = {"correlation": jv.priors.LKJ(2.0)}
    """

    concentration: float = eqx.field(default=1.0, converter=float)

    def __check_init__(self) -> None:
        if not 0 < self.concentration < math.inf:
            raise ModelError(f"The concentration of an LKJ prior must be above 0, not {self.concentration}.")


class Horseshoe(eqx.Module):
    """Shrinkage of factor loadings, which leaves large ones alone and can empty a factor that is not needed.

    A loading is normal, with an sd of `scale` times two standard half-Cauchy variables: its own, and its factor's.

    Parameters
    ----------
    scale
        In units of the returns' typical size.

    Examples
    --------
    >>> prior = {"loadings": jv.priors.Horseshoe(0.5)}
    """

    scale: float = eqx.field(default=1.0, converter=float)

    def __check_init__(self) -> None:
        if not 0 < self.scale < math.inf:
            raise ModelError(f"The scale of a Horseshoe prior must be above 0, not {self.scale}.")
