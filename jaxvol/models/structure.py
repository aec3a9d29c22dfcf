"""What a latent model's laws allow, found by tracing them once. It also checks that they fit together."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxvol.core.arrays import cast_like
from jaxvol.core.distributions.scalar import AbstractDistribution
from jaxvol.core.errors import ModelError
from jaxvol.models.protocols import AbstractLatent


class StateForm(NamedTuple):
    """Whether states are made from standard normals, and if smoothly, how many the first takes and each later one."""

    from_noise: bool
    smooth_sizes: tuple[int, int] | None


def state_form(model: AbstractLatent) -> StateForm:
    laws: list[tuple[int | None, bool]] = []

    def trace() -> Any:
        key, shock = jax.random.key(0), jnp.zeros(())
        own = cast_like(model, shock)
        first = _law(own, "initial")
        state = first.sample(key)
        following = _law(own, "transition", state, shock)
        laws.extend((law.noise_size, law.is_smooth) for law in (first, following))
        return state, following.sample(key), _law(own, "observation", state).log_prob(shock)

    first, following, density = jax.tree.map(lambda leaf: list(leaf.shape), jax.eval_shape(trace))
    name = type(model).__name__
    if first != following:
        raise ModelError(f"{name}.initial gives states of shape {first}, but its transition gives {following}.")
    if density:
        raise ModelError(f"{name}.observation must be the law of one number, not of shape {density}.")
    sizes: Any = tuple(size for size, _ in laws)
    return StateForm(None not in sizes, sizes if all(smooth for _, smooth in laws) else None)


def _law(model: AbstractLatent, method: str, *arguments: Any) -> AbstractDistribution:
    law = getattr(model, method)(*arguments)
    if not isinstance(law, AbstractDistribution):
        raise ModelError(
            f"{type(model).__name__}.{method} must return a distribution such as jv.models.Gaussian, "
            f"not a {type(law).__name__}."
        )
    return law
