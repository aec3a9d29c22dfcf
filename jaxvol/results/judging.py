"""The scores and tests of several models' forecasts, for one asset and horizon. Each gives every model its rows."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxvol import stats
from jaxvol.forecasting.losses import qlike, score
from jaxvol.forecasting.risk import Levels

LOSSES = ("qlike", "mse", "mae", "log_score", "crps")
SET_SIZE = 0.1
Rows = list[list[dict[str, Any]]]


class Scored(NamedTuple):
    """A row for each forecast that is sound for every model, and in the last three a column a model.

    `origins` numbers the rows among all the origins. `total` is the sum of the returns up to the target.
    """

    models: list[Any]
    horizon: int
    origins: np.ndarray
    targets: pd.Index
    proxy: np.ndarray
    actual: np.ndarray
    total: np.ndarray
    variance: np.ndarray
    log_score: np.ndarray
    risk: np.ndarray

    def losses(self, loss: str) -> np.ndarray:
        if loss in ("log_score", "crps"):
            return -self.log_score if loss == "log_score" else self.risk[:, :, 0, -1]
        if loss == "qlike":
            return qlike(self.variance, self.proxy[:, None])
        return np.abs(self.variance - self.proxy[:, None]) ** (2 if loss == "mse" else 1)


def scores(scored: Scored) -> Rows:
    rows, count = [], len(scored.proxy)
    for model in range(len(scored.models)):
        row = score(scored.variance[:, model], scored.proxy, scored.log_score[:, model])
        if scored.risk.shape[-1]:
            row["crps"] = float(scored.losses("crps")[:, model].mean()) if count else np.nan
        rows.append([row | {"n": count}])
    return rows


def comparison(scored: Scored, loss: str) -> Rows:
    losses, horizon, rows = scored.losses(loss), scored.horizon, []
    losses = losses[np.isfinite(losses).all(axis=1)]
    means = losses.mean(axis=0) if len(losses) else np.full(len(scored.models), np.nan)
    in_set = stats.model_confidence_set(losses, block=max(round(len(losses) ** (1 / 3)), 2 * horizon - 1))
    for model, mean in enumerate(means):
        lead = stats.diebold_mariano(losses[:, model], losses[:, means.argmin()], horizon=horizon)
        line = stats.mincer_zarnowitz(scored.proxy, scored.variance[:, model], horizon=horizon, weighted=True)
        row = {loss: -mean if loss == "log_score" else mean, "dm": lead.statistic, "dm_pvalue": lead.pvalue}
        row |= {"mcs_pvalue": in_set[model], "best": not in_set[model] < SET_SIZE}
        row |= {"mz_intercept": line.intercept, "mz_slope": line.slope, "mz_pvalue": line.pvalue}
        rows.append([row | {"n": len(losses)}])
    return rows


def risk_tests(scored: Scored, levels: Levels) -> Rows:
    sums = scored.risk[:, :, 1]
    used = (scored.origins % scored.horizon == 0) & np.isfinite(scored.total) & np.isfinite(sums).all(axis=(1, 2))
    outcome, rows = scored.total[used], []
    for measures in np.moveaxis(sums[used], 1, 0):
        pit, own = measures[:, -2], []
        for place, level in enumerate(levels.risk):
            hits = outcome < measures[:, place]
            row = {"level": level, "n": len(hits), "breaches": int(hits.sum()), "expected": level * len(hits)}
            tests = {
                "kupiec": stats.kupiec(hits, level, exact=True),
                "christoffersen": stats.christoffersen(hits, level, exact=True),
                "dq": stats.dynamic_quantile(hits, measures[:, place], level, exact=True),
                "es": stats.expected_shortfall(pit, level, exact=True),
                "berkowitz": stats.berkowitz(pit),
            }
            zone = stats.traffic_light(hits, level) if len(hits) else None
            own.append(row | {name: test.pvalue for name, test in tests.items()} | {"zone": zone})
        rows.append(own)
    return rows
