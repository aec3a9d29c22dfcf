"""Running the chains of a multivariate model, and what is kept of them.

Every draw's parameters are kept, and many draws' last states. The covariances are summed as the chains go, and only a
few whole paths are stored, so nothing grows as draws by days by assets.
"""

import math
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
# Whatever those allow, the numbers of draws that are kept stay within these.
_FEWEST_STATES = 256
_MOST_STATES = 4096
_FEWEST_PATHS = 32
_MOST_PATHS = 256
_FEWEST_SUMMED = 50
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


class _Thinning(NamedTuple):
    """How often each bulky thing is kept, so that it fits its budget.

    Attributes
    ----------
    draws_a_state
        The last day's latent states are kept at one draw in so many.
    rounds_a_path
        A whole path is kept at the end of one round in so many.
    draws_a_sum
        Each day's covariance is added to the running sums at one draw in so many.
    """

    draws_a_state: int
    rounds_a_path: int
    draws_a_sum: int

    @staticmethod
    def of(
        sizes: ChainSizes, rounds: int, *, days: int, state_cells: int, path_cells: int, sum_cells: int
    ) -> "_Thinning":
        """The cells count the numbers in one draw's states on all `days`, in a kept path, and in one chain's sums."""
        most_states = int(np.clip(_STATE_CELLS * days // max(state_cells, 1), _FEWEST_STATES, _MOST_STATES))
        most_paths = int(np.clip(_PATH_CELLS // path_cells, _FEWEST_PATHS, _MOST_PATHS))
        most_summed = max(_FEWEST_SUMMED, _SUM_CELLS // sum_cells)
        return _Thinning(
            draws_a_state=math.ceil(sizes.chains * sizes.draws / most_states),
            rounds_a_path=max(1, rounds * sizes.chains // most_paths),
            draws_a_sum=max(1, sizes.draws // most_summed),
        )


class _KeptRound(NamedTuple):
    """What is kept of one round of sampling. Each list holds a pytree's leaves, whose first axis is the chain.

    Attributes
    ----------
    span
        The round's draws.
    table
        Every draw's parameter vector, then its acceptance rate, and then any divergences.
    last_states
        The last day's latent states, at some of the draws.
    path
        The whole path at the round's last draw. It is empty if that is not kept.
    """

    span: Span
    table: list[np.ndarray]
    last_states: list[np.ndarray]
    path: list[np.ndarray]


class _CovarianceStorage(AbstractStorage):
    """The host's record of a multivariate run: it plans the rounds, keeps a part of each, and joins them at the end.

    Every draw's parameters are kept. Last states, whole paths and the sums of daily covariances are thinned. If `known`
    is given, only so many rows of the returns are real, and neither paths nor sums are kept.
    """

    def __init__(
        self,
        kernel: AbstractKernel,
        target: JointTarget,
        chain_states: ChainState,
        sizes: ChainSizes,
        known: int | None,
    ):
        days, assets = target.y.shape
        self._space = target.space
        self._sizes = sizes
        self._last_day = (known or days) - 1
        self._rounds: list[_KeptRound] = []
        self.most_draws = _ROUND_DRAWS
        self.adapting = sizes.warmup if sizes.warmup >= _LEAST_ADAPTATION else 0

        # A path comes from the end of a round, so a run that keeps some has short rounds.
        self._round_draws = _ROUND_DRAWS
        if known is None:
            self._round_draws = int(np.clip(sizes.chains * sizes.draws // _MOST_PATHS, 1, _ROUND_DRAWS))
        warming = spans_between(-sizes.warmup, 0, _ROUND_DRAWS)
        sampling = spans_between(0, sizes.draws, self._round_draws)
        self.spans = warming + sampling

        # A model with an exact likelihood has no latent states, and so no history.
        latent_shapes = jax.eval_shape(kernel.states, take(chain_states, 0))
        self._latent_structure = jax.tree.structure(latent_shapes)
        self._has_history = known is None and latent_shapes is not None

        self._is_low_rank = target.space.model.is_low_rank
        sums_only_variances = self._is_low_rank and days * assets**2 > _DENSE_CELLS
        self._sum_shape = (days, assets) if sums_only_variances else (days, assets, assets)
        *_, last_block = chain_states.model.params.values()
        self._sum_dtype = last_block.dtype

        state_cells = sum(leaf.size for leaf in jax.tree.leaves(latent_shapes))
        self._thinning = _Thinning.of(
            sizes,
            len(sampling),
            days=days,
            state_cells=state_cells,
            path_cells=state_cells if self._is_low_rank else days * assets,
            sum_cells=math.prod(self._sum_shape),
        )

    def empty_sums(self) -> np.ndarray | None:
        """Each chain's running sums before any draw, or None if there is to be no history."""
        if not self._has_history:
            return None
        return np.zeros((self._sizes.chains, *self._sum_shape), self._sum_dtype)

    def recorder(self, span: Span, carried: Carried) -> tuple[_CovarianceRecorder, Any]:
        """The chains share the loadings to which every draw's factors are matched: the first chain's after warm-up."""
        reference = carried.shared
        if span.first == 0 and reference is not None:
            reference = label_switching.reference(self._space, carried.states.model.loadings[0])
        recorder = _CovarianceRecorder(reference, np.int32(self._thinning.draws_a_sum), np.int32(self._last_day))
        return recorder, reference

    def condensed(self, span: Span, recorded: Recorded) -> list[Any]:
        """The `table`, `last_states` and `path` of a `_KeptRound`."""
        vectors, last_states = recorded.rows
        table = take((vectors, recorded.statistics), np.s_[:, : span.count])

        draw_numbers = span.first + np.arange(span.count)
        kept_draws = np.flatnonzero(draw_numbers % self._thinning.draws_a_state == 0)
        kept_states = take(last_states, np.s_[:, kept_draws])

        round_number = span.first // self._round_draws
        path = recorded.paths if round_number % self._thinning.rounds_a_path == 0 else None
        return [jax.tree.leaves(part) for part in (table, kept_states, path)]

    def add(self, span: Span, condensed: list[Any]) -> None:
        self._rounds.append(_KeptRound(span, *condensed))

    def chains(self, sums: np.ndarray | None) -> JointChains:
        """All the rounds joined. `sums` are each chain's running sums of daily covariances."""
        vectors, *statistics = _end_to_end([kept.table for kept in self._rounds])
        stats = dict(zip(("acceptance", "divergent"), statistics, strict=False))

        state_leaves = _end_to_end([kept.last_states for kept in self._rounds])
        states = jax.tree.unflatten(self._latent_structure, map(_chains_merged, state_leaves))
        state_rows = self._rows_of(np.arange(0, self._sizes.draws, self._thinning.draws_a_state))

        history = None if sums is None else self._history(sums)
        return JointChains(vectors.astype(float), stats, states, state_rows, history)

    def _history(self, sums: np.ndarray) -> History:
        summed_draws = self._sizes.chains * math.ceil(self._sizes.draws / self._thinning.draws_a_sum)
        means = sums.sum(axis=0, dtype=float) / summed_draws

        with_path = [kept for kept in self._rounds if kept.path]
        by_leaf = zip(*(kept.path for kept in with_path), strict=True)
        leaves = [_chains_merged(np.stack(parts, axis=1)) for parts in by_leaf]
        paths = jax.tree.unflatten(self._latent_structure, leaves) if self._is_low_rank else leaves[0]
        last_draws = np.array([kept.span.first + kept.span.count - 1 for kept in with_path])
        return History(means, paths, self._rows_of(last_draws))

    def _rows_of(self, draws: np.ndarray) -> np.ndarray:
        """The places of these draws of each chain, among all chains' draws end to end."""
        return np.ravel(self._sizes.draws * np.arange(self._sizes.chains)[:, None] + draws)


def _end_to_end(rounds: list[list[np.ndarray]]) -> list[np.ndarray]:
    """Each round's leaves `(chain, draw, ...)`, joined along the draws."""
    return [np.concatenate(parts, axis=1) for parts in zip(*rounds, strict=True)]


def _chains_merged(by_chain: np.ndarray) -> np.ndarray:
    """`(chain, draw, ...)` as one axis of draws."""
    return by_chain.reshape(-1, *by_chain.shape[2:])
