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
_ATTEMPTS = 3  # searches from one start, each from where the last one stopped
_MARGIN = 10.0  # a start whose log-likelihood is this far below a converged optimum is not searched from


class JointOptimum(NamedTuple):
    """The model where a search ended, its log-likelihood, and whether the gradient there is small."""

    model: Any
    value: Any
    converged: Any


@thorough_program
def loglik_and_gradient(terms: Terms, position: Any, space: BlockSpace, data: Any) -> tuple[Any, Any, Any]:
    """The log-likelihood at `position`, its gradient, and the sum of the scores' outer products or None.

    Few parameters use forward mode, which stores no history and gives each day's score too. More use reverse mode.
    """

    def terms_at(position: Any) -> Any:
        model, _ = space.model_at(position)
        return terms(model, data)

    if len(position) > _FEW:
        loglik, gradient = jax.value_and_grad(lambda position: terms_at(position).sum())(position)
        return loglik, gradient, None
    scores, values = jax.jacfwd(lambda position: (terms_at(position),) * 2, has_aux=True)(position)
    return values.sum(), scores.sum(axis=0), dot(scores.T, scores)


position_of = brief_program(BlockSpace.position_of)


@brief_program
def _values_at(space: BlockSpace, position: Any) -> dict[str, Any]:
    return space.model_at(position)[0].params


def model_at(space: BlockSpace, position: np.ndarray) -> Any:
    """The model at `position`, with its free blocks in NumPy float64."""
    values = _values_at(space, position.astype(working_dtype()))
    return space.model.with_values({name: np.array(values[name], float) for name in space.names})


class _Evaluation(NamedTuple):
    """The negative log-likelihood at a position, its gradient, and the sum of the scores' outer products or None."""

    loss: float
    gradient: np.ndarray
    outer_product: np.ndarray | None

    def is_flat(self, tolerance: float) -> bool:
        return bool(np.abs(self.gradient).max(initial=0) <= tolerance)


class _Objective:
    """What the search minimises. Each position is evaluated once, and one that gives NaN has an infinite loss."""

    def __init__(self, terms: Terms, space: BlockSpace, data: Any):
        self._terms = terms
        self._space = space
        self._data = jax.device_put(data)
        self._known: dict[bytes, _Evaluation] = {}

    def __call__(self, position: np.ndarray) -> _Evaluation:
        key = position.tobytes()
        if key not in self._known:
            self._known[key] = self._evaluate(position)
        return self._known[key]

    def _evaluate(self, position: np.ndarray) -> _Evaluation:
        on_device = loglik_and_gradient(self._terms, position.astype(working_dtype()), self._space, self._data)
        loglik, gradient, outer_product = jax.device_get(on_device)
        if not (np.isfinite(loglik) and np.isfinite(gradient).all()):
            return _Evaluation(np.inf, 0 * position, None)
        return _Evaluation(-float(loglik), -gradient.astype(float), outer_product)


def maximise_jointly(terms: Terms, space: BlockSpace, data: Any, starts: list[Any], days: int) -> JointOptimum:
    """Maximise the sum of `terms(model, data)` over the free blocks of `space`. The data have so many observed `days`.

    The search begins at the best of the models in `starts`, and again at any that is nearly as high as where it ends.
    """
    objective = _Objective(terms, space, data)
    positions = [np.array(position_of(space, start), float) for start in starts]
    positions.sort(key=lambda position: objective(position).loss)

    # A search aims for one size of gradient, and counts as converged at a larger. Both are in standard errors of a
    # well-determined coordinate, unless rounding hides that much.
    aim = max(3e-5 * days**0.5, 100 * days * epsilon())
    acceptable = max(1e-2 * days**0.5, 10 * days * epsilon() ** 0.5)

    best = JointOptimum(starts[0], -np.inf, False)
    for position in positions:
        start_loglik = -objective(position).loss
        is_far_below = best.converged and start_loglik < best.value - _MARGIN
        if not np.isfinite(start_loglik) or is_far_below:
            break
        attempts = _ATTEMPTS if len(position) else 0
        for _ in range(attempts):
            position = _quasi_newton(objective, position, aim, days)
            if objective(position).is_flat(acceptable):
                break
        end = objective(position)
        found = JointOptimum(model_at(space, position), -end.loss, end.is_flat(acceptable))
        # Of two that are equally high, the one that converged wins.
        best = max(best, found, key=lambda optimum: optimum.value + 1e-3 * optimum.converged)
    return best


def _quasi_newton(objective: _Objective, start: np.ndarray, aim: float, days: int) -> np.ndarray:
    """The position where one BFGS or L-BFGS search from `start` ends. `aim` is the gradient tolerance."""
    from scipy.optimize import minimize  # slow to import

    at_start = objective(start)

    def loss_and_gradient(position: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss is measured from the start's, and capped so that a line search never meets an infinity."""
        here = objective(position)
        return min(here.loss - at_start.loss, 1e3 * days), here.gradient

    options: dict[str, Any] = {"gtol": aim, "maxiter": _MOST_STEPS}
    if len(start) > _MANY:
        options |= {"maxcor": 40, "ftol": 1e-13}
        return minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B", options=options).x
    options["hess_inv0"] = _first_inverse_hessian(at_start, days)
    with np.errstate(all="ignore"):
        return minimize(loss_and_gradient, start, jac=True, method="BFGS", options=options).x


def _first_inverse_hessian(at_start: _Evaluation, days: int) -> np.ndarray:
    """BFGS's first guess: from the scores' outer product if that is known and can be inverted, and else a diagonal."""
    identity = np.eye(len(at_start.gradient))
    if at_start.outer_product is not None:
        inverse = positive_inverse(at_start.outer_product.astype(float) + identity)
        if np.isfinite(inverse).all():
            return (inverse + inverse.T) / 2
    return identity * 10 / days
