"""Declaring parameters as fields, and reading or replacing them by name or as one vector."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxvol.core.arrays import is_traced
from jaxvol.core.constraints import REAL, Constraint, Share
from jaxvol.core.errors import ModelError, whole_number
from jaxvol.core.submodules import as_part, holds_modules, named_leaves


def parameter(
    constraint: Constraint,
    *,
    default: Any = dataclasses.MISSING,
    prior: Any = None,
    vector: bool = False,
    ndim: int = 0,
) -> Any:
    """Declare a model's field as a parameter: a number, an array, or an equinox module such as a neural network.

    An array's entries are named from 1, as in `alpha[2]` and `weights[1,2]`, and a module's by their path, as in
    `net.layers.0.bias[1]`. A module needs no declaration unless it is to have a prior or a range.

    Parameters
    ----------
    constraint
        Where each entry may lie: `REAL`, `POSITIVE`, `CORRELATION` or any other `Interval`.
    default
        The value that the field has unless it is given one.
    prior
        Each entry's prior, unless `sample` is given another.
    vector
        True is short for `ndim=1`.
    ndim
        The number of axes that the array has.

    Returns
    -------
    dataclasses.Field
        To be assigned to the field in the body of the class.

    Examples
    --------
    >>> class Mixed(jv.models.AbstractRecursive):
    ...     weights: np.ndarray = jv.models.parameter(jv.models.REAL, default=np.eye(2), ndim=2)
    """
    if not isinstance(constraint, Constraint):
        raise ModelError(f"A parameter's range must be an Interval, such as jv.models.REAL, not {constraint!r}.")
    ndim = max(whole_number("ndim", ndim, 0), int(vector))
    if ndim and default is not dataclasses.MISSING:
        default = _as_tuples(np.asarray(default).tolist())  # a dataclass takes no default that could be changed
    metadata = {"constraint": constraint, "ndim": ndim, "prior": prior}
    return eqx.field(default=default, converter=_held, metadata=metadata)


def _as_tuples(values: Any) -> Any:
    return tuple(map(_as_tuples, values)) if isinstance(values, list) else values


def _held(value: Any) -> Any:
    return value if value is None or holds_modules(value) else as_parameter("A parameter", value)


def as_parameter(name: str, value: Any) -> Any:
    """Hold a value in NumPy float64, since JAX would round it to float32 outside `jax.enable_x64`."""
    if is_traced(value):
        return jnp.asarray(value)
    try:
        if isinstance(value, str | bool) or value is None:
            raise TypeError
        return np.array(value, dtype=np.float64)[()]
    except (TypeError, ValueError):
        raise ModelError(f"{name} must be a number, not {value!r}.") from None


class Parameter(NamedTuple):
    """An array whose entries share a constraint. Any axes before its own `ndim` are those of a batch of models."""

    name: str
    constraint: Constraint
    prior: Any
    array: Any
    ndim: int


class Entry(NamedTuple):
    """One number among a model's parameters, which lies at `place` in the last axes of an `array`."""

    name: str
    constraint: Constraint
    array: Any
    place: tuple[int, ...]

    @property
    def value(self) -> Any:
        return self.array[..., *self.place] if self.place else self.array


class AbstractParameterised(eqx.Module):
    """A module whose array fields are all parameters, on their natural scale."""

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if _is_submodule(field, value):
                object.__setattr__(self, field.name, as_part(field.name, value, AbstractParameterised))
        self.check()

    def parameter_arrays(self) -> Iterator[Parameter]:
        """Every array of parameters, in the order of the pytree's leaves, those of nested parts included."""
        return _parameter_arrays(self)

    def _batch_axes(self) -> int:
        """How many leading axes make this a batch of models. Only a declared array knows how many are its own."""
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if "ndim" in field.metadata and hasattr(value, "ndim"):
                return value.ndim - field.metadata["ndim"]
        return 0

    def entries(self) -> Iterator[Entry]:
        """Every number in those arrays, row by row."""
        for name, constraint, _, array, ndim in _parameter_arrays(self):
            if not ndim:
                yield Entry(name, constraint, array, ())
                continue
            if np.ndim(array) < ndim:
                raise ModelError(f"{name} must be an array with {ndim} axis or axes, not of shape {np.shape(array)}.")
            for place in itertools.product(*map(range, np.shape(array)[-ndim:])):
                yield Entry(entry_name(name, [index + 1 for index in place]), constraint, array, place)

    def declared_priors(self) -> dict[str, Any]:
        """The priors that were given to `parameter`, for each entry."""
        declared = {one.name: one.prior for one in self.parameter_arrays() if one.prior is not None}
        return {name: declared[array_name(name)] for name in self.names if array_name(name) in declared}

    def check(self) -> None:
        """Raise `ModelError` for an impossible parameter. Traced values cannot be checked, and pass."""
        known = [entry for entry in self.entries() if not is_traced(entry.array)]
        for entry in known:
            if not np.all(entry.constraint.contains(np.asarray(entry.value))):
                raise ModelError(f"{entry.name} must be {entry.constraint.describe()}, not {entry.value}.")
        shares = [entry for entry in known if isinstance(entry.constraint, Share)]
        total = sum(np.asarray(entry.value) for entry in shares)
        if np.any(total >= 1):
            names = " + ".join(entry.name for entry in shares)
            raise ModelError(f"{names} must be below 1 for a stationary variance, not {np.max(total):g}.")

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names."""
        return tuple(entry.name for entry in self.entries())

    @property
    def params(self) -> dict[str, Any]:
        """The parameters' values by name."""
        values = {entry.name: entry.value for entry in self.entries()}
        return {name: value[()] if isinstance(value, np.ndarray) else value for name, value in values.items()}

    def to_vector(self) -> Float[Array, " parameter"]:
        """The parameters in the order of `names`."""
        return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(self)])

    def from_vector(self, vector: Any) -> Self:
        """A copy holding the values along the last axis of `vector`, unchecked. Leading axes are kept."""
        leaves, structure = jax.tree.flatten(self)
        parts = []
        offset = 0
        for leaf in leaves:
            part = vector[..., offset : offset + np.size(leaf)]
            parts.append(part.reshape(vector.shape[:-1] + np.shape(leaf))[()])
            offset += np.size(leaf)
        return jax.tree.unflatten(structure, parts)

    def replace(self, values: Mapping[str, Any]) -> Self:
        """A checked copy with some parameters changed, as in `model.replace({"alpha[1]": 0.1})`."""
        merged = self.params | self.by_name(values)
        stack = jnp.stack if is_traced(merged) else np.stack
        changed = self.from_vector(stack(list(merged.values())))
        changed.check()
        return changed

    def by_name(self, values: Any) -> dict[str, Any]:
        """Check a mapping of parameter names to numbers. `alpha` stands for all of `alpha[1]`, `alpha[2]`, ..."""
        if not hasattr(values, "items"):
            raise ModelError(f"Expected a mapping of parameter names to values, not {values!r}.")
        named: dict[str, Any] = {}
        for key, given in values.items():
            targets = [name for name in self.names if is_part_of(name, key)]
            if not targets:
                raise unknown_parameter(type(self).__name__, key, self.names)
            value = as_parameter(key, given).reshape(-1)
            if value.size != len(targets):
                raise ModelError(f"{key} takes {len(targets)} value(s), not {value.size}.")
            named.update(zip(targets, value, strict=True))
        return named

    def __repr__(self) -> str:
        shown = []
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if isinstance(value, np.ndarray | np.generic):
                numbers = np.array2string(np.asarray(value), separator=", ", formatter={"all": "{:.6g}".format})
                shown.append(f"{field.name}={numbers}")
            elif value is not None:
                shown.append(f"{field.name}={value!r}")
        return f"{type(self).__name__}({', '.join(shown)})"


def unknown_parameter(owner: str, name: Any, known: Iterable[str]) -> ModelError:
    """The error for a `name` that is not among the `known` parameters of the model called `owner`."""
    return ModelError(f"{owner} has no parameter {name!r}. Its parameters are {', '.join(known)}.")


def entry_name(array: str, labels: Sequence[Any]) -> str:
    """An entry's name, from its array's and its label on each axis: `alpha[2]`, `loadings[USD,1]`, or plain `nu`."""
    return f"{array}[{','.join(map(str, labels))}]" if labels else array


def _parameter_arrays(module: AbstractParameterised) -> Iterator[Parameter]:
    """A function, since equinox builds a module for each method that is looked up, and every verb calls this often."""
    for field in dataclasses.fields(module):
        value = getattr(module, field.name)
        constraint = field.metadata.get("constraint")
        prior = field.metadata.get("prior")
        if isinstance(value, AbstractParameterised):
            yield from _parameter_arrays(value)
        elif _is_submodule(field, value):
            for name, leaf in named_leaves(field.name, value, AbstractParameterised):
                if isinstance(leaf, AbstractParameterised):
                    yield from (inner._replace(name=f"{name}.{inner.name}") for inner in _parameter_arrays(leaf))
                else:
                    yield Parameter(name, constraint or REAL, prior, leaf, np.ndim(leaf) - module._batch_axes())
        elif value is not None and constraint is not None:
            yield Parameter(field.name, constraint, prior, value, field.metadata["ndim"])


def array_name(entry: str) -> str:
    """The name of the array that an entry belongs to: `alpha` for `alpha[2]`."""
    return entry.partition("[")[0]


def is_part_of(entry: str, name: str) -> bool:
    """Whether `name` stands for this entry or array: as itself, its array, or a module that holds it."""
    return name in (entry, array_name(entry)) or entry.startswith(f"{name}.")


def is_weight(entry: str) -> bool:
    """Whether an entry belongs to a module such as a neural network, and so is named by its path."""
    return "." in entry


def _is_submodule(field: dataclasses.Field, value: Any) -> bool:
    """Whether a field holds modules that do not declare their parameters themselves."""
    if field.metadata.get("static") or isinstance(value, AbstractParameterised) or hasattr(value, "ndim"):
        return False
    return holds_modules(value)
