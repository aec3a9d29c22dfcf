"""Unconstrained coordinates for a multivariate model's free blocks, and their priors."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.core import matrices
from jaxvol.core.arrays import Scalar, cast_like
from jaxvol.core.constraints import Interval
from jaxvol.core.errors import ModelError
from jaxvol.core.parameters import as_parameter
from jaxvol.core.workarounds.elementary import log
from jaxvol.inference.transform import AbstractSpace, as_scalar_prior, check_prior_mapping, narrowed, unknown_prior
from jaxvol.models.multivariate.blocks import Block
from jaxvol.models.multivariate.protocols import AbstractMultivariate
from jaxvol.priors import LKJ, Horseshoe
from jaxvol.priors.scalar import AbstractPrior


class BlockSpace(AbstractSpace):
    """The parameter transform between a model's free blocks and one unconstrained vector, the `position`.

    A block is one named array of parameters. A "vector" lists the same free entries on their natural scale.

    Attributes
    ----------
    model
        Supplies the shapes, and the values of the fixed blocks.
    scale
        The returns' typical size, which is the unit of unbounded blocks such as the mean.
    ranges
        The name and range of each free block, in the order of the position.
    priors
        The prior of each free block. It is empty until `with_priors` is called.
    """

    model: Any
    scale: Any
    ranges: tuple[tuple[str, Interval], ...] = eqx.field(static=True)
    priors: dict[str, Any] = eqx.field(default_factory=dict)

    @staticmethod
    def of(model: AbstractMultivariate, held: Any, scale: float) -> "BlockSpace":
        """The transform in which every block is free but those named in `held`."""
        ranges = tuple((name, block.bounds) for name, block in model.blocks().items() if name not in held)
        return BlockSpace(model, as_parameter("scale", scale), ranges)

    def with_priors(self, given: Any) -> "BlockSpace":
        """The default priors, with some replaced. A prior may narrow its block's range."""
        check_prior_mapping(given)
        blocks = self.model.blocks()
        for name in given:
            if name not in blocks:
                raise unknown_prior(name, blocks)
        defaults = self.model.default_priors(float(self.scale))
        priors = {}
        ranges = []
        for name, bounds in self.ranges:
            prior = _read_prior(name, blocks[name], given.get(name, defaults[name]))
            priors[name] = prior
            if isinstance(prior, AbstractPrior):
                ranges.append((name, narrowed(name, bounds, prior)))
            else:
                ranges.append((name, Interval(bounds.lower, bounds.upper)))
        return BlockSpace(self.model, self.scale, tuple(ranges), priors)

    @property
    def names(self) -> tuple[str, ...]:
        """The free blocks."""
        return tuple(name for name, _ in self.ranges)

    @property
    def free(self) -> dict[str, Interval]:
        """The range of each free block, by name."""
        return dict(self.ranges)

    def only(self, model: Any, *names: str) -> "BlockSpace":
        """Those of these blocks that are free, with the rest held as in `model`."""
        return BlockSpace(model, self.scale, tuple(pair for pair in self.ranges if pair[0] in names), self.priors)

    def parts(self) -> Iterator[tuple[str, Block, np.ndarray]]:
        """Each free block, and the mask of the entries that it lists."""
        blocks = self.model.blocks()
        for place, (name, bounds) in enumerate(self.ranges):
            # Of two free blocks that share a sum, the first has the whole range.
            sums_with = None if blocks[name].sums_with in dict(self.ranges[place:]) else blocks[name].sums_with
            block = dataclasses.replace(blocks[name], bounds=bounds, sums_with=sums_with)
            yield name, block, block.listed(np.shape(self.model.value(name)))

    def by_block(self, entries: Any) -> dict[str, Any]:
        """Cut the last axis of a position or a vector into each free block's part."""
        pieces = {}
        start = 0
        for name, _, listed in self.parts():
            stop = start + int(listed.sum())
            pieces[name] = entries[..., start:stop]
            start = stop
        return pieces

    def entry_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """For each entry of a vector, the lower and the upper end of its block's range."""
        counts = np.array([listed.sum() for _, _, listed in self.parts()], int)
        lower = np.repeat([bounds.lower for _, bounds in self.ranges], counts)
        upper = np.repeat([bounds.upper for _, bounds in self.ranges], counts)
        return lower, upper

    def model_at(self, position: Array) -> tuple[Any, Scalar]:
        """The model at an unconstrained position, and the log-Jacobian of the transform.

        A correlation matrix is `L L'` scaled to a unit diagonal, where `L` is unit lower triangular and holds the
        coordinates. A covariance has a further coordinate for each variance, and its Jacobian is in terms of its
        variances and its correlations.
        """
        model = cast_like(self.model, position)
        log_jacobian = jnp.zeros((), position.dtype)
        pieces = self.by_block(position)
        values = model.params
        for name, block, listed in self.parts():
            coordinates = pieces[name]
            if block.form == "entries":
                entries, log_jacobians = block.bounds.from_open(coordinates)
                flat = jnp.ravel(values[name]).at[np.flatnonzero(listed)].set(entries * self._unit(block, position))
                values[name] = flat.reshape(listed.shape) * block.room(values)
            else:
                square = jnp.zeros(listed.shape, coordinates.dtype).at[np.nonzero(listed)].set(coordinates)
                lower = jnp.tril(square, -1) + matrices.identity_like(square)
                values[name] = matrices.normalised(matrices.product(lower, lower.T))
                log_jacobians = -(len(lower) + 1) / 2 * log(jnp.sum(lower**2, axis=1))
                if block.form != "correlation":
                    variances, variance_jacobians = block.bounds.from_open(jnp.diagonal(square))
                    variances = variances * block.room(values)
                    values[name] = matrices.scaled(values[name], jnp.sqrt(variances))
                    log_jacobians = log_jacobians + variance_jacobians
            log_jacobian += log_jacobians.sum()
        return model.with_values({name: values[name] for name in self.names}), log_jacobian

    def position_of(self, model: Any) -> Array:
        """The unconstrained position of a model: the inverse of `model_at`."""
        values = model.params
        coordinates = [jnp.zeros(0, jnp.result_type(float))]
        for name, block, listed in self.parts():
            value = jnp.asarray(values[name])
            room = block.room(values)
            if block.form == "entries":
                entries = jnp.ravel(value / room)[np.flatnonzero(listed)]
                coordinates.append(block.bounds.to_open(entries / self._unit(block, value)))
                continue
            correlation = matrices.normalised(value)
            if block.form == "singular":
                correlation += 1e-4 * (matrices.identity_like(value) - correlation)
            root = matrices.cholesky(correlation)
            sizes = block.bounds.to_open(jnp.diagonal(value) / room)
            coordinates.append((jnp.tril(root / jnp.diagonal(root)[:, None], -1) + jnp.diag(sizes))[np.nonzero(listed)])
        return jnp.concatenate(coordinates)

    def _unit(self, block: Block, like: Array) -> Any:
        """The factor from coordinates to entries: `scale` for an unbounded block in the returns' units, else 1."""
        return jnp.asarray(self.scale, like.dtype) if block.in_units and block.bounds == Interval() else 1

    def log_prior(self, model: Any) -> Scalar:
        """Up to a constant. A covariance's prior is on each variance, and its correlations are uniform."""
        total: Any = 0.0
        for name, block, listed in self.parts():
            value = model.value(name)
            prior = cast_like(self.priors[name], value)
            if isinstance(prior, LKJ):
                total += (prior.concentration - 1) * matrices.log_det(matrices.cholesky(value))
            else:
                entries = jnp.ravel(value)[np.flatnonzero(listed)] if block.form == "entries" else jnp.diagonal(value)
                total += jnp.sum(prior.log_prob(entries))
        return total

    def vector(self, model: Any) -> Any:
        """The listed entries of the free blocks."""
        entries = [jnp.ravel(model.value(name))[np.flatnonzero(listed)] for name, _, listed in self.parts()]
        return jnp.concatenate([jnp.zeros(0, jnp.result_type(float)), *entries])

    def arrays(self, vectors: np.ndarray) -> dict[str, np.ndarray]:
        """Every block, from any stack of such vectors."""
        leading = vectors.shape[:-1]
        pieces = self.by_block(vectors)
        found = {
            name: np.broadcast_to(array, leading + np.shape(array)).copy() for name, array in self.model.params.items()
        }
        for name, block, listed in self.parts():
            found[name].reshape(*leading, -1)[..., np.flatnonzero(listed)] = pieces[name]
            if block.form != "entries":
                found[name] = np.tril(found[name]) + np.tril(found[name], -1).mT
        return found

    def models(self, vectors: np.ndarray) -> Any:
        """The model at one vector, or a stack of them for `vmap`."""
        return self.model.with_values(self.arrays(vectors))

    def labels(self, assets: Any) -> list[str]:
        """The name of each entry of a vector, such as `loadings[USD,1]`."""
        labels = self.model.labels(assets)
        return [label for name in self.names for label in labels[name]]


def _read_prior(name: str, block: Block, prior: Any) -> Any:
    """Check a user's prior for one block. A scalar prior or log density is put on the block's range."""
    if isinstance(prior, LKJ) != (block.form == "correlation"):
        raise ModelError(f"jv.priors.LKJ is the prior of a correlation matrix, and the only one. {name} has {prior!r}.")
    if isinstance(prior, LKJ | Horseshoe):
        return prior
    if isinstance(prior, eqx.Module) and not isinstance(prior, AbstractPrior):
        raise ModelError(f"The prior of {name} must be one for a single number, or a log density, not {prior!r}.")
    return as_scalar_prior(name, prior).on(block.bounds.lower, block.bounds.upper)
