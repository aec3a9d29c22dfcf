"""Models with networks in them, and the same with a planted function in the network's place."""

import equinox as eqx
import jax
import jax.numpy as jnp

import jaxvol as jv
from jaxvol.models import POSITIVE, AbstractRecursive, AbstractScalarState, Gaussian, Interval, Scaled, parameter


def network(width=8, depth=1):
    return eqx.nn.MLP("scalar", "scalar", width, depth, jnp.tanh, key=jax.random.key(0))


class AbstractNews(AbstractRecursive):
    """Tomorrow's variance is `omega` plus today's times `beta + impact(standardised shock)`."""

    omega: float = parameter(POSITIVE, default=0.05)
    beta: float = parameter(Interval(0.0, 1.0), default=0.8)
    mean = jv.ZeroMean()
    errors = jv.Normal()

    def init(self, shocks):
        return jnp.nanmean(shocks**2)

    def predict(self, state):
        return state

    def update(self, state, shock):
        return self.omega + state * (self.beta + self.impact(shock / jnp.sqrt(state)))


class PlantedNews(AbstractNews):
    """Small shocks do nothing, and the impact of a large one levels off, higher for a fall. No GJR can follow that."""

    def impact(self, error):
        return 0.6 * jax.nn.sigmoid(-5 * (error + 1)) + 0.2 * jax.nn.sigmoid(5 * (error - 1))


class NeuralNews(AbstractNews):
    net: eqx.nn.MLP = eqx.field(kw_only=True)

    def impact(self, error):
        return 0.2 * jax.nn.softplus(self.net(error))


class AbstractDrift(AbstractScalarState):
    sigma: float = parameter(POSITIVE, default=0.3)
    mean = jv.ZeroMean()
    has_feedback = False

    def initial(self):
        return Gaussian(0 * self.sigma, 1.5)

    def transition(self, state, previous):
        return Gaussian(state + self.drift(state), self.sigma)

    def observation(self, state):
        return Scaled(jv.Normal(), state)


class PlantedDrift(AbstractDrift):
    """Two wells: the log variance is pushed away from 0, and settles near -1.5 or 1.5."""

    def drift(self, state):
        return 0.45 * jnp.tanh(1.5 * state) - 0.3 * state


class NeuralDrift(AbstractDrift):
    net: eqx.nn.MLP = eqx.field(kw_only=True)

    def drift(self, state):
        return 0.3 * jnp.vectorize(self.net)(state) - 0.1 * state
