"""Checking each window of a pool by a pass that shares none of its shortcuts: a finer grid, at full precision.

A vector whose likelihood came out too low has no weight, so a check at the posterior's draws alone would never meet it.
So this pass always bounds the mass that it lost, and it also tries vectors regardless of their weight.

Where there is any shock, each window is filtered by itself. Elsewhere a few neighbours are filtered together. The first
of them has no past, and the rest only a few days of it, so the pool's restart from a long past is still tested.
"""

from typing import NamedTuple

import numpy as np

from jaxvol.core.arrays import stacked, take
from jaxvol.core.padding import bucket
from jaxvol.filters.grid.accuracy import tolerance
from jaxvol.filters.grid.runner import GridRunner
from jaxvol.forecasting.backtest.study import Study
from jaxvol.forecasting.backtest.sweep import Stretch, Sweep
from jaxvol.forecasting.variance import ForecastInputs, GridForecasts
from jaxvol.inference.importance.pool import Pool
from jaxvol.models.protocols import AbstractModel

LOGLIK_TOLERANCE = 0.05
VARIANCE_TOLERANCE = 0.005
# How far the weight of a draw that was picked blindly may be wrong, in units of the mean weight.
_WEIGHT_TOLERANCE = 0.5
# Of a window's checks, one in this many is at a draw that is picked regardless of its weight.
_CHECKS_A_WINDOW = 3
_FEWEST_CHECKS = 18
_NEIGHBOURS = 16


class Checkers(NamedTuple):
    """The finer grid's runners: for draws that are picked blindly, which are often strays, and for the others."""

    blind: GridRunner
    weighted: GridRunner


def check_windows(study: Study, rows: np.ndarray, pool: Pool, checkers: Checkers, *, together: bool) -> np.ndarray:
    """Whether each window's likelihood and forecast are confirmed. Neighbours may be filtered `together`.

    The draws that are picked by their weight must agree on average. Those that are picked blindly must not turn out to
    deserve much more weight than they were given.
    """
    size = _NEIGHBOURS if together else 1
    groups = np.array_split(np.arange(len(rows)), -(-len(rows) // size))
    blind = -(-_FEWEST_CHECKS // (_CHECKS_A_WINDOW * len(groups)))
    weighted = (_CHECKS_A_WINDOW - 1) * blind
    resolved = pool.draws.resolved
    eligible = np.flatnonzero(resolved | ~resolved.any())  # all, if none was resolved
    blind_draws = pool.rng.choice(eligible, (len(groups), blind))
    weighted_draws = np.stack([_by_weight(pool, group, weighted) for group in groups])

    model = pool.posterior.target.space.model
    filtered = _in_groups if together else _one_by_one
    grouped_rows = [rows[group] for group in groups]
    blindly = filtered(study, model, grouped_rows, pool.draws.vectors[blind_draws], checkers.blind)
    by_weight = filtered(study, model, grouped_rows, pool.draws.vectors[weighted_draws], checkers.weighted)
    loglik, log_variance = np.concatenate([blindly, by_weight], axis=-1)
    draws = np.hstack([blind_draws, weighted_draws]).repeat(list(map(len, groups)), axis=0)
    columns = np.arange(len(rows))[:, None]

    counts = (study.windows.estimated - study.windows.start)[rows, None]
    with np.errstate(all="ignore"):  # a draw with no weight may have any likelihood and forecast
        loglik_errors = np.abs(loglik - pool.draws.loglik[draws, columns]) / tolerance(LOGLIK_TOLERANCE, counts)
        variance_errors = np.abs(np.expm1(log_variance - pool.draws.kept.log_variance[draws, columns, 0]))
        errors = np.maximum(loglik_errors, variance_errors / VARIANCE_TOLERANCE)
        regained = pool.weights_with(draws, loglik) - pool.weights[draws, columns]
    nothing_lost = ~np.any(regained[:, :blind] * len(pool.weights) > _WEIGHT_TOLERANCE, axis=1)
    agree = errors[:, blind:].mean(axis=1) <= 1
    return (resolved @ pool.weights > 0.995) & agree & nothing_lost


def _by_weight(pool: Pool, group: np.ndarray, count: int) -> np.ndarray:
    weights = pool.weights[:, group].mean(axis=1)
    return pool.rng.choice(len(weights), count, p=weights)


def _one_by_one(
    study: Study, model: AbstractModel, groups: list[np.ndarray], vectors: np.ndarray, runner: GridRunner
) -> np.ndarray:
    """The log-likelihoods and next log variances, `(2, window, draw)`, at `vectors`, `(group, draw, parameter)`."""
    shape = vectors.shape[:2]
    rows = np.concatenate(groups).repeat(shape[1])
    _, start, estimated, known = take(study.windows, rows)
    targets = np.full((len(rows), 1), np.nan)
    series = study.series(rows, known)
    inputs = ForecastInputs(vectors.reshape(len(rows), -1), series, estimated - start, known - start, targets)
    (loglik, forecast), _ = runner(GridForecasts(model, study.horizons[:1]), inputs, length=int(inputs.known.max()) + 1)
    with np.errstate(divide="ignore"):
        return np.reshape([loglik, np.log(forecast.variance[:, 0])], (2, *shape))


def _in_groups(
    study: Study, model: AbstractModel, groups: list[np.ndarray], vectors: np.ndarray, runner: GridRunner
) -> np.ndarray:
    """The same, by one sweep for each group and draw."""
    windows = study.windows
    longest = max(int(windows.known[rows[-1]] - windows.start[rows[0]]) for rows in groups)
    length = bucket(max(longest + 1, study.longest + _NEIGHBOURS))
    stretches = stacked([Stretch.of(study, rows, _NEIGHBOURS, length) for rows in groups])
    stretches = stretches._replace(targets=stretches.targets[..., :1])
    items = vectors.reshape(-1, vectors.shape[-1]), take(stretches, np.arange(len(groups)).repeat(vectors.shape[1]))
    (loglik, forecast), _ = runner(Sweep(model, study.horizons[:1]), items, length=stretches.days)
    by_group = np.reshape([loglik, forecast.log_variance[..., 0]], (2, len(groups), -1, _NEIGHBOURS))
    return np.concatenate([by_group[:, place, :, : len(rows)].mT for place, rows in enumerate(groups)], axis=1)
