"""Models of several assets' covariance."""

from typing import TYPE_CHECKING

from jaxvol.core.lazy import lazy_exports

if TYPE_CHECKING:
    from jaxvol.models.multivariate.bekk import BEKK, DiagonalVech
    from jaxvol.models.multivariate.cholesky import CholeskySV
    from jaxvol.models.multivariate.conditional_correlation import CCC, DCC
    from jaxvol.models.multivariate.correlated_sv import CommonFactorSV, CorrelatedSV
    from jaxvol.models.multivariate.factor_arch import OGARCH, FactorARCH, LatentFactorARCH
    from jaxvol.models.multivariate.factor_sv import FactorSV
    from jaxvol.models.multivariate.recursive import MultivariateEWMA
    from jaxvol.models.multivariate.uhlig import UhligWishart
    from jaxvol.models.multivariate.wishart import WishartAR, WishartSV

__getattr__, __dir__ = lazy_exports(__name__)

__all__ = [
    "BEKK",
    "CCC",
    "DCC",
    "OGARCH",
    "CholeskySV",
    "CommonFactorSV",
    "CorrelatedSV",
    "DiagonalVech",
    "FactorARCH",
    "FactorSV",
    "LatentFactorARCH",
    "MultivariateEWMA",
    "UhligWishart",
    "WishartAR",
    "WishartSV",
]
