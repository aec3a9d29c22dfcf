"""Models: equinox modules whose fields are parameters on their natural scale."""

from jaxvol.models.garch import GARCH
from jaxvol.models.means import ConstantMean, RegressionMean, ZeroMean
from jaxvol.models.registry import named
from jaxvol.models.simulation import simulate_paths
from jaxvol.models.sv import SV

__all__ = ["GARCH", "SV", "ConstantMean", "RegressionMean", "ZeroMean", "named", "simulate_paths"]
