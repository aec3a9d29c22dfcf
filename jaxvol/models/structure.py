"""Checking that a model's methods fit together, and finding what a latent model's distributions allow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.core.arrays import cast_like, is_traced
from jaxvol.core.distributions.scalar import AbstractDistribution
from jaxvol.core.errors import ModelError
from jaxvol.core.observations import with_returns
from jaxvol.core.precision import on_host
from jaxvol.models.protocols import AbstractLatent, AbstractModel
from jaxvol.models.recursive import AbstractRecursive


class StateForm(NamedTuple):
    """How a latent model's states are drawn.

    Attributes
    ----------
    from_noise
        Whether they are functions of standard normals.
    smooth_sizes
        If those functions are smooth, how many normals the first state and each later one take. Otherwise None.
    """

    from_noise: bool
    smooth_sizes: tuple[int, int] | None


def check_structure(model: AbstractModel) -> None:
    """Raise `ModelError` if a user's model has methods that do not fit together. The library's own are tested."""
    if all(kind.__module__.startswith("jaxvol.") for kind in _model_classes(model)):
        return
    if isinstance(model, AbstractLatent):
        state_form(model)
    elif isinstance(model, AbstractRecursive) and not is_traced(model):
        _check_recursion(model)


def _model_classes(model: AbstractModel) -> list[type]:
    """The model's class, and that of any model that it wraps."""
    inner = [part for part in vars(model).values() if isinstance(part, AbstractModel)]
    return [type(model), *(kind for part in inner for kind in _model_classes(part))]


def _check_recursion(model: AbstractRecursive) -> None:
    """Every series is padded with NaN, so a recursion that cannot start among them would only ever give NaN."""
    name = type(model).__name__
    with on_host(), jax.ensure_compile_time_eval():
        model = cast_like(model, jnp.zeros(()))
        days = jax.tree.map(lambda values: values.at[:2].set(1), model.with_unknowns(jnp.full(3, jnp.nan)))
        days = with_returns(days, jnp.array([1.0, -0.5, jnp.nan]))
        state = model.init(days)
        variance = model.predict(state)
        if np.shape(variance):
            raise ModelError(f"{name}.predict must give one number, not an array of shape {np.shape(variance)}.")
        if np.isnan(variance):
            raise ModelError(f"{name}.init gives NaN. Its shocks have NaN for gaps: skip those, as jnp.nanmean does.")
        described = sorted(model.measure_distributions(state, jnp.ones(())))
        if described != sorted(model.measures):
            raise ModelError(f"{name} has the measures {sorted(model.measures)}, but distributions of {described}.")
        first, following = jax.tree.map(np.shape, (state, model.update(state, days[0])))
        if first != following:
            raise ModelError(f"{name}.init gives a state of shape {first}, but its update gives {following}.")


def state_form(model: AbstractLatent) -> StateForm:
    """Trace a latent model's methods to find its `StateForm`. Raises `ModelError` if their shapes disagree."""
    distributions: list[tuple[int | None, bool]] = []

    def trace() -> Any:
        key = jax.random.key(0)
        shock = jnp.zeros(())
        cast = cast_like(model, shock)
        first = _law(cast, "initial")
        state = first.sample(key)
        following = _law(cast, "transition", state, shock)
        distributions.extend((distribution.noise_size, distribution.is_smooth) for distribution in (first, following))
        return state, following.sample(key), _law(cast, "observation", state).log_prob(shock)

    first, following, density = jax.tree.map(lambda leaf: list(leaf.shape), jax.eval_shape(trace))
    name = type(model).__name__
    if first != following:
        raise ModelError(f"{name}.initial gives states of shape {first}, but its transition gives {following}.")
    if density:
        raise ModelError(f"{name}.observation must be the law of one number, not of shape {density}.")
    sizes: Any = tuple(size for size, _ in distributions)
    return StateForm(None not in sizes, sizes if all(smooth for _, smooth in distributions) else None)


def _law(model: AbstractLatent, method: str, *arguments: Any) -> AbstractDistribution:
    """Call one of the model's methods, and check that it returns a distribution."""
    distribution = getattr(model, method)(*arguments)
    if not isinstance(distribution, AbstractDistribution):
        raise ModelError(
            f"{type(model).__name__}.{method} must return a distribution such as jv.models.Gaussian, "
            f"not a {type(distribution).__name__}."
        )
    return distribution
