"""A panel as training sees it: its log-likelihood on training and on held-out days, and a minibatch's gradient."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.batching.running import run_batch
from jaxvol.core.arrays import Scalar, take
from jaxvol.core.observations import Data, returns_of
from jaxvol.core.parameters import is_weight
from jaxvol.core.precision import working_dtype
from jaxvol.filters.grid.accuracy import counts
from jaxvol.filters.grid.settings import AbstractGrid
from jaxvol.filters.linearised import linearised_terms
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.filters.recursion import Recursion
from jaxvol.inference.optimise.estimate import SEARCH_NODES
from jaxvol.inference.optimise.panel import PanelSpace, scales_of
from jaxvol.inference.space import Position, Space
from jaxvol.inference.target import Target
from jaxvol.models.recursive import AbstractRecursive

_BATCH_SIZE = 16


class Coordinates(NamedTuple):
    """What the optimiser moves: the shared position, and a row of its own for each asset."""

    shared: Any
    own: Any


class Minibatch(NamedTuple):
    """Some assets' numbers, scales and training data, and the count of returns by which their loss is divided."""

    rows: Any
    scales: Any
    y: Any
    count: Any


class Scores(NamedTuple):
    """The log-likelihood of the training days, and of any that are held out. A failure is minus infinity."""

    training: float
    held_out: float

    @property
    def deciding(self) -> float:
        """The one by which epochs are compared."""
        return self.training if np.isnan(self.held_out) else self.held_out


class TrainingPanel:
    """The data, split into training and held-out days, and the likelihood of any of its assets."""

    def __init__(
        self,
        space: Space,
        is_shared: np.ndarray,
        likelihood: AbstractFilter,
        series: Data,
        held: np.ndarray,
        batch_size: int | None,
    ):
        self.series = series
        self.training = jax.tree.map(lambda values: np.where(held.T, np.nan, values.T).T, series)
        self.held = held
        self.batches = -(-len(series) // (batch_size or _BATCH_SIZE))
        self._remembered: dict[tuple, tuple] = {}
        self.scales = scales_of(self.training)
        self.space = PanelSpace.of(space, is_shared, float(np.median(self.scales)))
        self.counts = counts(self.training)
        self.held_count = counts(series).sum() - self.counts.sum()
        self._sizes = list(SEARCH_NODES) if isinstance(likelihood, AbstractGrid) and not likelihood.nodes else []
        self.likelihood: Any = likelihood
        self._grow(0)

    def _grow(self, needed: float) -> bool:
        """Move to a grid with enough nodes, if the present one is too small and there is a larger."""
        if not self._sizes or needed <= (self.likelihood.nodes or -1):
            return False
        nodes = next((size for size in self._sizes if size >= needed), self._sizes[-1])
        self._sizes = [size for size in self._sizes if size > nodes]
        self.likelihood = self.likelihood.with_nodes(nodes)
        return True

    def _each(self, function: Any, items: Any, shared: np.ndarray) -> Any:
        # A recursion's step is so small that a CPU gains by taking it for several assets at once.
        vectorize = not isinstance(self.likelihood, AbstractGrid)
        chunk = _BATCH_SIZE // 2 if vectorize else _BATCH_SIZE
        return run_batch(function, items, shared, self.space, self.likelihood, vectorize=vectorize, chunk=chunk)

    def start(self, whole: Space, given: np.ndarray) -> Coordinates:
        """At the model's first start for each asset, and for a shared parameter at the median of those.

        `whole` is the space of all the free parameters, shared or not.
        """
        vectors = run_batch(_first_start, (self.training, given), whole, vectorize=False, chunk=128, effort="brief")
        is_sound = np.isfinite(vectors).all(axis=1) & (self.counts > 1)
        if is_sound.any():
            vectors[~is_sound] = np.median(vectors[is_sound], axis=0)
        self.space, shared = self.space.centred(vectors)
        items = vectors, self.scales
        own_positions = run_batch(_own_position, items, self.space, shared, vectorize=False, chunk=128, effort="brief")
        return Coordinates(shared.astype(working_dtype()), own_positions)

    def vectors(self, at: Coordinates) -> np.ndarray:
        items = at.own, self.scales
        return run_batch(_vector, items, self.space, at.shared, vectorize=False, chunk=128, effort="brief")

    def scores(self, at: Coordinates) -> Scores:
        if self.batches == 1:  # the next step wants this gradient anyway
            trained, needed, _, _ = self._gradients(at, np.arange(len(self.scales)))
        else:
            everything = np.ones_like(self.held)
            trained, needed = self._each(_loglik, (at.own, self.scales, self.training, everything), at.shared)
        held = np.zeros(1)
        if self.held_count:
            held, needed = self._each(_loglik, (at.own, self.scales, self.series, self.held), at.shared)
        if self._grow(np.nan_to_num(needed).max()):
            return self.scores(at)
        totals = np.array([trained.sum(dtype=float), held.sum(dtype=float)])
        training, held_out = np.where(np.isfinite(totals), totals, -np.inf)
        return Scores(training, held_out if self.held_count else np.nan)

    def minibatches(self, rng: np.random.Generator) -> list[Minibatch]:
        """One epoch's. The last is filled from the first, so that all have one shape."""
        assets = len(self.scales)
        dealt = np.resize(rng.permutation(assets), (self.batches, -(-assets // self.batches)))
        return [self.batch(rows) for rows in np.sort(dealt)]

    def batch(self, rows: np.ndarray) -> Minibatch:
        return Minibatch(rows, self.scales[rows], take(self.training, rows), np.float64(self.counts.mean() * len(rows)))

    def gradient(self, at: Coordinates, batch: Minibatch) -> tuple[Any, Coordinates]:
        """A minibatch's loss and its gradient. An asset whose gradient is not finite is left out."""
        loglik, _, shared_gradients, own_gradients = self._gradients(at, batch.rows)
        is_finite = self.has_gradient(at, batch.rows)
        by_asset = np.zeros_like(at.own)
        by_asset[batch.rows[is_finite]] = own_gradients[is_finite]
        totals = loglik[is_finite].sum(), Coordinates(shared_gradients[is_finite].sum(axis=0), by_asset)
        return jax.tree.map(lambda total: np.asarray(total / -batch.count, working_dtype()), totals)

    def has_gradient(self, at: Coordinates, rows: np.ndarray) -> np.ndarray:
        """Which of these assets have a finite log-likelihood and gradient."""
        loglik, _, shared_gradients, own_gradients = self._gradients(at, rows)
        return np.isfinite(np.column_stack([loglik, shared_gradients, own_gradients])).all(axis=1)

    def _gradients(self, at: Coordinates, rows: np.ndarray) -> tuple:
        """`_with_gradient` for these assets. The last answer is remembered."""
        question = at.shared.tobytes(), at.own[rows].tobytes(), rows.tobytes(), len(self._sizes)
        if question not in self._remembered:
            items = at.own[rows], self.scales[rows], take(self.training, rows)
            self._remembered = {question: self._each(_with_gradient, items, at.shared)}
        return self._remembered[question]


def training_loglik(item: tuple, shared: Position, space: PanelSpace, likelihood: AbstractFilter) -> tuple:
    """One asset's log-likelihood, and the nodes that a grid needs. Only its first derivative is right."""
    own_position, scale, y = item
    model = space.model_at(shared, own_position, scale)
    if isinstance(model, AbstractRecursive) and any(map(is_weight, model.names)):
        loglik = linearised_terms(model, y).sum()
        needed = jnp.zeros_like(loglik)
    else:
        loglik, needed = likelihood.evaluate(model, y)
    return jnp.where(jnp.isnan(returns_of(y)).all(), 0, loglik), needed


def _with_gradient(item: tuple, shared: Position, space: PanelSpace, likelihood: AbstractFilter) -> tuple:
    """`training_loglik`, and then its gradients in the shared and in the asset's own coordinates."""

    def loglik(shared: Position, own: Position) -> tuple:
        return training_loglik((own, *item[1:]), shared, space, likelihood)

    values, gradients = jax.value_and_grad(loglik, (0, 1), has_aux=True)(shared, item[0])
    return *values, *gradients


def _loglik(item: tuple, shared: Position, space: PanelSpace, likelihood: AbstractFilter) -> tuple[Scalar, Scalar]:
    """One asset's log density on the days that are wanted, and the nodes that a grid needs."""
    own_position, scale, y, wanted = item
    terms, needed = likelihood.unchecked_terms(space.model_at(shared, own_position, scale), y)
    return jnp.sum(terms, where=wanted & ~jnp.isnan(returns_of(y))), needed


def _first_start(item: tuple, space: Space) -> Any:
    y, given = item
    target = Target(space, Recursion(), y)  # starts need no filter
    return target.unpack(target.starts(given)[0])[0].to_vector()


def _own_position(item: tuple, space: PanelSpace, shared: Position) -> Position:
    vector, scale = item
    return space.given(shared).position_of(vector, scale)


def _vector(item: tuple, space: PanelSpace, shared: Position) -> Any:
    own_position, scale = item
    return space.model_at(shared, own_position, scale).to_vector()
