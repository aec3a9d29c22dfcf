"""Models: equinox modules whose fields are parameters on their natural scale, and the parts for writing one."""

from typing import TYPE_CHECKING

from jaxvol.core.lazy import lazy_exports

if TYPE_CHECKING:
    from jaxvol.core.constraints import CORRELATION, POSITIVE, REAL, Interval
    from jaxvol.core.distributions.compound import Categorical, Joint, MultivariateGaussian
    from jaxvol.core.distributions.measured import Measured
    from jaxvol.core.distributions.scalar import AbstractDistribution, Gaussian, Scaled
    from jaxvol.core.observations import Observations
    from jaxvol.core.parameters import parameter
    from jaxvol.models.combination import Combination
    from jaxvol.models.dynamic_means import ARMAMean, ARMean, VolatilityInMean
    from jaxvol.models.garch.asymmetric import APARCH, GJR, TGARCH
    from jaxvol.models.garch.component import ComponentGARCH
    from jaxvol.models.garch.egarch import EGARCH
    from jaxvol.models.garch.figarch import FIGARCH
    from jaxvol.models.garch.garchx import GARCHX
    from jaxvol.models.garch.integrated import EWMA, IGARCH
    from jaxvol.models.garch.midas import GARCHMIDAS
    from jaxvol.models.garch.standard import ARCH, GARCH
    from jaxvol.models.garch.switching import SwitchingGARCH
    from jaxvol.models.means import ConstantMean, RegressionMean, ZeroMean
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
    from jaxvol.models.multivariate.autoregression import VARMean
    from jaxvol.models.protocols import AbstractConditionallyLinear, AbstractLatent, AbstractScalarState, Sight
    from jaxvol.models.realized.garch import RealizedEGARCH, RealizedGARCH
    from jaxvol.models.realized.har import HAR
    from jaxvol.models.realized.heavy import HEAVY
    from jaxvol.models.realized.mem import MEM
    from jaxvol.models.realized.sv import RealizedSV
    from jaxvol.models.recursive import AbstractRecursive
    from jaxvol.models.registry import named
    from jaxvol.models.simulation import simulate_paths
    from jaxvol.models.sv.dirichlet import DirichletSV
    from jaxvol.models.sv.jump import JumpSV
    from jaxvol.models.sv.long_memory import LongMemorySV
    from jaxvol.models.sv.multiscale import MultiScaleSV
    from jaxvol.models.sv.random_walk import RandomWalkSV
    from jaxvol.models.sv.smooth_transition import SmoothTransitionSV
    from jaxvol.models.sv.standard import SV
    from jaxvol.models.sv.switching import SwitchingSV
    from jaxvol.models.sv.volume import VolumeSV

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
    "GARCHMIDAS",
    "GARCHX",
    "GJR",
    "HAR",
    "HEAVY",
    "IGARCH",
    "MEM",
    "OGARCH",
    "POSITIVE",
    "REAL",
    "SV",
    "TGARCH",
    "ARMAMean",
    "ARMean",
    "AbstractConditionallyLinear",
    "AbstractDistribution",
    "AbstractLatent",
    "AbstractRecursive",
    "AbstractScalarState",
    "Categorical",
    "CholeskySV",
    "Combination",
    "CommonFactorSV",
    "ComponentGARCH",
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
    "Measured",
    "MultiScaleSV",
    "MultivariateEWMA",
    "MultivariateGaussian",
    "Observations",
    "RandomWalkSV",
    "RealizedEGARCH",
    "RealizedGARCH",
    "RealizedSV",
    "RegressionMean",
    "Scaled",
    "Sight",
    "SmoothTransitionSV",
    "SwitchingGARCH",
    "SwitchingSV",
    "UhligWishart",
    "VARMean",
    "VolatilityInMean",
    "VolumeSV",
    "WishartAR",
    "WishartSV",
    "ZeroMean",
    "named",
    "parameter",
    "simulate_paths",
]
