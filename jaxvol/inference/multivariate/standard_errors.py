"""Standard errors of multivariate estimates. Blocks that are sample moments are treated as known."""

from collections.abc import Callable
from typing import Any, NamedTuple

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
    margin_inputs,
    standardised,
    typical_size,
)
from jaxvol.inference.multivariate.search import Terms, loglik_and_gradient, position_of
from jaxvol.inference.multivariate.space import BlockSpace
from jaxvol.inference.optimise.standard_errors import positive_inverse
from jaxvol.models.multivariate.conditional_correlation import AbstractConditional
from jaxvol.models.multivariate.margins import AbstractMargins

MOST_SEARCHED = 1000
_STEP = 1e-4  # of the central differences
_EDGE = 9.0  # a bounded coordinate that has run this far towards infinity is on the edge of its range
_FLAT = 0.01  # the data say nothing of a coordinate with less curvature than this


class _LastStep(NamedTuple):
    """The search with which an estimation ended: it maximised the sum of `terms(model, data)`, at `position`."""

    terms: Terms
    space: BlockSpace
    data: np.ndarray
    position: np.ndarray

    def hessian(self) -> np.ndarray:
        """That of the negative log-likelihood, in the unconstrained coordinates."""

        def loss_gradient(position: np.ndarray) -> np.ndarray:
            _, gradient, _ = loglik_and_gradient(self.terms, position, self.space, self.data)
            return -np.asarray(gradient)

        hessian = self._differences(loss_gradient)
        return (hessian + hessian.T) / 2

    def scores(self) -> np.ndarray:
        """The gradient of each day's term, `(time, coordinate)`."""
        return self._differences(lambda position: np.asarray(_terms_at(self.terms, position, self.space, self.data))).T

    def _differences(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The derivatives of `function` by central differences, a row for each coordinate."""
        steps = _STEP * np.eye(len(self.position))
        changes = [function(self.position + step) - function(self.position - step) for step in steps]
        return np.array(changes) / (2 * _STEP)


def standard_errors(found: Estimate, method: str, y: np.ndarray, held: Any, kind: str) -> dict[str, np.ndarray]:
    """The standard errors of each estimated block's listed entries. It must be called in float64.

    `found` was estimated by `method` from the returns `y`, with the blocks in `held` fixed. `kind` is `"hessian"`,
    `"opg"` for the outer product of the scores, or anything else for the sandwich. In a two-step conditional
    correlation model the scores are corrected for the margins' estimation error. An entry on the edge of its range
    gets NaN.
    """
    model = found.model
    unsearched = model.blocks().keys() - set(found.searched)
    space = BlockSpace.of(model, unsearched, typical_size(y))
    position = np.array(position_of(space, model))
    if len(position) > MOST_SEARCHED:
        raise ModelError(f"Standard errors need at most {MOST_SEARCHED:,} parameters. This has {len(position):,}.")

    # The blocks of the earlier steps: the margins' parameters, and a sample correlation matrix.
    influences = {}
    if isinstance(model, AbstractMargins):
        influences = _margin_influences(model, y, held)
    errors = {name: np.sqrt(np.sum(influence**2, axis=0)) for name, influence in influences.items()}
    if not isinstance(model, AbstractConditional):
        last_step = _LastStep(LIKELIHOODS[method], space, y, position)
        return errors | _searched_errors(last_step, kind, y, {})
    standardised_shocks = np.asarray(standardised(model, y)[0])
    if "correlation" in model.blocks():
        errors["correlation"] = _correlation_errors(model, standardised_shocks)
    last_step = _LastStep(SECOND_STEPS[method], space, standardised_shocks, position)
    return errors | _searched_errors(last_step, kind, y, influences)


def _searched_errors(
    step: _LastStep, kind: str, y: np.ndarray, influences: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The standard errors of the blocks that the last step searched over.

    `influences` are those of `_margin_influences`, if the step's scores are to be corrected for the margins' errors.
    """
    if not len(step.position):
        return {}
    _, upper = step.space.entry_bounds()
    has_error = (np.abs(step.position) < _EDGE) | ~np.isfinite(upper)

    # The covariance of those coordinates that have an error.
    if kind != "opg":
        hessian = step.hessian()
        if np.isnan(positive_inverse(hessian[np.ix_(has_error, has_error)])).any():
            has_error &= np.diag(hessian) > _FLAT  # as where a variance has vanished, which leaves the rest theirs
        inverse_hessian = positive_inverse(hessian[np.ix_(has_error, has_error)])
    if kind == "hessian":
        covariance = inverse_hessian
    else:
        scores = step.scores()
        if influences:
            scores += _score_correction(step, y, influences)
        outer = scores[:, has_error].T @ scores[:, has_error]
        covariance = positive_inverse(outer) if kind == "opg" else inverse_hessian @ outer @ inverse_hessian

    # The delta method takes it to the natural scale.
    jacobian = np.asarray(_entry_jacobian(step.space, step.position))[:, has_error]
    variances = np.sum(jacobian @ covariance * jacobian, axis=1)
    return step.space.by_block(np.where(has_error, np.sqrt(variances), np.nan))


def _score_correction(step: _LastStep, y: np.ndarray, influences: dict[str, np.ndarray]) -> Any:
    """What each day adds to the last step's score by moving the margins' estimates, `(time, coordinate)`."""
    margins = {name: step.space.model.value(name) for name in influences}
    derivatives = _cross_derivatives(step.terms, step.position, step.space, y, margins)
    return sum(np.nan_to_num(influence) @ np.asarray(derivatives[name]).T for name, influence in influences.items())


@Program
def _terms_at(terms: Terms, position: Any, space: BlockSpace, data: Any) -> Any:
    return terms(space.model_at(position)[0], data)


@brief_program
def _entry_jacobian(space: BlockSpace, position: Any) -> Any:
    """The Jacobian of the listed entries with respect to the position, for the delta method."""
    return jax.jacfwd(lambda at: space.vector(space.model_at(at)[0]))(position)


@Program
def _cross_derivatives(
    terms: Terms, position: Any, space: BlockSpace, y: Any, margins: dict[str, Any]
) -> dict[str, Any]:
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


def _margin_influences(model: Any, y: np.ndarray, held: Any) -> dict[str, np.ndarray]:
    """Each day's effect on each free parameter of each margin, `(time, series)`. It is NaN on a range's edge."""
    margin, names, series = margin_inputs(model, y, held)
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
