"""Checks on the parts from which a model is composed, and helpers for its starts and moments."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxvol import priors
from jaxvol.core.arrays import Scalar, Series, cast_like, observed_mean, split_missing
from jaxvol.core.distributions.standardised import AbstractErrorLaw, AbstractScaleMixture, Normal, StudentT, UnscaledT
from jaxvol.core.errors import ModelError, one_of, whole_number
from jaxvol.core.observations import Data
from jaxvol.core.parameters import array_name, as_parameter
from jaxvol.core.workarounds.elementary import log
from jaxvol.models.means import AbstractMean, ZeroMean

_MOST_AUTOCORRELATIONS = 10**7
_MOST_LAGS = 30


def error_law(errors: Any, nu: ArrayLike | None) -> AbstractErrorLaw:
    """The distribution chosen by `errors=`, or by `nu=` as short for `errors=StudentT(nu)`."""
    if errors is not None and not isinstance(errors, AbstractErrorLaw):
        raise ModelError(f"errors must be an error law such as jv.Normal() or jv.StudentT(), not {errors!r}.")
    if nu is None:
        return Normal() if errors is None else errors
    if errors is not None and not isinstance(errors, StudentT | UnscaledT):
        raise ModelError(f"nu belongs to Student-t errors, but errors is {errors!r}.")
    return StudentT(nu) if errors is None else type(errors)(nu)


def unit_error_law(errors: Any) -> AbstractErrorLaw:
    """The distribution chosen by `errors=`, which must have unit variance."""
    if isinstance(errors, UnscaledT):
        raise ModelError("GARCH's recursion needs errors of unit variance. Use jv.StudentT().")
    return error_law(errors, None)


def error_priors() -> dict[str, Any]:
    return {"nu": priors.Exponential(0.1), "skew": priors.Beta(4.0, 4.0), "shape": priors.LogNormal(0.5, 0.5)}


def numbers(**values: Any) -> list[Any]:
    return [as_parameter(name, value) for name, value in values.items()]


def leverage_part(
    leverage: Any, rho: Any, errors: AbstractErrorLaw, kinds: tuple[str, ...] = ("lagged", "contemporaneous")
) -> tuple[str | None, Any]:
    """The kind of leverage and `rho`, which alone implies the lagged kind. Without leverage both are None."""
    if leverage is None and rho is None:
        return None, None
    if not isinstance(errors, AbstractScaleMixture):
        raise ModelError(f"Leverage acts on an error's Gaussian part, and {errors!r} has none. Use jv.StudentT().")
    kind = one_of("leverage", "lagged" if leverage is None else leverage, kinds)
    return kind, as_parameter("rho", 0.0 if rho is None else rho)


def latent_priors(model: Any) -> dict[str, Any]:
    """The default priors that SV models share: of the mean, the errors, `mu`, `sigma` and `rho`."""
    specific = {"mu": priors.Normal(0.0, 100.0), "sigma": priors.HalfNormal(1.0), "rho": priors.Beta(4.0, 4.0)}
    return model.mean.default_priors() | error_priors() | specific


def each(model: Any, **kinds: Any) -> dict[str, Any]:
    """A prior for every entry of the vectors that are named."""
    return {name: kinds[array_name(name)] for name in model.names if array_name(name) in kinds}


def releveled(model: Any, factor: Scalar) -> Any:
    """A model whose log variance has the level `mu`, for returns multiplied by `factor`."""
    changed = model.mean.rescale(factor), model.mu + 2 * log(factor)
    return eqx.tree_at(lambda one: (one.mean, one.mu), model, changed)


def rough_state(model: Any, y: Data) -> tuple[Scalar, Scalar]:
    """Moment estimates of the log variance's mean and variance, from `E|y|` and `E[y^2]` under normal errors."""
    shocks, seen = split_missing(model.mean.start(y).shocks(y))
    log_size = log(observed_mean(jnp.abs(shocks), seen) * math.sqrt(math.pi / 2))
    variance = jnp.clip(4 * (log(observed_mean(shocks**2, seen)) - 2 * log_size), 0.05, 3.0)
    return 2 * log_size - variance / 4, variance


def mean_part(mean: Any) -> AbstractMean:
    """The mean chosen by `mean=`."""
    if mean is not None and not isinstance(mean, AbstractMean):
        raise ModelError(f"mean must be a mean such as jv.ZeroMean() or jv.ConstantMean(), not {mean!r}.")
    return ZeroMean() if mean is None else mean


def lags(name: str, given: Any, order_name: str, order: int | None, *, least: int, total: float) -> Any:
    """The lag weights `name` as a vector, from their `given` values, their number `order`, or both.

    There must be at least `least`. If no values are given, they are equal and sum to `total`.
    """
    if given is None:
        count = whole_number(order_name, 1 if order is None else order, least, _MOST_LAGS)
        return np.full(count, total / max(count, 1))
    weights = as_parameter(name, given)
    weights = weights.reshape(1) if weights.ndim == 0 else weights
    count = whole_number(order_name, weights.shape[-1] if order is None else order, least, _MOST_LAGS)
    if weights.shape[-1] != count:
        raise ModelError(f"{order_name}={count} needs {count} value(s) of {name}, not {weights.shape[-1]}.")
    return weights


def pair(name: str, given: Any) -> Any:
    """The two weights `name`, as a vector."""
    weights = as_parameter(name, given)
    if weights.shape[-1:] != (2,):
        raise ModelError(f"{name} takes two values, not {given!r}.")
    return weights


def paired_lags(alpha: Any, gamma: Any, p: int | None, totals: tuple[float, float]) -> tuple[Any, Any]:
    """`alpha` and `gamma`, which have as many lags as each other."""
    p = np.size(gamma) if p is None and alpha is None and gamma is not None else p
    alpha = lags("alpha", alpha, "p", p, least=1, total=totals[0])
    return alpha, lags("gamma", gamma, "p", alpha.shape[-1], least=1, total=totals[1])


def mean_square(shocks: Series) -> Scalar:
    values, seen = split_missing(shocks)
    return observed_mean(values**2, seen)


def started(model: Any, y: Data, **totals: Any) -> tuple[Any, Scalar]:
    """A start with each of `totals` shared among that parameter's lags, and the mean square of its shocks.

    A list has a value for each entry.
    """
    kinds = [array_name(name) for name in model.names]
    values = list(model.params.values())
    for place, kind in enumerate(kinds):
        if isinstance(totals.get(kind), list):
            values[place] = totals[kind][kinds[:place].count(kind)]
        elif kind in totals:
            values[place] = totals[kind] / kinds.count(kind)
    mean = model.mean.start(y)
    model = model.from_vector(jnp.stack(cast_like(values, y)))
    model = eqx.tree_at(lambda one: (one.mean, one.errors), model, (mean, model.errors.start()))
    return cast_like(model, y), mean_square(mean.shocks(y))


@jax.custom_jvp
def magnitude(value: Scalar, scale: Scalar) -> Scalar:
    """`|value|`, rounded off within `1e-5 scale` of 0.

    An estimated mean often lands on such a kink, where a search must still see a gradient vanish. The curvature
    there is left out, or the mean's standard error would be far too small.
    """
    return jnp.where(value == 0, 0, jnp.sqrt(value**2 + (1e-5 * scale) ** 2))


@magnitude.defjvp
def _magnitude_slope(primals: tuple[Scalar, Scalar], tangents: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
    size = magnitude(*primals)
    return size, jax.lax.stop_gradient(primals[0] / jnp.where(size == 0, 1, size)) * tangents[0]


def lag_range(lags: int, kurtosis: float) -> np.ndarray:
    """The lags 1 to `lags` of an autocorrelation of squares, which needs a fourth moment."""
    if math.isinf(kurtosis):
        raise ModelError("Squared returns have no autocorrelation: this model's fourth moment is infinite.")
    return np.arange(1, whole_number("lags", lags, 1, _MOST_AUTOCORRELATIONS) + 1)


def half_life(decay: float) -> float:
    """The steps in which something that shrinks by `decay` a step halves."""
    return math.log(0.5) / math.log(abs(decay)) if decay else 0.0
