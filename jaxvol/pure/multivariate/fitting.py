"""`fit` for a multivariate model: the verb's own steps, with searches that run inside `jit`.

Each search's end follows its data by the implicit function theorem, so a two-step estimate is differentiable too.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxvol.core.arrays import Scalar, cast_like
from jaxvol.core.observations import FEWEST_OBSERVATIONS
from jaxvol.filters import Recursion
from jaxvol.inference.multivariate.estimate import Searches, estimate_jointly
from jaxvol.inference.multivariate.search import JointOptimum, Terms
from jaxvol.inference.multivariate.space import BlockSpace
from jaxvol.inference.optimise.curvature import BFGS
from jaxvol.inference.optimise.implicit import following
from jaxvol.inference.optimise.objective import acceptable_gradient, aimed_gradient
from jaxvol.inference.optimise.search import descend, with_gradient
from jaxvol.inference.optimise.single import at_maximum, maximise
from jaxvol.inference.space import Position, Space
from jaxvol.inference.target import Target
from jaxvol.verbs.methods import refusal
from jaxvol.verbs.multivariate.checks import holding
from jaxvol.verbs.multivariate.estimating import check_searchable
from jaxvol.verbs.multivariate.methods import joint_method, methods_for

# The others repair matrices by loops on the host.
_METHODS = ("ml", "composite", "laplace")


def fit_jointly(model: Any, y: Array, method: Any, fixed: Any) -> tuple[Any, Scalar, Array]:
    """The estimated model, its log-likelihood, and whether every step converged."""
    name = joint_method("fit", model, method)
    if name not in _METHODS:
        raise refusal("pure.fit", model, method, [name for name in methods_for("fit", model) if name in _METHODS])
    model, held = holding(model, fixed)
    check_searchable(model, name, held)
    with jax.default_matmul_precision("highest"):
        found = estimate_jointly(cast_like(model, y), name, y, held, {}, Searches(_each_margin, _jointly))
    has_data = jnp.all(jnp.sum(~jnp.isnan(y), axis=0) >= FEWEST_OBSERVATIONS)
    return cast_like(found.model, y), jnp.asarray(found.loglik), found.converged & has_data


@jax.jit
def _each_margin(space: Space, series: Array, given: Array) -> tuple[Array, Array]:
    def fit(y: Array, given: Array) -> tuple[Array, Array]:
        target = Target(space, Recursion(), y)
        at_rest = jax.lax.stop_gradient(target)
        optimum = maximise(at_rest, at_rest.starts(given.astype(y.dtype)))
        return at_maximum(target, optimum)[0].to_vector(), optimum.converged

    return jax.vmap(fit)(series, given)


@jax.jit
def _jointly(terms: Terms, space: BlockSpace, data: Array, starts: list[Any], days: Array) -> JointOptimum:
    """A search from the best of the `starts`."""
    count = days.astype(data.dtype)
    problem = terms, cast_like(space, data), data, count
    loss = functools.partial(_loss, problem=jax.lax.stop_gradient(problem))
    positions = jnp.stack([space.position_of(cast_like(start, data)) for start in starts]).astype(data.dtype)
    positions = jax.lax.stop_gradient(positions)
    best = jnp.nan_to_num(jax.lax.map(loss, positions), nan=jnp.inf).argmin()
    end = descend(with_gradient(loss), positions[best], BFGS(), aimed_gradient(count))
    converged = jnp.isfinite(end.loss) & (jnp.abs(end.gradient).max(initial=0) <= 10 * acceptable_gradient(count))
    position = following(_loss, end.position, problem, converged)
    return JointOptimum(space.model_at(position)[0], -_loss(position, problem) * count, converged)


def _loss(position: Position, problem: tuple) -> Scalar:
    """Minus the log-likelihood of a day, on average."""
    terms, space, data, count = problem
    return -terms(space.model_at(position)[0], data).sum() / count
