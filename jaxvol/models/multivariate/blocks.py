"""A multivariate model's parameters come in arrays, each with a range, a prior and labelled axes."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxvol.core.arrays import is_traced
from jaxvol.core.constraints import REAL, Interval
from jaxvol.core.errors import ModelError
from jaxvol.core.parameters import as_parameter

UNIT = Interval(0.0, 1.0)
ABOVE_ZERO = Interval(0.0)


def values_field() -> Any:
    """The field of a block. Until the model is sized it may be None, or a number that stands for every entry."""
    return eqx.field(
        default=None, kw_only=True, converter=lambda value: None if value is None else as_parameter("A value", value)
    )


def option(default: Any, *, kw_only: bool = True) -> Any:
    """A static field: a choice of model structure, and not a parameter."""
    return eqx.field(default=default, static=True, kw_only=kw_only)


@dataclasses.dataclass(frozen=True)
class Block:
    """The description of one named array of parameters.

    Attributes
    ----------
    axes
        A letter for each axis: `a` for assets, `f` for factors and `r` for regimes. A scalar has none.
    default
        The value if none is given.
    bounds
        The range of each entry, or of a covariance's diagonal.
    form
        `"entries"` for a plain array, `"correlation"` or `"covariance"` for a positive definite matrix, or `"singular"`
        for a covariance that may be semi-definite.
    free
        A mask of the entries that are parameters, or None for all. The rest stay at their default.
    sums_with, power
        For stationarity, this block and the one named, each to the `power`, sum to less than 1.
    in_units
        Whether it scales with the returns.
    """

    axes: str
    default: Any
    bounds: Interval = REAL
    form: str = "entries"
    free: np.ndarray | None = None
    sums_with: str | None = None
    power: int = 1
    in_units: bool = False

    def room(self, values: Mapping[str, Any]) -> Any:
        """The upper end of this block's range, given the block that it sums with."""
        if self.sums_with is None:
            return 1
        other = values[self.sums_with] if self.form == "entries" else values[self.sums_with].diagonal()
        return (1 - other**self.power) ** (1 / self.power)

    def listed(self, shape: tuple[int, ...]) -> np.ndarray:
        """The mask of the entries that are parameters: the free ones, or a symmetric matrix's lower triangle."""
        if self.form == "entries":
            return np.ones(shape, bool) if self.free is None else self.free
        return np.tri(shape[0], k=-(self.form == "correlation"), dtype=bool)

    def filled(self, name: str, value: Any, shape: tuple[int, ...]) -> Any:
        """The whole array. One number is every entry, or every correlation, or every variance of a diagonal matrix."""
        xp: Any = jnp if is_traced(value) else np
        value = np.array(self.default, float) if value is None else value
        if np.shape(value) == shape:
            return value
        if np.ndim(value):
            wanted = f"one number or an array of shape {shape}" if shape else "one number"
            raise ModelError(f"{name} must be {wanted}, not of shape {np.shape(value)}.")
        if self.form == "correlation":
            return xp.where(np.eye(shape[0], dtype=bool), 1, value)
        if self.form == "covariance":
            return xp.where(np.eye(shape[0], dtype=bool), value, 0)
        return xp.full(shape, value) if self.free is None else xp.where(self.free, value, self.default)

    def check(self, name: str, values: Mapping[str, Any]) -> None:
        """Raise `ModelError` unless `values[name]` is in range and has this block's form."""
        value = np.asarray(values[name])
        checked, subject = (np.diag(value), f"The diagonal of {name}") if self.form != "entries" else (value, name)
        checked = checked if self.free is None else checked[self.free]
        outside = checked[~self.bounds.contains(checked)].ravel()
        if outside.size:
            raise ModelError(f"{subject} must be {self.bounds.describe()}, not {outside[0]:g}.")
        with np.errstate(invalid="ignore"):  # the other block's check comes next
            if self.sums_with is not None and np.any(checked > self.room(values) + 1e-6):
                raise ModelError(f"{subject} is too large, given {self.sums_with}, for a stationary covariance.")
        if self.free is not None and np.any((value != self.default) & ~self.free):
            place = tuple(np.argwhere((value != self.default) & ~self.free)[0].tolist())
            held = np.broadcast_to(self.default, value.shape)[place]
            raise ModelError(f"{name}{list(place)} must be {held:g}, which identifies this model.")
        if self.form == "entries":
            return
        if self.form == "correlation" and not np.allclose(checked, 1):
            raise ModelError(f"{subject} must be 1.")
        symmetric = np.isfinite(value).all() and np.allclose(value, value.T, atol=1e-6 * np.abs(value).max())
        least = np.linalg.eigvalsh(value)[0] if symmetric else -np.inf
        if not symmetric or (least < -1e-6 * np.abs(value).max() if self.form == "singular" else least <= 0):
            definite = "semi-definite" if self.form == "singular" else "definite"
            raise ModelError(f"{name} must be symmetric and positive {definite}.")


def correlation_block(axes: str, default: float = 0.0) -> Block:
    return Block(axes, default, form="correlation")


def covariance_block(default: Any = 1.0) -> Block:
    return Block("aa", default, ABOVE_ZERO, form="covariance")


def loadings_block(assets: int, factors: int, *, triangular: bool = True, in_units: bool = True) -> Block:
    """By default the first factor moves every asset alike, and each later one a contrast."""
    rows, columns = np.ogrid[:assets, :factors]
    free = (rows >= columns) | (not triangular)
    default = np.cos(np.pi * columns * (rows - columns) / max(assets - 1, 1)) * np.where(columns, 0.5, 0.8)
    return Block("af", default * free, free=free, in_units=in_units)
