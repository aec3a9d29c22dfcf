"""The accuracy of a device's elementary functions in float32, by themselves and as jaxvol uses them.

Errors are in units in the last place (ulp), against NumPy and SciPy in float64. One ulp is about 1e-7 of the value.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import special

from jaxvol.batching.compiling import Program
from jaxvol.batching.job import job
from jaxvol.batching.placement import Placement
from jaxvol.core.workarounds import elementary

_POINTS = 4096
# What JAX's tests allow a CPU or a GPU, with room to spare.
_TIGHT = 16
# For a TPU's exponential and what is made from it. Errors of that size leave estimates as they are.
_LOOSE = 512
_EXPONENT = 1.25


class Function(NamedTuple):
    """A function as the device has it, jaxvol's form of it if there is one, and NumPy's.

    It is tried on `points`, and the form that jaxvol uses may be out by `limit` ulp.
    """

    native: Callable[[Array], Array]
    ours: Callable[[Array], Array] | None
    exact: Callable[[np.ndarray], np.ndarray]
    points: np.ndarray
    limit: int


_POSITIVE = np.geomspace(1e-4, 1e4, _POINTS)
_EITHER_SIGN = np.linspace(-20, 20, _POINTS)
_AROUND_ZERO = np.linspace(-0.9, 3, _POINTS) ** 3
_FUNCTIONS = {
    "log": Function(jnp.log, elementary.log, np.log, _POSITIVE, _TIGHT),
    "log1p": Function(jnp.log1p, elementary.log1p, np.log1p, _AROUND_ZERO, _TIGHT),
    # Nearer its zeros, at 1 and 2, no device's is accurate in relative terms.
    "lgamma": Function(jax.lax.lgamma, elementary.gammaln, special.gammaln, 4 + _POSITIVE, 2 * _TIGHT),
    "reciprocal": Function(lambda x: 1 / x, lambda x: elementary.divide(1, x), np.reciprocal, _POSITIVE, _TIGHT),
    "expm1": Function(jnp.expm1, elementary.expm1, np.expm1, _AROUND_ZERO, _LOOSE),
    "pow": Function(
        lambda x: x**_EXPONENT, lambda x: elementary.raised(x, _EXPONENT), lambda x: x**_EXPONENT, _POSITIVE, _LOOSE
    ),
    "exp": Function(jnp.exp, None, np.exp, _EITHER_SIGN, _LOOSE),
    "sigmoid": Function(jax.nn.sigmoid, None, special.expit, _EITHER_SIGN, _LOOSE),
    "rsqrt": Function(jax.lax.rsqrt, None, lambda x: x**-0.5, _POSITIVE, _TIGHT),
}


def examine_functions(placement: Placement) -> list[dict[str, Any]]:
    """A row a function: the device's own error, whether jaxvol compensates for it, and the error that is left."""
    points = {name: function.points.astype(np.float32) for name, function in _FUNCTIONS.items()}
    with job(placement, np.dtype("float32"), dict):
        compensates = elementary.compensates()
        native, used = _evaluate(points)
    rows = []
    for name, function in _FUNCTIONS.items():
        exact = function.exact(points[name].astype(float))
        error = _largest_error(used[name], exact)
        rows.append(
            {
                "function": name,
                "passed": error <= function.limit,
                "device_ulp": _largest_error(native[name], exact),
                "compensated": compensates and function.ours is not None,
                "jaxvol_ulp": error,
                "limit": function.limit,
            }
        )
    return rows


def verdict(rows: list[dict[str, Any]]) -> str:
    """What those rows mean, in a sentence or two."""
    wrong = [row["function"] for row in rows if not row["passed"]]
    compensated = [row["function"] for row in rows if row["compensated"]]
    if wrong:
        return (
            f"jaxvol does not make up for this device's error in {', '.join(wrong)}. Do not trust its float32 results: "
            "use float64, or the CPU."
        )
    if compensated:
        return f"jaxvol compensates on this device: it computes {', '.join(compensated)} by its own, accurate means."
    return "This device's functions are accurate enough, so jaxvol does not compensate."


@Program
def _evaluate(points: dict[str, Array]) -> tuple[dict[str, Array], dict[str, Array]]:
    """Each function's values by the device's form, and by the one that jaxvol uses here."""
    native = {name: function.native(points[name]) for name, function in _FUNCTIONS.items()}
    ours = {name: function.ours(points[name]) for name, function in _FUNCTIONS.items() if function.ours is not None}
    return native, native | ours


def _largest_error(found: Array, exact: np.ndarray) -> float:
    ulp = np.spacing(np.abs(exact).astype(np.float32))
    return float(np.max(np.abs(np.asarray(found, float) - exact) / ulp))
