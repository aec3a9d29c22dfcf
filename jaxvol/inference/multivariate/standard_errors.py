"""Standard errors of multivariate estimates. Blocks that are sample moments are treated as known."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.batching.compiling import Program, brief_program
from jaxvol.core.errors import ModelError
from jaxvol.filters import Recursion
from jaxvol.inference.multivariate.estimate import (
    LIKELIHOODS,
    SECOND_STEPS,
    Estimate,
    margin_problem,
    standardised,
    typical_size,
)
from jaxvol.inference.multivariate.search import Terms, position_of, slope
from jaxvol.inference.multivariate.space import BlockSpace
from jaxvol.inference.optimise.standard_errors import positive_inverse
from jaxvol.models.multivariate.conditional_correlation import AbstractConditional
from jaxvol.models.multivariate.margins import AbstractMargins

MOST_SEARCHED = 1000
_STEP = 1e-4
_EDGE = 9.0
_FLAT = 0.01


def standard_errors(found: Estimate, method: str, y: np.ndarray, held: Any, kind: str) -> dict[str, np.ndarray]:
    """The standard errors of each estimated block's listed entries. It must be called in float64.

    `kind` is `"hessian"`, `"opg"` for the outer product of the scores, or anything else for the sandwich. In a two-step
    conditional correlation model the scores are corrected for the margins' estimation error. An entry on the edge of
    its range gets NaN.
    """
    model = found.model
    errors = {}
    space = BlockSpace.of(model, model.blocks().keys() - set(found.searched), typical_size(y))
    position = np.array(position_of(space, model))
    if len(position) > MOST_SEARCHED:
        raise ModelError(f"Standard errors need at most {MOST_SEARCHED:,} parameters. This has {len(position):,}.")
    terms = LIKELIHOODS[method]
    data = y
    influences = None
    if isinstance(model, AbstractMargins):
        margin, names, series = margin_problem(model, y, held)
        influences = _margin_influence(model, margin, names, series, held)
        errors = {name: np.sqrt(np.sum(influence**2, axis=0)) for name, influence in influences.items()}
    if isinstance(model, AbstractConditional):
        terms = SECOND_STEPS[method]
        data = np.asarray(standardised(model, y)[0])
        if "correlation" in model.blocks():
            errors["correlation"] = _correlation_errors(model, data)
    if not len(position):
        return errors

    def differences(function: Callable[[np.ndarray], Any]) -> np.ndarray:
        steps = _STEP * np.eye(len(position))
        return np.array([(function(position + step) - function(position - step)) / (2 * _STEP) for step in steps])

    # A bounded coordinate that has run off towards infinity is on the edge of its range.
    bounded = [np.full(listed.sum(), np.isfinite(block.bounds.upper)) for _, block, listed in space.parts()]
    inside = (np.abs(position) < _EDGE) | ~np.concatenate(bounded)
    if kind != "opg":
        hessian = differences(lambda at: -np.asarray(slope(terms, at, space, data)[1]))
        hessian = (hessian + hessian.T) / 2
        if np.isnan(positive_inverse(hessian[np.ix_(inside, inside)])).any():
            inside &= np.diag(hessian) > _FLAT  # as where a variance has vanished, which leaves the rest their errors
        covariance = positive_inverse(hessian[np.ix_(inside, inside)])
    if kind != "hessian":
        scores = differences(lambda at: np.asarray(_terms_at(terms, at, space, data))).T
        if influences and isinstance(model, AbstractConditional):
            cross_derivatives = _links(terms, position, space, y, {name: model.value(name) for name in influences})
            scores += sum(
                np.nan_to_num(influence) @ np.asarray(cross_derivatives[name]).T
                for name, influence in influences.items()
            )
        outer = scores[:, inside].T @ scores[:, inside]
        covariance = positive_inverse(outer) if kind == "opg" else covariance @ outer @ covariance
    jacobian = np.asarray(_slopes(space, position))[:, inside]
    entry_errors = np.where(inside, np.sqrt(np.sum(jacobian @ covariance * jacobian, axis=1)), np.nan)
    ends = np.cumsum([len(flags) for flags in bounded])
    return errors | dict(zip(space.free, np.split(entry_errors, ends[:-1]), strict=True))


@Program
def _terms_at(terms: Terms, position: Any, space: BlockSpace, data: Any) -> Any:
    return terms(space.model_at(position)[0], data)


@brief_program
def _slopes(space: BlockSpace, position: Any) -> Any:
    """The Jacobian of the listed entries with respect to the position, for the delta method."""
    return jax.jacfwd(lambda at: space.vector(space.model_at(at)[0]))(position)


@Program
def _links(terms: Terms, position: Any, space: BlockSpace, y: Any, margins: dict[str, Any]) -> dict[str, Any]:
    """How the second step's score depends on each margin's parameters."""

    def by_margin(at: Any) -> dict[str, Any]:
        def total(values: dict[str, Any]) -> Any:
            model = space.model_at(at)[0].with_values(values)
            return terms(model, model.standardised(y - model.centre)[0]).sum()

        return jax.grad(total)(margins)

    def along(step: Any) -> dict[str, Any]:
        both = jax.lax.map(by_margin, jnp.stack([position + step, position - step]))
        return jax.tree.map(lambda pair: (pair[0] - pair[1]) / (2 * _STEP), both)

    return jax.lax.map(along, _STEP * jnp.eye(len(position)))


def _margin_influence(model: Any, margin: Any, names: list[str], series: np.ndarray, held: Any) -> dict[str, Any]:
    """Each day's effect on each free parameter of each margin, `(time, series)`. It is NaN on a range's edge."""
    vectors = np.column_stack([model.value(name) for name in names])
    influences = []
    for vector, row in zip(vectors, series, strict=True):
        scores, hessian = map(np.asarray, _margin_derivatives(margin, vector, row))
        entries = margin.from_vector(vector).rescale(1 / np.nanstd(row)).entries()
        free = np.array([not entry.constraint.at_limit(float(entry.value)) for entry in entries])
        free &= ~np.isin(names, list(held))
        influences.append(np.full(scores.shape, np.nan))
        influences[-1][:, free] = scores[:, free] @ positive_inverse(-hessian[np.ix_(free, free)])
    return {name: influence for name, influence in zip(names, np.stack(influences).T, strict=True) if name not in held}


@Program
def _margin_derivatives(margin: Any, vector: Any, series: Any) -> tuple[Any, Any]:
    """One margin's daily scores, `(time, parameter)`, and the Hessian of its log-likelihood."""
    scores = jax.jacfwd(lambda at: Recursion().terms(margin.from_vector(at), series))
    return scores(vector), jax.jacfwd(lambda at: scores(at).sum(axis=0))(vector)


def _correlation_errors(model: Any, z: np.ndarray) -> np.ndarray:
    """Standard errors of the sample correlations of `z` below the diagonal, by influence functions."""
    errors = []
    for row in range(1, model.size):
        column = z[:, [row]]
        others = z[:, :row]
        influences = column * others - np.asarray(model.correlation)[row, :row] * (column**2 + others**2) / 2
        errors.append(np.sqrt(np.nansum(influences**2, axis=0)) / np.maximum(np.isfinite(influences).sum(axis=0), 1))
    return np.concatenate(errors)
