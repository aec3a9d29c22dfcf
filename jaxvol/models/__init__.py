"""Models: equinox modules whose fields are parameters on their natural scale, and the parts for writing one."""

from typing import TYPE_CHECKING

from jaxvol.core.lazy import lazy_exports

if TYPE_CHECKING:
    from jaxvol.core.compound import Categorical, Joint, MultivariateGaussian
    from jaxvol.core.constraints import CORRELATION, POSITIVE, REAL, Interval
    from jaxvol.core.distributions import AbstractDistribution, Gaussian, Scaled
    from jaxvol.core.parameters import parameter
    from jaxvol.models.asymmetric import APARCH, GJR, TGARCH
    from jaxvol.models.base import AbstractConditionallyLinear, AbstractLatent, AbstractScalarState, Sight
    from jaxvol.models.dirichlet import DirichletSV
    from jaxvol.models.dynamic_means import ARMean, VolatilityInMean
    from jaxvol.models.egarch import EGARCH
    from jaxvol.models.figarch import FIGARCH
    from jaxvol.models.garch import ARCH, GARCH
    from jaxvol.models.garchx import GARCHX
    from jaxvol.models.integrated import EWMA, IGARCH
    from jaxvol.models.jump import JumpSV
    from jaxvol.models.long_memory import LongMemorySV
    from jaxvol.models.means import ConstantMean, RegressionMean, ZeroMean
    from jaxvol.models.multiscale import MultiScaleSV
    from jaxvol.models.multivariate import (
        BEKK,
        CCC,
        DCC,
        OGARCH,
        CholeskySV,
        CommonFactorSV,
        CorrelatedSV,
        DiagonalVech,
        FactorARCH,
        FactorSV,
        LatentFactorARCH,
        MultivariateEWMA,
        UhligWishart,
        WishartAR,
        WishartSV,
    )
    from jaxvol.models.registry import named
    from jaxvol.models.simulation import simulate_paths
    from jaxvol.models.smooth import SmoothTransitionSV
    from jaxvol.models.sv import SV
    from jaxvol.models.switching import SwitchingSV
    from jaxvol.models.volume import VolumeSV
    from jaxvol.models.walk import RandomWalkSV

__getattr__, __dir__ = lazy_exports(__name__)

__all__ = [
    "APARCH",
    "ARCH",
    "BEKK",
    "CCC",
    "CORRELATION",
    "DCC",
    "EGARCH",
    "EWMA",
    "FIGARCH",
    "GARCH",
    "GARCHX",
    "GJR",
    "IGARCH",
    "OGARCH",
    "POSITIVE",
    "REAL",
    "SV",
    "TGARCH",
    "ARMean",
    "AbstractConditionallyLinear",
    "AbstractDistribution",
    "AbstractLatent",
    "AbstractScalarState",
    "Categorical",
    "CholeskySV",
    "CommonFactorSV",
    "ConstantMean",
    "CorrelatedSV",
    "DiagonalVech",
    "DirichletSV",
    "FactorARCH",
    "FactorSV",
    "Gaussian",
    "Interval",
    "Joint",
    "JumpSV",
    "LatentFactorARCH",
    "LongMemorySV",
    "MultiScaleSV",
    "MultivariateEWMA",
    "MultivariateGaussian",
    "RandomWalkSV",
    "RegressionMean",
    "Scaled",
    "Sight",
    "SmoothTransitionSV",
    "SwitchingSV",
    "UhligWishart",
    "VolatilityInMean",
    "VolumeSV",
    "WishartAR",
    "WishartSV",
    "ZeroMean",
    "named",
    "parameter",
    "simulate_paths",
]
