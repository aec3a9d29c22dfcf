"""Priors on one parameter."""

import abc
import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jaxtyping import Array

from jaxvol.core.errors import ModelError
from jaxvol.core.workarounds.elementary import gammaln, log


class AbstractPrior(eqx.Module):
    """The distribution of one scalar parameter."""

    @abc.abstractmethod
    def log_prob(self, value: Array) -> Array:
        """The log density inside the support, not renormalised for any truncation."""

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draws, before any truncation."""
        raise ModelError(
            "Cannot draw from a flat prior, or from one given as a function. Use a proper one from jv.priors."
        )

    def support(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def on(self, lower: float, upper: float) -> "AbstractPrior":
        """This prior as it applies to a parameter with the given range."""
        return self

    def _check(self, *positive: str, finite: tuple[str, ...] = ()) -> None:
        for name in (*positive, *finite):
            value = getattr(self, name)
            if not math.isfinite(value) or (name in positive and value <= 0):
                wanted = "positive and finite" if name in positive else "finite"
                raise ModelError(f"The {name} of a {type(self).__name__} prior must be {wanted}, not {value}.")


class AbstractPositivePrior(AbstractPrior):
    """A prior on the positive numbers."""

    def support(self) -> tuple[float, float]:
        return 0.0, math.inf


class Flat(AbstractPrior):
    """A constant density over the parameter's range, improper if that is unbounded.

    Examples
    --------
    >>> prior = {"mu": jv.priors.Flat()}
    """

    def on(self, lower: float, upper: float) -> AbstractPrior:
        return Uniform(lower, upper) if math.isfinite(upper - lower) else self

    def log_prob(self, value: Array) -> Array:
        return jnp.zeros_like(value)


class Normal(AbstractPrior):
    """A normal prior.

    Parameters
    ----------
    loc
        The mean.
    scale
        The standard deviation, not the variance.

    Examples
    --------
    >>> prior = {"mu": jv.priors.Normal(0.0, 10.0)}
    """

    loc: float = eqx.field(default=0.0, converter=float)
    scale: float = eqx.field(default=1.0, converter=float)

    def __check_init__(self) -> None:
        self._check("scale", finite=("loc",))

    def log_prob(self, value: Array) -> Array:
        return stats.norm.logpdf(value, self.loc, self.scale)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.normal(self.loc, self.scale, count)


class HalfNormal(AbstractPositivePrior):
    """The size of a centred normal.

    Parameters
    ----------
    scale
        That normal's standard deviation.

    Examples
    --------
    >>> prior = {"sigma": jv.priors.HalfNormal(0.5)}
    """

    scale: float = eqx.field(default=1.0, converter=float)

    def __check_init__(self) -> None:
        self._check("scale")

    def log_prob(self, value: Array) -> Array:
        return math.log(2) + stats.norm.logpdf(value, 0, self.scale)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return np.abs(rng.normal(0, self.scale, count))


class LogNormal(AbstractPositivePrior):
    """A prior under which the logarithm is normal.

    Parameters
    ----------
    loc
        The mean of the logarithm.
    scale
        Its standard deviation.

    Examples
    --------
    >>> prior = {"omega": jv.priors.LogNormal(-3.0, 1.0)}
    """

    loc: float = eqx.field(default=0.0, converter=float)
    scale: float = eqx.field(default=1.0, converter=float)

    def __check_init__(self) -> None:
        self._check("scale", finite=("loc",))

    def log_prob(self, value: Array) -> Array:
        return stats.norm.logpdf(log(value), self.loc, self.scale) - log(value)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.lognormal(self.loc, self.scale, count)


class Gamma(AbstractPositivePrior):
    """A gamma prior, whose mean is `shape / rate`.

    Parameters
    ----------
    shape
        The shape.
    rate
        The rate, which is one over the scale.

    Examples
    --------
    >>> prior = {"sigma2": jv.priors.Gamma(0.5, 0.5)}
    """

    shape: float = eqx.field(converter=float)
    rate: float = eqx.field(converter=float)

    def __check_init__(self) -> None:
        self._check("shape", "rate")

    def log_prob(self, value: Array) -> Array:
        return stats.gamma.logpdf(value, self.shape, scale=1 / self.rate)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.gamma(self.shape, 1 / self.rate, count)


class InverseGamma(AbstractPositivePrior):
    """A prior with a density proportional to `x^-(shape + 1) exp(-scale / x)`. It is usually put on a square.

    Parameters
    ----------
    shape
        The shape.
    scale
        The scale.

    Examples
    --------
    >>> prior = {"sigma2": jv.priors.InverseGamma(2.5, 0.025)}
    """

    shape: float = eqx.field(converter=float)
    scale: float = eqx.field(converter=float)

    def __check_init__(self) -> None:
        self._check("shape", "scale")

    def log_prob(self, value: Array) -> Array:
        ratio = self.scale / value
        return self.shape * log(ratio) - ratio - log(value) - gammaln(self.shape)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.scale / rng.gamma(self.shape, 1, count)


class Exponential(AbstractPrior):
    """An exponential prior on the distance above a lower end.

    Parameters
    ----------
    rate
        One over the mean distance.
    lower
        That end. By default, the parameter's own lower bound.

    Examples
    --------
    >>> prior = {"nu": jv.priors.Exponential(0.1)}
    """

    rate: float = eqx.field(converter=float)
    lower: float | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        self._check("rate")

    def on(self, lower: float, upper: float) -> "Exponential":
        return Exponential(self.rate, lower) if self.lower is None and math.isfinite(lower) else self

    def support(self) -> tuple[float, float]:
        return self.lower or 0.0, math.inf

    def log_prob(self, value: Array) -> Array:
        return log(self.rate) - self.rate * (value - self.support()[0])

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.support()[0] + rng.exponential(1 / self.rate, count)


class Beta(AbstractPrior):
    """A beta prior, stretched over an interval.

    Parameters
    ----------
    a
        The first shape. The larger it is, the more mass lies near the upper end.
    b
        The second shape.
    bounds
        The interval. By default, the parameter's own range.

    Examples
    --------
    >>> prior = {"phi": jv.priors.Beta(20.0, 1.5)}
    """

    a: float = eqx.field(converter=float)
    b: float = eqx.field(converter=float)
    bounds: tuple[float, float] | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        self._check("a", "b")

    def on(self, lower: float, upper: float) -> "Beta":
        return Beta(self.a, self.b, (lower, upper)) if self.bounds is None and math.isfinite(upper - lower) else self

    def support(self) -> tuple[float, float]:
        return self.bounds or (0.0, 1.0)

    def log_prob(self, value: Array) -> Array:
        lower, upper = self.support()
        return stats.beta.logpdf(value, self.a, self.b, lower, upper - lower)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return np.interp(rng.beta(self.a, self.b, count), (0, 1), self.support())


class Uniform(AbstractPrior):
    """A uniform prior, which also narrows the parameter's range.

    Parameters
    ----------
    lower
        Its lower end.
    upper
        Its upper end.

    Examples
    --------
    >>> prior = {"nu": jv.priors.Uniform(3.0, 50.0)}
    """

    lower: float = eqx.field(static=True, converter=float)
    upper: float = eqx.field(static=True, converter=float)

    def __check_init__(self) -> None:
        self._check(finite=("lower", "upper"))
        if self.lower >= self.upper:
            raise ModelError(f"A Uniform prior needs lower < upper, not {self.lower} and {self.upper}.")

    def support(self) -> tuple[float, float]:
        return self.lower, self.upper

    def log_prob(self, value: Array) -> Array:
        return jnp.full_like(value, -math.log(self.upper - self.lower))

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.uniform(self.lower, self.upper, count)


class OnSquare(AbstractPrior):
    """The distribution of a positive parameter whose square has the prior `inner`."""

    inner: AbstractPrior

    def support(self) -> tuple[float, float]:
        lower, upper = self.inner.support()
        return math.sqrt(max(lower, 0.0)), math.sqrt(max(upper, 0.0))

    def log_prob(self, value: Array) -> Array:
        return self.inner.log_prob(value**2) + log(2 * value)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return np.sqrt(np.maximum(self.inner.draw(rng, count), 0))


class FromFunction(AbstractPrior):
    """A user's own log density."""

    function: Callable[[Array], Array] = eqx.field(static=True)

    def log_prob(self, value: Array) -> Array:
        return jnp.asarray(self.function(value), value.dtype)
