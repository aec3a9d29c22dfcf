"""Variance forecasts and predictive log densities at known parameters.

Throughout, `horizons` rises and begins with 1, and `targets` holds the returns that followed, NaN where unknown.
Under a mean with memory it must skip no horizon, and only the first has a log score.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array

from jaxvol.batching.running import run_batch
from jaxvol.core.arrays import Series, cast_like, take
from jaxvol.core.seeds import draw_seeds, key_from
from jaxvol.filters.chain import Chain, Forward
from jaxvol.filters.grid import Grid
from jaxvol.filters.particle.proposals import Bootstrap
from jaxvol.filters.recursion import recursive_states, shock_density
from jaxvol.forecasting.on_grid import Outlook, look_ahead
from jaxvol.forecasting.particles import look_ahead_by_particles
from jaxvol.inference.ladder import AbstractGridJob, Ladder
from jaxvol.models.base import AbstractModel, has_grid
from jaxvol.models.recursive import AbstractRecursive
from jaxvol.models.simulation import recursive_variances

# The state after the origin is spanned by this many standard deviations, enough to score a 20-sigma return.
_REACH = 10.0
_PATHS = 2000
_MOST_DRAWS = 2**24


class Question(NamedTuple):
    """A forecast from `y[:known]`, NaN after that, with parameters that were estimated on `y[:estimated]`."""

    vector: Any
    y: Any
    estimated: Any
    known: Any
    targets: Any


def forecast_batch(
    model: AbstractModel,
    questions: Question,
    horizons: np.ndarray,
    *,
    seed: int = 0,
    particles: int = 8192,
) -> tuple[Outlook, np.ndarray]:
    """Answer a batch of questions, and say which answers the grid resolved. Without one, `particles` serve each."""
    if isinstance(model, AbstractRecursive):
        simulated = len(horizons) > 1 and bool(np.isfinite(questions.targets[:, 1:]).any())
        steps, words = np.arange(horizons[-1]), np.array([0, seed], np.uint32) if simulated else None
        items = questions, draw_seeds(np.random.default_rng(seed), len(questions.y))
        paths = np.empty(max(min(particles, _MOST_DRAWS // len(steps)), 64), bool)
        outlook = run_batch(_recursive, items, model, horizons, steps, paths, words, vectorize=False, chunk=128)
        return outlook, np.ones(len(questions.y), bool)
    if not has_grid(model):
        count = len(questions.y)
        items, steps = (questions, draw_seeds(np.random.default_rng(seed), count)), np.arange(horizons[-1])
        outlook = run_batch(
            _by_particles, items, Bootstrap(particles), model, horizons, steps, vectorize=False, chunk=4
        )
        return outlook, np.ones(count, bool)
    (_, outlook), resolved = Ladder(Grid())(GridAnswers(model, horizons), questions, length=questions.y.shape[1])
    return outlook, resolved


class GridAnswers(AbstractGridJob):
    """For each question, the log-likelihood of its estimation sample, and the outlook."""

    model: AbstractModel
    horizons: Any

    def problem(self, item: Question, grid: Grid) -> tuple[Any, Series, Array]:
        times = jnp.arange(len(item.y))
        return item.vector, item.y, jnp.where(times == item.known, _REACH, (times == item.estimated) * grid.width)

    def solve(self, item: Question, chain: Chain, forward: Forward) -> tuple[Array, Outlook]:
        outlook = look_ahead(chain, item.y, forward.predicted, item.known[None], self.horizons, item.targets[None])
        return jnp.sum(forward.terms, where=chain.times < item.estimated), take(outlook, 0)

    def tables(self) -> int:
        return 1


def _by_particles(item: tuple, method: Bootstrap, model: AbstractModel, horizons: Array, steps: Array) -> Outlook:
    (vector, y, _, known, targets), key = item[0], key_from(item[1])
    found = look_ahead_by_particles(
        method, model.from_vector(vector), key, y, known[None], horizons, steps, targets[None]
    )
    return Outlook(*take(found[1], 0))


def _simulated(model: AbstractRecursive, state: Any, key: Array, steps: int, count: int) -> Series:
    """The mean variance over `count` paths."""

    def step(states: Any, key: Array) -> tuple[Any, Array]:
        variances = jax.vmap(model.predict)(states)
        shocks = jnp.sqrt(variances) * model.errors.sample(key, (count,), variances.dtype)
        states = jax.vmap(model.update)(states, shocks)
        return states, jax.vmap(model.predict)(states).mean()

    states = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *jnp.shape(leaf))), state)
    return jnp.append(model.predict(state), jax.lax.scan(step, states, jax.random.split(key, steps - 1))[1])


def _recursive(
    item: tuple, model: AbstractRecursive, horizons: Array, steps: Array, paths: Array, seed: Any
) -> Outlook:
    question: Question = item[0]
    model = cast_like(model.from_vector(question.vector), question.y)
    state = take(recursive_states(model, question.y, question.estimated), question.known)
    exact = model.outlook(state, len(steps)) if len(steps) > 1 else model.predict(state)[None]
    expected = _simulated(model, state, key_from(item[1]), len(steps), len(paths)) if exact is None else exact
    mean = model.mean.after(question.y, question.known)
    variance, shocks = mean.carried(expected)[horizons - 1], mean.shocks(question.targets)
    if seed is None:
        return Outlook(variance, shock_density(model, shocks, variance))
    # Past one step the variance is random, and the predictive law is a mixture over simulated paths.
    errors = model.errors.sample(key_from(seed), (_PATHS, len(steps)), question.y.dtype)
    drawn = jax.vmap(lambda row: recursive_variances(model, state, row))(errors)[:, horizons - 1]
    return Outlook(variance, logsumexp(shock_density(model, shocks, drawn), axis=0) - np.log(_PATHS).item())
