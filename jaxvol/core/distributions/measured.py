"""The distributions of measures: the series, such as the volume, that a model describes along with the returns."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core.distributions.scalar import AbstractDistribution
from jaxvol.core.observations import Observations


class Measured(AbstractDistribution):
    """What a latent model with measures gives as its `observation`: the distributions of the shock and of each measure.

    Given the state they are independent. `log_prob` takes a day's `Observations`, or a shock alone. Every other method
    describes the shock.

    Parameters
    ----------
    shock
        The distribution of the shock.
    measures
        The distribution of each measure, by name.

    Examples
    --------
    >>> day = jv.models.Measured(jv.models.Gaussian(0.0, 1.0), {"log_range": jv.models.Gaussian(0.4, 0.3)})
    >>> round(float(day.log_prob(jv.models.Observations(0.0, measures={"log_range": 0.4}))), 3)
    -0.634
    """

    shock: AbstractDistribution
    measures: dict[str, AbstractDistribution]

    def log_prob(self, value: Any) -> Array:
        if not isinstance(value, Observations):
            return self.shock.log_prob(value)
        return self.shock.log_prob(value.returns) + measures_log_prob(self.measures, value.measures)

    def sample(self, key: PRNGKeyArray) -> Array:
        return self.shock.sample(key)

    def mean(self) -> Array:
        return self.shock.mean()

    def variance(self) -> Array:
        return self.shock.variance()


def measures_log_prob(distributions: Mapping[str, AbstractDistribution], values: Mapping[str, Array]) -> Any:
    """The log density of one day's measures. One that is missing adds nothing."""
    total: Any = 0.0
    for name, distribution in distributions.items():
        seen = ~jnp.isnan(values[name])
        # NaN would poison the gradient, and so might 0, which a positive measure cannot be.
        stand_in = jnp.where(seen, values[name], 1)
        total += jnp.where(seen, distribution.log_prob(stand_in), 0)
    return total


def draw_measures(key: PRNGKeyArray, distributions: Mapping[str, AbstractDistribution]) -> dict[str, Array]:
    """One day's measures."""
    names = sorted(distributions)
    return {name: distributions[name].sample(jax.random.fold_in(key, number)) for number, name in enumerate(names)}
