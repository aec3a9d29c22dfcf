"""What the verbs return. Results hold NumPy arrays and pandas tables, never JAX arrays."""

from jaxvol.results.backtest import Backtest
from jaxvol.results.comparison import Comparison
from jaxvol.results.filtered import Filtered
from jaxvol.results.fit import Fit
from jaxvol.results.learned import Learned
from jaxvol.results.multivariate import (
    MultivariateBacktest,
    MultivariateFiltered,
    MultivariateFit,
    MultivariatePosterior,
)
from jaxvol.results.posterior import Posterior
from jaxvol.results.simulation import Simulation

__all__ = [
    "Backtest",
    "Comparison",
    "Filtered",
    "Fit",
    "Learned",
    "MultivariateBacktest",
    "MultivariateFiltered",
    "MultivariateFit",
    "MultivariatePosterior",
    "Posterior",
    "Simulation",
]
