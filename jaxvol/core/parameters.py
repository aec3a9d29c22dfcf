"""Declaring parameters as fields, and reading or replacing them by name or as one vector."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxvol.core.arrays import is_traced
from jaxvol.core.constraints import Constraint, Share
from jaxvol.core.errors import ModelError


def parameter(
    constraint: Constraint, *, default: Any = dataclasses.MISSING, prior: Any = None, vector: bool = False
) -> Any:
    """Declare a field as a parameter, with any `default` value and `prior`.

    The entries of a `vector` are named `alpha[1]`, `alpha[2]`, ..., and each has that prior.
    """
    if not isinstance(constraint, Constraint):
        raise ModelError(f"A parameter's range must be an Interval, such as jv.models.REAL, not {constraint!r}.")
    if vector and default is not dataclasses.MISSING:
        default = tuple(default)
    metadata = {"constraint": constraint, "vector": vector, "prior": prior}
    return eqx.field(default=default, converter=_held, metadata=metadata)


def _held(value: Any) -> Any:
    return None if value is None else as_parameter("A parameter", value)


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


class Entry(NamedTuple):
    """One scalar parameter."""

    name: str
    constraint: Constraint
    value: Any


class AbstractParameterised(eqx.Module):
    """A module whose array fields are all parameters, on their natural scale."""

    def __check_init__(self) -> None:
        self.check()

    def entries(self) -> Iterator[Entry]:
        """Every scalar parameter, in the order of the fields, those of nested parts included."""
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if isinstance(value, AbstractParameterised):
                yield from value.entries()
            elif value is None or "constraint" not in field.metadata:
                continue
            elif field.metadata["vector"]:
                for index in range(value.shape[-1]):
                    yield Entry(f"{field.name}[{index + 1}]", field.metadata["constraint"], value[..., index])
            else:
                yield Entry(field.name, field.metadata["constraint"], value)

    def declared_priors(self) -> dict[str, Any]:
        """The priors that were given to `parameter`."""
        given = {field.name: field.metadata.get("prior") for field in dataclasses.fields(self)}
        priors = {name: given.get(name.partition("[")[0]) for name in self.names}
        return {name: prior for name, prior in priors.items() if prior is not None}

    def check(self) -> None:
        """Raise `ModelError` for an impossible parameter. Traced values cannot be checked, and pass."""
        known = [entry for entry in self.entries() if not is_traced(entry.value)]
        for name, constraint, value in known:
            if not np.all(constraint.contains(np.asarray(value))):
                raise ModelError(f"{name} must be {constraint.describe()}, not {value}.")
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
        return {name: value[()] if isinstance(value, np.ndarray) else value for name, _, value in self.entries()}

    def to_vector(self) -> Float[Array, " parameter"]:
        """The parameters in the order of `names`."""
        return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(self)])

    def from_vector(self, vector: Any) -> Self:
        """A copy holding the values along the last axis of `vector`, unchecked. Leading axes are kept."""
        leaves, structure = jax.tree.flatten(self)
        parts, offset = [], 0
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
            targets = [name for name in self.names if key in (name, name.partition("[")[0])]
            if not targets:
                known = ", ".join(self.names)
                raise ModelError(f"{type(self).__name__} has no parameter {key!r}. Its parameters are {known}.")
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
