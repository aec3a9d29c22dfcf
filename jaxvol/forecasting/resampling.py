"""Risk forecasts whose errors come from the past, and not from the model: filtered and plain historical simulation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.batching.running import run_batch
from jaxvol.core.arrays import cast_like, repeated, take
from jaxvol.core.observations import Data, returns_of
from jaxvol.core.seeds import key_from
from jaxvol.filters.grid.filter import Grid
from jaxvol.filters.particle.proposals import Bootstrap
from jaxvol.filters.recursion import recursive_states, state_after
from jaxvol.forecasting.paths import variance_paths
from jaxvol.forecasting.scenarios import Origins
from jaxvol.forecasting.tails import Residuals, fewest_residuals
from jaxvol.models.protocols import AbstractModel, has_grid
from jaxvol.models.recursive import AbstractRecursive
from jaxvol.models.simulation import run_recursion


class NextReturn(NamedTuple):
    """The next return is `centre` plus `size` times one of the `residuals`, which are None if they are too few."""

    residuals: Residuals | None
    centre: float
    size: float

    def measures(self, levels: np.ndarray, actual: float) -> np.ndarray:
        if self.residuals is None:
            return np.full(2 * len(levels) + 2, np.nan)
        return self.residuals.measures(self.centre, self.size, levels, actual)

    def draw(self, rng: np.random.Generator, paths: int, steps: int) -> np.ndarray:
        return np.full((paths, steps), np.nan) if self.residuals is None else self.residuals.draw(rng, paths, steps)


def next_returns(model: AbstractModel, origins: Origins, tails: str) -> list[NextReturn]:
    """For each origin, from as many of its latest days as the model was estimated on, at the mean of its vectors."""
    count = len(origins.known)
    residuals = returns_of(origins.y)
    centres = np.zeros(count)
    sizes = np.ones(count)
    if tails != "historical":
        vectors = origins.vectors.mean(axis=1)
        variances = _predicted_variances(model, vectors, origins)
        items = vectors, origins.y, origins.known, variances, origins.variance
        residuals, centres = run_batch(_standardised, items, model, vectorize=False, chunk=128)
        sizes = np.sqrt(origins.variance)
    found = []
    for row, (estimated, known) in enumerate(zip(origins.estimated, origins.known, strict=True)):
        latest = residuals[row, known - estimated : known]
        has_enough = np.isfinite(latest).sum() >= fewest_residuals(tails)
        found.append(
            NextReturn(Residuals.of(latest, pareto=tails == "evt") if has_enough else None, centres[row], sizes[row])
        )
    return found


def resampled_paths(
    model: AbstractModel, origins: Origins, following: list[NextReturn], horizons: np.ndarray, paths: int, tails: str
) -> np.ndarray:
    """The day's and the cumulative returns `(row, horizon, 2, path)`, when the errors are resampled."""
    rngs = map(np.random.default_rng, origins.seeds[:, 0])
    errors = np.stack([one.draw(rng, paths, horizons[-1] + 1) for one, rng in zip(following, rngs, strict=True)])
    if tails == "historical":
        sums = np.cumsum(errors, axis=2)[..., horizons - 1]
        return np.stack([np.broadcast_to(errors[..., -1:], sums.shape), sums], axis=3).transpose(0, 2, 3, 1)
    items = origins.vectors.mean(axis=1), origins.y, origins.estimated, origins.known, origins.seeds[:, 0], errors
    return run_batch(_recursion_paths, items, model, horizons, origins.regressors, vectorize=False, chunk=4)


def with_residuals_tails(drawn: np.ndarray, following: list[NextReturn], means: np.ndarray) -> np.ndarray:
    """A latent model's own paths `(row, horizon, 2, path)`, for every horizon from 1, given the residuals' tails.

    Residuals cannot drive a hidden state. So each simulated return is moved by the rising map that takes the first
    day's returns to the residuals' distribution, which keeps the model's clustering. `means` are `(row, horizon)`.
    """
    moved = np.full(drawn.shape, np.nan)
    for row, (residuals, centre, size) in enumerate(following):
        if residuals is None:
            continue
        first_day = np.sort(drawn[row, 0, 0]) - means[row, 0]
        wanted = centre - means[row, 0] + size * residuals.quantile((np.arange(len(first_day)) + 0.5) / len(first_day))
        for side, returns in enumerate([drawn[row, :, 0], np.diff(drawn[row, :, 1], axis=0, prepend=0)]):
            shocks = returns - means[row, :, None]
            # By the spread of the middle of each day's returns, which heavy tails do not disturb.
            growth = np.median(np.abs(shocks), axis=1, keepdims=True) / np.median(np.abs(first_day))
            moved[row, :, side] = means[row, :, None] + growth * np.interp(shocks / growth, first_day, wanted)
    moved[:, :, 1] = np.cumsum(moved[:, :, 1], axis=1)
    return moved


def _predicted_variances(model: AbstractModel, vectors: np.ndarray, origins: Origins) -> np.ndarray:
    """Each day's variance as it was forecast a step before, `(row, time)`."""
    if isinstance(model, AbstractRecursive):
        items = vectors, origins.y, origins.estimated
        return run_batch(_recursive_variances, items, model, vectorize=False, chunk=128)
    method = Grid() if has_grid(model) else Bootstrap()
    variances = np.ones(origins.y.shape)
    for row, (estimated, known) in enumerate(zip(origins.estimated.tolist(), origins.known.tolist(), strict=True)):
        paths = variance_paths(
            model, method, vectors[[row]], origins.y[row], known, 0.9, estimated=estimated, smooth=False
        )
        variances[row, :known] = paths[0][0, :known]
    return variances


def recursive_variances(model: AbstractRecursive, vectors: np.ndarray, y: Data, estimated: int) -> np.ndarray:
    """The same for one series, `(vector, time)`."""
    items = vectors, repeated(y, len(vectors)), np.full(len(vectors), estimated)
    return run_batch(_recursive_variances, items, model, vectorize=False, chunk=128)


def _recursive_variances(item: tuple[Array, Data, Array], model: AbstractRecursive) -> Array:
    vector, y, estimated = item
    model = cast_like(model.from_vector(vector), y)
    return jax.vmap(model.predict)(recursive_states(model, y, estimated))


def _standardised(item: tuple, model: AbstractModel) -> tuple[Array, Array]:
    """One series' residuals, and the mean of its next return."""
    vector, y, known, variances, next_variance = item
    model = cast_like(model.from_vector(vector), y)
    residuals = (model.mean.shocks(y) - model.premium_at(variances)) / jnp.sqrt(variances)
    return residuals, model.mean.after(y, known).returns(jnp.zeros(1, y.dtype))[0] + model.premium_at(next_variance)


def _recursion_paths(item: tuple, model: AbstractRecursive, horizons: Array, regressors: Any) -> Array:
    """One row of `resampled_paths`. A path's last error serves every horizon's own day, which makes those smooth."""
    vector, y, estimated, known, seed, errors = item
    model = cast_like(model.from_vector(vector), y)
    state = state_after(model, y, estimated, known)
    mean = model.mean.after(y, known)

    def path(errors: Array, key: Array) -> Array:
        variance, _ = run_recursion(model, state, errors[:-1], key, regressors, averages_regimes=True)
        returns = mean.returns(jnp.sqrt(variance) * errors[:-1] + mean.premium_at(variance))
        daily = returns + jnp.sqrt(variance) * (errors[-1] - errors[:-1])
        return take(jnp.stack([daily, jnp.cumsum(returns)], axis=1), horizons - 1)

    return jax.vmap(path, out_axes=-1)(errors, jax.random.split(key_from(seed), len(errors)))
