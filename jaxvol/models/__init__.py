"""Models: equinox modules whose fields are parameters on their natural scale, and the parts for writing one."""

from jaxvol.core.compound import Categorical, Joint, MultivariateGaussian
from jaxvol.core.constraints import CORRELATION, POSITIVE, REAL, Interval
from jaxvol.core.distributions import AbstractDistribution, Gaussian, Scaled
from jaxvol.core.parameters import parameter
from jaxvol.models.base import AbstractConditionallyLinear, AbstractLatent, AbstractScalarState, Sight
from jaxvol.models.garch import ARCH, GARCH
from jaxvol.models.asymmetric import APARCH, GJR, TGARCH
from jaxvol.models.egarch import EGARCH
from jaxvol.models.figarch import FIGARCH
from jaxvol.models.integrated import EWMA, IGARCH
from jaxvol.models.means import ConstantMean, RegressionMean, ZeroMean
from jaxvol.models.registry import named
from jaxvol.models.simulation import simulate_paths
from jaxvol.models.sv import SV
from jaxvol.models.garchx import GARCHX
from jaxvol.models.dynamic_means import ARMean, VolatilityInMean
from jaxvol.models.dirichlet import DirichletSV
from jaxvol.models.jump import JumpSV
from jaxvol.models.long_memory import LongMemorySV
from jaxvol.models.multiscale import MultiScaleSV
from jaxvol.models.walk import RandomWalkSV
from jaxvol.models.smooth import SmoothTransitionSV
from jaxvol.models.switching import SwitchingSV
from jaxvol.models.volume import VolumeSV

__all__ = [
    "CORRELATION",
    "GARCH",
"APARCH", "ARCH", "EGARCH", "EWMA", "FIGARCH", "GJR", "IGARCH", "TGARCH",
    "POSITIVE",
    "REAL",
    "SV",
"GARCHX","ARMean","DirichletSV","JumpSV","LongMemorySV","MultiScaleSV","RandomWalkSV","SmoothTransitionSV","SwitchingSV","VolatilityInMean","VolumeSV",
    "AbstractConditionallyLinear",
    "AbstractDistribution",
    "AbstractLatent",
    "AbstractScalarState",
    "Categorical",
    "ConstantMean",
    "Gaussian",
    "Interval",
    "Joint",
    "MultivariateGaussian",
    "RegressionMean",
    "Scaled",
    "Sight",
    "ZeroMean",
    "named",
    "parameter",
    "simulate_paths",
]
