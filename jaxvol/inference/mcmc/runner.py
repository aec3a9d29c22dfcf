"""The one loop that runs every Markov chain sampler: chains, warm-up, thinning, progress and checkpoints.

The chains go in rounds, each of which is the work between two returns to the host. What is kept of their draws differs
between one asset and many. A recorder decides that on the device, and a storage on the host.

A step's randomness depends only on the seed, which is two 32-bit words, on the chain and on the step's number.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.batching.journal import Stages
from jaxvol.batching.running import run_batch
from jaxvol.core.arrays import take
from jaxvol.core.seeds import key_from
from jaxvol.inference.mcmc.adaptation import Phase, schedule
from jaxvol.inference.mcmc.protocol import AbstractSampler, ChainSizes, statistics_of


class Span(NamedTuple):
    """A round's `count` draws, from number `first`. Each step of the warm-up counts as a draw, numbered below 0."""

    first: int
    count: int  # type: ignore[assignment]

    @property
    def is_warmup(self) -> bool:
        return self.first < 0


class Round(NamedTuple):
    """A span as the device is given it: the numbers of its first step and draw, its sizes, and each draw's phase."""

    first_step: Any
    first_draw: Any
    draws: Any
    thin: Any
    phases: Phase


class Carried(NamedTuple):
    """What passes from round to round: each chain's state and any running sums, and anything that all chains share."""

    states: Any
    sums: Any = None
    shared: Any = None


class Recorded(NamedTuple):
    """A round's output by chain: each draw's row, the means of its steps' statistics, and what was kept of paths."""

    rows: Any
    statistics: dict[str, Any]
    paths: Any


class AbstractRecorder(eqx.Module):
    """What the device keeps of one chain's draws in a round. It builds up a log, and gives a small row a draw."""

    @abc.abstractmethod
    def open(self, sums: Any, sampler: Any, target: Any, state: Any) -> Any:
        """The log before any draw, from the chain's running sums."""

    @abc.abstractmethod
    def record(self, log: Any, sampler: Any, target: Any, state: Any, now: Round, draw: Any) -> tuple[Any, Any]:
        """The log after the round's draw number `draw`, and that draw's row."""

    @abc.abstractmethod
    def close(self, log: Any, sampler: Any, target: Any, state: Any) -> tuple[Any, Any]:
        """The running sums, and what is kept of the round's paths."""


class AbstractStorage(abc.ABC):
    """The host's side of what a run keeps. Checkpoints hold its `spans` and what it condenses, so those are a format.

    Attributes
    ----------
    spans
        The rounds, in order.
    most_draws
        The rows that a round has room for.
    adapting
        How many steps of the warm-up tune the sampler.
    """

    spans: list[Span]
    most_draws: int
    adapting: int

    @abc.abstractmethod
    def recorder(self, span: Span, carried: Carried) -> tuple[AbstractRecorder, Any]:
        """The recorder of this round, and what the chains share from now on."""

    @abc.abstractmethod
    def condensed(self, span: Span, recorded: Recorded) -> list[Any]:
        """What is wanted of a round's output, as arrays in plain containers."""

    @abc.abstractmethod
    def add(self, span: Span, condensed: list[Any]) -> None:
        """Take that in, whether it was just computed or comes from a checkpoint."""


def spans_between(start: int, stop: int, size: int) -> list[Span]:
    return [Span(first, min(size, stop - first)) for first in range(start, stop, size)]


def init_chains(sampler: AbstractSampler, target: Any, seed: np.ndarray, chains: int) -> Any:
    """Every chain's first state."""
    return run_batch(init_chain, np.arange(chains, dtype=np.uint32), sampler, target, seed, vectorize=False, chunk=1)


def run_rounds(
    sampler: AbstractSampler,
    target: Any,
    seed: np.ndarray,
    sizes: ChainSizes,
    carried: Carried,
    storage: AbstractStorage,
    advance: Callable[[float], None],
) -> Carried:
    """Take the chains through the storage's rounds, and fill it. `advance` is told each round's share of the work."""
    chains = np.arange(sizes.chains, dtype=np.uint32)
    phases = schedule(storage.adapting, sizes.warmup + storage.most_draws + 1)

    def thin_of(span: Span) -> int:
        return 1 if span.is_warmup else sizes.thin

    def run_round(number: int, carried: Carried) -> tuple[Carried, list[Any]]:
        span = storage.spans[number]
        first_step = sizes.warmup + span.first * thin_of(span)
        phase_rows = min(first_step, sizes.warmup) + np.arange(storage.most_draws)
        now = Round(
            np.int32(first_step),
            np.int32(span.first),
            np.int32(span.count),
            np.int32(thin_of(span)),
            take(phases, phase_rows),
        )
        recorder, shared = storage.recorder(span, carried)
        items = chains, carried.states, carried.sums
        states, sums, recorded = run_batch(
            advance_chain, items, sampler, target, seed, now, recorder, vectorize=False, chunk=1, effort="thorough"
        )
        return Carried(states, sums, shared), [] if span.is_warmup else storage.condensed(span, recorded)

    rounds = Stages(run_round, carried, len(storage.spans), name="rounds")
    for span, condensed in zip(storage.spans, rounds, strict=True):
        advance(span.count * thin_of(span) / sizes.steps)
        if not span.is_warmup:
            storage.add(span, condensed)
    return rounds.state


def init_chain(chain: Any, sampler: AbstractSampler, target: Any, seed: Any) -> Any:
    chain_key = jax.random.fold_in(key_from(seed), chain)
    return sampler.init(jax.random.fold_in(chain_key, 0), target)


def advance_chain(
    item: tuple, sampler: AbstractSampler, target: Any, seed: Any, now: Round, recorder: AbstractRecorder
) -> tuple[Any, Any, Recorded]:
    """One round of one chain: its state, its running sums and its output. Warm-up and sampling share the program."""
    chain, state, sums = item
    chain_key = jax.random.fold_in(key_from(seed), chain)

    # Each of these is traced for its shapes too, and `jit` saves tracing it twice.
    @jax.jit
    def step(state: Any, draw: Any, number: Any) -> tuple[Any, dict[str, Any]]:
        state, info = sampler.step(jax.random.fold_in(chain_key, number + 1), state, target, take(now.phases, draw))
        return state, {name: jnp.asarray(value, jnp.float32) for name, value in statistics_of(info).items()}

    @jax.jit
    def record(log: Any, state: Any, draw: Any) -> tuple[Any, Any]:
        return recorder.record(log, sampler, target, state, now, draw)

    log = recorder.open(sums, sampler, target, state)
    _, statistics_shapes = jax.eval_shape(step, state, now.draws, now.draws)
    _, row_shapes = jax.eval_shape(record, log, state, now.draws)

    def take_draw(draw: Any, held: tuple) -> tuple:
        state, log, table = held

        def take_step(index: Any, running: tuple) -> tuple:
            state, means = running
            state, statistics = step(state, draw, now.first_step + draw * now.thin + index)
            return state, jax.tree.map(lambda mean, one: mean + one / now.thin.astype(one.dtype), means, statistics)

        zeros = jax.tree.map(jnp.zeros_like, statistics_shapes)
        state, means = jax.lax.fori_loop(np.int32(0), now.thin, take_step, (state, zeros))
        log, row = record(log, state, draw)
        return state, log, jax.tree.map(lambda column, value: column.at[draw].set(value), table, (row, means))

    most_draws = len(now.phases.adapting)
    table = jax.tree.map(lambda one: jnp.zeros((most_draws, *one.shape), one.dtype), (row_shapes, statistics_shapes))
    state, log, (rows, statistics) = jax.lax.fori_loop(np.int32(0), now.draws, take_draw, (state, log, table))
    sums, paths = recorder.close(log, sampler, target, state)
    return state, sums, Recorded(rows, statistics, paths)
