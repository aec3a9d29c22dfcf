"""Models written as a user would, from public names alone, each with an exact answer."""

import jax.numpy as jnp
import numpy as np
from scipy import linalg, stats

import jaxvol as jv
from jaxvol import models, priors
from jaxvol.filters import LinearSystem, kalman_smoother
from jaxvol.models import parameter

LOADING, MIXING = np.array([1.0, 0.5]), np.array([[1.0, 0.0], [-0.6, 0.8]])


class Linear(models.AbstractConditionallyLinear):
    """Two coupled Gaussian states, seen through noise."""

    phi: float = parameter(models.CORRELATION, default=0.8, prior=priors.Beta(8, 2))
    sigma: float = parameter(models.POSITIVE, default=0.5, prior=priors.Gamma(8, 16))
    noise: float = parameter(models.POSITIVE, default=0.9, prior=priors.Gamma(9, 10))
    mean = jv.ZeroMean()

    def matrix(self):
        return jnp.array([[self.phi, 0.2], [0.0, 0.5]], self.phi.dtype)

    def initial(self):
        return models.Gaussian(jnp.array([0.3, 0.0]), 1.0)

    def transition(self, state, previous):
        return models.MultivariateGaussian(self.matrix() @ state, self.sigma * MIXING)

    def observation(self, state):
        return models.Gaussian(state @ LOADING, self.noise)

    def sight(self, shock, mean, sd):
        return models.Sight(shock, LOADING, weights=[1.0], means=[0.0], variances=[self.noise**2])

    def kalman(self, y):
        state = np.array([0.3, 0.0]), np.eye(2), np.zeros(2), self.matrix(), self.sigma**2 * MIXING @ MIXING.T
        return kalman_smoother(LinearSystem(*state, np.zeros(1), LOADING[None], self.noise**2 * np.eye(1)), y[:, None])


class Switching(models.AbstractLatent):
    """A regime, and a log variance that reverts to that regime's level."""

    stay: float = parameter(models.Interval(0, 1), default=0.9, prior=priors.Beta(18, 2))
    gap: float = parameter(models.POSITIVE, default=1.5, prior=priors.Gamma(6, 4))
    mean = jv.ZeroMean()

    def initial(self):
        return models.Joint(models.Categorical(jnp.full(2, 0.5)), lambda regime: self._level(regime, 0.0))

    def transition(self, state, previous):
        chances = jnp.where(jnp.arange(2) == state[0], self.stay, 1 - self.stay)
        return models.Joint(models.Categorical(chances), lambda regime: self._level(regime, state[1]))

    def _level(self, regime, before):
        return models.Gaussian(0.5 * before + self.gap * (regime - 0.5), 0.4)

    def observation(self, state):
        return models.Scaled(jv.Normal(), state[1])

    def quadrature(self, y):
        """The log-likelihood, the filtered and smoothed chances of regime 1, and the next expected variance."""
        h, regime = np.tile(np.linspace(-8, 8, 81), 2), np.repeat([0, 1], 81)
        shift = self.gap * (regime - 0.5)
        chances = np.where(regime[:, None] == regime, self.stay, 1 - self.stay)
        kernel = chances * stats.norm.pdf(h, 0.5 * h[:, None] + shift, 0.4) * 0.2
        emissions = np.nan_to_num(stats.norm.pdf(y[:, None], 0, np.exp(h / 2)), nan=1.0)
        law, loglik, filtered, messages = 0.5 * stats.norm.pdf(h, shift, 0.4) * 0.2, 0.0, [], [np.ones(len(h))]
        for emission in emissions:
            loglik += np.log(law @ emission)
            filtered.append(law * emission / (law @ emission))
            law = filtered[-1] @ kernel
        for emission in emissions[:0:-1]:
            message = kernel @ (emission * messages[0])
            messages.insert(0, message / linalg.norm(message))
        smoothed = np.array(filtered) * messages
        return loglik, np.array(filtered) @ regime, smoothed @ regime / smoothed.sum(axis=1), law @ np.exp(h)


class PlainSV(models.AbstractLatent):
    """SV with none of its abilities declared, so that it takes the general route while the grid gives its answer."""

    mu: float = parameter(models.REAL, default=0.0, prior=priors.Normal(0, 100))
    phi: float = parameter(models.CORRELATION, default=0.9, prior=priors.Beta(5, 1.5))
    sigma: float = parameter(models.POSITIVE, default=0.3, prior=priors.HalfNormal(1))
    mean = jv.ZeroMean()

    def initial(self):
        return models.Gaussian(self.mu, self.sigma / jnp.sqrt(1 - self.phi**2))

    def transition(self, state, previous):
        return models.Gaussian(self.mu + self.phi * (state - self.mu), self.sigma)

    def observation(self, state):
        return models.Scaled(jv.Normal(), state)
