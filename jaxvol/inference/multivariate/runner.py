"""The loop that runs a multivariate sampler's chains, and what it keeps of them.

Every draw's parameters and last state are kept. The covariances are summed as the chains go, and only a few whole
paths are stored, so nothing grows as draws by days by assets.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.batching.journal import Stages
from jaxvol.batching.running import run_batch
from jaxvol.core.arrays import cast_like, take
from jaxvol.core.matrices import normalised
from jaxvol.core.seeds import key_from
from jaxvol.inference.gibbs.cholesky import CholeskySweep
from jaxvol.inference.gibbs.factor import label_switching
from jaxvol.inference.gibbs.factor.sweep import FactorSweep
from jaxvol.inference.mcmc.adaptation import schedule
from jaxvol.inference.multivariate.hamiltonian import Hamiltonian
from jaxvol.inference.multivariate.kernel import AbstractKernel, Position, Problem
from jaxvol.models.multivariate import CholeskySV, FactorSV

# The most draws between two returns to the host, and the cells allowed to last states, whole paths and summed work.
_ROUND, _STATE_CELLS, _PATH_CELLS, _SUM_CELLS = 50, 2**21, 2**22, 2**26
_MOST_STATES, _MOST_PATHS, _DENSE_CELLS = 4096, 256, 2**22


class Sizes(NamedTuple):
    chains: int
    draws: int
    warmup: int
    thin: int


class History(NamedTuple):
    """Each day's `means`: covariances, with correlations above the diagonal, or for a wide factor model variances.

    The few whole `paths` are factor SV's states, or another model's variances. `rows` are their places among the draws.
    """

    means: np.ndarray
    paths: Any
    rows: np.ndarray


class Chains(NamedTuple):
    """`vectors` and `stats` are `(chain, draw, ...)`. `states` are the last day's, at the draws in `rows`."""

    vectors: np.ndarray
    stats: dict[str, np.ndarray]
    states: Any
    rows: np.ndarray
    history: History | None


def kernel_for(model: Any, method: str = "auto") -> AbstractKernel:
    sweeps: dict[Any, AbstractKernel] = {FactorSV: FactorSweep(), CholeskySV: CholeskySweep()}
    return sweeps.get(type(model), Hamiltonian(method == "nuts"))


def begin_chains(kernel: AbstractKernel, problem: Problem, start: Any, seed: np.ndarray, chains: int) -> Position:
    return run_batch(_begin, np.arange(chains, dtype=np.uint32), kernel, problem, start, seed, vectorize=False, chunk=1)


def run_chains(
    kernel: AbstractKernel,
    problem: Problem,
    positions: Position,
    seed: np.ndarray,
    sizes: Sizes,
    *,
    known: int | None = None,
    advance: Callable[[float], None] = lambda share: None,
) -> tuple[Chains, Position]:
    """With `known`, later rows are only padding, and no history is kept."""
    (chains, draws, warmup, thin), model, (length, assets) = sizes, problem.chart.model, problem.y.shape
    phases, numbers = schedule(warmup if warmup >= 20 else 0, warmup + _ROUND + 1), np.arange(chains, dtype=np.uint32)
    size = int(np.clip(draws * chains // _MOST_PATHS, 1, _ROUND)) if known is None else _ROUND
    spans = [(first, min(_ROUND, -first)) for first in range(-warmup, 0, _ROUND)]
    spans += [(first, min(size, draws - first)) for first in range(0, draws, size)]
    states = jax.eval_shape(kernel.states, take(positions, 0))
    cells, totals = sum(leaf.size for leaf in jax.tree.leaves(states)), None
    if known is None and states is not None:
        wide = isinstance(model, FactorSV) and length * assets**2 > _DENSE_CELLS
        totals = np.zeros((chains, length, assets, *[assets] * (not wide)), positions.model.params.popitem()[1].dtype)
    stride = 1 if totals is None else max(1, draws // max(50, _SUM_CELLS // totals[0].size))
    every = -(-chains * draws // int(np.clip(_STATE_CELLS * length // max(cells, 1), 256, _MOST_STATES)))
    each = cells if isinstance(model, FactorSV) else length * assets
    skip = max(1, -(-draws // size) * chains // int(np.clip(_PATH_CELLS // each, 32, _MOST_PATHS)))

    def run_round(number: int, carry: tuple) -> tuple[tuple, list[Any]]:
        (first, count), (positions, totals, aim) = spans[number], carry
        if first == 0 and aim is not None:
            aim = label_switching.reference(problem.chart, positions.model.loadings[0])
        counts = warmup + first * (1 if first < 0 else thin), count, 1 if first < 0 else thin, first, stride
        now = (
            np.array([*counts, (known or length) - 1], np.int32),
            take(phases, warmup + min(first, 0) + np.arange(_ROUND)),
        )
        shared = kernel, problem, seed, aim, *now
        positions, totals, rows, path = run_batch(
            _advance, (numbers, positions, totals), *shared, vectorize=False, chunk=1, effort="thorough"
        )
        kept = np.flatnonzero((first + np.arange(count)) % every == 0)
        output = [
            take(rows[:2], np.s_[:, :count]),
            take(rows[2], np.s_[:, kept]),
            path if first // size % skip == 0 else None,
        ]
        return (positions, totals, aim), [] if first < 0 else [jax.tree.leaves(part) for part in output]

    aim = positions.model.loadings[0] if "loadings" in model.blocks() else None
    stages = Stages(run_round, (positions, totals, aim), len(spans), name="rounds")
    outputs = []
    for (first, count), output in zip(spans, stages, strict=True):
        advance(count * (1 if first < 0 else thin) / (warmup + draws * thin))
        outputs += [(first + count - 1, *output)] * (first >= 0)
    ends, rows, lasts, paths = zip(*outputs, strict=True)
    vectors, *stats = (np.concatenate(parts, axis=1) for parts in zip(*rows, strict=True))
    history, structure, places = None, jax.tree.structure(states), draws * np.arange(chains)[:, None]
    if totals is not None:
        leaves = [_merged(np.stack(parts, axis=1)) for parts in zip(*filter(None, paths), strict=True)]
        history = History(
            stages.state[1].sum(axis=0, dtype=float) / (chains * -(-draws // stride)),
            jax.tree.unflatten(structure, leaves) if isinstance(model, FactorSV) else leaves[0],
            np.ravel(places + [end for end, path in zip(ends, paths, strict=True) if path]),
        )
    last = jax.tree.unflatten(structure, [_merged(np.concatenate(parts, axis=1)) for parts in zip(*lasts, strict=True)])
    named = dict(zip(("acceptance", "divergent"), stats, strict=False))
    return Chains(
        vectors.astype(float), named, last, np.ravel(places + np.arange(0, draws, every)), history
    ), stages.state[0]


def _merged(by_chain: np.ndarray) -> np.ndarray:
    return by_chain.reshape(-1, *by_chain.shape[2:])


def _begin(chain: Any, kernel: AbstractKernel, problem: Problem, start: Any, seed: Any) -> Position:
    key = jax.random.fold_in(jax.random.fold_in(key_from(seed), chain), 0)
    return kernel.begin(key, cast_like(start, problem.y), problem)


def _advance(
    item: tuple, kernel: AbstractKernel, problem: Problem, seed: Any, aim: Any, counts: Any, phases: Any
) -> tuple:
    """One round of one chain. A step's randomness depends only on the seed, the chain and the step's number."""
    (chain, position, total), (first_step, count, thin, first_draw, stride, last_day) = item, counts
    key, chart = jax.random.fold_in(key_from(seed), chain), problem.chart

    @jax.jit
    def step(position: Position, draw: Any, number: Any) -> tuple:
        position, stats = kernel.advance(jax.random.fold_in(key, number + 1), position, problem, take(phases, draw))
        return position, jax.tree.map(lambda value: jnp.asarray(value, jnp.float32) / thin.astype(jnp.float32), stats)

    @jax.jit
    def read(position: Position) -> tuple:
        return label_switching.aligned(chart, position.model, kernel.states(position), aim)

    def days(position: Position, *, dense: bool) -> Any:
        def day(state: Any) -> Any:
            law = position.model.moments(state)
            return jnp.tril(law.matrix()) + jnp.triu(normalised(law.matrix()), 1) if dense else law.variances()

        return jax.vmap(day)(kernel.states(position))

    def keep(draw: Any, held: tuple) -> tuple:
        def add(index: Any, running: tuple) -> tuple:
            position, stats = step(running[0], draw, first_step + draw * thin + index)
            return position, jax.tree.map(jnp.add, running[1], stats)

        (position, stats), total = jax.lax.fori_loop(np.int32(0), thin, add, (held[0], nothing)), held[1]
        if total is not None:
            wanted = (first_draw >= 0) & ((first_draw + draw) % stride == 0)
            total = jax.lax.cond(wanted, lambda own: own + days(position, dense=own.ndim == 3), lambda own: own, total)
        model, states = read(position)
        row = chart.vector(model), stats, take(states, last_day)
        return position, total, jax.tree.map(lambda rows, one: rows.at[draw].set(one), held[2], row)

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, position, count, count)[1])
    row = jax.eval_shape(lambda: (chart.vector(position.model), nothing, take(read(position)[1], 0)))
    rows = jax.tree.map(lambda one: jnp.zeros((_ROUND, *one.shape), one.dtype), row)
    position, total, rows = jax.lax.fori_loop(np.int32(0), count, keep, (position, total, rows))
    path = (
        None
        if total is None
        else read(position)[1]
        if isinstance(chart.model, FactorSV)
        else days(position, dense=False)
    )
    return position, total, rows, jax.tree.map(_single, path)


def _single(values: Any) -> Any:
    return values.astype(jnp.float32) if values.dtype == jnp.float64 else values
