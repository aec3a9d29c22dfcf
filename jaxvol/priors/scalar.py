"""Priors on one parameter."""

import abc
import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jax.scipy.special import gammaln
from jaxtyping import Array

from jaxvol.core.errors import ModelError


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
    """A constant density over the parameter's range, improper if that is unbounded."""

    def on(self, lower: float, upper: float) -> AbstractPrior:
        return Uniform(lower, upper) if math.isfinite(upper - lower) else self

    def log_prob(self, value: Array) -> Array:
        return jnp.zeros_like(value)


class Normal(AbstractPrior):
    """Normal with mean `loc` and standard deviation (not variance) `scale`."""

    loc: float = eqx.field(default=0.0, converter=float)
    scale: float = eqx.field(default=1.0, converter=float)

    def __check_init__(self) -> None:
        self._check("scale", finite=("loc",))

    def log_prob(self, value: Array) -> Array:
        return stats.norm.logpdf(value, self.loc, self.scale)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.normal(self.loc, self.scale, count)


class HalfNormal(AbstractPositivePrior):
    """The size of a centred normal with standard deviation `scale`."""

    scale: float = eqx.field(default=1.0, converter=float)

    def __check_init__(self) -> None:
        self._check("scale")

    def log_prob(self, value: Array) -> Array:
        return math.log(2) + stats.norm.logpdf(value, 0, self.scale)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return np.abs(rng.normal(0, self.scale, count))


class LogNormal(AbstractPositivePrior):
    """A value whose logarithm has mean `loc` and standard deviation `scale`."""

    loc: float = eqx.field(default=0.0, converter=float)
    scale: float = eqx.field(default=1.0, converter=float)

    def __check_init__(self) -> None:
        self._check("scale", finite=("loc",))

    def log_prob(self, value: Array) -> Array:
        return stats.norm.logpdf(jnp.log(value), self.loc, self.scale) - jnp.log(value)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.lognormal(self.loc, self.scale, count)


class Gamma(AbstractPositivePrior):
    """Gamma with mean `shape / rate`."""

    shape: float = eqx.field(converter=float)
    rate: float = eqx.field(converter=float)

    def __check_init__(self) -> None:
        self._check("shape", "rate")

    def log_prob(self, value: Array) -> Array:
        return stats.gamma.logpdf(value, self.shape, scale=1 / self.rate)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.gamma(self.shape, 1 / self.rate, count)


class InverseGamma(AbstractPositivePrior):
    """Density proportional to `x^-(shape + 1) exp(-scale / x)`. The usual one is `{"sigma2": InverseGamma(...)}`."""

    shape: float = eqx.field(converter=float)
    scale: float = eqx.field(converter=float)

    def __check_init__(self) -> None:
        self._check("shape", "scale")

    def log_prob(self, value: Array) -> Array:
        ratio = self.scale / value
        return self.shape * jnp.log(ratio) - ratio - jnp.log(value) - gammaln(self.shape)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.scale / rng.gamma(self.shape, 1, count)


class Exponential(AbstractPrior):
    """Exponential with the given `rate`, from `lower`: by default the parameter's own lower bound."""

    rate: float = eqx.field(converter=float)
    lower: float | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        self._check("rate")

    def on(self, lower: float, upper: float) -> "Exponential":
        return Exponential(self.rate, lower) if self.lower is None and math.isfinite(lower) else self

    def support(self) -> tuple[float, float]:
        return self.lower or 0.0, math.inf

    def log_prob(self, value: Array) -> Array:
        return jnp.log(self.rate) - self.rate * (value - self.support()[0])

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.support()[0] + rng.exponential(1 / self.rate, count)


class Beta(AbstractPrior):
    """Beta(a, b) stretched over `bounds`: by default the parameter's own range."""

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
    """Uniform between `lower` and `upper`."""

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
        return self.inner.log_prob(value**2) + jnp.log(2 * value)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return np.sqrt(np.maximum(self.inner.draw(rng, count), 0))


class FromFunction(AbstractPrior):
    """A user's own log density."""

    function: Callable[[Array], Array] = eqx.field(static=True)

    def log_prob(self, value: Array) -> Array:
        return jnp.asarray(self.function(value), value.dtype)
