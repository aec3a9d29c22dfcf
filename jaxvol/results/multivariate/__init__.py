"""What the verbs return for multivariate models."""

from jaxvol.results.multivariate.backtest import MultivariateBacktest
from jaxvol.results.multivariate.fit import MultivariateFiltered, MultivariateFit
from jaxvol.results.multivariate.posterior import MultivariatePosterior

__all__ = ["MultivariateBacktest", "MultivariateFiltered", "MultivariateFit", "MultivariatePosterior"]
