"""`fit`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxvol.batching.job import job
from jaxvol.batching.placement import resolve_placement
from jaxvol.batching.progress import progress_bar
from jaxvol.batching.rehearsal import rehearsing
from jaxvol.core import limits
from jaxvol.core.constraints import Share
from jaxvol.core.errors import ModelError
from jaxvol.core.observations import Data
from jaxvol.core.padding import is_capacity
from jaxvol.core.precision import on_host
from jaxvol.filters import Grid
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.forecasting.variance import expected_variances
from jaxvol.inference.optimise.estimate import estimate
from jaxvol.inference.optimise.panel_errors import panel_errors
from jaxvol.inference.optimise.plans import Plan
from jaxvol.inference.optimise.standard_errors import KINDS, information
from jaxvol.inference.space import Space, with_values
from jaxvol.models.combination import Combination
from jaxvol.models.multivariate.protocols import AbstractMultivariate
from jaxvol.models.protocols import AbstractModel
from jaxvol.results import Fit
from jaxvol.results.fit import Sharing
from jaxvol.results.sample import Sample
from jaxvol.verbs import methods
from jaxvol.verbs.checks import check_maximisable, check_model, check_seed, prepare, report
from jaxvol.verbs.combining import combination_of, combine_results
from jaxvol.verbs.inputs import read_inputs
from jaxvol.verbs.multivariate.dispatch import joint_model, refuse_unused
from jaxvol.verbs.planning import PanelOptions, has_many_weights
from jaxvol.verbs.tracing import refusing_tracers

# With more parameters than this, as a network has, standard errors are slow to compile and seldom wanted.
_MOST_REHEARSED = 16


@refusing_tracers("jv.pure.fit")
def fit(
    model: AbstractModel | AbstractMultivariate | Combination | str,
    y: Any,
    *,
    method: Any = "ml",
    fixed: Mapping[str, Any] | None = None,
    start: Mapping[str, Any] | AbstractModel | AbstractMultivariate | Fit | None = None,
    x: Any = None,
    realized: Any = None,
    zeros: str = "auto",
    dtype: Any = None,
    devices: Any = None,
    memory: int | str | None = None,
    progress: bool | None = None,
    shared: str | Sequence[str] | None = None,
    optimizer: Any = None,
    epochs: int | None = None,
    validation: float | None = None,
    batch_size: int | None = None,
    seed: int | None = None,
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
        A mapping or a model whose values override the starts, or an earlier `Fit`, which has each asset's. Otherwise
        the library's models are searched from several data-based points, and not from their own values.
    x
        What the model reads beside the returns, a row a return: its regressors, the mean's first, or else its measure,
        such as the volume. For several series, a mapping from `"regressors"` and the measures' names.
    realized
        Each day's realized variance, in the returns' squared units: a series, a column an asset, a table of measures,
        or the range `"parkinson"`, `"garman-klass"` or `"rogers-satchell"`. By default the data's own realized column,
        or for a model that needs a measure and has none, Parkinson's range.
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
    shared
        `"all"`, or the names of the parameters that all columns have in common. An array or a network may be named
        whole. The others are each column's own.
    optimizer
        Any optax optimiser, with which to train instead of searching. This and the next three options ask for training,
        and a network with more than 20 free weights is always trained. By default, Adam.
    epochs
        The most passes over the data. By default, training goes on until it gains nothing more, for at most 2,000.
    validation
        The share of the days, or their number, to hold out at the end. Training stops when their likelihood stops
        rising, and keeps the epoch at which it was highest.
    batch_size
        How many columns each step of training uses, if they share parameters. By default, 16.
    seed
        The seed of the order in which training takes the columns. By default, 0.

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
    if combination := combination_of(model):
        return combine_results(fit, combination, locals())
    options = PanelOptions(shared, optimizer, epochs, validation, batch_size).checked()
    if joint := joint_model(model):
        from jaxvol.verbs.multivariate.estimating import fit_jointly

        refuse_unused(joint, x=x, realized=realized, **options._asdict())
        placement = resolve_placement(devices, memory, progress)
        with progress_bar(progress, "Fitting"):
            return fit_jointly(joint, y, method, fixed, start, zeros, dtype, placement)
    model = check_model(model)
    check_maximisable(model)
    name, likelihood = methods.choose("fit", methods.FIT, model, method)
    space = Space.for_optimising(model, fixed)
    options.check_names([model])
    plan = options.plan(space, likelihood, name, check_seed(seed))
    given = {} if isinstance(start, Fit) else _starting_values(model, start)
    inputs = read_inputs([model], y, realized, x)
    sample, notes = prepare(model, inputs, zeros, dtype, resolve_placement(devices, memory, progress), estimating=True)
    if isinstance(start, Fit):
        given = _earlier_estimates(model, start, sample)
    settings = {"verb": "fit", "model": model, "method": likelihood, "fixed": fixed, "start": given}
    if plan is not None:
        options.check_room(int(sample.counts.min() if plan.is_shared is None else sample.counts.max()))

    def identity() -> dict[str, Any]:
        return settings | options.settings() | sample.identity()

    histories: list[np.ndarray] = []
    with job(sample.placement, sample.dtype, identity), progress_bar(progress, "Fitting"):
        starts = np.array([given.get(key, np.nan) for key in model.names]).T
        if plan is None:
            series = sample.padded_for(likelihood, model)
            with rehearsing(*_usual_sequels(model, likelihood, series)):
                found = estimate(space, likelihood, series, starts)
        else:
            found, histories = plan.estimate_panel(space, likelihood, sample.series, sample.dates, starts)
        if name == "gmm":
            found = found._replace(loglik=Grid().batched(model).at_rows(found.vectors, sample.series))

    free = np.isin(model.names, space.names)
    vectors = np.where(free, found.vectors, list(space.model.params.values()))
    is_shared = np.zeros_like(free) if plan is None or plan.is_shared is None else plan.is_shared
    shared_names = np.array(model.names)[is_shared].tolist()
    own_names = np.array(model.names)[free & ~is_shared].tolist()
    at_limit = np.zeros(vectors.shape, bool)
    problems = {}
    for asset, vector in enumerate(vectors):
        subject = sample.panel.name(asset)
        unit = _in_standard_units(model, vector, sample.returns[asset])
        at_limit[asset] = _on_edge(unit, own_names, ()) | _on_edge(unit, shared_names, own_names)
        if at_limit[asset].any():
            edge = ", ".join(np.array(model.names)[at_limit[asset]])
            notes[asset].append(f"{subject} puts {edge} on the edge of its range, where there is no standard error.")
        if _sum_of_shares(unit) > 1 - 1e-4:
            notes[asset].append(
                f"{subject} puts the persistence at its limit of 1, so its variance may not be stationary."
            )
        if not found.converged[asset]:
            advice = _advice(unit, bool(shared_names), trained=bool(histories), noisy=found.information is not None)
            problems[asset] = f"{subject} did not reach a maximum of the likelihood. {advice}"
        elif not found.accurate[asset]:
            problems[asset] = (
                f"{subject} has an estimate at which the grid fails its accuracy check, so it may be wrong."
            )
    report(notes, problems)
    converged = found.converged & found.accurate
    states = methods.state_filter(model)
    sharing = None
    if plan is not None and plan.is_shared is not None:
        sharing = Sharing(plan.is_shared, len(vectors))
    errors = _errors_in_advance(space, likelihood, plan, sample, vectors, free & ~at_limit)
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
        sharing,
        errors,
        histories,
    )


def _advice(model: AbstractModel, shares: bool, *, trained: bool, noisy: bool) -> str:
    """What to try after a fit that ended at this model and did not converge."""
    with on_host():
        is_within = limits.is_within(model)
    if shares and not is_within:
        return "Its own parameters put the shared ones out of their range. Share those too, or fix them."
    if trained:
        return (
            "Give more epochs=, another optimizer= or learning rate, or hold out days with validation=. "
            "Check too that the model's gradient is finite, also at a zero return."
        )
    advice = "Try start=, fixed= or a simpler model."
    return f"{advice} More particles may help too, as in method=jv.filters.Bootstrap(4096)." if noisy else advice


def _errors_in_advance(
    space: Space,
    likelihood: AbstractFilter,
    plan: Plan | None,
    sample: Sample,
    vectors: np.ndarray,
    estimated: np.ndarray,
) -> list[np.ndarray]:
    """Each asset's standard errors `(kind, parameter)`, unless it can find them later from its own data.

    A large network's weights are not identified, and training that stops early ends at no maximum. Those have none.
    """
    if plan is None:
        return []
    if plan.training is not None and (plan.training.validation is not None or has_many_weights(space)):
        return list(np.full((len(vectors), len(KINDS), vectors.shape[1]), np.nan))
    if plan.is_shared is None:
        return []
    with sample.scope("Finding standard errors"):
        hessians, scores = information(space.model, likelihood, vectors, sample.series, daily=True)
    return list(panel_errors(hessians, scores, sample.dates, plan.is_shared, estimated))


def _starting_values(model: AbstractModel, start: Any) -> dict[str, Any]:
    """The checked values that `start` gives, by the names of the model's single parameters."""
    if isinstance(start, AbstractModel | AbstractMultivariate):
        start = start.params
    given = model.by_name({} if start is None else start)
    with_values(model, given)  # refuses a value outside its range
    return given


def _earlier_estimates(model: AbstractModel, earlier: Fit, sample: Sample) -> dict[str, Any]:
    """Each parameter's start for each asset. It is NaN, and left to the search, if that ended badly or on an edge."""
    if earlier._template.names != model.names or len(earlier.assets) != len(sample.series):
        raise ModelError(
            "A Fit serves as start= only for the same model and as many assets. "
            "Leave it out, or pass a mapping with one number each for some of this model's parameters."
        )
    is_sound = earlier._each_converged & ~earlier._each_at_limit.any(axis=1)
    vectors = np.where(is_sound[:, None], earlier._each_vector, np.nan)
    if earlier.shared:
        return {name: vectors[0, model.names.index(name)] for name in earlier.shared}
    return dict(zip(model.names, vectors.T, strict=True))


def _in_standard_units(model: AbstractModel, vector: np.ndarray, returns: np.ndarray) -> AbstractModel:
    """The model at an estimate, for returns of unit variance, so that nearness to an edge does not depend on units."""
    if not np.isfinite(vector).all():
        return model
    with on_host():
        return model.from_vector(vector).rescale(1 / np.nanstd(returns))


def _on_edge(model: AbstractModel, names: list[str], later: Sequence[str]) -> np.ndarray:
    """Which of the named parameters are at an end of their range, be that fixed or set by the other parameters.

    Those that are chosen `later` do not narrow it.
    """
    if not names:
        return np.zeros(len(model.names), bool)
    with on_host():
        fractions = {name: float(fraction) for name, fraction in limits.locate(model, names, later)[0].items()}
    at_fixed_end = np.array([entry.constraint.at_limit(float(entry.value)) for entry in model.entries()])
    at_moving_end = np.array([not 1e-5 < fractions.get(name, 0.5) < 1 - 1e-5 for name in model.names])
    return (np.isin(model.names, names) & at_fixed_end) | at_moving_end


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
