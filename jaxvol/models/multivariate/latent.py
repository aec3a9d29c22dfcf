"""The protocols of models whose covariance is driven by a hidden Markov state."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxvol import priors
from jaxvol.core import matrices
from jaxvol.core.arrays import Scalar, Series
from jaxvol.models.multivariate.protocols import AbstractMultivariate

Path = Float[Array, "time coordinate"]


class AbstractJointLatent(AbstractMultivariate):
    """The state moves by itself, whatever the shocks are."""

    @abc.abstractmethod
    def initial(self, key: PRNGKeyArray) -> Any:
        """A draw of the first day's state."""

    def with_chances_held(self) -> "AbstractJointLatent":
        """This model, with no derivative in the parameters that only set the chances of its discrete draws."""
        return self

    def log_chance(self, before: Any, state: Any) -> Scalar | float:
        """The log probability of the discrete draws in `state`, up to a constant. `before` is None on the first day."""
        return 0.0

    def log_probs(self, states: Any, shocks: Array, *, gaps: bool = True) -> Series:
        """Each day's log density given its state. Without `gaps`, a day has every return or none."""
        return jax.vmap(lambda state, shock: self.law(state).log_prob(shock))(states, shocks)

    def relabelled(self, states: Any, order: Array, signs: Array) -> Any:
        """The states, time first, after the factors are put in `order` and then multiplied by `signs`."""
        return states


class Guide(NamedTuple):
    """A Gaussian approximation to each path coordinate's posterior, which affects only how fast a sampler mixes.

    Attributes
    ----------
    decay, spread
        The coordinate's prior is an AR(1) about 0, with this coefficient and this innovation sd.
    information, score
        Each day's returns add `score x - information x^2 / 2` to its log density.
    """

    decay: Array
    spread: Array
    information: Array
    score: Array


class AbstractSmooth(AbstractJointLatent):
    """The states are a smooth function of a path of real coordinates, which Hamiltonian samplers can move."""

    @abc.abstractmethod
    def unfold(self, path: Path) -> tuple[Any, Scalar]:
        """The states, and the path's log density up to a constant."""

    @abc.abstractmethod
    def guide(self, usual: Array) -> Guide:
        """The approximate posterior of the path, for shocks whose typical covariance is `usual`."""


def volatility_priors(scale: float) -> dict[str, Any]:
    """The default priors of a log variance's AR(1), for returns whose typical size is `scale`."""
    return {
        "mu": priors.Normal(2 * np.log(scale), 10.0),
        "phi": priors.Beta(10.0, 3.0),
        "sigma": priors.HalfNormal(1.0),
    }


def autoregress(key: PRNGKeyArray, before: Array | None, mu: Any, phi: Array, sigma: Array, root: Any = None) -> Array:
    """The next value of some AR(1)s, or with nothing `before` a stationary one. `root` correlates their shocks."""
    normal = jax.random.normal(key, phi.shape, phi.dtype)
    move = sigma * (normal if root is None else matrices.product(root, normal))
    return mu + (move * jax.lax.rsqrt(1 - phi**2) if before is None else phi * (before - mu) + move)


def centred_normals(covariance: Array, values: Array) -> Scalar:
    """The log density, up to a constant, of rows that are independent normals with this covariance."""
    root = matrices.cholesky(covariance)
    white = matrices.product(values, matrices.solve_lower(root, matrices.identity_like(root)).T)
    return -0.5 * (len(values) * matrices.log_det(root) + jnp.sum(white**2))
