"""Maximising a multivariate likelihood. One evaluation is milliseconds of work, so the host steers the search."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvol.batching.compiling import brief_program, thorough_program
from jaxvol.core.arrays import dot
from jaxvol.core.precision import epsilon, working_dtype
from jaxvol.inference.multivariate.space import BlockSpace
from jaxvol.inference.optimise.standard_errors import positive_inverse

# From a model and its data to the terms of the log-likelihood. It is a `Partial`, so that a program can take it.
Terms = Callable[[Any, Any], Any]

_FEW = 4  # up to this many parameters, derivatives use forward mode
_MANY = 400  # beyond this many, L-BFGS replaces BFGS
_MOST_STEPS = 2000
_ATTEMPTS = 3
_MARGIN = 10.0  # a start whose log-likelihood is this far below a converged optimum is not searched from


class JointOptimum(NamedTuple):
    """The model where a search ended, its log-likelihood, and whether the gradient there is small."""

    model: Any
    value: float
    converged: bool


@thorough_program
def slope(terms: Terms, position: Any, space: BlockSpace, data: Any) -> tuple[Any, Any, Any]:
    """The log-likelihood at `position`, its gradient, and the sum of the scores' outer products or None.

    Few parameters use forward mode, which stores no history and gives each day's score too. More use reverse mode.
    """

    def at(position: Any) -> Any:
        return terms(space.model_at(position)[0], data)

    if len(position) > _FEW:
        return *jax.value_and_grad(lambda position: at(position).sum())(position), None
    scores, values = jax.jacfwd(lambda position: (at(position),) * 2, has_aux=True)(position)
    return values.sum(), scores.sum(axis=0), dot(scores.T, scores)


position_of = brief_program(BlockSpace.position_of)


@brief_program
def _values_at(space: BlockSpace, position: Any) -> dict[str, Any]:
    return space.model_at(position)[0].params


def model_at(space: BlockSpace, position: np.ndarray) -> Any:
    values = _values_at(space, position.astype(working_dtype()))
    return space.model.with_values({name: np.array(values[name], float) for name in space.free})


def maximise_jointly(terms: Terms, space: BlockSpace, data: Any, starts: list[Any], days: int) -> JointOptimum:
    """Search from the best of these models, and from any that is nearly as high as where that search ends."""
    data = jax.device_put(data)
    evaluated = dict[bytes, Any]()

    def look(position: np.ndarray) -> tuple[float, np.ndarray, Any]:
        """The negative log-likelihood, its gradient and any outer product of scores, memoised."""
        if position.tobytes() not in evaluated:
            value, gradient, outer = jax.device_get(slope(terms, position.astype(working_dtype()), space, data))
            finite = np.isfinite(value) and np.isfinite(gradient).all()
            found = (-float(value), -gradient.astype(float), outer) if finite else (np.inf, 0 * position, None)
            evaluated[position.tobytes()] = found
        return evaluated[position.tobytes()]

    positions = sorted(
        (np.array(position_of(space, start), float) for start in starts), key=lambda position: look(position)[0]
    )
    # The gradient is in standard errors of a well-determined coordinate, unless rounding hides that much.
    tolerance = max(3e-5 * days**0.5, 100 * days * epsilon())
    acceptable = max(1e-2 * days**0.5, 10 * days * epsilon() ** 0.5)
    best = JointOptimum(starts[0], -np.inf, False)
    for position in positions:
        if not np.isfinite(look(position)[0]) or (best.converged and -look(position)[0] < best.value - _MARGIN):
            break
        attempts = _ATTEMPTS if len(position) else 0
        for _ in range(attempts):
            position = _descend(look, position, tolerance, days)
            if np.abs(look(position)[1]).max() <= acceptable:
                break
        loss, gradient, _ = look(position)
        found = JointOptimum(model_at(space, position), -loss, bool(np.abs(gradient).max(initial=0) <= acceptable))
        best = max(best, found, key=lambda optimum: optimum.value + 1e-3 * optimum.converged)
    return best


def _descend(look: Callable[[np.ndarray], Any], start: np.ndarray, aim: float, days: int) -> np.ndarray:
    """The position where one quasi-Newton search from `start` ends. `aim` is the gradient tolerance.

    `look` gives the loss, its gradient and any outer product of scores, from which BFGS takes its first Hessian.
    """
    from scipy.optimize import minimize  # slow to import

    start_loss, _, outer = look(start)

    def loss(position: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient, _ = look(position)
        return min(value - start_loss, 1e3 * days), gradient

    options: dict[str, Any] = {"gtol": aim, "maxiter": _MOST_STEPS}
    if len(start) > _MANY:
        return minimize(loss, start, jac=True, method="L-BFGS-B", options=options | {"maxcor": 40, "ftol": 1e-13}).x
    inverse_hessian: Any = np.nan if outer is None else positive_inverse(outer.astype(float) + np.eye(len(start)))
    inverse_hessian = inverse_hessian if np.isfinite(inverse_hessian).all() else np.eye(len(start)) * 10 / days
    with np.errstate(all="ignore"):
        return minimize(
            loss,
            start,
            jac=True,
            method="BFGS",
            options=options | {"hess_inv0": (inverse_hessian + inverse_hessian.T) / 2},
        ).x
