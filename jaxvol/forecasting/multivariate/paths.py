"""Each day's covariance: before its returns, after them, or given all."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.batching.chunks import length_of
from jaxvol.batching.running import run_batch
from jaxvol.core.arrays import cast_like, take
from jaxvol.core.matrices import inverse, normalised, scaled
from jaxvol.core.seeds import draw_seeds, key_from
from jaxvol.forecasting.multivariate.forecasts import draws_merged, mean_covariance, mean_density, over_all
from jaxvol.forecasting.multivariate.online import Days, OnlineFilter
from jaxvol.inference.mcmc.protocol import ChainSizes
from jaxvol.inference.mcmc.runner import init_chains
from jaxvol.inference.multivariate.chains import History, sample_assets
from jaxvol.inference.multivariate.samplers import kernel_for
from jaxvol.inference.multivariate.space import BlockSpace
from jaxvol.inference.multivariate.target import JointTarget
from jaxvol.models.multivariate.recursive import AbstractConjugate

_BAND_DRAWS = 100
_BACKWARD_DRAWS = 200


class CovariancePath(NamedTuple):
    """By day: the mean `variance`, `draws` of it `(time, draw, asset)`, and if wanted the mean `covariance`.

    `correlation` is the mean over sampled paths where there are those. Otherwise it is that of the `covariance`.
    """

    variance: np.ndarray
    draws: np.ndarray
    covariance: np.ndarray | None
    correlation: np.ndarray | None = None


def filtered_paths(
    online: OnlineFilter, y: np.ndarray, first: int, *, dense: bool
) -> tuple[CovariancePath, CovariancePath, np.ndarray]:
    """From row `first` on: the predicted and the filtered path, and each day's log density given the earlier ones."""
    parts = []
    row = first
    for days in online.days(y, first, len(y) - 1):
        count = len(jax.tree.leaves(days)[0])
        *paths, scores = run_batch(_day, (days, y[row : row + count]), online.models, vectorize=False, chunk=16)
        parts.append([*(path if dense else path._replace(covariance=None) for path in paths), scores])
        row += count
    predicted, filtered, scores = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
    if isinstance(online.models, AbstractConjugate):
        filtered = _conjugate_filtered(take(online.models, 0), predicted, y[first:])
    return predicted, filtered, scores


def _day(item: tuple[Days, Any], models: Any) -> tuple[CovariancePath, CovariancePath, Any]:
    """One day's predicted and filtered covariance, and the log predictive density of its returns."""
    days, returns = item
    models = cast_like(models, item[1])

    def summarised(states: Any) -> CovariancePath:
        distributions = draws_merged(over_all(lambda model, state: model.moments(state), models, states))
        covariance = mean_covariance(distributions)
        step = -(-len(distributions[0]) // _BAND_DRAWS)
        draws = jax.vmap(lambda distribution: distribution.variances())(take(distributions, slice(None, None, step)))
        return CovariancePath(jnp.diagonal(covariance), draws.astype(jnp.float32), covariance)

    predicted = summarised(days.predicted)
    return (
        predicted,
        predicted if days.filtered is None else summarised(days.filtered),
        mean_density(models, days.predicted, returns),
    )


def _conjugate_filtered(model: AbstractConjugate, predicted: CovariancePath, y: np.ndarray) -> CovariancePath:
    """The predicted covariances, each moved towards its own day's outer product."""
    shocks = np.nan_to_num(y - model.centre)
    seen = np.isfinite(y[:, :1])
    share = seen * model.learning_rate()
    variance = predicted.variance * (1 - share) + share * shocks**2
    covariance = predicted.covariance
    if covariance is not None:
        covariance = model.after_seeing(covariance, shocks, seen)
    return CovariancePath(variance, variance[:, None], covariance)


def conjugate_path(models: Any, y: np.ndarray, estimated: int, seed: int) -> CovariancePath:
    """The smoothed covariance path of a conjugate model, by forward filtering and backward sampling.

    The draws are shared evenly among the stack of `models`. The filter's start is set from `y[:estimated]`.
    """
    seeds = draw_seeds(np.random.default_rng(seed), _BACKWARD_DRAWS)
    total = 0.0
    draws = []
    size = int(np.clip(2**23 // y.size // y.shape[1], 1, 50))
    for rows in np.array_split(np.arange(_BACKWARD_DRAWS), -(-_BACKWARD_DRAWS // size)):
        items = take(models, rows * length_of(models) // _BACKWARD_DRAWS), seeds[rows]
        paths = run_batch(_backwards, items, y, y[:estimated], vectorize=False, chunk=1)
        total += np.stack([paths.sum(axis=0), normalised(paths).sum(axis=0)]) / _BACKWARD_DRAWS
        draws.append(np.diagonal(paths, axis1=2, axis2=3).astype(np.float32))
    covariance, correlation = np.asarray(total)
    variance = np.diagonal(covariance, axis1=1, axis2=2)
    return CovariancePath(variance, np.vstack(draws).swapaxes(0, 1), covariance, correlation)


def _backwards(item: tuple, y: Any, sample: Any) -> Any:
    """For an item `(model, seed)`: one draw of the covariances `(time, asset, asset)` given all of `y`."""
    model = cast_like(item[0], y)
    first = model.init(sample - model.centre)
    states = jax.lax.scan(lambda state, shock: (model.update(state, shock),) * 2, first, y - model.centre)[1]
    return jax.vmap(inverse)(model.draw_backwards(key_from(item[1]), states, ~jnp.isnan(y[:, 0])))


def sampled_history(model: Any, y: np.ndarray, seed: int) -> History:
    """Sample the latent path given all of `y`, by two Markov chains with the parameters held fixed."""
    target = JointTarget.of(BlockSpace(model, np.float64(np.nanstd(y)), ()), y)
    kernel = kernel_for(model)
    words = [seed, 1]
    chain_states = init_chains(kernel, target, np.array(words, np.uint32), 2)
    sizes = ChainSizes(2, 400, 150, 1)
    history = sample_assets(kernel, target, chain_states, np.array(words, np.uint32), sizes)[0].history
    assert history is not None
    return history


def smoothed_path(history: History, models: Any, *, dense: bool) -> CovariancePath:
    """The smoothed covariance path from a sampler's `history`. `models` has the parameters of each sampled path.

    Without `dense`, only the variances are returned.
    """
    draws = history.paths
    means = history.means
    if models.is_low_rank:
        draws = run_batch(_variances, (models, history.paths), vectorize=False, chunk=4)
    variance = means if means.ndim == 2 else np.diagonal(means, axis1=1, axis2=2)
    if not dense:
        return CovariancePath(variance, draws.swapaxes(0, 1), None)
    if means.ndim == 3:
        # One matrix holds both: covariances on and below the diagonal, and correlations above it.
        below = np.tril(means, -1)
        above = np.triu(means, 1)
        return CovariancePath(
            variance, draws.swapaxes(0, 1), np.tril(means) + below.mT, above + above.mT + np.eye(models.size)
        )
    by_day = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), history.paths)
    correlation = normalised(run_batch(_covariance, by_day, models, vectorize=False, chunk=64))
    return CovariancePath(variance, draws.swapaxes(0, 1), scaled(correlation, np.sqrt(variance)), correlation)


def _variances(item: tuple) -> Any:
    """For an item `(model, path of states)`: the variances `(time, asset)`."""
    return jax.vmap(lambda state: item[0].moments(state).variances())(item[1]).astype(jnp.float32)


def _covariance(states: Any, models: Any) -> Any:
    """One day's covariance, averaged over pairs of a model and its state."""
    return mean_covariance(jax.vmap(lambda model, state: model.moments(state))(models, states))
