"""The one loop that runs every Markov chain sampler: chains, warm-up, thinning, progress, storage and checkpoints."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.batching.journal import Stages
from jaxvol.batching.running import run_batch
from jaxvol.core.arrays import take
from jaxvol.core.loops import is_wide
from jaxvol.core.seeds import key_from
from jaxvol.inference.mcmc.adaptation import Phase, schedule
from jaxvol.inference.mcmc.protocol import AbstractSampler
from jaxvol.inference.mcmc.storage import PathLog, PathStore
from jaxvol.inference.target import Target

# A round is the work between two returns to the host. It is limited in draws, in the cells of the paths that it
# keeps, and in steps times returns, of which an accelerator is given more.
_ROUND_DRAWS = 250
_ROUND_CELLS = 2**22
_ROUND_WORK, _WIDE_ROUND_WORK = 2**24, 2**30


class Chains(NamedTuple):
    """Draws `(chain, draw, parameter)`, each statistic's mean over the steps behind a draw, and any paths."""

    vectors: np.ndarray
    stats: dict[str, np.ndarray]
    paths: PathStore | None


class Round(NamedTuple):
    """`count` draws of `thin` steps from step number `first`, each draw's phase, and the slot that keeps its path."""

    first: Any
    count: Any
    thin: Any
    phases: Phase
    slots: Any


def run_chains(
    sampler: AbstractSampler,
    target: Target,
    seed: np.ndarray,
    *,
    chains: int,
    draws: int,
    warmup: int,
    thin: int,
    paths: str | int = "summary",
    advance: Callable[[float], None] = lambda share: None,
) -> Chains:
    """Run `warmup` steps of each chain, then keep every `thin`-th of `draws * thin` more.

    A step's randomness depends only on the seed (two 32-bit words), the chain and the step's number.
    """
    store, cells = PathStore(paths, chains, draws, len(target.y)), chains * len(target.y)
    room = np.empty(np.clip(_ROUND_CELLS // cells, 1, _ROUND_DRAWS), bool)
    numbers, seed = np.arange(chains, dtype=np.uint32), np.asarray(seed, np.uint32)
    phases = schedule(warmup, warmup + _ROUND_DRAWS + 1)

    def warm_together(_: int, carries: Any) -> tuple[Any, bool]:
        warmed = sampler.warm_together(jax.random.fold_in(key_from(seed), chains), carries, target, warmup)
        return (carries, False) if warmed is None else (jax.tree.map(np.asarray, warmed), True)

    starts = run_batch(begin_chain, numbers, sampler, target, seed, vectorize=False, chunk=1)
    opening = Stages(warm_together, starts, 1, name="joint-warmup")
    (warmed,) = opening
    advance(warmed * warmup / (warmup + draws * thin))
    steps = (_WIDE_ROUND_WORK if is_wide() else _ROUND_WORK) // cells
    spans = _spans(0 if warmed else -warmup, 0, steps) + _spans(0, draws, min(steps // thin, len(room) * store.every))

    def run_round(number: int, carries: Any) -> tuple[Any, list[Any]]:
        first, count = spans[number]
        each, kept = 1 if first < 0 else thin, store.kept[store.rows(first, count)] - first
        slots = np.full(_ROUND_DRAWS, len(room), np.int32)
        slots[kept] = np.arange(len(kept))
        own = take(phases, warmup + min(first, 0) + np.arange(_ROUND_DRAWS))
        now = Round(np.int32(warmup + first * each), np.int32(count), np.int32(each), own, slots)
        shared = sampler, target, seed, now, room
        carries, rows, log = run_batch(
            advance_chain, (numbers, carries), *shared, vectorize=False, chunk=1, effort="thorough"
        )
        if first < 0:
            return carries, []
        return carries, [take(rows, np.s_[:, :count]), None if log is None else log.condensed(count, len(kept))]

    parts, found = [], None
    rounds = Stages(run_round, opening.state, len(spans), name="rounds")
    for (first, count), output in zip(spans, rounds, strict=True):
        advance(count * (1 if first < 0 else thin) / (warmup + draws * thin))
        if output:
            rows, found = output
            parts.append(tuple(rows))
            if found is not None:
                store.add(first, count, *found)
    vectors, stats = jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *parts)
    return Chains(vectors, stats, None if found is None else store)


def begin_chain(chain: Any, sampler: AbstractSampler, target: Target, seed: Any) -> Any:
    return sampler.begin(jax.random.fold_in(jax.random.fold_in(key_from(seed), chain), 0), target)


def advance_chain(item: tuple, sampler: AbstractSampler, target: Target, seed: Any, now: Round, room: Any) -> tuple:
    """One round of one chain, with a slot for each entry of `room`. Warm-up and sampling share its compiled program."""
    chain, carry = item
    key = jax.random.fold_in(key_from(seed), chain)

    @jax.jit
    def step(carry: Any, draw: Any, number: Any) -> tuple:
        carry, stats = sampler.advance(jax.random.fold_in(key, number + 1), carry, target, take(now.phases, draw))
        return carry, jax.tree.map(lambda value: jnp.asarray(value, jnp.float32), stats)

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, carry, now.first, now.first)[1])

    def keep(draw: Any, held: tuple) -> tuple:
        def add(index: Any, running: tuple) -> tuple:
            carry, stats = step(running[0], draw, now.first + draw * now.thin + index)
            return carry, jax.tree.map(lambda total, one: total + one / now.thin.astype(one.dtype), running[1], stats)

        carry, stats = jax.lax.fori_loop(np.int32(0), now.thin, add, (held[0], nothing))
        vector, path = sampler.read(carry, target)
        rows = jax.tree.map(lambda rows, one: rows.at[draw].set(one.astype(rows.dtype)), held[1], (vector, stats))
        return carry, rows, None if path is None else held[2].add(path, now.slots[draw], first=draw == 0)

    vector, path = jax.eval_shape(sampler.read, carry, target)
    rows = jax.tree.map(lambda one: jnp.zeros((len(now.slots), *one.shape), one.dtype), (vector, nothing))
    log = None if path is None else PathLog.empty(len(room), len(path), path.dtype)
    return jax.lax.fori_loop(np.int32(0), now.count, keep, (carry, rows, log))


def _spans(start: int, stop: int, most: int) -> list[tuple[int, int]]:
    """Each round's first draw and count. Warm-up has the numbers below 0."""
    size = int(np.clip(most, 1, _ROUND_DRAWS))
    return [(first, min(size, stop - first)) for first in range(start, stop, size)]
