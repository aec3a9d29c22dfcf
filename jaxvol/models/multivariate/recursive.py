"""The protocol of models whose covariance is a function of the past, and the simplest of them."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core import matrices
from jaxvol.core.arrays import Series, dot, split_missing
from jaxvol.core.distributions.elliptical import Dense
from jaxvol.models.multivariate.blocks import UNIT, Block, values_field
from jaxvol.models.multivariate.protocols import USE_COMPOSITE, AbstractMultivariate, AssetLimit, joint_errors


class AbstractJointRecursive(AbstractMultivariate):
    """As in the univariate protocol, a missing shock is replaced by what was to be expected of it."""

    burn_in: ClassVar[int] = 500

    @abc.abstractmethod
    def init(self, shocks: Array) -> Any:
        """The first day's state, from the estimation sample."""

    @abc.abstractmethod
    def steady_state(self) -> Any:
        """A first state that needs no data, from which to simulate."""

    @abc.abstractmethod
    def update(self, state: Any, shock: Array) -> Any:
        """The next day's state, after this day's shocks, `(asset,)`, with NaN for any that are missing."""

    def advance(self, key: PRNGKeyArray, state: Any, shock: Array) -> Any:
        return self.update(state, shock)

    def measured(self, shocks: np.ndarray) -> dict[str, Any]:
        """The blocks that are sample moments, and are not searched for."""
        return {}

    def terms(self, shocks: Array) -> Series:
        """Each day's log density."""

        def density(state: Any, shock: Array) -> Array:
            return self.law(state).log_prob(shock)

        if self.size <= matrices.SMALL:  # the densities of small matrices vectorise over the days
            states = jax.lax.scan(lambda state, shock: (self.update(state, shock), state), self.init(shocks), shocks)[1]
            return jax.vmap(density)(states, shocks)
        return jax.lax.scan(
            lambda state, now: (self.update(state, now), density(state, now)), self.init(shocks), shocks
        )[1]

    def expected_covariances(self, state: Any, steps: int) -> Array | None:
        """The next days' expected covariances, or None if they must be simulated. Here the state is linear."""
        nothing = jnp.full((steps, self.size), jnp.nan, jax.tree.leaves(state)[0].dtype)
        return jax.lax.scan(lambda state, gap: (self.update(state, gap), self.law(state).matrix()), state, nothing)[1]


class AbstractConjugate(AbstractJointRecursive):
    """The covariance is hidden, but its distribution given the past has a closed form, which the state holds."""

    @abc.abstractmethod
    def learning_rate(self) -> Any:
        """The weight that a day's own outer product has in that day's filtered covariance."""

    def after_seeing(self, predicted: Any, shocks: Any, seen: Any) -> Any:
        """The predicted covariances, each moved towards its own day's outer product. A missing shock is 0."""
        share = seen[:, :1, None] * self.learning_rate()
        return predicted * (1 - share) + matrices.scaled(share, shocks)

    @abc.abstractmethod
    def spread(self, level: float, seen: np.ndarray) -> np.ndarray:
        """A quantile of an asset's variance over its mean, on days that are or are not yet `seen`."""

    @abc.abstractmethod
    def draw_backwards(self, key: PRNGKeyArray, states: Array, seen: Array) -> Array:
        """A path of precisions given all the returns, from the state after each day and whether that day was seen."""


class AbstractTailed(AbstractJointRecursive):
    """With normal errors, or multivariate t ones that share one `nu`."""

    errors: Any = eqx.field(default=None, converter=joint_errors, kw_only=True)

    def dense(self, covariance: Array) -> Dense:
        """The distribution of a day's shocks with this covariance, under the model's errors."""
        return Dense(covariance, getattr(self.errors, "nu", None))


def expected_outer(covariance: Array, shock: Array) -> Array:
    """`shock shock'`, or with gaps its expectation given the rest, which is still positive semi-definite."""

    def with_gaps() -> Array:
        mean, spread = matrices.completed(covariance, shock)
        return jnp.outer(mean, mean) + spread

    values, seen = split_missing(shock)
    return jax.lax.cond(seen.all(), lambda: jnp.outer(values, values), with_gaps)


def mean_outer(shocks: Array) -> Array:
    """The presample covariance. Gaps shrink its correlations, and it stays positive semi-definite."""
    values, seen = split_missing(shocks)
    return matrices.scaled(dot(values.T, values), jnp.maximum(seen.sum(axis=0), 1).astype(values.dtype) ** -0.5)


def pairwise_outer(shocks: Array) -> Array:
    """The same with each correlation from the days that its pair shares, which may not be semi-definite."""
    values, seen = split_missing(shocks)
    squares = dot(values.T**2, seen.astype(values.dtype))
    roots = jnp.sqrt(jnp.where(squares > 0, squares, 1))
    sizes = jnp.sqrt(jnp.diagonal(mean_outer(shocks)))
    return matrices.scaled(dot(values.T, values) / roots / roots.T, sizes)


def presample_size(assets: int) -> int:
    """The number of distinct entries of the presample covariance.

    A model with no covariance target can keep that start for ever, so they count as estimated parameters.
    """
    return assets * (assets + 1) // 2


class MultivariateEWMA(AbstractTailed):
    """Exponential weighting: `H_t = decay H_{t-1} + (1 - decay) u u'`. RiskMetrics is `fixed={"decay": 0.94}`.

    Parameters
    ----------
    mean
        `jv.ZeroMean()`, the default, or `jv.ConstantMean()`, which gives each asset its own.
    assets
        The number of assets. It is needed only to simulate a model that is given no array.
    errors
        `jv.Normal()`, the default, or `jv.StudentT()`, whose degrees of freedom all assets share.
    decay
        The weight of yesterday's covariance, between 0 and 1.

    Examples
    --------
    >>> float(jv.MultivariateEWMA(decay=0.97, assets=2).params["decay"])
    0.97
    """

    decay: Array = values_field()
    burn_in: ClassVar[int] = 0

    def asset_limit(self, method: str) -> AssetLimit | None:
        return AssetLimit(100, USE_COMPOSITE)

    def own_blocks(self, assets: int) -> dict[str, Block]:
        return {"decay": Block("", 0.94, UNIT)} | self.tail_block()

    def redundant(self, held: Any) -> int:
        return -presample_size(self.size)

    def starts(self, shocks: np.ndarray) -> list[dict[str, Any]]:
        return [{"decay": 1 - share / self.size} for share in (0.02, 0.1, 0.3)]

    def init(self, shocks: Array) -> Array:
        return mean_outer(shocks)

    def steady_state(self) -> Array:
        return jnp.eye(self.size, dtype=self.decay.dtype)

    def law(self, state: Array) -> Dense:
        return self.dense(state)

    def update(self, state: Array, shock: Array) -> Array:
        return self.decay * state + (1 - self.decay) * expected_outer(state, shock)
