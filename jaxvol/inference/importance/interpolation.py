"""A posterior whose likelihood is run at a few hundred draws, and interpolated at the thousands between them.

The log-likelihood is a smooth function of a few parameters. Kriging estimates it, with a standard error at each draw.
A batch of draws is dealt with in three steps:

1. The filter is run, a round at a time, at the draws that would most reduce those errors.
2. It is run at every draw whose error is still too large, unless that draw can have no weight to speak of.
3. It is run at fresh draws, picked by weight. If they refute the estimates, every draw is evaluated exactly.
"""

import copy
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxvol.batching.chunks import joined
from jaxvol.core.arrays import take
from jaxvol.filters.grid.negligible import are_harmless, log_totals
from jaxvol.filters.protocol import Evaluate
from jaxvol.inference.importance.kriging import Kernel, Kriging, Prediction, tuned
from jaxvol.inference.importance.log_posterior import Draws, LogPosteriors, Points
from jaxvol.inference.importance.proposals import moments
from jaxvol.inference.space import Space
from jaxvol.inference.target import Target
from jaxvol.models.protocols import grid_scales

_MOST_PARAMETERS = 6
_ROUND = 64
# So many of a round's draws are picked by weight, since the standard errors alone would neglect the bulk.
_BY_WEIGHT = 16
_FRESH = 32
_CHEAP_BATCH = 256
_SLAB = 2**14
# The fit holds at most so many exact draws, and its kernel is tuned on fewer.
_MOST_POINTS = 768
_TUNING_POINTS = 256
_CANDIDATES = 384
_SAMPLE = 2048
# Of many windows, only so many, evenly spaced, steer the choice of draws.
_ANCHORS = 5
# A draw's depth is how far its log posterior density lies below the best, in the window where that is least.
_DEEPEST = 400.0
_NEAR = 30.0
_BULK = 6.0
# These are in units of the tolerance. A standard error is trusted up to the first, while the mean of those that are
# trusted stays under the second. No fresh draw may be off by more than the third.
_TRUSTED = 1.5
_MEAN_TRUSTED = 0.5
_WORST = 8.0
# A fit whose fresh draws are off by more than this on average is made again with them, for so many trials in all.
_COMFORTABLE = 0.4
_TRIALS = 2
# If a pilot's typical standard error is below this, in the same units, a round or two will finish the fit.
_PROMISING = 2.5
# A pilot needs its log-likelihoods only to about this, and may leave this share of its weight in doubt.
_PILOT_TOLERANCE = 0.15
_MOST_UNSETTLED = 0.2
# A pilot is lost if its typical standard error is still above this after so many exact draws.
_LOST_ERROR = 0.5
_PATIENCE = 320
# Exact log-likelihoods are rounded to multiples of this, which is a twentieth of the least noise that a fit allows for.
_RESOLUTION = 2.0**-16


class LostPilotError(Exception):
    """Kriging cannot follow this likelihood, so a pilot would settle where the fit is sure and not on the posterior."""


class Tolerances(NamedTuple):
    """The mean error allowed in the log-likelihood, and in each array of what the evaluator keeps."""

    loglik: float
    kept: Any = None


def can_interpolate(space: Space) -> bool:
    """Whether the posterior has so few dimensions, and so plain a shape, that some hundreds of draws pin it down.

    The grid of two time scales is so dear that interpolation repays itself even though more of its draws stay exact.
    """
    if grid_scales(space.model) > 1:
        return len(space.free) <= _MOST_PARAMETERS + 1
    return len(space.free) <= _MOST_PARAMETERS and not space.model.has_awkward_posterior


class _Batch(NamedTuple):
    """Draws to evaluate. `places` gives the row of each among the exact draws, or -1 until it has one."""

    points: Points
    log_proposal: np.ndarray
    places: np.ndarray

    @property
    def log_factors(self) -> np.ndarray:
        """What turns a column of log-likelihoods into log weights."""
        return (self.points.log_prior - self.log_proposal)[:, None]

    def mean_weights(self, loglik: np.ndarray) -> np.ndarray:
        """Each draw's share of the weight, on average over the anchor windows."""
        log_weights = loglik[:, _anchors(loglik.shape[1])] + self.log_factors
        return np.exp(log_weights - log_totals(log_weights)).mean(axis=1)


class _Coordinates(NamedTuple):
    """Coordinates of about unit size, in which any funnel is undone."""

    centre: np.ndarray
    scales: np.ndarray

    def of(self, points: Points | Draws) -> np.ndarray:
        return (points.positions - self.centre) / points.spreads / self.scales


class _Fit(NamedTuple):
    """The kriging of some `rows` of the first `exact_count` exact draws, the shallowest first."""

    exact_count: int
    rows: np.ndarray
    depths: np.ndarray
    coordinates: _Coordinates
    kriging: Kriging

    def at(self, points: Points) -> "_Estimate":
        return _Estimate(self, self.kriging.at(self.coordinates.of(points)))


class _Estimate(NamedTuple):
    """A fit, and its prediction at a batch."""

    fit: _Fit
    prediction: Prediction

    def of(self, values: np.ndarray) -> np.ndarray:
        """The estimates at the batch of an array that has a row for every exact draw."""
        rows = self.fit.rows
        known = values[rows].reshape(len(rows), -1).astype(float)
        estimates = self.prediction.of(known - known[0])
        estimates += known[0]
        return estimates.reshape(-1, *values.shape[1:])


class Interpolated(LogPosteriors):
    """Interpolates the log-likelihoods and whatever is kept with them, to within `tolerances`.

    `cost` is roughly how many nanoseconds the filter takes for one draw.

    Attributes
    ----------
    refuted
        Whether fresh draws have shown the estimates to be wrong. Everything is then evaluated exactly.
    """

    def __init__(
        self, target: Target, evaluate: Evaluate, rng: np.random.Generator, tolerances: Tolerances, cost: float
    ):
        super().__init__(target, evaluate)
        self.refuted = False
        self._rng = rng
        self._tolerances = tolerances
        self._cost = cost
        self._pilot_error = np.inf
        self._last_fit: _Fit | None = None
        self._exact: Any = None

    @property
    def batch_size(self) -> int:
        return _CHEAP_BATCH if self._has_located() else _ROUND

    @property
    def slab_size(self) -> int:
        return max(_SLAB, super().slab_size)

    @property
    def is_cheap(self) -> bool:
        return self._pilot_error <= _PROMISING * self._tolerances.loglik

    def for_pilot(self) -> LogPosteriors:
        return _Pilot(self)

    def afresh(self) -> Self:
        return copy.copy(self)

    def evaluate(self, points: Points, log_proposal: np.ndarray) -> Draws:
        if self.refuted or not self._has_located() or len(log_proposal) <= 2 * _ROUND:
            return self.exactly(points, log_proposal)
        batch = _Batch(points, log_proposal, np.full(len(log_proposal), -1))
        for _ in range(_TRIALS):
            guess, error = self._trial(batch)
            if not _COMFORTABLE < error < np.inf:
                break
        if error > 1:
            self.refuted = True
            self._run(batch, np.flatnonzero(batch.places < 0), guess.loglik)
        return self._with_exact_rows(batch, guess)

    def exactly(self, points: Points, log_proposal: np.ndarray, log_rest: Any = -np.inf) -> Draws:
        """Run the filter, and drop the last digits of its log-likelihoods.

        Those depend on the width of a launch, and so on the memory budget. Kriging would magnify them a millionfold.
        """
        draws = super().exactly(points, log_proposal, log_rest)
        return draws._replace(loglik=np.round(draws.loglik / _RESOLUTION) * _RESOLUTION)

    def sketch(self, batch: _Batch) -> Draws:
        """The draws with rough log-likelihoods, in the anchor windows alone. A doubtful one is put on the low side.

        It raises `LostPilotError` if most are still too rough, and the caller then begins again without interpolation.
        """
        if self._has_located():
            estimate = self._refined(batch, _PILOT_TOLERANCE, settle=True)
            doubts = np.maximum(estimate.prediction.errors - _PILOT_TOLERANCE, 0)
            known = self._anchor_logliks()
            loglik = estimate.of(known) - doubts[:, None]
            # Far from the exact draws the fit is a quadratic, which may rise without end and lure the pilot after it.
            is_guess = doubts > _BULK
            loglik[is_guess] = np.minimum(loglik[is_guess], known[estimate.fit.rows].max(axis=0))
            self._pilot_error = float(np.median(estimate.prediction.errors))
            if self._pilot_error > _LOST_ERROR and self.evaluations >= _PATIENCE:
                raise LostPilotError
        else:
            self._run(batch, np.flatnonzero(batch.places < 0), None)
            loglik = self._anchor_logliks()[batch.places]
        is_exact = batch.places >= 0
        loglik[is_exact] = self._anchor_logliks()[batch.places[is_exact]]
        return Draws(*batch.points, loglik, np.ones(len(loglik), bool), None, ~is_exact)

    def _trial(self, batch: _Batch) -> tuple[Draws, float]:
        """The batch as the fit has it, and the `_error` of that. The doubtful and the fresh draws are run exactly."""
        estimate = self._refined(batch, self._tolerances.loglik)
        guess = self._draws(batch, estimate)
        doubtful = np.flatnonzero(self._doubtful(batch, guess.loglik, estimate, self._tolerances.loglik))
        count = _FRESH + -len(doubtful) % _FRESH  # they fill out the filter's last chunk
        fresh = self._by_weight(batch.mean_weights(guess.loglik), batch.places < 0, doubtful, count)
        self._run(batch, np.r_[doubtful, fresh], guess.loglik)
        return guess, self._error(estimate.fit, take(guess, fresh), take(self._exact, batch.places[fresh]))

    def _refined(self, batch: _Batch, tolerance: float, *, settle: bool = False) -> _Estimate:
        """The estimate, once it is cheaper to run the filter wherever it is not within `tolerance` than to refine it.

        A caller that will not run the filter there must `settle` it: refine until those draws hold little weight. A
        large batch is judged by a sample of its draws.
        """
        step = 1 if settle else -(-len(batch.places) // _SAMPLE)
        sample = take(batch, slice(None, None, step))  # a view, so that it marks the batch's exact draws
        while True:
            fit = self._fit()
            estimate = fit.at(sample.points)
            loglik = estimate.of(self._anchor_logliks())
            doubtful = self._doubtful(sample, loglik, estimate, tolerance)
            weights = sample.mean_weights(loglik)
            count = _ROUND * (1 + len(fit.rows) // (4 * _ROUND))
            # A round is expected to clear half of the doubtful draws.
            saving = (step * doubtful.sum() - count) / 2 * self._cost
            repays = doubtful.sum() >= count / 2 and saving > _fitting_cost(len(fit.rows) + count)
            unsettled = settle and weights @ doubtful > _MOST_UNSETTLED
            if not (repays or unsettled) or len(self._exact.loglik) >= _MOST_POINTS:
                return estimate if step == 1 else fit.at(batch.points)
            informative = _most_informative(sample, loglik, estimate.prediction, doubtful, count - _BY_WEIGHT)
            typical = self._by_weight(weights, sample.places < 0, informative, count - len(informative))
            self._run(sample, np.r_[informative, typical], loglik + np.log(step))

    def _fit(self) -> _Fit:
        """Fit the exact draws so far, unless none has been added since the last fit."""
        exact = self._exact
        if self._last_fit is not None and self._last_fit.exact_count == len(exact.loglik):
            return self._last_fit
        depths = self._exact_depths()
        rows = np.argsort(depths)[: min(np.sum(depths < _DEEPEST), _MOST_POINTS)]
        depths = depths[rows]
        centre, covariance = moments(exact.positions[rows], exact.spreads[rows], 1 / (2 + depths) ** 2)
        frame = _Coordinates(centre, np.sqrt(np.diag(covariance)))
        known = frame.of(exact)[rows]
        roughness = _roughness(depths)
        values = self._anchor_logliks()[rows]
        some = slice(None, None, -(-len(rows) // _TUNING_POINTS))
        if self._last_fit is None:
            kernel, steps = Kernel.guess(known.shape[1]), 4
        else:
            kernel, steps = self._last_fit.kriging.kernel, 2
        kernel = tuned(kernel, known[some], roughness[some], (values - values[0])[some], steps)
        self._last_fit = _Fit(len(exact.loglik), rows, depths, frame, Kriging(kernel, known, roughness))
        return self._last_fit

    def _doubtful(self, batch: _Batch, loglik: np.ndarray, estimate: _Estimate, tolerance: float) -> np.ndarray:
        """Which draws are not yet exact, cannot be trusted to `tolerance`, and may have weight in some window."""
        errors = estimate.prediction.errors
        rows = np.flatnonzero(
            (errors > _most_trusted(errors, tolerance)) & (batch.places < 0) & np.isfinite(batch.points.log_prior)
        )
        log_weights = loglik + batch.log_factors
        log_shares = (log_weights[rows] - log_totals(log_weights - errors[:, None])).max(axis=1)
        doubtful = np.zeros(len(errors), bool)
        doubtful[rows] = ~are_harmless(log_shares + _margins(errors[rows]))
        return doubtful

    def _by_weight(self, weights: np.ndarray, eligible: np.ndarray, taken: np.ndarray, count: int) -> np.ndarray:
        """Up to `count` of the eligible rows that are not `taken`, drawn by weight without replacement."""
        rows = np.setdiff1d(np.flatnonzero(eligible & (weights > 0)), taken)
        times = np.log(self._rng.standard_exponential(len(rows))) - np.log(weights[rows])
        return rows[np.argsort(times)[:count]]

    def _error(self, fit: _Fit, guess: Draws, exact: Draws) -> float:
        """The mean error of the `guess` at fresh draws, in units of its tolerance, wherever that is greatest.

        It is infinite if any of them is far off, or if the fit misses one of its own points: the function is then not
        as smooth as kriging assumes.
        """
        tolerances = self._tolerances
        known = self._anchor_logliks()[fit.rows]
        misfit = np.abs(fit.kriging.residuals(known - known[0])).max(axis=1) / _roughness(fit.depths)
        resolved = exact.resolved
        if misfit[fit.depths < _BULK].max() > _WORST * tolerances.loglik or 2 * resolved.sum() < _FRESH:
            return np.inf

        def mean_error(guessed: np.ndarray, found: np.ndarray, tolerance: float) -> float:
            unwanted = np.isnan(guessed) & np.isnan(found)
            errors = np.where(unwanted, 0, np.abs(guessed - found))[resolved] / tolerance
            return errors.mean(axis=0).max() if errors.max() <= _WORST else np.inf

        errors = jax.tree.map(mean_error, (guess.loglik, guess.kept), (exact.loglik, exact.kept), tuple(tolerances))
        return float(max(jax.tree.leaves(errors)))

    def _run(self, batch: _Batch, rows: np.ndarray, loglik: np.ndarray | None) -> None:
        """Run the filter at these rows of a batch, whose estimated `loglik` tells what weight the rest hold."""
        if not len(rows):
            return
        log_rest: Any = -np.inf
        if loglik is not None:
            rest = np.delete(loglik + batch.log_factors, rows, axis=0)
            log_rest = log_totals(rest)
            if len(log_rest) < self._exact.loglik.shape[1]:
                log_rest = self._between_anchors(log_rest)
        found = self.exactly(take(batch.points, rows), batch.log_proposal[rows], log_rest)
        before = [] if self._exact is None else [self._exact]
        self._exact = joined([*before, found])
        batch.places[rows] = len(self._exact.loglik) - len(rows) + np.arange(len(rows))

    def _between_anchors(self, log_totals: np.ndarray) -> np.ndarray:
        """A total of weights for every window from the anchors', which differ much as their best densities do."""
        exact = self._exact
        peaks = np.max(exact.loglik + exact.log_prior[:, None], axis=0)
        anchors = _anchors(len(peaks))
        return peaks + np.interp(np.arange(len(peaks)), anchors, log_totals - peaks[anchors])

    def _draws(self, batch: _Batch, estimate: _Estimate) -> Draws:
        """The batch with every value interpolated."""
        loglik, kept = jax.tree.map(estimate.of, (self._exact.loglik, self._exact.kept))
        return Draws(*batch.points, loglik, np.ones(len(loglik), bool), kept, np.ones(len(loglik), bool))

    def _with_exact_rows(self, batch: _Batch, draws: Draws) -> Draws:
        """The `draws`, in which the exact values are put wherever there are any."""
        rows = np.flatnonzero(batch.places >= 0)
        exact = take(self._exact, batch.places[rows])
        for values, known in zip(jax.tree.leaves(draws[4:]), jax.tree.leaves(exact[4:]), strict=True):
            values[rows] = known
        return draws

    def _anchor_logliks(self) -> np.ndarray:
        loglik = self._exact.loglik
        return loglik[:, _anchors(loglik.shape[1])]

    def _exact_depths(self) -> np.ndarray:
        """The depth of each exact draw. It is infinite for one that the filter did not resolve, or that overflowed."""
        exact = self._exact
        usable = exact.resolved.copy()
        for values in jax.tree.leaves((exact.loglik, exact.kept)):
            is_finite = np.isfinite(values.reshape(len(values), -1))
            usable &= (is_finite | np.isnan(values).all(axis=0).ravel()).all(axis=1)
        return _depths(exact, np.where(usable[:, None], self._anchor_logliks(), -np.inf))

    def _has_located(self) -> bool:
        """Whether enough exact draws lie near the posterior to fit a quadratic, with as many to spare."""
        size = len(self.target.space.free)
        return self._exact is not None and int(np.sum(self._exact_depths() < _NEAR)) >= (size + 1) * (size + 2)


class _Pilot(LogPosteriors):
    """The `sketch` of an interpolated posterior, which learns from all that is evaluated here."""

    def __init__(self, posterior: Interpolated):
        super().__init__(posterior.target, posterior.evaluator)
        self._posterior = posterior
        self._places = np.zeros(0, int)

    @property
    def batch_size(self) -> int:
        return self._posterior.batch_size

    def extended(self, draws: Draws | None, points: Points, log_proposal: np.ndarray) -> Draws:
        """The earlier draws are estimated again too, or a false peak of an early fit would keep its weight."""
        self._places = np.r_[self._places, np.full(len(points.log_prior), -1)]
        points = points if draws is None else joined([Points(*draws[: len(points)]), points])
        return self._posterior.sketch(_Batch(points, log_proposal, self._places))


def _most_informative(
    batch: _Batch, loglik: np.ndarray, prediction: Prediction, doubtful: np.ndarray, count: int
) -> np.ndarray:
    """The doubtful draws whose exact values would most reduce the errors where the posterior may be dense."""
    errors = prediction.errors
    hopeful_depths = _depths(batch.points, loglik + np.minimum(2 * errors, _BULK)[:, None])
    importance = np.exp(-0.7 * np.minimum(hopeful_depths, _DEEPEST))
    rows = np.flatnonzero(doubtful)
    rows = rows[np.argsort(-(importance * errors**2)[rows])[: _CANDIDATES + count]]
    return prediction.most_informative(rows, importance[rows], count)


def _margins(errors: np.ndarray) -> np.ndarray:
    """How far above its estimate a log-likelihood may lie. A large standard error is itself only a guess."""
    return 4 * errors + 2 * errors**2


def _most_trusted(errors: np.ndarray, tolerance: float) -> float:
    """The largest of these standard errors that is trusted."""
    rising = np.sort(errors)
    means = np.cumsum(rising) / np.arange(1, len(rising) + 1)
    return rising[(rising <= _TRUSTED * tolerance) & (means <= _MEAN_TRUSTED * tolerance)].max(initial=0)


def _fitting_cost(points: int) -> float:
    """Roughly how many nanoseconds it takes to fit so many exact draws, and to judge the fit."""
    return 1e7 + 0.1 * points**2 * (_SAMPLE + 3 * points)


def _anchors(windows: int) -> np.ndarray:
    return np.linspace(0, windows - 1, min(windows, _ANCHORS)).round().astype(int)


def _depths(points: Points | Draws, loglik: np.ndarray) -> np.ndarray:
    """Each point's depth, by its density in the coordinates that undo any funnel."""
    log_densities = loglik + (points.log_prior + np.log(points.spreads).sum(axis=1))[:, None]
    with np.errstate(invalid="ignore"):  # no point has any density
        return np.nan_to_num(log_densities.max(axis=0) - log_densities, nan=np.inf, posinf=np.inf).min(axis=1)


def _roughness(depths: np.ndarray) -> np.ndarray:
    """How loosely the fit need follow a draw, against one at the top. Far down, the likelihood is of another shape."""
    return np.exp(0.3 * np.minimum(depths, 20)) * np.maximum(depths / 20, 1) ** 2
