"""A panel's parameters: some are shared by all its assets, and the others are each asset's own."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxvol.batching.compiling import brief_program
from jaxvol.batching.running import run_batch
from jaxvol.core import limits
from jaxvol.core.arrays import Scalar, cast_like
from jaxvol.core.constraints import REAL, Interval
from jaxvol.core.observations import Data, returns_of
from jaxvol.core.precision import working_dtype
from jaxvol.inference.space import Position, Space
from jaxvol.models.protocols import AbstractModel


class PanelSpace(eqx.Module):
    """Two parameter transforms, one after the other.

    The shared parameters come first, and may take any value for which some own ones exist. An asset's own then have
    whatever range those leave, as if they had been fixed.

    Attributes
    ----------
    shared, own
        The two transforms. The first one's model holds the fixed values.
    scale
        The typical size of all the returns, which is the unit of the shared coordinates.
    """

    shared: Space
    own: Space
    scale: Any

    @staticmethod
    def of(space: Space, is_shared: np.ndarray, scale: float) -> "PanelSpace":
        """Split an optimiser's space by a mask over all the model's parameters."""
        shared_places = tuple(index for index in space.free if is_shared[index])
        own_places = tuple(index for index in space.free if not is_shared[index])
        ranges = tuple(REAL if index in own_places else bounds for index, bounds in enumerate(space.ranges))
        shared_space = Space(space.model, None, shared_places, ranges)
        own_space = Space(space.model, None, own_places, space.ranges)
        return PanelSpace(shared_space, own_space, np.float64(scale))

    def given(self, shared: Position) -> Space:
        """The space of an asset's own parameters, with the shared ones fixed at this position."""
        model, _ = self.shared.model_at(shared, jnp.asarray(self.scale, shared.dtype))
        return Space(model, None, self.own.free, self.own.ranges)

    def model_at(self, shared: Position, own: Position, scale: Scalar) -> AbstractModel:
        """An asset's model. `scale` is the typical size of its returns."""
        return self.given(shared).model_at(own, scale)[0]

    def centred(self, vectors: np.ndarray) -> tuple["PanelSpace", np.ndarray]:
        """The space for assets whose parameters are near these vectors, and the shared coordinates of their median.

        A shared parameter's range may rest on own ones that have no limit themselves, as APARCH's `beta` does on
        `delta`. It is then that of the median asset.
        """
        median = np.median(vectors, axis=0)
        model = self.shared.model
        held = np.array(list(model.params.values()))
        for index in self.own.free:
            if isinstance(self.own.ranges[index], Interval):
                held[index] = median[index]
        shared = Space(model.from_vector(held), None, self.shared.free, self.shared.ranges)
        panel = PanelSpace(shared, self.own, self.scale)
        vector = np.where(np.isin(np.arange(len(held)), shared.free), median, held)
        return panel, np.array(_shared_position(panel, vector.astype(working_dtype())), float)

    def fixed_at(self, shared: np.ndarray) -> Space:
        """`given`, with its model in NumPy."""
        vector = np.array(_vector_at(self, shared.astype(working_dtype())), float)
        return Space(self.own.model.from_vector(vector), None, self.own.free, self.own.ranges)


def scales_of(series: Data) -> np.ndarray:
    """Each row's standard deviation. A row that has none gets the median of the others'."""
    returns = np.ma.masked_invalid(returns_of(series))
    scales = np.ma.filled(returns.std(axis=1), 0.0)
    return np.where(scales > 0, scales, np.median(scales[scales > 0]))


def are_within_limits(model: AbstractModel, vectors: np.ndarray) -> np.ndarray:
    """Which parameter vectors respect the ranges that their entries set for one another."""
    if not limits.limited(model):
        return np.ones(len(vectors), bool)
    return run_batch(_is_within, vectors, model, vectorize=False, chunk=128, effort="brief")


def _is_within(vector: Any, model: AbstractModel) -> Any:
    return limits.is_within(model.from_vector(vector))


@brief_program
def _shared_position(panel: PanelSpace, vector: Any) -> Position:
    return panel.shared.position_of(vector, cast_like(panel.scale, vector))


@brief_program
def _vector_at(panel: PanelSpace, shared: Position) -> Any:
    return panel.given(shared).model.to_vector()
