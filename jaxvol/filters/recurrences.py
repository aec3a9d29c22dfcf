"""The backward recurrence that smoothers and path samplers share, run in sequence or in parallel over time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxvol.core.loops import scan_first


def run_backwards(
    gains: Array, offsets: Any, apply: Callable, compose: Callable, *, parallel: bool, days: Array | None = None
) -> Any:
    """Solve `x_t = offsets_t + apply(gains_t, x_{t+1})` from the last time, after which `x` is 0.

    `apply` must be linear in `x`, and `compose(a, b)` the gain that acts as `b` and then `a`. With `parallel` the
    steps are combined by an associative scan: about twice the work, but a depth of `log T`. Any offsets after the
    first `days` must be 0.
    """

    def moved(gain: Array, offset: Any, later: Any) -> Any:
        return jax.tree.map(jnp.add, offset, apply(gain, later))

    if parallel:

        def combine(later: tuple, earlier: tuple) -> tuple:
            return compose(earlier[0], later[0]), moved(earlier[0], earlier[1], later[1])

        return jax.lax.associative_scan(jax.vmap(combine), (gains, offsets), reverse=True)[1]

    def step(later: Any, now: tuple[Array, Any]) -> tuple[Any, Any]:
        value = moved(now[0], now[1], later)
        return value, value

    nothing = jax.tree.map(lambda leaf: jnp.zeros_like(leaf[0]), offsets)
    return scan_first(step, nothing, (gains, offsets), days, reverse=True)[1]
