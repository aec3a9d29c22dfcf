"""`fit`."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxvol.batching.job import job
from jaxvol.batching.placement import resolve_placement
from jaxvol.batching.progress import progress_bar
from jaxvol.batching.rehearsal import rehearsing
from jaxvol.core import limits
from jaxvol.core.constraints import Share
from jaxvol.core.observations import Data
from jaxvol.core.padding import is_capacity
from jaxvol.core.precision import on_host
from jaxvol.filters import Grid
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.forecasting.variance import expected_variances
from jaxvol.inference.optimise.estimate import estimate
from jaxvol.inference.optimise.standard_errors import information
from jaxvol.inference.space import Space, with_values
from jaxvol.models.multivariate.protocols import AbstractMultivariate
from jaxvol.models.protocols import AbstractModel
from jaxvol.results import Fit
from jaxvol.verbs import methods
from jaxvol.verbs.checks import check_maximisable, check_model, prepare, report
from jaxvol.verbs.multivariate.dispatch import joint_model, refuse_unused

# With more parameters than this, as a network has, standard errors are slow to compile and seldom wanted.
_MOST_REHEARSED = 16


def fit(
    model: AbstractModel | AbstractMultivariate | str,
    y: Any,
    *,
    method: Any = "ml",
    fixed: Mapping[str, Any] | None = None,
    start: Mapping[str, Any] | AbstractModel | AbstractMultivariate | None = None,
    x: Any = None,
    zeros: str = "auto",
    dtype: Any = None,
    devices: Any = None,
    memory: int | str | None = None,
    progress: bool | None = None,
) -> Any:
    """Estimate a model on each column of `y`, or a multivariate model on the columns together.

    Parameters
    ----------
    model
        A model, or a short name such as `"garch-t"`.
    y
        The returns: `MarketData`, a series, or a table with time first and a column an asset. NaN is missing.
    method
        `"ml"` is exact maximum likelihood, or a particle likelihood for a latent model with no grid. SV also has
        `"qml"`, the Kalman quasi-likelihood, `"laplace"` and `"gmm"`. `DCC` has `"composite"`, and `DiagonalVech` has
        `"flexible"`. A configured filter serves too.
    fixed
        Values, by name, at which to hold some parameters.
    start
        A mapping or a model whose values override the starts. Otherwise the library's models are searched from several
        data-based points, and not from their own values.
    x
        What the model reads beside the returns, a row a return: its regressors, the mean's first, or else its measure,
        such as the volume. For several series, a mapping from `"regressors"` and the measures' names.
    zeros
        `"keep"`, `"missing"`, or `"auto"`, under which a latent model treats many zero returns as missing, and warns.
    dtype
        `"float64"` or, the default on a TPU, `"float32"`.
    devices
        A count, a platform or a list. By default the work is spread over every device that JAX sees.
    memory
        A limit on the batches on each device, such as `"2GB"`.
    progress
        By default, in a terminal or a notebook, a call that lasts over two seconds says what it is doing. False
        silences that, and True shows it anywhere.

    Returns
    -------
    Fit or MultivariateFit
        The estimates with their standard errors, volatilities and forecasts.

    Examples
    --------
    >>> fit = jv.fit("garch-t", jv.datasets.sp500().returns.iloc[-500:])
    >>> fit.converged, list(fit.params.index)
    (True, ['omega', 'alpha[1]', 'beta[1]', 'nu'])
    """
    if joint := joint_model(model):
        from jaxvol.verbs.multivariate.estimating import fit_jointly

        refuse_unused(joint, x=x)
        placement = resolve_placement(devices, memory, progress)
        with progress_bar(progress, "Fitting"):
            return fit_jointly(joint, y, method, fixed, start, zeros, dtype, placement)
    model = check_model(model)
    check_maximisable(model)
    name, likelihood = methods.choose("fit", methods.FIT, model, method)
    space = Space.for_optimising(model, fixed)
    given = _starting_values(model, start)
    sample, notes = prepare(model, y, zeros, dtype, resolve_placement(devices, memory, progress), estimating=True, x=x)
    settings = {"verb": "fit", "model": model, "method": likelihood, "fixed": fixed, "start": given}
    with job(sample.placement, sample.dtype, lambda: settings | sample.identity()), progress_bar(progress, "Fitting"):
        starts = np.array([given.get(key, np.nan) for key in model.names])
        series = sample.padded_for(likelihood, model)
        with rehearsing(*_usual_sequels(model, likelihood, series)):
            found = estimate(space, likelihood, series, starts)
        if name == "gmm":
            found = found._replace(loglik=Grid().batched(model).at_rows(found.vectors, sample.series))

    free = np.isin(model.names, space.names)
    vectors = np.where(free, found.vectors, list(space.model.params.values()))
    at_limit = np.zeros(vectors.shape, bool)
    problems = {}
    for asset, vector in enumerate(vectors):
        subject = sample.panel.name(asset)
        unit = _in_standard_units(model, vector, sample.returns[asset])
        at_limit[asset] = _on_edge(unit, space)
        if at_limit[asset].any():
            edge = ", ".join(np.array(model.names)[at_limit[asset]])
            notes[asset].append(f"{subject} puts {edge} on the edge of its range, where there is no standard error.")
        if _sum_of_shares(unit) > 1 - 1e-4:
            notes[asset].append(
                f"{subject} puts the persistence at its limit of 1, so its variance may not be stationary."
            )
        if not found.converged[asset]:
            advice = "Try start=, fixed= or a simpler model."
            if found.information is not None:
                advice += " More particles may help too, as in method=jv.filters.Bootstrap(4096)."
            problems[asset] = f"{subject} did not reach a maximum of the likelihood. {advice}"
        elif not found.accurate[asset]:
            problems[asset] = (
                f"{subject} has an estimate at which the grid fails its accuracy check, so it may be wrong."
            )
    report(notes, problems)
    converged = found.converged & found.accurate
    states = methods.state_filter(model)
    return Fit(
        model,
        sample,
        states,
        notes,
        name,
        likelihood,
        free,
        vectors,
        found.loglik.astype(float),
        converged,
        at_limit,
        [] if found.information is None else list(found.information),
    )


def _starting_values(model: AbstractModel, start: Any) -> dict[str, Any]:
    """The checked values that `start` gives, by the names of the model's single parameters."""
    if isinstance(start, AbstractModel | AbstractMultivariate):
        start = start.params
    given = model.by_name({} if start is None else start)
    with_values(model, given)  # refuses a value outside its range
    return given


def _in_standard_units(model: AbstractModel, vector: np.ndarray, returns: np.ndarray) -> AbstractModel:
    """The model at an estimate, for returns of unit variance, so that nearness to an edge does not depend on units."""
    if not np.isfinite(vector).all():
        return model
    with on_host():
        return model.from_vector(vector).rescale(1 / np.nanstd(returns))


def _on_edge(model: AbstractModel, space: Space) -> np.ndarray:
    """Which free parameters are at an end of their range, be that fixed or set by the other parameters."""
    with on_host():
        fractions = {name: float(fraction) for name, fraction in limits.locate(model, space.names)[0].items()}
    at_fixed_end = np.array([entry.constraint.at_limit(float(entry.value)) for entry in model.entries()])
    at_moving_end = np.array([not 1e-5 < fractions.get(name, 0.5) < 1 - 1e-5 for name in model.names])
    return (np.isin(model.names, space.names) & at_fixed_end) | at_moving_end


def _sum_of_shares(model: AbstractModel) -> float:
    """The sum of the parameters that share the unit interval, which in a GARCH model is its persistence."""
    return sum(float(entry.value) for entry in model.entries() if isinstance(entry.constraint, Share))


def _usual_sequels(model: AbstractModel, likelihood: AbstractFilter, series: Data) -> list[Callable[[], Any]]:
    """The standard errors and a forecast, which nearly always follow a fit of a few series."""
    if not is_capacity(series.shape[1]) or len(model.names) > _MOST_REHEARSED:
        return []
    vectors = np.ones((len(series), len(model.names)))
    return [
        lambda: information(model, likelihood, vectors, series),
        lambda: expected_variances(model, vectors[:1], series[0], 1, 1, 1),
    ]
