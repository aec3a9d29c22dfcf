"""Maximum likelihood for a panel whose assets share a few parameters.

The assets are taken to be independent, so the log-likelihood is the sum of theirs. At any value of the shared
parameters each asset's own are maximised apart, which gives the profile likelihood. Newton's method climbs that. Its
Hessian is a Schur complement, with a term for each asset, so no matrix grows with the panel and the cost is linear.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.batching.running import run_batch
from jaxvol.core.arrays import Scalar, dot
from jaxvol.core.observations import Data
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.inference.optimise.estimate import Estimates, estimate
from jaxvol.inference.optimise.panel import PanelSpace, scales_of
from jaxvol.inference.optimise.standard_errors import information
from jaxvol.inference.space import Position, Space

_MOST_STEPS = 100
_HALVINGS = 8
_LONGEST_STEP = 0.5
_OFF_ENDS = 0.05
# The search stops when a step promises this gain in log-likelihood. If it can rise no more, it has converged provided
# that the promise is below the second figure, which is that of a tenth of a standard error.
_AIMED_GAIN = 1e-7
_ACCEPTABLE_GAIN = 5e-3
# As a share of the largest, a curvature below this is rounding.
_FLAT = 1e-9


class _Profile(NamedTuple):
    """A position of the shared parameters, and each asset's estimate there."""

    position: np.ndarray
    estimates: Estimates

    @property
    def loglik(self) -> float:
        return float(np.nan_to_num(self.estimates.loglik.sum(dtype=float), nan=-np.inf))


def estimate_shared(
    space: Space,
    is_shared: np.ndarray,
    likelihood: AbstractFilter,
    series: Data,
    start: np.ndarray | None = None,
    *,
    earlier: np.ndarray | None = None,
) -> Estimates:
    """Fit the rows of `series` together. `is_shared` is a mask over the model's parameters.

    The search begins at the median of the rows' separate estimates, for which `start` is as in `estimate`. Or it begins
    at the `earlier` estimates of nearly the same data, with NaN for a row that has none.
    """
    scales = scales_of(series)
    vectors = estimate(space, likelihood, series, start).vectors if earlier is None else earlier
    is_known = np.isfinite(vectors).all(axis=1)
    panel, position = PanelSpace.of(space, is_shared, float(np.median(scales))).centred(vectors[is_known])

    def profile(position: np.ndarray, vectors: np.ndarray | None) -> _Profile:
        return _Profile(position, estimate(panel.fixed_at(position), likelihood, series, vectors))

    def climbed(best: _Profile) -> tuple[_Profile, bool]:
        for _ in range(_MOST_STEPS):
            step, promised = _newton_step(*_profile_derivatives(panel, likelihood, series, scales, best))
            if not promised > _AIMED_GAIN:
                return best, bool(np.isfinite(promised))
            step /= max(1, np.max(np.abs(step) / np.maximum(np.abs(best.position), 1)) / _LONGEST_STEP)
            # So small a gain may be lost in a grid's error or in rounding, and is worth only one try.
            lengths = 0.5 ** np.arange(1 if promised < _ACCEPTABLE_GAIN else _HALVINGS)
            trials = (profile(best.position + length * step, best.estimates.vectors) for length in lengths)
            higher = next((trial for trial in trials if trial.loglik > best.loglik), None)
            if higher is None:
                return best, promised < _ACCEPTABLE_GAIN
            best = higher
        return best, False

    best, converged = climbed(profile(panel.shared.off_ends(position, _OFF_ENDS), earlier))
    # An asset's own estimate has been followed from step to step, and another maximum may have become higher.
    while panel.own.free:
        afresh = profile(best.position, None).estimates
        is_higher = afresh.loglik > np.nan_to_num(best.estimates.loglik, nan=-np.inf) + _ACCEPTABLE_GAIN
        if not is_higher.any():
            break
        merged = profile(best.position, np.where(is_higher[:, None], afresh.vectors, best.estimates.vectors))
        if not merged.loglik > best.loglik:
            break
        best, converged = climbed(merged)
    return best.estimates._replace(converged=best.estimates.converged & converged)


def _profile_derivatives(
    panel: PanelSpace, likelihood: AbstractFilter, series: Data, scales: np.ndarray, at: _Profile
) -> tuple[np.ndarray, np.ndarray]:
    """The profile log-likelihood's gradient, and minus its Hessian, in the shared coordinates."""
    vectors = at.estimates.vectors
    hessians, scores = information(panel.own.model, likelihood, vectors, series, daily=True)
    items = vectors, scores.sum(axis=1), hessians, scales
    found = run_batch(_in_coordinates, items, panel, at.position, vectorize=False, chunk=128, effort="brief")
    gradients, hessians = (part.astype(float) for part in found)
    if not np.isfinite(hessians).all():
        return gradients.sum(axis=0)[: len(at.position)], np.full((len(at.position),) * 2, np.nan)
    shared_part = np.s_[: len(at.position)]
    own_part = np.s_[len(at.position) :]
    own_inverses = np.linalg.pinv(hessians[:, own_part, own_part], _FLAT, hermitian=True)
    regression = hessians[:, shared_part, own_part] @ own_inverses
    gradient = gradients[:, shared_part] - np.einsum("aso,ao->as", regression, gradients[:, own_part])
    hessian = hessians[:, shared_part, shared_part] - regression @ hessians[:, own_part, shared_part]
    return gradient.sum(axis=0), hessian.sum(axis=0)


def _in_coordinates(item: tuple, panel: PanelSpace, shared: Position) -> tuple[Any, Any]:
    """One asset's gradient and minus its Hessian in the shared and then its own coordinates, from the natural scale."""
    vector, gradient, curvature, scale = item
    position = jnp.concatenate([shared, panel.given(shared).position_of(vector, scale)])

    def quadratic(position: Position) -> Scalar:
        moved = panel.model_at(position[: len(shared)], position[len(shared) :], scale).to_vector() - vector
        return dot(gradient - dot(curvature, moved) / 2, moved)

    return jax.grad(quadratic)(position), -jax.hessian(quadratic)(position)


def _newton_step(gradient: np.ndarray, curvature: np.ndarray) -> tuple[np.ndarray, float]:
    """A step uphill and the gain that it promises. Where the surface curves upwards, that is without limit."""
    if not np.isfinite(curvature).all():
        return gradient, np.nan
    curvatures, axes = np.linalg.eigh(curvature)
    least = _FLAT * np.abs(curvatures).max() + np.finfo(float).tiny
    slopes = gradient @ axes
    lengths = slopes / np.maximum(np.abs(curvatures), least)
    promised = float(slopes @ lengths / 2)
    if curvatures[0] < -(_FLAT**0.5) * np.abs(curvatures).max():  # a saddle, where the gradient alone would not move it
        lengths[0] = np.copysign(max(abs(lengths[0]), _OFF_ENDS), lengths[0])
        promised = np.inf
    return axes @ lengths, promised
