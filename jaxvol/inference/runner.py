"""The one loop that runs every Markov chain sampler: chains, warm-up, thinning, progress and storage."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.core.arrays import take
from jaxvol.core.batching import key_from, run_batch
from jaxvol.inference.sampler import AbstractSampler
from jaxvol.inference.storage import PathStore
from jaxvol.inference.target import Target
from jaxvol.inference.tuning import Phase, schedule

_CHUNK_DRAWS = 250
_CHUNK_CELLS = 2**22


class Chains(NamedTuple):
    """Draws `(chain, draw, parameter)`, each statistic's mean over the steps behind a draw, and any paths."""

    vectors: np.ndarray
    stats: dict[str, np.ndarray]
    paths: PathStore | None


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
    length = len(target.y)
    store = PathStore(paths, chains, draws, length)
    size = int(np.clip(_CHUNK_CELLS // (length * chains), 1, _CHUNK_DRAWS))
    key = key_from(seed)
    numbers = np.arange(chains, dtype=np.uint32)
    carries = run_batch(_begin, numbers, sampler, target, key, vectorize=False, chunk=1)
    together = sampler.warm_together(jax.random.fold_in(key, chains), carries, target, warmup)
    phases, total = schedule(warmup, warmup + size + 1), warmup + draws * thin

    def run(first: int, count: int, steps: int) -> Any:
        nonlocal carries
        own = take(phases, min(first, warmup) + np.arange(size))
        shared = sampler, target, key, own, *np.array([first, count, steps], np.int32)
        carries, kept = run_batch(_run, (numbers, carries), *shared, vectorize=False, chunk=1)
        advance(count * steps / total)
        return take(kept, np.s_[:, :count])

    if together is None:
        for first in range(0, warmup, size):
            run(first, min(size, warmup - first), 1)
    else:
        carries = jax.tree.map(np.asarray, together)
        advance(warmup / total)
    parts, path = [], None
    for first in range(0, draws, size):
        vectors, path, stats = run(warmup + first * thin, min(size, draws - first), thin)
        parts.append((vectors, stats))
        if path is not None:
            store.add(first, path)
    vectors, stats = jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *parts)
    return Chains(vectors, stats, None if path is None else store)


def _begin(chain: Any, sampler: AbstractSampler, target: Target, key: Any) -> Any:
    return sampler.begin(jax.random.fold_in(jax.random.fold_in(key, chain), 0), target)


def _run(
    item: tuple, sampler: AbstractSampler, target: Target, key: Any, phases: Phase, first: Any, count: Any, thin: Any
) -> tuple:
    """`count` draws of one chain. The counts are traced, so warm-up and sampling share one compiled program."""
    chain, carry = item
    key = jax.random.fold_in(key, chain)

    @jax.jit
    def step(carry: Any, draw: Any, number: Any) -> tuple:
        carry, stats = sampler.advance(jax.random.fold_in(key, number + 1), carry, target, take(phases, draw))
        return carry, jax.tree.map(lambda value: jnp.asarray(value, jnp.float32), stats)

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, carry, first, first)[1])

    def keep(draw: Any, held: tuple) -> tuple:
        def add(index: Any, running: tuple) -> tuple:
            carry, stats = step(running[0], draw, first + draw * thin + index)
            return carry, jax.tree.map(lambda total, one: total + one / thin.astype(one.dtype), running[1], stats)

        carry, stats = jax.lax.fori_loop(np.int32(0), thin, add, (held[0], nothing))
        row = (*sampler.read(carry, target), stats)
        return carry, jax.tree.map(lambda rows, one: rows.at[draw].set(one.astype(rows.dtype)), held[1], row)

    vector, path = jax.eval_shape(sampler.read, carry, target)
    row = vector, None if path is None else jax.ShapeDtypeStruct(path.shape, jnp.float32), nothing
    empty = jax.tree.map(lambda one: jnp.zeros((len(phases.adapting), *one.shape), one.dtype), row)
    return jax.lax.fori_loop(np.int32(0), count, keep, (carry, empty))
