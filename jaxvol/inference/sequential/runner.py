"""Feeding rows to learners, for a batch of models or assets, so that pieces give exactly what one long run gives."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import ndtr

from jaxvol.batching.journal import Stages
from jaxvol.batching.running import run_batch
from jaxvol.core.arrays import cast_like, stacked, take
from jaxvol.core.observations import Data, as_columns, returns_of
from jaxvol.core.padding import pad
from jaxvol.core.seeds import draw_seeds, key_from
from jaxvol.filters.particle.cloud import Cloud, weigh
from jaxvol.filters.particle.moves import Move
from jaxvol.filters.particle.summaries import Marginal, marginals, variance_marginal
from jaxvol.inference.prior_draws import draw_prior
from jaxvol.inference.sequential.protocol import AbstractLearner, LearnerParticle, Moment, own_emphasis
from jaxvol.inference.space import Space

# Quantiles are kept at these normal scores, between which they are nearly linear.
SCORES = np.linspace(-3.2, 3.2, 33)
_PIECE = 128
_OFFERS = 16


class Population(NamedTuple):
    """All that a learner needs to go on: a cloud a run, the last row, how many rows it has seen, and its seed.

    The row is one array, as `as_columns` gives it, which is how checkpoints and saved results hold it.
    """

    clouds: Cloud
    previous: Any
    time: Any
    seed: Any


class Record(NamedTuple):
    """By time: each run's log density of the row and its ESS, the free parameters' distribution, and the variance's."""

    terms: Any
    ess: Any
    parameters: Marginal
    predicted: Marginal
    filtered: Marginal


def begin(learner: AbstractLearner, space: Space, row: Data, rng: np.random.Generator) -> Population:
    """Weighted draws from the prior, for data whose rows are shaped like `row`. Their states are placeholders."""
    shape = learner.runs, learner.size
    candidates = draw_prior(space, rng, max(math.prod(shape), min(_OFFERS * math.prod(shape), 2**21)))[:, space.free]
    factors = np.exp(run_batch(_emphasis, candidates, space, vectorize=True, chunk=2**14).astype(float))
    factors = 1 + factors / factors.mean()
    # The offers are in random order, so evenly spaced picks are independent enough, and seldom repeat one.
    points = (np.arange(math.prod(shape)) + rng.random()) / math.prod(shape)
    picks = np.searchsorted(np.cumsum(factors[:-1]) / factors.sum(), points).reshape(shape)
    values: Any = tuple(np.moveaxis(candidates[picks], -1, 0))
    weights: Any = 1 / factors[picks]
    weights /= weights.sum(axis=1, keepdims=True)

    def first() -> tuple[Any, Any]:
        model: Any = cast_like(space.model, jnp.zeros(()))
        state = model.initial().sample(jax.random.key(0))
        return state, learner.remember(state)

    def zeros(leaf: Any) -> np.ndarray:
        return np.zeros(shape + leaf.shape, float if jnp.issubdtype(leaf.dtype, jnp.floating) else np.int32)

    cloud = Cloud(LearnerParticle(values, *jax.tree.map(zeros, jax.eval_shape(first))), np.log(weights), weights)
    return Population(cloud, np.full(jax.eval_shape(as_columns, row).shape, np.nan), np.int32(0), draw_seeds(rng, 1)[0])


def feed(
    learner: AbstractLearner,
    spaces: Sequence[Space],
    populations: Sequence[Population],
    series: Sequence[Data],
    advance: Callable[[float], None] = lambda rows: None,
) -> list[tuple[Population, Record]]:
    """Move each population through its own rows, in one batch. The spaces must share their structure."""
    space = stacked(spaces)
    population = stacked(populations)
    lengths = np.array([len(rows) for rows in series], np.int32)
    records = []
    firsts = range(0, lengths.max(), _PIECE)

    def feed_piece(number: int, population: Population) -> tuple[Population, Record]:
        first = firsts[number]
        counts = np.clip(lengths - firsts[number], 0, _PIECE)
        padded = [pad(rows[first : first + count], _PIECE) for rows, count in zip(series, counts, strict=True)]
        pieces = stacked(padded)
        return run_batch(
            _feed, (space, population, pieces, counts), learner, vectorize=False, chunk=1, effort="thorough"
        )

    stages = Stages(feed_piece, population, len(firsts), name="pieces")
    for first, (terms, ess, *distributions) in zip(firsts, stages, strict=True):
        records.append(Record(terms, ess, *(Marginal(*distribution) for distribution in distributions)))
        advance(int(np.clip(lengths - first, 0, _PIECE).sum()))
    record = jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1).astype(float), *records)
    return [(take(stages.state, item), take(record, np.s_[item, :length])) for item, length in enumerate(lengths)]


def merged(clouds: Cloud) -> tuple[LearnerParticle, Any]:
    """The runs' particles together, with each run weighted equally."""
    particles, weights = jax.tree.map(
        lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), (clouds.particles, clouds.weights)
    )
    return particles, weights / len(clouds.weights)


def _emphasis(values: Array, space: Space) -> Array:
    return own_emphasis(cast_like(space, values), tuple(values))


def _feed(item: tuple, learner: AbstractLearner) -> tuple[Population, Record]:
    """One population after the first `count` of a padded piece's rows, and a record with a row for each."""
    space, population, rows, count = item
    space = cast_like(space, rows)
    levels = jnp.asarray(ndtr(SCORES), rows.dtype)

    @jax.jit
    def step(population: Population, row: Array) -> tuple[Population, Record]:
        now = Moment(space, population.previous, row, population.time.astype(row.dtype))
        keys = jax.random.split(jax.random.fold_in(key_from(population.seed), population.time), (learner.runs, 5))
        clouds, terms, ahead = jax.lax.map(lambda run: _step(learner, run[0], run[1], now), (keys, population.clouds))
        particles, weights = merged(clouds)
        record = Record(
            jnp.where(jnp.isnan(returns_of(row)), 0, terms),
            jnp.where(terms > -jnp.inf, clouds.ess, 0),
            marginals(jnp.stack(particles.values, axis=1), weights, levels),
            variance_marginal(ahead.reshape(-1), merged(population.clouds)[1], levels),
            variance_marginal(_variances(space, particles), weights, levels),
        )
        return Population(clouds, as_columns(row), population.time + 1, population.seed), record

    def store(index: Array, held: tuple[Population, Record]) -> tuple[Population, Record]:
        population, record = step(held[0], rows[index])
        return population, jax.tree.map(lambda table, one: table.at[index].set(one), held[1], record)

    shapes = jax.eval_shape(step, population, rows[0])[1]
    empty = jax.tree.map(lambda leaf: jnp.zeros((len(rows), *leaf.shape), leaf.dtype), shapes)
    return jax.lax.fori_loop(np.int32(0), count, store, (population, empty))


def _step(learner: AbstractLearner, keys: Array, cloud: Cloud, now: Moment) -> tuple[Cloud, Array, Array]:
    """One run's new cloud and term, and a draw of the predicted variance for each of its old particles."""

    def first() -> tuple[Cloud, Array, Array]:
        particles = LearnerParticle(cloud.particles.values, None)
        states, gains = now.each(Move.blind, particles, now.noise(keys[0], particles))
        particles = LearnerParticle(particles.values, states, learner.remember(states))
        return *weigh(particles, cloud.log_weights + gains), _variances(now.space, particles)

    def later() -> tuple[Cloud, Array, Array]:
        ahead = now.each(Move.draw, cloud.particles, now.noise(keys[4], cloud.particles))
        # The learner sees the posterior with the model's emphasis, and everything else sees it without.
        log_emphases = jax.vmap(own_emphasis, (None, 0))(now.space, cloud.particles.values)
        moment = now._replace(typical=weigh(None, cloud.log_weights + log_emphases)[1])
        emphases = jax.vmap(moment.emphasis)
        emphasised, gained = weigh(cloud.particles, cloud.log_weights + emphases(cloud.particles.values))
        moved, term = learner.step(keys[:4], emphasised, moment)
        plain, lost = weigh(moved.particles, moved.log_weights - emphases(moved.particles.values))
        return plain, gained + term + lost, _variances(now.space, cloud.particles._replace(state=ahead))

    return jax.lax.cond(now.time == 0, first, later)


def _variances(space: Space, particles: LearnerParticle) -> Array:
    def variance(particle: LearnerParticle) -> Array:
        model: Any = space.with_free(particle.values)
        return model.observation(particle.state).variance()

    return jax.vmap(variance)(particles)
