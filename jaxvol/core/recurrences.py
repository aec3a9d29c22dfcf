"""The linear recurrences of GARCH, smoothers and path samplers, run in sequence or in parallel over time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxvol.core.arrays import prepend
from jaxvol.core.loops import scan_first


def run_forwards(first: Array, loadings: Array, offsets: Array, *, parallel: bool) -> Array:
    """Solve `x_{t+1} = offsets_t + loadings_t x_t[0] + (x_t shifted up by one)`, from `first`.

    That is an autoregression in companion form. `loadings` and `offsets` are `(time, lag)`, and the result has one more
    row. `parallel` is as in `run_backwards`.
    """
    lags = len(first)
    if not parallel:
        # A CPU keeps a few scalars in registers, where it would call a kernel for an array.
        def step(state: list[Array], row: tuple[list[Array], list[Array]]) -> tuple[list[Array], list[Array]]:
            shifted = [*state[1:], jnp.zeros_like(state[0])]
            return [row[1][lag] + row[0][lag] * state[0] + shifted[lag] for lag in range(lags)], state

        last, earlier = jax.lax.scan(step, list(first), (list(loadings.T), list(offsets.T)))
        return jnp.concatenate([jnp.stack(earlier, axis=1), jnp.stack(last)[None]])

    def apply(gain: Array, state: Array) -> Array:
        return jnp.sum(gain * state, axis=1)

    def compose(outer: Array, inner: Array) -> Array:
        return jnp.sum(outer[:, :, None] * inner, axis=1)

    gains = jnp.eye(lags, k=1, dtype=first.dtype) + loadings[:, :, None] * (jnp.arange(lags) == 0)
    gains, offsets = prepend((jnp.zeros_like(gains[0]), first), (gains, offsets))
    return run_backwards(gains[::-1], offsets[::-1], apply, compose, parallel=True)[::-1]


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
