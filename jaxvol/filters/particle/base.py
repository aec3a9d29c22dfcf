"""The loop that all particle filters share. They differ only in how they take one step."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray

from jaxvol.core.arrays import Scalar, Series, cast_like, prepend, take
from jaxvol.core.errors import ModelError, one_of, share, whole_number
from jaxvol.core.observations import Data, all_missing, returns_of
from jaxvol.core.workarounds.elementary import log
from jaxvol.filters.particle.cloud import Cloud
from jaxvol.filters.particle.moves import Move, draw_noise
from jaxvol.filters.particle.resampling import SCHEMES, Indices
from jaxvol.filters.particle.smoother import ParticleHistory, joint_terms, sample_backwards
from jaxvol.filters.particle.summaries import Probabilities, Summary, summarise
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.models.protocols import AbstractLatent, AbstractModel

MOST_PARTICLES = 10**7
_MOST_HISTORY = 2**28
_FEWEST_EFFECTIVE = 10
_LEVELS = (0.05, 0.5, 0.95)


class Step(NamedTuple):
    """The cloud after a shock, that shock's log density given the earlier ones, and each particle's parent."""

    cloud: Cloud
    term: Scalar
    parents: Indices


class ParticleResult(NamedTuple):
    """What a particle filter gives, by time.

    Attributes
    ----------
    terms
        Each observation's log density given the earlier ones.
    ess
        The effective sample size after weighing the observation.
    collapsed
        Whether so few particles carried the weight that the estimates are unreliable.
    predicted
        The mean, standard deviation and quantiles of the state and of the variance, given the earlier observations.
    filtered
        The same given that time's too.
    smoothed
        The same given all. Only the smoother fills it.
    paths
        The smoother's paths, whose axes begin `(time, path)`.
    history
        Every time's particles, weights and parents, if they were asked for.

    Examples
    --------
    >>> result = jv.filters.Bootstrap(1000).filter(jv.SV(), jnp.array([0.5, -1.0, 2.0]))
    >>> result.filtered.variance.quantiles.shape
    (3, 3)
    """

    terms: Series
    ess: Series
    collapsed: Bool[Array, " time"]
    predicted: Summary
    filtered: Summary
    smoothed: Summary | None = None
    paths: Any = None
    history: ParticleHistory | None = None

    @property
    def loglik(self) -> Array:
        return self.terms.sum(axis=-1)


def _as_seed(seed: Any) -> Any:
    return seed if isinstance(seed, jax.Array) else np.uint32(whole_number("seed", seed, 0, 2**32 - 1))


class AbstractParticleFilter(AbstractFilter):
    """A filter with so many `particles`, resampled when their ESS falls below `threshold` times that number.

    The exponential of its log-likelihood is unbiased for the likelihood. Methods take a `key`, or else use `seed`.
    """

    particles: int = eqx.field(default=4096, static=True)
    resampling: str = eqx.field(default="systematic", static=True, kw_only=True)
    threshold: float = eqx.field(default=0.5, static=True, kw_only=True)
    seed: Any = eqx.field(default=0, converter=_as_seed, kw_only=True)
    # Where tuning begins, the fewest that it tries, and how many a search for the maximum likelihood takes.
    counts: ClassVar[tuple[int, int, int]] = (256, 64, 1024)
    # Whether a step does so little that a CPU gains by taking it for many parameter vectors at once.
    has_narrow_steps: ClassVar[bool] = False
    # Whether its likelihood steers the particles by later returns too, and so is far less noisy than its `filter`'s.
    looks_ahead: ClassVar[bool] = False

    def __check_init__(self) -> None:
        whole_number("particles", self.particles, 2, MOST_PARTICLES)
        one_of("resampling", self.resampling, SCHEMES)
        share("threshold", self.threshold)

    @abc.abstractmethod
    def step(self, model: AbstractLatent, keys: PRNGKeyArray, cloud: Cloud | None, previous: Any, shock: Data) -> Step:
        """Take in one shock, with three `keys`. At the first there is no `cloud`, and no `previous` shock."""

    def states(self, key: PRNGKeyArray, cloud: Cloud) -> Any:
        """States that the cloud's weights make a sample of its distribution."""
        return cloud.particles

    def describe(self, model: AbstractLatent, key: PRNGKeyArray, cloud: Cloud, levels: Probabilities) -> Summary:
        """The moments and quantiles of the state and of the variance, under the cloud."""
        return summarise(model, self.states(key, cloud), cloud.weights, levels)

    def predict(self, model: AbstractLatent, key: PRNGKeyArray, cloud: Cloud | None, previous: Array) -> Cloud:
        """The cloud one step on, before the shock is known."""
        count = self.size
        if cloud is None:
            even = jnp.full(count, 1 / count, previous.dtype)
            cloud = Cloud(None, log(even), even)
        noise = draw_noise(key, Move(model, take(cloud.particles, 0), previous, previous).law, count, previous.dtype)
        moved = jax.vmap(lambda before, row: Move(model, before, previous, previous).draw(row))(cloud.particles, noise)
        return cloud._replace(particles=moved)

    @property
    def size(self) -> int:
        """How many particles the cloud holds between steps."""
        return self.particles

    @property
    def for_smoothing(self) -> "AbstractParticleFilter":
        """The filter whose history the smoother samples."""
        return self

    def draw_paths(self, model: Any, shocks: Data, key: Array, count: int) -> tuple[Series, Any]:
        """The likelihood's terms, and `count` paths given all the shocks."""

        def keep(step: Step, *_: Any) -> ParticleHistory:
            return ParticleHistory(step.cloud.particles, step.cloud.weights, step.parents)

        terms, _, history = _scan(self.for_smoothing, model, shocks, key, keep)
        paths = sample_backwards(jax.random.fold_in(key, np.uint32(2**32 - 1)), model, shocks, history, count)
        return terms if self.for_smoothing is self else _terms(self, model, shocks, key), paths

    def with_particles(self, particles: int) -> Self:
        return dataclasses.replace(self, particles=particles)

    def with_seed(self, seed: int) -> Self:
        return dataclasses.replace(self, seed=seed)

    def accepts(self, model: AbstractModel) -> bool:
        return isinstance(model, AbstractLatent)

    def terms(self, model: AbstractModel, y: Data, key: PRNGKeyArray | None = None) -> Series:
        return _terms(self, *self._problem(model, y, key))

    def loglik(self, model: AbstractModel, y: Data, key: PRNGKeyArray | None = None) -> Scalar:
        """The estimate, whose derivative is not that of its random value but an estimate of the true score.

        That comes from Fisher's identity on smoothed paths, in memory of the order of time by particles. It is
        consistent as the particles grow, though not unbiased. Second derivatives have no such meaning.
        """
        return self.terms(model, y, key).sum()

    def filter(
        self,
        model: AbstractModel,
        y: Data,
        key: PRNGKeyArray | None = None,
        *,
        levels: Sequence[float] | ArrayLike = _LEVELS,
        history: bool = False,
    ) -> ParticleResult:
        """The predicted and filtered distributions, with quantiles at `levels`. Only `history` grows with time."""
        model, shocks, key = jax.lax.stop_gradient(self._problem(model, y, key))
        return _filter(self, model, shocks, key, jnp.asarray(levels, shocks.dtype), history)

    def smooth(
        self,
        model: AbstractModel,
        y: Data,
        key: PRNGKeyArray | None = None,
        *,
        levels: Sequence[float] | ArrayLike = _LEVELS,
        paths: int | None = None,
    ) -> ParticleResult:
        """The filter's result with `paths` backward draws, by default as many as the particles, and their summary."""
        count = self.particles if paths is None else whole_number("paths", paths, 1, MOST_PARTICLES)
        model, shocks, key = jax.lax.stop_gradient(self._problem(model, y, key))
        return _smooth(self, model, shocks, key, jnp.asarray(levels, shocks.dtype), count)

    def _problem(self, model: AbstractModel, y: Data, key: PRNGKeyArray | None) -> tuple[Any, Data, Array]:
        """Check the model, and return it in the data's precision, with the shocks and the key to use."""
        if not self.accepts(model):
            raise ModelError(f"{type(self).__name__} cannot filter {model!r}.")
        y = model.named_series(y)
        model = cast_like(model, y)
        return model, model.observed(y), jax.random.key(self.seed) if key is None else key


def has_collapsed(ess: Any, size: int) -> Any:
    """Whether the effective sample size of `size` particles is too small to trust their estimates."""
    return ess < min(_FEWEST_EFFECTIVE, size / 10)


def step_keys(key: PRNGKeyArray, times: Array) -> PRNGKeyArray:
    """Three keys a time. They depend on nothing else, so padding a series or cutting it in pieces changes nothing."""
    return jax.vmap(lambda time: jax.random.split(jax.random.fold_in(key, time), 3))(times)


def _scan(method: AbstractParticleFilter, model: Any, shocks: Data, key: Array, keep: Callable) -> tuple:
    """By time: the terms, the ESS, and `keep(step, keys, cloud before, previous shock)`."""

    def advance(cloud: Cloud | None, now: tuple) -> tuple[Cloud, tuple]:
        keys, previous, shock = now
        step = method.step(model, keys, cloud, previous, shock)
        ess = jnp.where(step.term > -jnp.inf, step.cloud.ess, 0)
        term = jnp.where(jnp.isnan(returns_of(shock)), 0, step.term)
        return step.cloud, (term, ess, keep(step, keys, cloud, previous))

    rows = step_keys(key, jnp.arange(len(shocks))), prepend(all_missing(shocks[0]), shocks[:-1]), shocks
    cloud, first = advance(None, take(rows, 0))
    return prepend(first, jax.lax.scan(advance, cloud, take(rows, np.s_[1:]))[1])


def _check_history(size: int, length: int) -> None:
    """Refuse to store `size` particles for each of `length` times, if that is too many."""
    if size * length > _MOST_HISTORY:
        raise ModelError(
            f"The history of {size:,} particles over {length:,} times is too large: "
            f"their product can be at most {_MOST_HISTORY:,}."
        )


@functools.partial(jax.jit, static_argnums=5)
def _filter(
    method: AbstractParticleFilter, model: Any, shocks: Data, key: Array, levels: Probabilities, history: bool
) -> ParticleResult:
    if history:
        _check_history(method.size, len(shocks))

    def keep(step: Step, keys: PRNGKeyArray, before: Cloud | None, previous: Array) -> tuple:
        own_key = jax.random.fold_in(keys[2], 1)
        clouds = method.predict(model, keys[1], before, previous), step.cloud
        kept = None
        if history:
            kept = ParticleHistory(method.states(own_key, step.cloud), step.cloud.weights, step.parents)
        return *(method.describe(model, own_key, cloud, levels) for cloud in clouds), kept

    terms, ess, (predicted, filtered, kept) = _scan(method, model, shocks, key, keep)
    return ParticleResult(terms, ess, has_collapsed(ess, method.size), predicted, filtered, history=kept)


def _paths(method: AbstractParticleFilter, model: Any, shocks: Data, key: Array, count: int) -> tuple[Series, Any]:
    _check_history(max(method.size, count), len(shocks))
    return method.draw_paths(model, shocks, key, count)


@functools.partial(jax.jit, static_argnums=5)
def _smooth(
    method: AbstractParticleFilter, model: Any, shocks: Data, key: Array, levels: Probabilities, count: int
) -> ParticleResult:
    paths = _paths(method, model, shocks, key, count)[1]
    even = jnp.full(count, 1 / count, shocks.dtype)
    smoothed = jax.lax.map(lambda states: summarise(model, states, even, levels), paths)
    return _filter(method, model, shocks, key, levels, False)._replace(smoothed=smoothed, paths=paths)


@jax.custom_jvp
@jax.jit
def _terms(method: AbstractParticleFilter, model: Any, shocks: Data, key: Array) -> Series:
    return _scan(method, model, shocks, key, lambda *_: None)[0]


@_terms.defjvp
def _terms_and_slopes(primals: tuple, tangents: tuple) -> tuple[Series, Series]:
    """The terms, with the derivative of the joint log density averaged over smoothed paths (Fisher's identity)."""
    method, model, shocks, key = jax.lax.stop_gradient(primals)
    terms, paths = _paths(method, model, shocks, key, method.particles)
    return terms, jax.jvp(functools.partial(joint_terms, paths=paths), primals[1:3], tangents[1:3])[1]
