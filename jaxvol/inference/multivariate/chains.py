"""Running the chains of a multivariate model, and what is kept of them.

Every draw's parameters are kept, and many draws' last states. The covariances are summed as the chains go, and only a
few whole paths are stored, so nothing grows as draws by days by assets.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.core.arrays import take
from jaxvol.core.matrices import normalised
from jaxvol.inference.gibbs.factor import label_switching
from jaxvol.inference.mcmc.protocol import ChainSizes
from jaxvol.inference.mcmc.runner import (
    AbstractRecorder,
    AbstractStorage,
    Carried,
    Recorded,
    Round,
    Span,
    run_rounds,
    spans_between,
)
from jaxvol.inference.multivariate.kernel import AbstractKernel, ChainState
from jaxvol.inference.multivariate.target import JointTarget

_ROUND_DRAWS = 50
# A shorter warm-up is too short to tune anything.
_LEAST_ADAPTATION = 20
# The cells that are allowed to last states, to whole paths, and to the work of summing covariances.
_STATE_CELLS = 2**21
_PATH_CELLS = 2**22
_SUM_CELLS = 2**26
_MOST_STATES = 4096
_MOST_PATHS = 256
# Beyond this a factor model sums only its variances.
_DENSE_CELLS = 2**22


class History(NamedTuple):
    """What the chains found of every day.

    Attributes
    ----------
    means
        The mean covariances, with the mean correlations above the diagonal. A wide factor model has only variances.
    paths
        A few whole paths: a low-rank model's states, or another model's variances.
    rows
        The places of those among all the draws.
    """

    means: np.ndarray
    paths: Any
    rows: np.ndarray


class JointChains(NamedTuple):
    """`vectors` and `stats` are `(chain, draw, ...)`. `states` are the last day's, at the draws in `rows`."""

    vectors: np.ndarray
    stats: dict[str, np.ndarray]
    states: Any
    rows: np.ndarray
    history: History | None


def sample_assets(
    kernel: AbstractKernel,
    target: JointTarget,
    chain_states: ChainState,
    seed: np.ndarray,
    sizes: ChainSizes,
    *,
    known: int | None = None,
    advance: Callable[[float], None] = lambda share: None,
) -> tuple[JointChains, ChainState]:
    """The draws, and where the chains ended. With `known`, later rows are only padding, and no history is kept."""
    storage = _CovarianceStorage(kernel, target, chain_states, sizes, known)
    loadings = chain_states.model.loadings[0] if "loadings" in target.space.model.blocks() else None
    carried = Carried(chain_states, storage.empty_sums(), loadings)
    carried = run_rounds(kernel, target, seed, sizes, carried, storage, advance)
    return storage.chains(carried.sums), carried.states


class _CovarianceRecorder(AbstractRecorder):
    """A draw's row is its parameters and its state on `last_day`, with any factors ordered as in `reference`.

    The log is the chain's running sums, to which every `stride`-th draw adds each day's covariance.
    """

    reference: Any
    stride: Any
    last_day: Any

    def open(self, sums: Any, sampler: Any, target: Any, state: Any) -> Any:
        return sums

    def record(self, log: Any, sampler: Any, target: Any, state: Any, now: Round, draw: Any) -> tuple[Any, Any]:
        def added(sums: Any) -> Any:
            return sums + _daily_moments(sampler, state, dense=sums.ndim == 3)

        if log is not None:
            wanted = (now.first_draw >= 0) & ((now.first_draw + draw) % self.stride == 0)
            log = jax.lax.cond(wanted, added, lambda sums: sums, log)
        model, states = _aligned(sampler, target, state, self.reference)
        return log, (target.space.vector(model), take(states, self.last_day))

    def close(self, log: Any, sampler: Any, target: Any, state: Any) -> tuple[Any, Any]:
        if log is None:
            return None, None
        if target.space.model.is_low_rank:
            _, path = _aligned(sampler, target, state, self.reference)
        else:
            path = _daily_moments(sampler, state, dense=False)
        return log, jax.tree.map(_in_float32, path)


@jax.jit
def _aligned(kernel: AbstractKernel, target: JointTarget, state: ChainState, reference: Any) -> tuple[Any, Any]:
    return label_switching.aligned(target.space, state.model, kernel.states(state), reference)


def _daily_moments(kernel: AbstractKernel, state: ChainState, *, dense: bool) -> Any:
    """Each day's variances, or if `dense` its covariance with the correlations above the diagonal."""

    def of_day(latent: Any) -> Any:
        distribution = state.model.moments(latent)
        if not dense:
            return distribution.variances()
        covariance = distribution.matrix()
        return jnp.tril(covariance) + jnp.triu(normalised(covariance), 1)

    return jax.vmap(of_day)(kernel.states(state))


def _in_float32(values: Any) -> Any:
    return values.astype(jnp.float32) if values.dtype == jnp.float64 else values


class _CovarianceStorage(AbstractStorage):
    """Keeps every draw's parameters, and thins last states, paths and covariance sums to fit budgets."""

    def __init__(
        self,
        kernel: AbstractKernel,
        target: JointTarget,
        chain_states: ChainState,
        sizes: ChainSizes,
        known: int | None,
    ):
        length, assets = target.y.shape
        self._problem = target
        self._sizes = sizes
        self._last_day = (known or length) - 1
        self._rounds: list[tuple[Span, list[Any]]] = []
        self.most_draws = _ROUND_DRAWS
        self.adapting = sizes.warmup if sizes.warmup >= _LEAST_ADAPTATION else 0

        # A path comes from the end of a round, so a run that keeps some has short rounds.
        draws = sizes.chains * sizes.draws
        self._round_draws = int(np.clip(draws // _MOST_PATHS, 1, _ROUND_DRAWS)) if known is None else _ROUND_DRAWS
        sampling = spans_between(0, sizes.draws, self._round_draws)
        self.spans = spans_between(-sizes.warmup, 0, _ROUND_DRAWS) + sampling

        states = jax.eval_shape(kernel.states, take(chain_states, 0))
        self._structure = jax.tree.structure(states)
        self._is_low_rank = target.space.model.is_low_rank
        state_cells = sum(leaf.size for leaf in jax.tree.leaves(states))
        most_states = int(np.clip(_STATE_CELLS * length // max(state_cells, 1), 256, _MOST_STATES))
        self._draws_a_state = -(-draws // most_states)
        path_cells = state_cells if self._is_low_rank else length * assets
        most_paths = int(np.clip(_PATH_CELLS // path_cells, 32, _MOST_PATHS))
        self._rounds_a_path = max(1, len(sampling) * sizes.chains // most_paths)

        self._has_history = known is None and states is not None
        is_wide = self._is_low_rank and length * assets**2 > _DENSE_CELLS
        self._sum_shape = (length, assets) if is_wide else (length, assets, assets)
        self._sum_dtype = list(chain_states.model.params.values())[-1].dtype
        self._draws_a_sum = max(1, sizes.draws // max(50, _SUM_CELLS // int(np.prod(self._sum_shape))))

    def empty_sums(self) -> np.ndarray | None:
        return np.zeros((self._sizes.chains, *self._sum_shape), self._sum_dtype) if self._has_history else None

    def recorder(self, span: Span, carried: Carried) -> tuple[_CovarianceRecorder, Any]:
        reference = carried.shared
        if span.first == 0 and reference is not None:
            reference = label_switching.reference(self._problem.space, carried.states.model.loadings[0])
        return _CovarianceRecorder(reference, np.int32(self._draws_a_sum), np.int32(self._last_day)), reference

    def condensed(self, span: Span, recorded: Recorded) -> list[Any]:
        """What is kept of a round, as lists of leaves: its draws, some last states, and any path."""
        vectors, last_states = recorded.rows
        table = take((vectors, recorded.statistics), np.s_[:, : span.count])
        kept = np.flatnonzero((span.first + np.arange(span.count)) % self._draws_a_state == 0)
        keeps_path = span.first // self._round_draws % self._rounds_a_path == 0
        parts = table, take(last_states, np.s_[:, kept]), recorded.paths if keeps_path else None
        return [jax.tree.leaves(part) for part in parts]

    def add(self, span: Span, condensed: list[Any]) -> None:
        self._rounds.append((span, condensed))

    def chains(self, sums: np.ndarray | None) -> JointChains:
        """All the rounds joined. `sums` are each chain's running sums of daily covariances."""
        tables = [table for _, (table, _, _) in self._rounds]
        vectors, *statistics = (np.concatenate(parts, axis=1) for parts in zip(*tables, strict=True))
        stats = dict(zip(("acceptance", "divergent"), statistics, strict=False))
        lasts = [last for _, (_, last, _) in self._rounds]
        leaves = [_chains_merged(np.concatenate(parts, axis=1)) for parts in zip(*lasts, strict=True)]
        rows = self._rows_of(np.arange(0, self._sizes.draws, self._draws_a_state))
        history = None if sums is None else self._history(sums)
        return JointChains(vectors.astype(float), stats, jax.tree.unflatten(self._structure, leaves), rows, history)

    def _history(self, sums: np.ndarray) -> History:
        paths = {span.first + span.count - 1: path for span, (_, _, path) in self._rounds if path}
        leaves = [_chains_merged(np.stack(parts, axis=1)) for parts in zip(*paths.values(), strict=True)]
        summed = self._sizes.chains * -(-self._sizes.draws // self._draws_a_sum)
        return History(
            sums.sum(axis=0, dtype=float) / summed,
            jax.tree.unflatten(self._structure, leaves) if self._is_low_rank else leaves[0],
            self._rows_of(np.array(list(paths))),
        )

    def _rows_of(self, draws: np.ndarray) -> np.ndarray:
        """The places of these draws of each chain, among all chains' draws end to end."""
        return np.ravel(self._sizes.draws * np.arange(self._sizes.chains)[:, None] + draws)


def _chains_merged(by_chain: np.ndarray) -> np.ndarray:
    return by_chain.reshape(-1, *by_chain.shape[2:])
