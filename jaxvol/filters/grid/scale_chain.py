"""The grid's chain for a log variance that is the sum of two independent states, a slow one and a fast one.

The weights are a table `W`, with a row for each fast node and a column for each slow one. The two move independently,
so a step is the two small products `F' W S` of their own transition matrices, and no matrix over all pairs is built.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxvol.core.arrays import Scalar, dot
from jaxvol.filters.grid.chain import END_SURPLUS, Chain, Forward, Nodes, Table

# Each weight is shared among this many points of the even lattice.
_STENCIL = 8
# Tables of every day are reduced to the lattice so many days at a time, which bounds their memory.
_DAYS_AT_ONCE = 32
_AMPLE_FAST_NODES = 64


def usual_fast_size(size: int) -> int:
    """The fast state's nodes beside `size` slow ones: half as many, or on a large grid a quarter."""
    return max(min(size // 2, _AMPLE_FAST_NODES), size // 4)


class ScaleChain(Chain):
    """The weights hold the table row after row, and `nodes` gives the log variance of each cell.

    The slow state has `size` nodes. The fast one has the layout's `fast_size`, or else `usual_fast_size`.
    """

    def _set_up_moves(self) -> None:
        layout = self.layout
        assert self.form.fast is not None and layout.fast is not None
        size = len(self.fractions)
        fast_size = usual_fast_size(size) if layout.fast_size is None else layout.fast_size.value
        self.slow = Chain(self.model, self.observed, layout, size, self.arithmetic)
        self.fast = Chain(self.form.fast, self.observed, layout.fast, fast_size, self.arithmetic)
        self.shape = fast_size, size
        self._observation = self.model.observation(self.nodes(0))
        self._slow_moves, _ = self.slow.matrix(self.times[0])
        self._fast_moves, _ = self.fast.matrix(self.times[0])
        # Transposed once, and not at every step.
        self._slow_arrivals = self._slow_moves.T
        self._fast_arrivals = self._fast_moves.T

    @property
    def needed(self) -> Scalar:
        fast = self.fast.needed
        return jnp.maximum(self.slow.needed, jnp.where(fast <= _AMPLE_FAST_NODES, 2, 4) * fast)

    @property
    def recomputes_steps(self) -> bool:
        return True

    def nodes(self, time: Array | int) -> Nodes:
        return _sums(self.fast.nodes(time), self.slow.nodes(time))

    def initial(self, time: Array | int) -> Nodes:
        return self.arithmetic.multiply(self.fast.initial(time)[:, None], self.slow.initial(time)).ravel()

    def onward(self, weights: Nodes, time: Array) -> Nodes:
        product = self.arithmetic.matrix_matrix
        return product(self._fast_arrivals, product(weights.reshape(self.shape), self._slow_moves)).ravel()

    def back(self, message: Nodes, time: Array) -> Nodes:
        product = self.arithmetic.matrix_matrix
        return product(self._fast_moves, product(message.reshape(self.shape), self._slow_arrivals)).ravel()

    def ahead(self, nodes: Nodes, probabilities: Nodes, steps: Array) -> tuple[Nodes, Nodes]:
        slow_states, slow_kernel = self.slow.kernel_ahead(self.slow.nodes(0), steps)
        fast_states, fast_kernel = self.fast.kernel_ahead(self.fast.nodes(0), steps)
        moved = dot(fast_kernel.T, dot(probabilities.reshape(self.shape), slow_kernel))
        return _sums(fast_states, slow_states), moved.ravel()

    def distributions(self, forward: Forward, *, smooth: bool) -> tuple[Table, Table, Table, Table | None]:
        """The distributions of the sum, on an even lattice. In its far tails a weight may be slightly negative."""
        lattice, shares = self._lattice()
        messages = self.backward() if smooth else None

        def on_day(time: Array) -> list[Nodes]:
            predicted = forward.predicted[time]
            kinds = [predicted, self.updated(forward.predicted, time)]
            if messages is not None:
                kinds.append(self.arithmetic.multiply(predicted, messages[time]))
            return [dot(self.fold(weights), shares) for weights in kinds]

        prior, filtered, *smoothed = jax.lax.map(on_day, self.times, batch_size=_DAYS_AT_ONCE)
        return jnp.broadcast_to(lattice, prior.shape), prior, filtered, smoothed[0] if smooth else None

    def _lattice(self) -> tuple[Float[Array, " point"], Float[Array, "node point"]]:
        """Evenly spaced log variances, and the share of each cell's weight that each of them gets.

        The shares are those of Lagrange interpolation, so the mean of any smooth function is kept. The step is the
        coarser state's: the cells say nothing of finer detail, and a finer lattice would show their lumps.
        """
        slow = self.slow.nodes(0)
        fast = self.fast.nodes(0)
        step = jnp.maximum(slow[1] - slow[0], fast[1] - fast[0])
        cells = self.nodes(0)
        points = jnp.arange(sum(self.shape) + _STENCIL, dtype=cells.dtype) - _STENCIL // 2
        distances = jnp.abs((cells[:, None] - cells[0]) / step - points)
        return cells[0] + step * points, _lagrange_kernel(distances)

    def _state_at(self, cell: Array, time: Array) -> Array:
        row, column = jnp.divmod(cell, self.shape[1])
        values = jnp.stack([self.slow.nodes(time)[column], self.fast.nodes(time)[row]])
        return self.source.state_from_grid(jnp.zeros_like(cell), values)

    def _end_factors(self, like: Nodes) -> Nodes:
        """More than 1 all round the table's edge."""
        is_edge = np.pad(np.zeros(np.subtract(self.shape, 2), bool), 1, constant_values=True)
        return jnp.asarray(self.arithmetic.weight(1.0 + END_SURPLUS * is_edge.ravel()), like.dtype)


def _sums(fast: Nodes, slow: Nodes) -> Nodes:
    """The sum of each pair of states, in the order of the table's cells."""
    return (fast[:, None] + slow).ravel()


def _lagrange_kernel(distances: Array) -> Array:
    """The weight of a lattice point so many steps away, in interpolation from the `_STENCIL` nearest."""
    half = _STENCIL // 2
    whole_steps = jnp.floor(distances)
    # The stencil's points, counted from the one in question, which is itself left out of the product.
    offsets = [whole_steps + place for place in range(1 - half, half + 1)]
    factors = [jnp.where(offset == 0, 1, 1 - distances / jnp.where(offset == 0, 1, offset)) for offset in offsets]
    return jnp.where(distances < half, math.prod(factors), 0)
