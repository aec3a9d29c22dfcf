"""The scores and tests of several models' forecasts, for one asset and horizon. Each gives every model its rows."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxvol import stats
from jaxvol.core.errors import warn
from jaxvol.forecasting.backtest.losses import qlike, score
from jaxvol.forecasting.levels import Levels
from jaxvol.stats.common import UNDEFINED
from jaxvol.stats.coverage import FEWEST_FOR_ZONE
from jaxvol.stats.resampling import Bootstrap
from jaxvol.stats.superiority import against_each

LOSSES = ("qlike", "mse", "mae", "log_score", "crps", "fz")
_SET_SIZE = 0.1
_RESAMPLES = 5000
_MAE_WARNING = (
    "MAE favours a forecast of the proxy's median, which lies below the variance: for squared returns, under half of "
    "it. So it can rank a forecast that is too low above the true variance. Rank by 'qlike' or 'mse'."
)
TableRows = list[list[dict[str, Any]]]


class Scored(NamedTuple):
    """The forecasts for one asset and horizon that are sound for every model, a row each, with their outcomes.

    Attributes
    ----------
    models
        The models' names.
    horizon
        How many steps ahead the forecasts look.
    origins
        Each row's number among all the asset's origins.
    targets
        The dates that were forecast.
    proxy, actual, total
        At the target: the variance proxy, the return, and the sum of the returns since the origin.
    variance, log_score
        `(row, model)`.
    risk
        `(row, model, 2, measure)`, for the day's return and for the sum. The measures end with the PIT and the CRPS.
    is_summed
        Whether the proxy and the variance are sums over the horizon. The risk that is judged is then the sum's.
    tail
        For the loss `"fz"`: the place of its level among the measures, and that level.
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
    is_summed: bool = False
    tail: tuple[int, float] = (0, 0.025)

    def losses(self, loss: str) -> np.ndarray:
        """`(row, model)`. Lower is always better."""
        measures = self.risk[:, :, int(self.is_summed)]
        if loss in ("log_score", "crps"):
            return -self.log_score if loss == "log_score" else measures[:, :, -1]
        if loss == "fz":
            place, level = self.tail
            quantiles, means_below = np.split(measures[:, :, :-2], 2, axis=2)
            outcome = self.total if self.is_summed else self.actual
            return stats.fissler_ziegel(outcome[:, None], -quantiles[:, :, place], -means_below[:, :, place], level)
        if loss == "qlike":
            return qlike(self.variance, self.proxy[:, None])
        errors = self.variance - self.proxy[:, None]
        if loss == "mse":
            return errors**2
        warn(_MAE_WARNING)
        return np.abs(errors)


def scores(scored: Scored) -> TableRows:
    """Each model's mean losses."""
    rows = []
    count = len(scored.proxy)
    for model in range(len(scored.models)):
        row = score(scored.variance[:, model], scored.proxy, scored.log_score[:, model])
        if scored.risk.shape[-1]:
            row["crps"] = float(scored.losses("crps")[:, model].mean()) if count else np.nan
        rows.append([row | {"n": count}])
    return rows


def ranking(losses: np.ndarray, loss: str, horizon: int) -> list[dict[str, Any]]:
    """For each column of `losses`: its mean, its test against the leader, and its place in the confidence set."""
    means = losses.mean(axis=0) if len(losses) else np.full(losses.shape[1], np.nan)
    pvalues = stats.model_confidence_set(losses, horizon=horizon)
    rows = []
    for column, mean, pvalue in zip(losses.T, means, pvalues, strict=True):
        lead = stats.diebold_mariano(column, losses[:, means.argmin()], horizon=horizon)
        row = {loss: -mean if loss == "log_score" else mean, "dm": lead.statistic, "dm_pvalue": lead.pvalue}
        rows.append(row | {"mcs_pvalue": pvalue, "best": not pvalue < _SET_SIZE})
    return rows


def _comparable(losses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which models have this loss at all, as an outside forecast has no log score; and their complete rows."""
    has_loss = ~np.isnan(losses).all(axis=0)
    has_loss |= not has_loss.any()
    losses = losses[:, has_loss]
    return has_loss, losses[np.isfinite(losses).all(axis=1)]


def superiority(scored: Scored, loss: str) -> TableRows:
    """For each model, the test that no other is better."""
    has_loss, losses = _comparable(scored.losses(loss))
    tests = iter(against_each(Bootstrap.of(losses, None, _RESAMPLES, 0, scored.horizon)))
    return [[(next(tests) if has else UNDEFINED)._asdict() | {"n": len(losses)}] for has in has_loss]


def comparison(scored: Scored, loss: str) -> TableRows:
    """Each model's place in the `ranking` by one loss, and its Mincer-Zarnowitz regression."""
    has_loss, losses = _comparable(scored.losses(loss))
    places = iter(ranking(losses, loss, scored.horizon))
    unranked = dict.fromkeys((loss, "dm", "dm_pvalue", "mcs_pvalue"), np.nan) | {"best": False}
    rows = []
    for variance, has in zip(scored.variance.T, has_loss, strict=True):
        row = next(places) if has else dict(unranked)
        line = stats.mincer_zarnowitz(scored.proxy, variance, horizon=scored.horizon, weighted=True)
        row |= {"mz_intercept": line.intercept, "mz_slope": line.slope, "mz_pvalue": line.pvalue}
        rows.append([row | {"n": len(losses)}])
    return rows


def risk_tests(scored: Scored, levels: Levels) -> TableRows:
    """Each model's breaches and tests, a row a level. Origins are a horizon apart, so that sums do not overlap.

    A model with no risk forecasts has no rows.
    """
    sums = scored.risk[:, :, 1]
    is_known = np.isfinite(sums[:, :, :-1]).all(axis=2)
    has_risk = is_known.any(axis=0) | (not is_known.any())
    used = (scored.origins % scored.horizon == 0) & np.isfinite(scored.total) & is_known[:, has_risk].all(axis=1)
    outcome = scored.total[used]
    has_zone = scored.horizon == 1 and len(outcome) >= FEWEST_FOR_ZONE
    rows: TableRows = []
    for measures, has in zip(np.moveaxis(sums[used], 1, 0), has_risk, strict=True):
        if not has:
            rows.append([])
            continue
        pit = measures[:, -2]
        by_level = []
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
            zone = stats.traffic_light(hits, level) if has_zone else np.nan
            by_level.append(row | {name: test.pvalue for name, test in tests.items()} | {"zone": zone})
        rows.append(by_level)
    return rows
