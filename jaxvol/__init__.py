"""Differentiable state-space models for financial volatility, in JAX.

Pick a model and apply a verb:

    import jaxvol as jv

    data = jv.datasets.sp500()
    jv.sample(jv.SV(), data).forecast(horizon=10)
    jv.backtest({"sv": jv.SV(), "garch": jv.GARCH()}, data, window=500, steps=251).scores()
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxvol import filters, models, priors
from jaxvol.core.errors import ConvergenceWarning, DataError, ModelError
from jaxvol.core.laws import Normal, StudentT, UnscaledT
from jaxvol.core.shaped_laws import GED, SkewT
from jaxvol.core.version import VERSION
from jaxvol.models import (
    APARCH,
    ARCH,
    BEKK,
    CCC,
    DCC,
    EGARCH,
    EWMA,
    FIGARCH,
    GARCH,
    GARCHX,
    GJR,
    IGARCH,
    OGARCH,
    SV,
    TGARCH,
    ARMean,
    CholeskySV,
    CommonFactorSV,
    ConstantMean,
    CorrelatedSV,
    DiagonalVech,
    DirichletSV,
    FactorARCH,
    FactorSV,
    JumpSV,
    LatentFactorARCH,
    LongMemorySV,
    MultiScaleSV,
    MultivariateEWMA,
    RandomWalkSV,
    RegressionMean,
    SmoothTransitionSV,
    SwitchingSV,
    UhligWishart,
    VolatilityInMean,
    VolumeSV,
    WishartAR,
    WishartSV,
    ZeroMean,
)

if TYPE_CHECKING:
    from jaxvol import datasets, inference, plots, stats
    from jaxvol.io import MarketData, read
    from jaxvol.reporting import report
    from jaxvol.results import (
        Backtest,
        Comparison,
        Filtered,
        Fit,
        Learned,
        MultivariateBacktest,
        MultivariateFiltered,
        MultivariateFit,
        MultivariatePosterior,
        Posterior,
        Simulation,
    )
    from jaxvol.verbs import (
        backtest,
        choose_factors,
        compare,
        describe,
        filter,
        fit,
        learn,
        load,
        loglik,
        prior_predictive,
        sample,
        simulate,
    )

__version__ = VERSION

__all__ = [
    "APARCH",
    "ARCH",
    "BEKK",
    "CCC",
    "DCC",
    "EGARCH",
    "EWMA",
    "FIGARCH",
    "GARCH",
    "GARCHX",
    "GED",
    "GJR",
    "IGARCH",
    "OGARCH",
    "SV",
    "TGARCH",
    "ARMean",
    "Backtest",
    "CholeskySV",
    "CommonFactorSV",
    "Comparison",
    "ConstantMean",
    "ConvergenceWarning",
    "CorrelatedSV",
    "DataError",
    "DiagonalVech",
    "DirichletSV",
    "FactorARCH",
    "FactorSV",
    "Filtered",
    "Fit",
    "JumpSV",
    "LatentFactorARCH",
    "Learned",
    "LongMemorySV",
    "MarketData",
    "ModelError",
    "MultiScaleSV",
    "MultivariateBacktest",
    "MultivariateEWMA",
    "MultivariateFiltered",
    "MultivariateFit",
    "MultivariatePosterior",
    "Normal",
    "Posterior",
    "RandomWalkSV",
    "RegressionMean",
    "Simulation",
    "SkewT",
    "SmoothTransitionSV",
    "StudentT",
    "SwitchingSV",
    "UhligWishart",
    "UnscaledT",
    "VolatilityInMean",
    "VolumeSV",
    "WishartAR",
    "WishartSV",
    "ZeroMean",
    "backtest",
    "choose_factors",
    "compare",
    "datasets",
    "describe",
    "filter",
    "filters",
    "fit",
    "inference",
    "learn",
    "load",
    "loglik",
    "models",
    "plots",
    "prior_predictive",
    "priors",
    "read",
    "report",
    "sample",
    "simulate",
    "stats",
]


def __getattr__(name: str) -> Any:
    """Load what needs pandas or optax on first use, so that models and filters import quickly."""
    if name in ("datasets", "inference", "plots", "stats"):
        return importlib.import_module(f"jaxvol.{name}")
    for home in ("io", "results", "verbs", "reporting") if name in __all__ else ():
        module = importlib.import_module(f"jaxvol.{home}")
        if name in module.__all__:
            globals()[name] = getattr(module, name)
            return globals()[name]
    raise AttributeError(f"module 'jaxvol' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
