"""First-order training with optax, for models with many parameters, on minibatches of a panel's assets.

The host steers. A step finds each asset's gradient, spread over the devices like any other batch, and then lets the
optimiser move. After each epoch the whole panel is scored, on the days that were held out if there are any, and the
best epoch is the one that is kept.
"""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.batching.compiling import brief_program
from jaxvol.batching.fingerprint import digest
from jaxvol.core.arrays import Scalar
from jaxvol.core.observations import FEWEST_OBSERVATIONS, Data, returns_of
from jaxvol.core.precision import on_host, working_dtype
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.inference.optimise.estimate import Estimates, evaluated
from jaxvol.inference.optimise.minibatches import Coordinates, Scores, TrainingPanel, training_loglik
from jaxvol.inference.space import Space

_MOST_EPOCHS = 2000
_LEARNING_RATE = 0.02
# The score has levelled off once so many steps, and at least so many epochs, have brought no gain worth having.
_PATIENCE_STEPS = 50
_PATIENCE_EPOCHS = 5
# Each time that it does, the default optimiser goes back to the best epoch and takes steps of the next of these sizes.
_PACES = (1.0, 0.3, 0.1)
# A gain worth having, in log-likelihood: the larger of so much for each parameter, and so much for each return.
_GAIN_A_PARAMETER = 2e-3
_GAIN_A_RETURN = 1e-5
# The lengths of the steps along the gradient by which the end is checked.
_PROBES = np.geomspace(1e-3, 0.3, 6)


class Training(NamedTuple):
    """How to train. Any of the first four may be None.

    Attributes
    ----------
    optimizer
        An optax optimiser. By default, Adam with clipped gradients.
    epochs
        The most passes over the panel. If it is given and nothing is held out, all of them are made.
    validation
        The share of the dates, or the number of them, to hold out at the end.
    batch_size
        The assets in a minibatch.
    seed
        The seed of the order in which assets are taken.
    must_level_off
        Whether an estimate counts as converged only once its score has stopped rising.
    """

    optimizer: Any
    epochs: int | None
    validation: float | int | None
    batch_size: int | None
    seed: int
    must_level_off: bool = True


class Trained(NamedTuple):
    """Each asset's estimates, and for each epoch from 0 the mean log density of a training and of a held-out return."""

    estimates: Estimates
    history: np.ndarray


class _Optimiser(eqx.Module):
    """An optax optimiser as an argument of a compiled program."""

    transformation: Any = eqx.field(static=True)


def held_out_count(validation: float | int, days: int) -> int:
    """How many of so many days are held out, for a `validation` that is a share of them or a count."""
    return validation if isinstance(validation, int) else max(round(validation * days), 1)


def held_out_from(dates: np.ndarray, series: Data, validation: float | int | None) -> int:
    """The first of the `dates` `(asset, time)` that is held out. Only those on which some asset has a return count."""
    seen = np.unique(dates[np.isfinite(returns_of(series))])
    if validation is None:
        return int(seen[-1]) + 1
    return int(seen[max(len(seen) - held_out_count(validation, len(seen)), 0)])


def train(
    space: Space,
    is_shared: np.ndarray,
    likelihood: AbstractFilter,
    series: Data,
    dates: np.ndarray,
    training: Training,
    start: np.ndarray | None = None,
) -> Trained:
    """Train on the rows of `series` together. `dates` numbers their days, and `start` is as in `estimate`."""
    held = dates >= held_out_from(dates, series, training.validation)
    panel = TrainingPanel(space, is_shared, likelihood, series, held, training.batch_size)
    given = np.broadcast_to(np.nan if start is None else start, (len(series), len(is_shared)))
    first = panel.start(space, given)
    parameters = sum(part.size for part in first)
    worthwhile = max(_GAIN_A_PARAMETER * parameters, _GAIN_A_RETURN * panel.counts.sum())
    best, history, has_levelled = _epochs(panel, first, training, worthwhile)

    highest = max(scores.deciding for scores in history)
    converged = panel.has_gradient(best, np.arange(len(series))) & np.isfinite(highest)
    if training.must_level_off:
        converged &= has_levelled and _highest_nearby(panel, best) < highest + max(1, 5 * worthwhile)
    if panel.space.own.free:  # those learn nothing from days that were held out
        converged &= panel.counts >= FEWEST_OBSERVATIONS
    found = evaluated(space, likelihood, series, panel.vectors(best))
    sizes = np.array([panel.counts.sum(), max(panel.held_count, 1)])
    return Trained(found._replace(converged=found.converged & converged), np.array(history) / sizes)


def _epochs(
    panel: TrainingPanel, at: Coordinates, training: Training, worthwhile: float
) -> tuple[Coordinates, list[Scores], bool]:
    """The best epoch's coordinates, every epoch's scores, and whether those stopped gaining anything `worthwhile`."""
    epochs = training.epochs or _MOST_EPOCHS
    patience = max(-(-_PATIENCE_STEPS // panel.batches), _PATIENCE_EPOCHS)
    stops_early = training.epochs is None or training.validation is not None
    paces = list(_PACES if training.optimizer is None else _PACES[:1])
    optimiser = _Optimiser(_default_optimiser() if training.optimizer is None else training.optimizer)
    rng = np.random.default_rng(training.seed)

    state = _init(optimiser, at)
    best = at
    history = [panel.scores(at)]
    highest = to_beat = history[0].deciding
    last_gain = 0
    for epoch in range(1, epochs + 1):
        for batch in panel.minibatches(rng):
            loss, gradient = panel.gradient(at, batch)
            problem = panel.space, panel.likelihood, batch
            at, state = _step(optimiser, at, state, loss, gradient, np.asarray(paces[0], working_dtype()), problem)
            at = jax.device_get(at)
        history.append(panel.scores(at))
        score = history[-1].deciding
        if score > highest:
            best = at
            highest = score
        if score > to_beat + worthwhile:
            to_beat = score
            last_gain = epoch
        if epoch - last_gain < patience:
            continue
        if len(paces) > 1:
            paces.pop(0)
            at = best
            state = _init(optimiser, at)
            last_gain = epoch
        elif stops_early:
            return best, history, True

    # The epochs ran out. A short run is judged by its last fifth.
    last_stretch = min(patience, math.ceil(epochs / 5))
    highest_before = max(scores.deciding for scores in history[:-last_stretch])
    return best, history, highest <= highest_before + worthwhile


def _highest_nearby(panel: TrainingPanel, at: Coordinates) -> float:
    """The highest score along the gradient. Steps that are far too short or too long also leave the score level."""
    _, gradient = panel.gradient(at, panel.batch(np.arange(len(panel.scales))))
    size = max(np.abs(part).max(initial=0) for part in gradient)
    if not size:
        return -np.inf
    probes = [
        jax.tree.map(lambda a, g, step=step: (a - step / size * g).astype(a.dtype), at, gradient) for step in _PROBES
    ]
    return max(panel.scores(probe).deciding for probe in probes)


@functools.cache
def _default_optimiser() -> Any:
    import optax  # slow to import

    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(_LEARNING_RATE))


def _init(optimiser: _Optimiser, at: Coordinates) -> Any:
    """The optimiser's first state, in the dtypes that its steps will give."""
    return jax.tree.map(np.asarray, _first_state(optimiser, at))


@brief_program
def _first_state(optimiser: _Optimiser, at: Coordinates) -> Any:
    return optimiser.transformation.init(at)


@brief_program
def _step(
    optimiser: _Optimiser,
    at: Coordinates,
    state: Any,
    loss: Scalar,
    gradient: Coordinates,
    pace: Scalar,
    problem: tuple,
) -> tuple[Coordinates, Any]:
    """One step of the optimiser. The `problem` is traced only for one that searches along a line, as L-BFGS does."""
    import optax  # slow to import

    space, likelihood, batch = problem

    def loss_at(at: Coordinates) -> Scalar:
        items = at.own[batch.rows], batch.scales, batch.y
        logliks, _ = jax.vmap(training_loglik, (0, None, None, None))(items, at.shared, space, likelihood)
        return -logliks.sum() / batch.count

    transformation = optax.with_extra_args_support(optimiser.transformation)
    updates, state = transformation.update(gradient, state, at, value=loss, grad=gradient, value_fn=loss_at)
    return optax.apply_updates(at, jax.tree.map(lambda update: pace * update, updates)), state


def fingerprint(optimizer: Any) -> str:
    """An optimiser is made of functions, so it is known by where it goes on a small problem."""
    import optax  # slow to import

    def loss(position: Any, time: Any) -> Any:
        """Its minimum moves, so that late steps matter too."""
        return sum(jnp.sum(jnp.hypot(1, part - time / 100)) for part in position)

    def step(carry: tuple, time: Any) -> tuple[tuple, Any]:
        position, state = carry
        now = functools.partial(loss, time=time)
        value, gradient = jax.value_and_grad(now)(position)
        updates, state = transformation.update(gradient, state, position, value=value, grad=gradient, value_fn=now)
        return (optax.apply_updates(position, updates), state), position

    transformation = optax.with_extra_args_support(optimizer)
    with on_host():
        first = Coordinates(jnp.array([-2.0, 0.5]), jnp.array([[3.0]]))
        path = jax.lax.scan(step, (first, transformation.init(first)), jnp.arange(_MOST_EPOCHS))[1]
    return digest(*(np.asarray(part, np.float32).round(4) for part in path))
