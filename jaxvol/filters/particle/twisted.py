"""The twisted particle filter, as a method for the verbs."""

from typing import Any, ClassVar

import jax
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core.arrays import Series
from jaxvol.core.observations import Data, returns_of
from jaxvol.filters.particle.base import AbstractParticleFilter, Step
from jaxvol.filters.particle.cloud import Cloud
from jaxvol.filters.particle.proposals import Bootstrap
from jaxvol.filters.particle.twisting import twisted
from jaxvol.models.protocols import AbstractLatent, AbstractModel
from jaxvol.models.sv.vector_state import AbstractVectorState

# Compiled apart, so that no paths are kept.
_terms = jax.jit(lambda *arguments: twisted(*arguments)[0], static_argnums=(3, 4, 5))


class Twisted(AbstractParticleFilter):
    """For a log variance with a vector state: particles that are steered by all the returns, so that a few dozen serve.

    That gives the likelihood, its gradient and smoothed paths. Its `terms` sum to the log-likelihood but are not
    predictive densities. Filtered and predicted distributions may not see the future, and come from the bootstrap
    filter.

    Parameters
    ----------
    particles
        The number of particles.
    resampling
        `"systematic"`, `"stratified"`, `"multinomial"` or `"residual"`.
    threshold
        Particles are resampled when their effective sample size falls below this share of their number.
    seed
        The seed, for a method that is given no key.

    Examples
    --------
    >>> jv.filters.Twisted(128).accepts(jv.MultiScaleSV())
    True
    """

    counts: ClassVar[tuple[int, int, int]] = (64, 64, 64)
    has_narrow_steps: ClassVar[bool] = True
    looks_ahead: ClassVar[bool] = True

    def accepts(self, model: AbstractModel) -> bool:
        return isinstance(model, AbstractVectorState)

    def step(self, model: AbstractLatent, keys: PRNGKeyArray, cloud: Cloud | None, previous: Any, shock: Data) -> Step:
        blind = Bootstrap(self.particles, resampling=self.resampling, threshold=self.threshold)
        return blind.step(model, keys, cloud, previous, shock)

    def terms(self, model: AbstractModel, y: Data, key: PRNGKeyArray | None = None) -> Series:
        model, shocks, key = self._problem(model, y, key)
        return _terms(key, model, shocks, self.particles, self.resampling, self.threshold)

    def draw_paths(self, model: Any, shocks: Data, key: Array, count: int) -> tuple[Series, Any]:
        return twisted(key, model, returns_of(shocks), count, self.resampling, self.threshold)
