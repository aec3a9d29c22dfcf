"""`fit` on arrays."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxvol.core.arrays import Scalar, cast_like
from jaxvol.core.lanes import retried
from jaxvol.core.listing import Listed
from jaxvol.core.observations import FEWEST_OBSERVATIONS, Data, returns_of
from jaxvol.filters import Grid, Kalman, Laplace, Recursion
from jaxvol.filters.grid.settings import AbstractGrid
from jaxvol.filters.grid.traced import LARGER_NODES, check_loglik
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.inference.optimise.least_squares import hold_mean
from jaxvol.inference.optimise.single import at_maximum, maximise
from jaxvol.inference.space import Space
from jaxvol.inference.target import Target
from jaxvol.pure.arguments import one_series, panel_for
from jaxvol.verbs import methods
from jaxvol.verbs.checks import check_maximisable, check_model
from jaxvol.verbs.multivariate.dispatch import joint_model

# A particle likelihood and iterated GMM need a host to steer them.
_METHODS: dict[str, list[Any]] = {"ml": [Recursion(), Grid()], "qml": [Kalman()], "laplace": [Laplace()]}


class PureFit(NamedTuple):
    """What `pure.fit` gives.

    Attributes
    ----------
    model, loglik
        The model at the estimate, and the log-likelihood there.
    converged
        Whether there were enough returns, the search reached a maximum, and any grid passed its check. If not, the
        derivatives of the other two are NaN.
    """

    model: Any
    loglik: Scalar
    converged: Bool[Array, ""]


def fit(
    model: Any,
    y: Any,
    *,
    method: Any = "ml",
    fixed: Mapping[str, Any] | None = None,
    x: Any = None,
    realized: Any = None,
) -> PureFit:
    """Maximise the likelihood, from the same starts as `jv.fit`.

    The estimate is differentiable in the data, by the implicit function theorem. Where the maximum is not strict, as
    along a ridge, that derivative is NaN.

    Parameters
    ----------
    model
        A model, or a short name such as `"garch-t"`.
    y
        One series of returns, or for a multivariate model a table with time first. NaN is missing.
    method
        `"ml"`, `"qml"`, `"laplace"` or a configured filter, and for `DCC` also `"composite"`. For a model that needs
        particles, follow the gradient of `pure.loglik` with optax instead.
    fixed
        Values, by name, at which to hold some parameters.
    x
        What the model reads beside the returns, as in `jv.fit`. Or `y` may be `Observations`.
    realized
        Each day's realized variance, or a mapping from `"rv"` and any further measures' names.

    Returns
    -------
    PureFit
        The estimated `model`, its `loglik`, and whether the search `converged`.

    Examples
    --------
    >>> panel = jv.datasets.sp500().returns.to_numpy()[-1000:].reshape(2, 500)
    >>> jax.vmap(lambda y: jv.pure.fit(jv.GARCH(), y))(panel).model.omega.shape
    (2,)
    """
    if joint := joint_model(model):
        from jaxvol.pure.multivariate.fitting import fit_jointly

        _, returns = panel_for(joint, y, x, realized)
        return PureFit(*fit_jointly(joint.sized(returns.shape[1]), returns, method, fixed))
    model = check_model(model)
    check_maximisable(model)
    _, likelihood = methods.choose("pure.fit", _METHODS, model, method)
    space = Space.for_optimising(model, fixed)
    series = Listed.of(one_series(model, y, x, realized)).y
    problem = cast_like(space, series), series

    may_grow = isinstance(likelihood, AbstractGrid) and likelihood.nodes is None
    found, (converged, is_sound) = _fit(likelihood, *problem, is_last=not may_grow)
    if may_grow:
        larger = likelihood.with_nodes(LARGER_NODES)
        found, (converged, _) = retried((found, (converged, is_sound)), is_sound, _fit, larger, *problem)
    estimate, loglik = found
    return PureFit(estimate, loglik, converged)


@jax.jit
def _fit(likelihood: AbstractFilter, space: Space, y: Data, is_last: Any = True) -> tuple[tuple, tuple[Array, Array]]:
    """The model and its log-likelihood; and whether the fit converged, and whether any grid was sound.

    Unless this `is_last` attempt, its result is used only if the grid was sound.
    """
    if not likelihood.is_smooth_in_mean:
        space = hold_mean(cast_like(space, y), y)
    target = Target(space, likelihood, y)
    at_rest = jax.lax.stop_gradient(target)
    optimum = maximise(at_rest, at_rest.starts())
    has_data = (target.count >= FEWEST_OBSERVATIONS) & (target.scale > 0) & jnp.isfinite(returns_of(y)[0])
    is_sound = jnp.array(True)
    if isinstance(likelihood, AbstractGrid):
        is_sound = check_loglik(likelihood, at_rest.unpack(optimum.position)[0], y).sound | ~has_data
    converged = optimum.converged & has_data & is_sound
    return at_maximum(target, optimum._replace(converged=converged), is_sound | is_last), (converged, is_sound)
