"""The verbs: check the request, scope the precision, run the numerics, and wrap what comes back."""

from typing import TYPE_CHECKING

from jaxvol.core.lazy import lazy_exports

if TYPE_CHECKING:
    from jaxvol.results.description import describe
    from jaxvol.results.loading import load
    from jaxvol.results.multivariate.factors import choose_factors
    from jaxvol.verbs.backtesting import backtest
    from jaxvol.verbs.comparing import compare
    from jaxvol.verbs.filtering import filter, loglik
    from jaxvol.verbs.fitting import fit
    from jaxvol.verbs.learning import learn
    from jaxvol.verbs.sampling import sample
    from jaxvol.verbs.simulating import prior_predictive, simulate
    from jaxvol.verbs.updating import update

__getattr__, __dir__ = lazy_exports(__name__)

__all__ = [
    "backtest",
    "choose_factors",
    "compare",
    "describe",
    "filter",
    "fit",
    "learn",
    "load",
    "loglik",
    "prior_predictive",
    "sample",
    "simulate",
    "update",
]
