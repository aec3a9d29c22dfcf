"""What a pool's weighted draws say of each window. It runs in NumPy on the host, or in JAX on a device."""

from typing import Any, NamedTuple

import numpy as np

from jaxvol.core.arrays import namespace
from jaxvol.forecasting.backtest.study import WindowForecasts
from jaxvol.forecasting.backtest.sweep import LogForecast
from jaxvol.forecasting.plausibility import is_carried
from jaxvol.inference.importance.pareto import is_heavy, weight_statuses


class PoolSummary(NamedTuple):
    """A row a window. The first five are as in `Answers`.

    `heavy` says that the weights have too heavy a tail, and `carried` that a few draws carry a forecast.
    """

    variance: Any
    log_score: Any
    vectors: Any
    ess: Any
    pareto_k: Any
    heavy: Any
    carried: Any

    @staticmethod
    def of(weights: Any, pareto_k: Any, vectors: Any, forecast: LogForecast) -> "PoolSummary":
        """From normalised `weights`, `(draw, window)`, their `pareto_k`, and each draw's parameters and forecasts."""
        xp = namespace(weights)
        # A draw far out in a proposal's tail has no weight to speak of, and its forecast may overflow.
        used = weights[..., None] > 1e-14
        log_variances, log_scores = (xp.where(used, values, -np.inf).astype(weights.dtype) for values in forecast)
        peaks = xp.maximum(log_scores.max(axis=0), xp.finfo(weights.dtype).min)
        with np.errstate(over="ignore", divide="ignore"):  # and no draw may be able to explain a return
            variances = xp.exp(log_variances)
            log_score = peaks + xp.log(xp.einsum("dw,dwh->wh", weights, xp.exp(log_scores - peaks)))
        return PoolSummary(
            variance=xp.einsum("dw,dwh->wh", weights, variances),
            log_score=log_score,
            vectors=weights.T @ xp.nan_to_num(vectors),
            ess=1 / xp.einsum("dw,dw->w", weights, weights),
            pareto_k=pareto_k,
            heavy=is_heavy(weights, pareto_k),
            carried=is_carried(variances, weights[..., None]).any(axis=1),
        )

    def entered(self, found: WindowForecasts, least_ess: float) -> WindowForecasts:
        """`found`, with these figures and the statuses that they imply written into it."""
        for name in ("variance", "log_score", "vectors", "ess", "pareto_k"):
            getattr(found, name)[:] = getattr(self, name)
        found.status[:] = weight_statuses(self.ess >= least_ess, self.heavy)
        found.status[(found.status == "ok") & self.carried] = "one-draw"
        return found
