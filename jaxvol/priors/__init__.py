"""Priors for `sample(prior={...})`, on the parameters' natural scale.

A prior is cut to its parameter's range, and `Beta` and `Exponential` stretch or shift to fit it. So
`{"phi": Beta(20, 1.5)}` is a prior on `(phi + 1) / 2`, `{"nu": Exponential(0.1)}` one on `nu - 2`, and
`{"phi": Normal(0, 1)}` a truncated normal. The key `"sigma2"` puts a prior on `sigma^2`. A JAX function from the
value to its log density, or any object with `log_prob`, serves too.

Two priors cover several parameters: `{"weights": Dirichlet()}` and `{"state": NormalInverseGamma(...)}`.
Multivariate models also take `LKJ` for a correlation matrix and `Horseshoe` for factor loadings.
"""

from jaxvol.priors.joint import Dirichlet, NormalInverseGamma
from jaxvol.priors.matrices import LKJ, Horseshoe
from jaxvol.priors.scalar import Beta, Exponential, Flat, Gamma, HalfNormal, InverseGamma, LogNormal, Normal, Uniform

__all__ = [
    "LKJ",
    "Beta",
    "Dirichlet",
    "Exponential",
    "Flat",
    "Gamma",
    "HalfNormal",
    "Horseshoe",
    "InverseGamma",
    "LogNormal",
    "Normal",
    "NormalInverseGamma",
    "Uniform",
]
