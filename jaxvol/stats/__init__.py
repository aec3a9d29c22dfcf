"""Tests of residuals and of forecasts, as functions on arrays. Missing values are left out.

Results and backtests call these for you: see `.residual_tests()`, `.risk_tests()` and `.comparison()`.
"""

from typing import TYPE_CHECKING

from jaxvol.core.lazy import lazy_exports

if TYPE_CHECKING:
    from jaxvol.stats.accuracy import diebold_mariano, mincer_zarnowitz
    from jaxvol.stats.common import Outcome
    from jaxvol.stats.confidence_set import model_confidence_set
    from jaxvol.stats.coverage import (
        berkowitz,
        christoffersen,
        dynamic_quantile,
        expected_shortfall,
        kupiec,
        traffic_light,
    )
    from jaxvol.stats.residuals import arch_lm, autocorrelation, jarque_bera, ljung_box, sign_bias
    from jaxvol.stats.superiority import superior_predictive_ability
    from jaxvol.stats.tail_loss import fissler_ziegel

__getattr__, __dir__ = lazy_exports(__name__)

__all__ = [
    "Outcome",
    "arch_lm",
    "autocorrelation",
    "berkowitz",
    "christoffersen",
    "diebold_mariano",
    "dynamic_quantile",
    "expected_shortfall",
    "fissler_ziegel",
    "jarque_bera",
    "kupiec",
    "ljung_box",
    "mincer_zarnowitz",
    "model_confidence_set",
    "sign_bias",
    "superior_predictive_ability",
    "traffic_light",
]
