"""What the verbs return. Results hold NumPy arrays and pandas tables, never JAX arrays."""

from typing import TYPE_CHECKING

from jaxvol.core.lazy import lazy_exports

if TYPE_CHECKING:
    from jaxvol.results.backtest.result import Backtest
    from jaxvol.results.combined import Combined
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

__getattr__, __dir__ = lazy_exports(__name__)

__all__ = [
    "Backtest",
    "Combined",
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
