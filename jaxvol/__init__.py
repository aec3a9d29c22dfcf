"""Differentiable state-space models for financial volatility, in JAX.

Pick a model and apply a verb:

    import jaxvol as jv

    data = jv.datasets.sp500()
    jv.sample(jv.SV(), data).forecast(horizon=10)
    jv.backtest({"sv": jv.SV(), "garch": jv.GARCH()}, data, window=500, steps=251).scores()
"""

from typing import TYPE_CHECKING

from jaxvol.core.errors import ConvergenceWarning, DataError, ModelError
from jaxvol.core.lazy import lazy_exports
from jaxvol.core.version import VERSION

if TYPE_CHECKING:
    from jaxvol import datasets, filters, inference, models, plots, priors, pure, stats
    from jaxvol.core.distributions.skew_t_and_ged import GED, SkewT
    from jaxvol.core.distributions.standardised import Normal, StudentT, UnscaledT
    from jaxvol.io import MarketData, read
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
__getattr__, __dir__ = lazy_exports(__name__)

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
    "pure",
    "read",
    "report",
    "sample",
    "simulate",
    "stats",
]
