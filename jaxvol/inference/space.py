"""Unconstrained, unit-free coordinates for a univariate model's free parameters."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxvol.core import limits
from jaxvol.core.arrays import Scalar, cast_like, is_traced
from jaxvol.core.constraints import FRACTION, Constraint, Interval, Limited, Share
from jaxvol.core.errors import ModelError
from jaxvol.core.precision import on_host
from jaxvol.core.workarounds.elementary import log
from jaxvol.inference.transform import (
    AbstractSpace,
    as_scalar_prior,
    check_prior_mapping,
    check_some_free,
    narrowed,
    unknown_prior,
)
from jaxvol.models.protocols import AbstractModel
from jaxvol.priors.joint import AbstractJointPrior
from jaxvol.priors.scalar import AbstractPrior, OnSquare

Position = Float[Array, " free"]


class Space(AbstractSpace):
    """The map from a real vector to a model. Make one by `for_optimising` or `for_sampling`.

    Coordinates describe the model for returns of unit size, and `scale` takes it to the data's units, so a search
    runs the same whatever those are. Fixed values and priors are always in the data's units. A space with priors is
    for sampling and uses the open maps; one without is for optimising and uses the closed ones.

    Parameters
    ----------
    model
        The model, which holds the fixed values.
    priors
        The prior of each free parameter, which is None under a joint one. None for optimising.
    free
        The places of the free parameters among the model's.
    ranges
        The range of each of the model's parameters, as any prior has narrowed it.
    joint
        The priors that cover several parameters.

    Examples
    --------
    >>> jv.inference.Space.for_sampling(jv.SV(), fixed={"phi": 0.95}).names
    ('mu', 'sigma')
    """

    model: AbstractModel
    priors: tuple[AbstractPrior | None, ...] | None
    free: tuple[int, ...] = eqx.field(static=True)
    ranges: tuple[Constraint, ...] = eqx.field(static=True)
    joint: tuple[AbstractJointPrior, ...] = ()

    @staticmethod
    def for_optimising(model: AbstractModel, fixed: Mapping[str, Any] | None = None) -> "Space":
        model, free = _hold(model, fixed)
        return Space(model, None, free, tuple(entry.constraint for entry in model.entries()))

    @staticmethod
    def for_sampling(
        model: AbstractModel, prior: Mapping[str, Any] | None = None, fixed: Mapping[str, Any] | None = None
    ) -> "Space":
        model, free = _hold(model, fixed)
        check_some_free(free)
        given = _read_priors(model, {} if prior is None else prior)
        chosen = model.default_priors() | given
        held = set(model.names) - {model.names[index] for index in free}
        joint = tuple(one for key, one in chosen.items() if isinstance(one, AbstractJointPrior) and key not in held)
        covered = {name: one.key for one in joint for name in one.covers(model)}
        given_twice = covered.keys() & given.keys()
        if given_twice:
            name = next(iter(given_twice))
            raise ModelError(f"{name} belongs to the joint prior {covered[name]!r}, so it cannot have one of its own.")
        entries = list(model.entries())
        ranges = [entry.constraint for entry in entries]
        priors: list[Any] = []
        for index in free:
            name = entries[index].name
            constraint = entries[index].constraint
            if name in covered:
                priors.append(None)
                continue
            if name not in chosen or isinstance(constraint, Share):
                raise ModelError(f"{name} has no prior. Give one with prior=, or a value with fixed=.")
            priors.append(chosen[name].on(constraint.lower, constraint.upper))
            support = narrowed(name, constraint, priors[-1])
            if support != Interval(constraint.lower, constraint.upper):
                if isinstance(constraint, Limited):
                    raise ModelError(f"The range of {name} depends on other parameters, so its prior cannot narrow it.")
                ranges[index] = support
        return Space(model, tuple(priors), free, tuple(ranges), joint)

    @property
    def names(self) -> tuple[str, ...]:
        """The free parameters."""
        names = self.model.names
        return tuple(names[index] for index in self.free)

    def model_at(self, position: Position, scale: Scalar) -> tuple[AbstractModel, Scalar]:
        """The model at `position`, and the log-Jacobian of the map (for sampling spaces only)."""
        model = cast_like(self.model, position)
        held = model.to_vector()
        budget = self._budget(held)
        log_jacobian = jnp.zeros((), position.dtype)
        pieces = []
        done = 0
        for group in self._groups():
            interval = group.constraint if isinstance(group.constraint, Interval) else FRACTION
            if self.priors is None:
                values = interval.from_closed(position[group.coordinates])
            else:
                values, log_derivatives = interval.from_open(position[group.coordinates])
                log_jacobian += log_derivatives.sum()
            if isinstance(group.constraint, Share):
                fraction = values[0]
                values = budget * values
                log_jacobian += log(budget)
                budget = budget * (1 - fraction)
            pieces += [held[done : group.parameters.start], values]
            done = group.parameters.stop
        unit = jnp.concatenate([*pieces, held[done:]])

        limited = {model.names[index]: index for index in self.free if isinstance(self.ranges[index], Limited)}
        if limited:
            fractions = {name: unit[index] for name, index in limited.items()}
            placed, limits_log_jacobian = limits.place(model.from_vector(unit), fractions, self._unplaced())
            unit = jnp.stack([placed.get(name, value) for name, value in zip(model.names, unit, strict=True)])
            log_jacobian += limits_log_jacobian
        if self.priors is not None:
            # A change of units is triangular in the parameters, so its determinant is the diagonal's product.
            log_jacobian += log(jnp.diag(jax.jacfwd(self._rescaled)(unit, scale))).sum()
        return model.from_vector(self._rescaled(unit, scale)), log_jacobian

    def position_of(self, vector: Float[Array, " parameter"], scale: Scalar, *, keeps_edges: bool = False) -> Position:
        """The coordinates of a full parameter vector, whose fixed entries are ignored.

        For sampling, a value on the edge of its range is moved well inside. If it `keeps_edges`, only by rounding.
        """
        unit = self._rescaled(vector, 1 / scale)
        held = cast_like(self.model, vector).to_vector()
        budget = self._budget(held)
        wanted = sum(unit[index] for index in self.free if isinstance(self.ranges[index], Share))
        # Fixed shares may leave less than a start asks for.
        shrink = jnp.where(wanted < budget, 1, 0.9 * budget / jnp.maximum(wanted, budget))
        whole = jnp.where(np.isin(self.model.names, self.names), unit, held)
        fractions, _ = limits.locate(self.model.from_vector(whole), self.names, self._unplaced())
        pieces = [jnp.zeros(0, vector.dtype)]
        for group in self._groups():
            values = unit[group.parameters]
            if isinstance(group.constraint, Limited):
                values = fractions[self.names[group.coordinates.start]][None]
            if isinstance(group.constraint, Share):
                share = shrink * values
                values = share / budget
                budget = budget - share[0]
            interval = group.constraint if isinstance(group.constraint, Interval) else FRACTION
            if keeps_edges and interval is FRACTION:
                values = jnp.clip(values, jnp.finfo(values.dtype).eps, 1 - jnp.finfo(values.dtype).eps)
            pieces.append(interval.to_closed(values) if self.priors is None else interval.to_open(values))
        return jnp.concatenate(pieces)

    def _unplaced(self) -> list[str]:
        """The model's limited parameters that have another range here, and so limit no others."""
        names = self.model.names
        return [name for name in limits.limited(self.model) if not isinstance(self.ranges[names.index(name)], Limited)]

    def _groups(self) -> list["_Group"]:
        """The free parameters in groups that are transformed at once, so a network's weights make one small program."""
        groups: list[_Group] = []
        for place, index in enumerate(self.free):
            constraint = self.ranges[index]
            group = _Group(constraint, slice(index, index + 1), slice(place, place + 1))
            if groups and groups[-1].is_continued_by(group):
                first = groups.pop()
                group = _Group(
                    constraint, slice(first.parameters.start, index + 1), slice(first.coordinates.start, place + 1)
                )
            groups.append(group)
        return groups

    def off_ends(self, positions: np.ndarray, gap: float) -> np.ndarray:
        """An optimiser's positions, kept `gap` from the ends of their ranges, where a search would not move."""
        ranges = [self.ranges[index] for index in self.free]
        intervals = [bounds if isinstance(bounds, Interval) else FRACTION for bounds in ranges]
        moved = positions.copy()
        for place, interval in enumerate(intervals):
            moved[..., place] = interval.off_ends(positions[..., place], gap)
        return moved

    def with_free(self, values: Sequence[Array]) -> AbstractModel:
        """The model at these natural values of the free parameters. Under `vmap` the fixed ones stay unbatched."""
        given = dict(zip(self.free, values, strict=True))
        leaves, structure = jax.tree.flatten(self.model)
        offset = 0
        for place, leaf in enumerate(leaves):
            entries = [given.get(offset + index, jnp.ravel(leaf)[index]) for index in range(jnp.size(leaf))]
            if entries:
                leaves[place] = jnp.stack(entries) if jnp.ndim(leaf) else entries[0]
            offset += len(entries)
        return jax.tree.unflatten(structure, leaves)

    def log_prior(self, model: AbstractModel) -> Scalar:
        """The prior's log density at a model, on the natural scale."""
        vector = model.to_vector()
        values = list(model.params.values())
        pairs = zip(cast_like(self.priors or (), vector), self.free, strict=False)
        terms = [prior.log_prob(jnp.asarray(values[index])) for prior, index in pairs if prior is not None]
        return sum(
            terms + [prior.log_prob(model) for prior in cast_like(self.joint, vector)], jnp.zeros((), vector.dtype)
        )

    def spreads(self, model: AbstractModel, count: Scalar) -> Position:
        """Each coordinate's conditional scale at this model, for `count` observations.

        A model gives these to describe a funnel-shaped posterior. A coordinate that is bounded, or has none, gets 1.
        """
        hints = model.spreads(count)
        one = jnp.ones_like(count)
        unbounded = [self.ranges[index] == Interval(-math.inf, math.inf) for index in self.free]
        return jnp.stack([hints.get(name, one) if ok else one for name, ok in zip(self.names, unbounded, strict=True)])

    def _budget(self, values: Array) -> Any:
        """What the fixed `Share` parameters leave for the free ones, since together they sum to less than 1."""
        held = (
            index for index, bounds in enumerate(self.ranges) if isinstance(bounds, Share) and index not in self.free
        )
        return 1.0 - sum(values[index] for index in held)

    def _rescaled(self, vector: Array, scale: Scalar) -> Array:
        """The parameter vector for returns that are `scale` times as large. Fixed parameters do not change."""
        # A range that a prior has narrowed is in the data's units already.
        declared = [entry.constraint for entry in self.model.entries()]
        moves = np.array([index in self.free and bounds == declared[index] for index, bounds in enumerate(self.ranges)])
        return jnp.where(moves, self.model.from_vector(vector).rescale(scale).to_vector(), vector)


class _Group(NamedTuple):
    """Neighbouring free parameters with one constraint: their places in the model's vector, and in a position."""

    constraint: Constraint
    parameters: slice
    coordinates: slice

    def is_continued_by(self, other: "_Group") -> bool:
        """A share or a limited parameter stands alone, since its range rests on those before it."""
        alike = isinstance(self.constraint, Interval) and other.constraint == self.constraint
        return alike and other.parameters.start == self.parameters.stop


def _hold(model: AbstractModel, fixed: Mapping[str, Any] | None) -> tuple[AbstractModel, tuple[int, ...]]:
    """The model with its fixed values set, and the places of the other parameters."""
    held = model.by_name({} if fixed is None else fixed)
    free = tuple(index for index, name in enumerate(model.names) if name not in held)
    return with_values(model, held), free


def with_values(model: AbstractModel, values: Mapping[str, Any]) -> AbstractModel:
    """Set and check some parameters, emptying the other shares so that they cannot be blamed for the sum."""
    emptied: dict[str, Any] = {entry.name: 0.0 for entry in model.entries() if isinstance(entry.constraint, Share)}
    least = {name: 0.0 for name in limits.limited(model) if name not in values}
    merged = list((model.params | dict(values)).values())
    if least and is_traced(merged):
        emptied |= limits.place(model.from_vector(jnp.stack(merged)), least)[0]
    elif least:
        with on_host(), jax.ensure_compile_time_eval():
            given = model.from_vector(np.array(merged))
            emptied |= {name: float(value) for name, value in limits.place(given, least)[0].items()}
    return model.replace(emptied | dict(values))


def _read_priors(model: AbstractModel, given: Mapping[str, Any]) -> dict[str, Any]:
    """A user's priors by parameter name, checked. A key such as `sigma2` is a prior on the square of `sigma`."""
    check_prior_mapping(given)
    intervals = [entry for entry in model.entries() if isinstance(entry.constraint, Interval)]
    positive = [entry.name for entry in intervals if entry.constraint.lower == 0]  # type: ignore[union-attr]
    priors: dict[str, Any] = {}
    for key, prior in given.items():
        if isinstance(prior, AbstractJointPrior):
            if key != prior.key:
                raise ModelError(f"A {type(prior).__name__} prior goes under the key {prior.key!r}, not {key!r}.")
            priors[key] = prior
            continue
        prior = as_scalar_prior(key, prior)
        name = key
        if key not in model.names:
            name = str(key).removesuffix("2")
            prior = OnSquare(prior)
            if name not in positive:
                raise unknown_prior(key, model.names)
        if name in priors:
            raise ModelError(f"Give a prior for {name} or for {name}2, not both.")
        priors[name] = prior
    return priors
