"""The Laplace approximation to the likelihood of a scalar-state model, in O(T).

The joint density of the returns and the path is replaced by a Gaussian about its mode in the path. Each state meets
only its neighbours, so the precision is tridiagonal.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxvol.core.arrays import Series, cast_like
from jaxvol.core.observations import Data
from jaxvol.core.workarounds.elementary import log
from jaxvol.filters.banded import Band, eliminate
from jaxvol.filters.grid.layout import rough_path
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.models.paths import path_terms
from jaxvol.models.protocols import AbstractModel, AbstractScalarState

_MOST_STEPS = 100


class Laplace(AbstractFilter):
    """An approximate likelihood of the returns: NaN if the mode is not found.

    Its `terms` sum to the log-likelihood but are not predictive densities, so it gives no scores.

    Examples
    --------
    >>> jv.filters.Laplace().loglik(jv.SV(), jnp.array([0.5, -1.0, 2.0])).shape
    ()
    """

    def accepts(self, model: AbstractModel) -> bool:
        return isinstance(model, AbstractScalarState) and not model.measures

    def terms(self, model: AbstractModel, y: Data) -> Series:
        assert isinstance(model, AbstractScalarState)
        y = model.named_series(y)
        model = cast_like(model, y)
        shocks = model.mean.shocks(y)
        mode, found = _find_mode(*jax.lax.stop_gradient((model, shocks)))
        # From the mode, Newton steps stay put but carry its derivatives: two are exact to the third order.
        mode = jax.lax.fori_loop(0, 2, lambda _, path: path + eliminate(_expand(model, path, shocks)).mean(), mode)
        pivots = eliminate(_expand(model, mode, shocks)).pivots
        terms = path_terms(model, mode, shocks) - 0.5 * log(pivots / (2 * math.pi))
        return terms * jnp.where(found, 1, jnp.nan)


@jax.jit
def _expand(model: AbstractScalarState, path: Series, shocks: Series) -> Band:
    """The joint log density to second order in a step from `path`."""
    gradient, curve = jax.linearize(jax.grad(lambda at: path_terms(model, at, shocks).sum()), path)
    # States three apart share no term, so three Hessian-vector products hold the whole band.
    colour = jnp.arange(len(path)) % 3
    is_coloured = colour == jnp.arange(3)[:, None]
    products = -jax.vmap(curve)(is_coloured.astype(path.dtype))
    diagonal = jnp.sum(products * is_coloured, axis=0)
    below = jnp.sum(products * jnp.roll(is_coloured, -1, axis=0), axis=0)
    return Band(diagonal, below, gradient)


def _find_mode(model: AbstractScalarState, shocks: Series) -> tuple[Series, Array]:
    """The most likely path given the shocks, and whether the search converged.

    It is Newton's method, damped wherever a step fails to raise the density (Levenberg and Marquardt).
    """
    close = float(jnp.finfo(shocks.dtype).eps) ** 0.4

    def step(carry: tuple) -> tuple:
        path, terms, damping, _, count = carry
        band = _expand(model, path, shocks)
        factored = eliminate(band._replace(diagonal=band.diagonal + damping))
        change = factored.mean()
        reached = path_terms(model, path + change, shocks)
        definite = jnp.all(factored.pivots > 0)
        done = definite & (damping == 0) & (jnp.abs(change).max() < close)
        kept = done | (definite & (jnp.sum(reached - terms) > -close * len(path) ** 0.5))
        damping = jnp.where(kept, jnp.where(damping > 0.1, damping / 4, 0), 4 * damping + 0.5)
        return jnp.where(kept, path + change, path), jnp.where(kept, reached, terms), damping, done, count + 1

    def unfinished(carry: tuple) -> Array:
        *_, done, count = carry
        return ~done & (count < _MOST_STEPS)

    start = rough_path(model, shocks)
    first = start, path_terms(model, start, shocks), jnp.zeros((), shocks.dtype), jnp.array(False), 0
    path, _, _, found, _ = jax.lax.while_loop(unfinished, step, first)
    return path, found
