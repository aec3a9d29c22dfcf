"""Point estimates of multivariate models: sample moments first, then any margins, then a search for the rest."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxvol.batching.compiling import Program
from jaxvol.core.arrays import cast_like, is_traced, namespace
from jaxvol.core.errors import ModelError
from jaxvol.core.matrices import second_moments
from jaxvol.filters import Recursion
from jaxvol.filters.multivariate.laplace import laplace_loglik
from jaxvol.filters.multivariate.quasi_likelihood import quasi_terms, with_signs
from jaxvol.inference.multivariate.pairwise import pairwise
from jaxvol.inference.multivariate.search import JointOptimum, Terms, maximise_jointly
from jaxvol.inference.multivariate.space import BlockSpace
from jaxvol.inference.optimise.estimate import estimate
from jaxvol.inference.space import Space
from jaxvol.models.means import ConstantMean
from jaxvol.models.multivariate.conditional_correlation import AbstractConditional
from jaxvol.models.multivariate.factor_arch import AbstractPortfolioFactors
from jaxvol.models.multivariate.margins import AbstractMargins
from jaxvol.models.multivariate.protocols import changed
from jaxvol.models.multivariate.recursive import AbstractJointRecursive


class Estimate(NamedTuple):
    """A fitted model, its log-likelihood, and whether every step converged.

    `searched` names the blocks that the last step maximised over. The rest were fixed, or estimated in an earlier step.
    """

    model: Any
    loglik: Any
    converged: Any
    searched: tuple[str, ...]


class Searches(NamedTuple):
    """The two kinds of search that an estimate needs.

    Attributes
    ----------
    each_margin
        From a `Space`, series as rows, and starts with NaN where none is given, to each row's parameter vector and
        whether it converged.
    jointly
        It has the form of `maximise_jointly`.
    """

    each_margin: Callable[[Space, Any, Any], tuple[Any, Any]]
    jointly: Callable[..., JointOptimum]


def _each_margin(space: Space, series: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    found = estimate(space, Recursion(), series, starts)
    return found.vectors.astype(float), found.converged


_FROM_THE_HOST = Searches(_each_margin, maximise_jointly)


def _exact(model: Any, y: Any) -> Any:
    return model.terms(y - model.centre)


def _laplace(model: Any, y: Any) -> Any:
    return laplace_loglik(model, y - model.centre)[None]


def _quasi(model: Any, y: Any) -> Any:
    return quasi_terms(model, y - model.centre)


def _correlations(model: Any, z: Any) -> Any:
    return model.correlation_terms(z)


def _pairs(model: Any, z: Any) -> Any:
    return model.composite_terms(z)


LIKELIHOODS: dict[str, Terms] = dict.fromkeys(("ml", "composite", "flexible"), Partial(_exact))
LIKELIHOODS |= {"laplace": Partial(_laplace), "qml": Partial(_quasi)}
SECOND_STEPS: dict[str, Terms] = {"ml": Partial(_correlations), "composite": Partial(_pairs)}


@Program
def _total(terms: Terms, model: Any, y: Any) -> Any:
    return terms(cast_like(model, y), y).sum()


@Program
def standardised(model: Any, y: Any) -> Any:
    """The margins' standardised shocks, and the log-Jacobian terms of that standardisation."""
    return cast_like(model, y).standardised(y - model.centre)


@Program
def _components(model: Any, y: Any) -> Any:
    return cast_like(model, y).components(y - model.centre)


def typical_size(y: Any) -> Any:
    """The geometric mean of the columns' root mean squares."""
    xp = namespace(y)
    squares = xp.sum(xp.where(xp.isnan(y), 0, y) ** 2, axis=0) / xp.sum(~xp.isnan(y), axis=0)
    return xp.prod(squares ** (0.5 / len(squares)))


def _like(values: Any, y: Any) -> Any:
    """The values as an array of the kind that the returns are: in JAX, or else in NumPy float64."""
    return np.asarray(values, float) if namespace(y) is np else jnp.asarray(values, y.dtype)


def starting_models(model: Any, y: Any, held: Any, given: Mapping[str, Any] | None = None) -> list[Any]:
    """The model at each of its data-based starts. Blocks that are `held` stay, and `given` values replace the rest."""
    mean = {"const": namespace(y).nanmean(y, axis=0)} if "const" in model.blocks() and "const" not in held else {}
    starts = model.starts(y - mean.get("const", model.centre))
    found = []
    for start in starts:
        values = {name: value for name, value in (mean | start | dict(given or {})).items() if name not in held}
        blocks = model.blocks()
        whole = {name: blocks[name].filled(name, value, np.shape(model.value(name))) for name, value in values.items()}
        found.append(model.with_values({name: _like(value, y) for name, value in whole.items()}))
    return found


class _PartlyEstimated(NamedTuple):
    """A model between the steps of its estimation, and the names of the blocks that are fixed or already estimated."""

    model: Any
    done: frozenset[str]

    def with_estimates(self, values: Mapping[str, Any]) -> "_PartlyEstimated":
        """Take those of these blocks that are not done yet."""
        fresh = {name: value for name, value in values.items() if name not in self.done}
        return _PartlyEstimated(self.model.with_values(fresh), self.done.union(fresh))

    def shocks(self, y: Any) -> np.ndarray:
        """The returns less the model's mean, or less their sample mean while that is still to be estimated."""
        mean_is_open = "const" in self.model.blocks() and "const" not in self.done
        return y - (namespace(y).nanmean(y, axis=0) if mean_is_open else self.model.centre)


def estimate_jointly(
    model: Any, method: str, y: Any, held: Any, given: Mapping[str, Any], searches: Searches = _FROM_THE_HOST
) -> Estimate:
    """Estimate a multivariate model from returns `y`, `(time, asset)`, in up to three steps.

    1. Sample moments set the blocks that they can.
    2. Any univariate margins are fitted. With `method="flexible"`, each asset and then each pair of assets is.
    3. The likelihood of `method` is maximised over the blocks that remain.

    `model` is sized, and has the values of the blocks that are `held` fixed. `given` values start the searches.
    With returns in JAX and `searches` that can be traced, so can the whole estimate.
    """
    so_far = _from_moments(_PartlyEstimated(model, frozenset(held)), method, y)
    shocks = so_far.shocks(y)

    parts_converged: Any = True
    if method == "flexible":
        if so_far.done & {"floor", "alpha", "beta"}:
            raise ModelError("method='flexible' estimates floor, alpha and beta together, so none can be fixed.")
        values, parts_converged = pairwise(shocks)
        so_far = so_far.with_estimates(values)
    if isinstance(model, AbstractMargins):
        values, parts_converged = _fit_margins(so_far.model, y, so_far.done, given, searches)
        so_far = so_far.with_estimates(values)

    # The last step of a conditional correlation model sees only the margins' standardised shocks.
    terms = LIKELIHOODS[method]
    data = y
    log_jacobian = 0.0
    if isinstance(model, AbstractConditional):
        terms = SECOND_STEPS[method]
        data, log_jacobians = (_like(part, y) for part in standardised(so_far.model, y))
        log_jacobian = log_jacobians.sum()

    observed_days = namespace(y).isfinite(y).any(axis=1).sum()
    for _ in range(model.matching_rounds if isinstance(model, AbstractConditional) else 1):
        last_step = so_far
        if isinstance(model, AbstractConditional):
            last_step = so_far.with_estimates(so_far.model.matched(data))
        space = BlockSpace.of(last_step.model, last_step.done, typical_size(y))
        starts = starting_models(last_step.model, y, last_step.done, given)
        optimum = searches.jointly(terms, space, data, starts, observed_days)
        given = {name: optimum.model.value(name) for name in space.names}
        so_far = so_far._replace(model=optimum.model)

    fitted = optimum.model
    if method == "qml" and "correlation" in space.free:  # log squares do not tell the correlations' signs
        fitted = fitted.with_values({"correlation": with_signs(fitted.correlation, shocks)})
    if method in ("composite", "qml"):  # the search's value is that of the pairs, or of the model before its signs
        loglik = _like(_total(LIKELIHOODS[method], fitted, y), y)
    else:
        loglik = optimum.value + log_jacobian
    converged = parts_converged & optimum.converged & namespace(y).isfinite(loglik)
    if namespace(y) is np:
        return Estimate(fitted, float(loglik), bool(converged), space.names)
    return Estimate(fitted, loglik, converged, space.names)


def _from_moments(so_far: _PartlyEstimated, method: str, y: Any) -> _PartlyEstimated:
    """Set the blocks that are sample moments, such as a covariance target, and the mean if no search will move it."""
    has_portfolios = isinstance(so_far.model, AbstractPortfolioFactors)
    if "const" in so_far.model.blocks() and (method in ("qml", "flexible") or has_portfolios):
        so_far = so_far.with_estimates({"const": namespace(y).nanmean(y, axis=0)})
    model = so_far.model
    shocks = so_far.shocks(y)
    if has_portfolios and "portfolios" in so_far.done:
        return so_far.with_estimates(model.regressed(second_moments(shocks), model.value("portfolios")))
    if isinstance(model, AbstractJointRecursive):
        return so_far.with_estimates(model.measured(shocks))
    return so_far


def margin_inputs(model: Any, y: Any, done: Any) -> tuple[Any, list[str], np.ndarray]:
    """The univariate model of the first step, the blocks that hold its parameters, and its series as rows."""
    if isinstance(model, AbstractConditional) and "const" in model.blocks() and "const" not in done:
        return changed(model.margin, mean=ConstantMean()), ["const", *model.margin_names], y.T
    return model.margin, model.margin_names, _like(_components(model, y), y).T


def _fit_margins(
    model: Any, y: Any, done: Any, given: Mapping[str, Any], searches: Searches
) -> tuple[dict[str, Any], Any]:
    """Fit each series' univariate model. Returns the estimates by block, and whether all fits converged."""
    margin, names, series = margin_inputs(model, y, done)
    fixed: dict[str, Any] = {}
    for name, margin_name in zip(names, margin.names, strict=True):
        is_partly_held = name in done and not done.issuperset(names)
        if is_partly_held and not is_traced(model.value(name)) and np.ptp(model.value(name)):
            raise ModelError(f"fixed must give {name} one value for all the series, unless it holds the whole margin.")
        if name in done:
            fixed[margin_name] = model.value(name)[0]
    if len(fixed) == len(names):
        return {}, True
    starts = np.column_stack([np.broadcast_to(given.get(name, np.nan), len(series)) for name in names])
    vectors, converged = searches.each_margin(Space.for_optimising(margin, fixed), series, starts)
    return dict(zip(names, vectors.T, strict=True)), converged.all()
