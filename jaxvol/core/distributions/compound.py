"""Distributions for states that are vectors, regimes, or both."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from jaxvol.core.discrete import undifferentiated
from jaxvol.core.distributions.scalar import LOG_ROOT_TWO_PI, AbstractDistribution, pick
from jaxvol.core.workarounds.elementary import log


class MultivariateGaussian(AbstractDistribution):
    """The normal distribution of a vector.

    Parameters
    ----------
    loc
        The mean.
    root
        A lower triangular matrix. The covariance is `root @ root.T`.

    Examples
    --------
    >>> jv.models.MultivariateGaussian(jnp.zeros(2), jnp.eye(2)).sample(jax.random.key(0)).shape
    (2,)
    """

    loc: Float[Array, " state"]
    root: Float[Array, "state state"]

    def log_prob(self, value: Array) -> Array:
        # The inverse is shared by all particles, and a product of this form fuses with its neighbours.
        inverse = solve_triangular(self.root, jnp.eye(len(self.loc), dtype=self.root.dtype), lower=True)
        standard = jnp.sum(inverse * (value - self.loc), axis=-1)
        return -jnp.sum(0.5 * standard**2 + log(jnp.abs(jnp.diag(self.root))) + LOG_ROOT_TWO_PI)

    def sample(self, key: PRNGKeyArray) -> Array:
        return self.from_noise(jax.random.normal(key, self.loc.shape, self.loc.dtype))

    def mean(self) -> Array:
        return self.loc

    def variance(self) -> Array:
        return jnp.sum(self.root**2, axis=-1)

    @property
    def noise_size(self) -> int:
        return len(self.loc)

    @property
    def is_smooth(self) -> bool:
        return True

    def from_noise(self, noise: Array) -> Array:
        return self.loc + jnp.sum(self.root * noise, axis=-1)


class DrivenGaussian(AbstractDistribution):
    """`loc + root noise`, where the noise may be shorter than the state, as when that holds lags.

    The top of `root` is lower triangular. The density is that of those elements, and 0 where the rest do not follow.
    """

    loc: Float[Array, " state"]
    root: Float[Array, "state noise"]

    def log_prob(self, value: Array) -> Array:
        left = value - self.loc
        total = jnp.zeros((), value.dtype)
        for place in range(self.noise_size):
            standard = left[place] / self.root[place, place]
            left -= standard * self.root[:, place]
            total -= 0.5 * standard**2 + log(self.root[place, place]) + LOG_ROOT_TWO_PI
        rounding = 1000 * jnp.finfo(value.dtype).eps * (1 + jnp.abs(value).max())
        return jnp.where(jnp.abs(left).max() <= rounding, total, -jnp.inf)

    def sample(self, key: PRNGKeyArray) -> Array:
        return self.from_noise(jax.random.normal(key, (self.noise_size,), self.loc.dtype))

    def mean(self) -> Array:
        return self.loc

    def variance(self) -> Array:
        return jnp.sum(self.root**2, axis=-1)

    @property
    def noise_size(self) -> int:
        return self.root.shape[1]

    @property
    def is_smooth(self) -> bool:
        return True

    def from_noise(self, noise: Array) -> Array:
        return sum((self.root[:, place] * noise[place] for place in range(self.noise_size)), self.loc)


class Categorical(AbstractDistribution):
    """One of the whole numbers from 0, with the given probabilities.

    Parameters
    ----------
    probabilities
        The probability of each number. They sum to 1.

    Examples
    --------
    >>> round(float(jv.models.Categorical(jnp.array([0.2, 0.8])).prob(jnp.array(1))), 4)
    0.8
    """

    probabilities: Float[Array, " category"]

    def log_prob(self, value: Array) -> Array:
        return log(self.probabilities[value])

    def sample(self, key: PRNGKeyArray) -> Array:
        probabilities = undifferentiated(self.probabilities, "a Categorical's probabilities, such as switch")
        return pick(probabilities, jax.random.normal(key, (1,), probabilities.dtype)[0])

    def mean(self) -> Array:
        return jnp.sum(self.probabilities * jnp.arange(len(self.probabilities)))

    def variance(self) -> Array:
        return jnp.sum(self.probabilities * (jnp.arange(len(self.probabilities)) - self.mean()) ** 2)

    @property
    def noise_size(self) -> int:
        return 1

    def from_noise(self, noise: Array) -> Array:
        return pick(self.probabilities, noise[0])


class Joint(AbstractDistribution):
    """The distribution of a pair, such as a regime and a level.

    Parameters
    ----------
    first
        The distribution of the first value.
    second
        That of the second, or a function from the first value to it.

    Examples
    --------
    >>> regimes = jv.models.Categorical(jnp.array([0.5, 0.5]))
    >>> pair = jv.models.Joint(regimes, lambda regime: jv.models.Gaussian(2.0 * regime, 1.0))
    >>> regime, level = pair.sample(jax.random.key(0))
    """

    first: AbstractDistribution
    second: AbstractDistribution | Callable[[Any], AbstractDistribution]

    def _given(self, value: Any) -> AbstractDistribution:
        return self.second if isinstance(self.second, AbstractDistribution) else self.second(value)

    def log_prob(self, value: Any) -> Array:
        return jnp.sum(self.first.log_prob(value[0])) + jnp.sum(self._given(value[0]).log_prob(value[1]))

    def sample(self, key: PRNGKeyArray) -> Any:
        first_key, second_key = jax.random.split(key)
        value = self.first.sample(first_key)
        return value, self._given(value).sample(second_key)

    @property
    def _parts(self) -> tuple[AbstractDistribution, AbstractDistribution]:
        """Both distributions, at a first value that matters only for its shape."""
        value = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: self.first.sample(jax.random.key(0))))
        return self.first, self._given(value)

    @property
    def noise_size(self) -> int | None:
        first, second = (part.noise_size for part in self._parts)
        return None if first is None or second is None else first + second

    @property
    def is_smooth(self) -> bool:
        return all(part.is_smooth for part in self._parts)

    def from_noise(self, noise: Array) -> Any:
        size = self.first.noise_size
        value = self.first.from_noise(noise[:size])
        return value, self._given(value).from_noise(noise[size:])
