"""Checking each window of a pool by a pass that shares none of its shortcuts: a finer grid, at full precision.

A vector whose likelihood came out too low has no weight, so a check at the posterior's draws alone would never meet it.
So this pass always bounds the mass that it lost, and it also tries vectors regardless of their weight.

Where there is any shock, each window is filtered by itself. Elsewhere a few neighbours are filtered together. The first
of them has no past, and the rest only a few days of it, so the pool's restart from a long past is still tested.
"""

import math
from typing import Any, NamedTuple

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
NEIGHBOURS = 16


class Checkers(NamedTuple):
    """The finer grid's runners: for draws that are picked blindly, which are often strays, and for the others."""

    blind: GridRunner
    weighted: GridRunner


class Probes(NamedTuple):
    """The draws at which groups of `size` neighbouring windows are checked, and what the pool made of them.

    The first `blind` of a group's draws were picked regardless of weight, and the others by their weight.

    Attributes
    ----------
    vectors
        `(group, draw, parameter)`.
    loglik, log_variance
        `(window, draw)`: the log-likelihood, and the logarithm of the next variance.
    log_factors
        What turns those log-likelihoods into log weights, in units of the pool's mean weight.
    """

    vectors: Any
    loglik: Any
    log_variance: Any
    log_factors: Any
    size: Any
    blind: Any

    @staticmethod
    def at(
        draws: Any, vectors: Any, loglik: Any, log_variance: Any, log_factors: Any, size: int, blind: int
    ) -> "Probes":
        """The probes at these `draws` of a pool, `(group, draw)`. The pool's arrays may be in NumPy or JAX."""
        windows = np.arange(loglik.shape[1])
        cells = draws[windows // size], windows[:, None]
        in_mean_weights = log_factors[cells] + math.log(len(loglik))
        return Probes(vectors[draws], loglik[cells], log_variance[..., 0][cells], in_mean_weights, size, blind)

    def for_first(self, windows: int) -> "Probes":
        """Those that the first so many windows need."""
        groups = -(-windows // self.size)
        blind, weighted = probes_of_each_kind(groups)
        draws = np.r_[:blind, self.blind : self.blind + weighted]
        by_window = (values[:windows, draws] for values in (self.loglik, self.log_variance, self.log_factors))
        return Probes(self.vectors[:groups, draws], *by_window, self.size, blind)  # type: ignore[call-arg]


def probes_of_each_kind(groups: int) -> tuple[int, int]:
    """How many draws each of so many groups is checked at: blindly, and by weight."""
    blind = -(-_FEWEST_CHECKS // (_CHECKS_A_WINDOW * groups))
    return blind, (_CHECKS_A_WINDOW - 1) * blind


def probes_of(pool: Pool, *, together: bool) -> Probes:
    """A pool's probes, for each window or for neighbours `together`."""
    draws = pool.draws
    size = NEIGHBOURS if together else 1
    firsts = range(0, pool.weights.shape[1], size)
    blind, weighted = probes_of_each_kind(len(firsts))
    eligible = np.flatnonzero(draws.resolved | ~draws.resolved.any())  # all, if none was resolved
    group_weights = (pool.weights[:, first : first + size].mean(axis=1) for first in firsts)
    by_weight = [pool.rng.choice(len(weights), weighted, p=weights) for weights in group_weights]
    picked = np.hstack([pool.rng.choice(eligible, (len(firsts), blind)), by_weight])
    return Probes.at(picked, draws.vectors, draws.loglik, draws.kept.log_variance, pool.log_factors(), size, blind)


def check_windows(
    study: Study, model: AbstractModel, rows: np.ndarray, probes: Probes, checkers: Checkers
) -> np.ndarray:
    """Whether each window's likelihood and forecast are confirmed.

    The draws that were picked by their weight must agree on average. Those that were picked blindly must not turn out
    to deserve much more weight than they were given.
    """
    blind = probes.blind
    groups = np.split(rows, range(probes.size, len(rows), probes.size))
    filtered = _one_by_one if probes.size == 1 else _in_groups
    blindly = filtered(study, model, groups, probes.vectors[:, :blind], checkers.blind)
    by_weight = filtered(study, model, groups, probes.vectors[:, blind:], checkers.weighted)
    loglik, log_variance = np.concatenate([blindly, by_weight], axis=-1)

    counts = (study.windows.estimated - study.windows.start)[rows, None]
    with np.errstate(all="ignore"):  # a draw with no weight may have any likelihood and forecast
        loglik_errors = np.abs(loglik - probes.loglik) / tolerance(LOGLIK_TOLERANCE, counts)
        variance_errors = np.abs(np.expm1(log_variance - probes.log_variance)) / VARIANCE_TOLERANCE
        regained = np.exp(loglik + probes.log_factors) - np.exp(probes.loglik + probes.log_factors)
    nothing_lost = ~np.any(regained[:, :blind] > _WEIGHT_TOLERANCE, axis=1)
    return nothing_lost & (np.maximum(loglik_errors, variance_errors)[:, blind:].mean(axis=1) <= 1)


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
    length = bucket(max(longest + 1, study.longest + NEIGHBOURS))
    stretches = stacked([Stretch.of(study, rows, NEIGHBOURS, length) for rows in groups])
    stretches = stretches._replace(targets=stretches.targets[..., :1])
    items = vectors.reshape(-1, vectors.shape[-1]), take(stretches, np.arange(len(groups)).repeat(vectors.shape[1]))
    (loglik, forecast), _ = runner(Sweep(model, study.horizons[:1]), items, length=stretches.days)
    by_group = np.reshape([loglik, forecast.log_variance[..., 0]], (2, len(groups), -1, NEIGHBOURS))
    return np.concatenate([by_group[:, place, :, : len(rows)].mT for place, rows in enumerate(groups)], axis=1)
