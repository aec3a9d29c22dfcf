"""Returns together with the other series that a model reads, each under its own name.

Most models read returns alone, and their data are a plain array. `Data` is either form, and the functions here take
both, so that filters and samplers need not know which they hold.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.core.arrays import is_traced, observed_mean, running_count, split_missing, take
from jaxvol.core.workarounds.elementary import log

# An estimate needs so many returns.
FEWEST_OBSERVATIONS = 20
_EARLY_SHOCKS = 16


class Observations(eqx.Module):
    """Returns, and what was observed beside them. It is a pytree, and NaN marks whatever is unknown.

    Every array begins with the axes of `returns`: none for one day, time for a series, and any batch axes before that.
    Indexing picks from those axes in all the arrays at once, and `shape` and `dtype` are those of the returns.

    Parameters
    ----------
    returns
        The returns. A model's own methods are given them less their conditional mean, as shocks.
    regressors
        With a last axis of regressors: the mean's, and then the variance's. A model reads but cannot forecast them.
    measures
        By name, the series that the model describes along with the returns, such as `"volume"`.

    Examples
    --------
    >>> days = jv.models.Observations(np.array([0.5, -1.0]), measures={"volume": np.array([20.0, 35.0])})
    >>> float(days[1].measures["volume"])
    35.0
    """

    returns: Any
    regressors: Any = None
    measures: dict[str, Any] = eqx.field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.returns.shape

    @property
    def dtype(self) -> np.dtype:
        return self.returns.dtype

    def __len__(self) -> int:
        return len(self.returns)

    def __getitem__(self, index: Any) -> "Observations":
        return take(self, index)

    def __iter__(self) -> Iterator["Observations"]:
        return (self[row] for row in range(len(self)))

    def __array__(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError("Observations are several arrays. Take .returns, .regressors or one of the .measures.")


Data = np.ndarray | Array | Observations


def returns_of(y: Any) -> Any:
    """The returns, or the shocks, without anything that lies beside them."""
    return y.returns if isinstance(y, Observations) else y


def with_returns(y: Any, returns: Any) -> Any:
    """The same data, but for their returns."""
    return Observations(returns, y.regressors, y.measures) if isinstance(y, Observations) else returns


def all_missing(y: Any) -> Any:
    """Data of the same form in which nothing is known."""
    return jax.tree.map(lambda values: values * np.nan, y)


def split_missing_returns(y: Any) -> tuple[Any, Array]:
    """The data with 0 for a missing return, and the mask of those seen. The other series keep their NaN."""
    returns, seen = split_missing(returns_of(y))
    return with_returns(y, returns), seen


def from_columns(columns: Any, regressors: int, measures: Sequence[str] = ()) -> Observations:
    """Name the columns along an array's last axis: the returns, so many regressors, and the measures alphabetically."""
    first_measure = 1 + regressors
    return Observations(
        columns[..., 0],
        columns[..., 1:first_measure] if regressors else None,
        {name: columns[..., column] for column, name in enumerate(sorted(measures), first_measure)},
    )


def as_columns(y: Any) -> Any:
    """The inverse of `from_columns`. Returns alone stay as they are."""
    if not isinstance(y, Observations):
        return y
    columns = [y.returns[..., None]]
    if y.regressors is not None:
        columns.append(y.regressors)
    columns += [y.measures[name][..., None] for name in sorted(y.measures)]
    return (jnp if is_traced(y) else np).concatenate(columns, axis=-1)


def off_zero(shocks: Any) -> Any:
    """The shocks, with each that is zero or nearly so raised to 1e-5 times the typical size of the first nonzero ones.

    A zero's density grows without bound as the variance falls. A few would give a huge `sigma` the highest likelihood
    of all, and on a wide grid every likely node's density would underflow beside the lowest node's.
    """
    values = returns_of(shocks)
    sizes = jnp.abs(jnp.nan_to_num(jax.lax.stop_gradient(values)))
    # The first few, so that later data change nothing; and their geometric mean, so that a bad tick changes little.
    early = (sizes > 0) & (running_count(sizes > 0) <= _EARLY_SHOCKS)
    typical = jnp.exp(observed_mean(log(jnp.where(early, sizes, 1)), early))
    least = jnp.where(early.any(), 1e-5 * typical, 0)
    return with_returns(shocks, jnp.where(jnp.abs(values) < least, least, values))
