"""`filter` and `loglik`: a model at its own parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.batching.job import job
from jaxvol.batching.placement import resolve_placement
from jaxvol.batching.progress import progress_bar
from jaxvol.batching.running import run_batch
from jaxvol.core.arrays import Scalar, is_traced
from jaxvol.core.errors import ModelError, warn
from jaxvol.core.listing import Listed
from jaxvol.core.observations import Data, Observations
from jaxvol.core.precision import resolve_dtype
from jaxvol.core.workarounds.forking import refuse_if_forked
from jaxvol.filters.particle.base import AbstractParticleFilter, has_collapsed
from jaxvol.io.exogenous import REGRESSORS
from jaxvol.io.market import place
from jaxvol.io.panel import Panel
from jaxvol.models.combination import Combination
from jaxvol.models.multivariate.protocols import AbstractMultivariate
from jaxvol.models.protocols import AbstractLatent, AbstractModel
from jaxvol.results import Filtered
from jaxvol.results.sample import Sample
from jaxvol.verbs import methods
from jaxvol.verbs.checks import check_model, check_seed, prepare, report
from jaxvol.verbs.combining import combination_of, combine_results
from jaxvol.verbs.exogenous import exogenous_for
from jaxvol.verbs.inputs import read_inputs
from jaxvol.verbs.multivariate.dispatch import joint_model, refuse_unused
from jaxvol.verbs.traced_series import traced_rows, with_realized
from jaxvol.verbs.tracing import refusing_tracers

_INACCURATE = "fails the grid's accuracy check at these parameters, so its likelihood may be wrong."


@refusing_tracers("jv.pure.filter or jv.pure.forecast")
def filter(
    model: AbstractModel | AbstractMultivariate | Combination | str,
    y: Any,
    *,
    method: Any = "auto",
    particles: int | None = None,
    seed: int | None = None,
    x: Any = None,
    realized: Any = None,
    zeros: str = "auto",
    dtype: Any = None,
    devices: Any = None,
    memory: int | str | None = None,
    progress: bool | None = None,
) -> Any:
    """The likelihood and the predicted, filtered and smoothed variance, at the model's own parameters.

    Parameters
    ----------
    model
        A model, or a short name such as `"garch-t"`.
    y
        The returns: `MarketData`, a series, or a table with time first and a column an asset. NaN is missing.
    method
        `"grid"`, `"kalman"`, `"recursion"`, `"bootstrap"`, `"auxiliary"`, `"guided"`, `"mixture-kalman"`, `"twisted"`
        or a configured filter. `"auto"` is exact, unless a latent model has no grid or `particles` is given. Then it is
        the twisted filter where that applies, or else the bootstrap filter.
    particles
        The number of particles in a particle filter. By default, 4,096.
    seed
        The seed of the random numbers. By default, 0.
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

    Returns
    -------
    Filtered or MultivariateFiltered
        The likelihood, the variances and forecasts.

    Examples
    --------
    >>> filtered = jv.filter(jv.GARCH(), jv.datasets.sp500().returns.iloc[-500:])
    >>> list(filtered.variance.columns)
    ['predicted', 'filtered', 'smoothed']
    """
    if combination := combination_of(model):
        return combine_results(filter, combination, locals())
    if joint := joint_model(model):
        from jaxvol.verbs.multivariate.filtering import filter_jointly

        refuse_unused(joint, x=x, realized=realized)
        placement = resolve_placement(devices, memory, progress)
        with progress_bar(progress, "Filtering"):
            return filter_jointly(joint, y, method, particles, seed, zeros, dtype, placement)
    model = check_model(model)
    name, likelihood = _choose("filter", methods.FILTER, model, method, particles, seed)
    inputs = read_inputs([model], y, realized, x)
    sample, notes = prepare(model, inputs, zeros, dtype, resolve_placement(devices, memory, progress), estimating=False)
    settings = {"verb": "filter", "model": model, "method": likelihood}
    with job(sample.placement, sample.dtype, lambda: settings | sample.identity()), progress_bar(progress, "Filtering"):
        series = sample.padded_for(likelihood, model)
        values, problems, likelihood, ess = _run(model, likelihood, series, sample.panel, sample.offsets)
    report(notes, problems)
    return Filtered(model, sample, likelihood, notes, name, values.astype(float), ess)


def loglik(
    model: AbstractModel | AbstractMultivariate | str,
    y: Any,
    *,
    method: Any = "auto",
    particles: int | None = None,
    seed: Any = None,
    x: Any = None,
    realized: Any = None,
    dtype: Any = None,
    devices: Any = None,
    memory: int | str | None = None,
) -> Scalar:
    """The log-likelihood at the model's own parameters, summed over the columns of `y`. Zeros are taken as they are.

    It works under `jit`, `grad` and `vmap`, over models as well as data. There it follows the data's dtype, and the
    grid has a fixed size: the value is NaN if that is too small, and `method=jv.filters.Grid(nodes=256)` raises it.
    `jv.pure.loglik` tries a larger grid by itself. Called on plain values, this too sizes and checks the grid.

    Parameters
    ----------
    model
        A model, or a short name such as `"garch-t"`.
    y
        The returns: `MarketData`, a series, or a table with time first and a column an asset. NaN is missing.
    method
        As in `filter`, or `"laplace"`. A particle filter's value is random, and its gradient estimates the true score.
    particles
        The number of particles in a particle filter. By default, 4,096.
    seed
        The seed of a particle filter, which may be traced. By default, 0.
    x
        What the model reads beside the returns, a row a return: its regressors, the mean's first, or else its measure,
        such as the volume. For several series, a mapping from `"regressors"` and the measures' names.
    realized
        Each day's realized variance, in the returns' squared units: a series, a column an asset, a table of measures,
        or the range `"parkinson"`, `"garman-klass"` or `"rogers-satchell"`. By default the data's own realized column,
        or for a model that needs a measure and has none, Parkinson's range.
    dtype
        `"float64"` or, the default on a TPU, `"float32"`.
    devices
        A count, a platform or a list. By default the work is spread over every device that JAX sees.
    memory
        A limit on the batches on each device, such as `"2GB"`.

    Returns
    -------
    jax.Array
        A scalar.

    Examples
    --------
    >>> gradient = jax.grad(jv.loglik)(jv.GARCH(), jnp.array([0.5, -1.0, 2.0]))
    >>> gradient.names
    ('omega', 'alpha[1]', 'beta[1]')
    """
    refuse_if_forked()
    if joint := joint_model(model):
        from jaxvol.verbs.multivariate.filtering import joint_loglik

        refuse_unused(joint, x=x, realized=realized)
        return joint_loglik(joint, y, method, particles, seed, dtype, resolve_placement(devices, memory))
    model = check_model(model)
    _, likelihood = _choose("loglik", methods.LOGLIK, model, method, particles, seed)
    if isinstance(y, Observations) and x is None:
        x = y.measures if y.regressors is None else y.measures | {REGRESSORS: y.regressors}
        y = y.returns
    # Inside `jit` even an operation on constants is traced.
    if is_traced((model, y, x, realized, likelihood, jnp.zeros(()))):
        return _traced_loglik(model, likelihood, *with_realized(model, y, x, realized), dtype)
    inputs = read_inputs([model], y, realized, x)
    panel = inputs.panel
    exogenous = exogenous_for(model, inputs, panel.values, estimating=False)
    # A likelihood is called from users' own loops, which the other processes of a job need not share.
    placement = resolve_placement(devices, memory).alone()
    keeps_zeros = np.zeros(len(panel.assets), bool)
    sample = Sample.of(panel, keeps_zeros, resolve_dtype(dtype, placement.platform), exogenous, placement)
    with job(placement, sample.dtype, dict):
        terms, problems, _, _ = _run(model, likelihood, sample.series, panel, sample.offsets)
    if problems:
        warn(next(iter(problems.values())))
    single = (getattr(y, "dtype", None) if dtype is None else np.dtype(dtype)) == np.float32
    return jnp.asarray(terms.sum(dtype=float), jnp.float32 if single else float)


def _traced_loglik(model: AbstractModel, likelihood: Any, y: Any, x: Any, dtype: Any) -> Scalar:
    """`loglik` under a JAX transformation."""
    dtype = None if dtype is None else resolve_dtype(dtype, jax.default_backend())
    return summed_over_rows(lambda row: likelihood.loglik(model, row), traced_rows(model, y, x, dtype))


def summed_over_rows(loglik: Callable[[Data], Scalar], series: Data) -> Scalar:
    """The sum of each row's `loglik`, from its first return on."""

    def of_row(row: Data) -> Scalar:
        return loglik(Listed.of(row).y)

    return of_row(series[0]) if len(series) == 1 else jax.vmap(of_row)(series).sum()


def _choose(verb: str, table: Any, model: AbstractModel, method: Any, particles: Any, seed: Any) -> tuple[str, Any]:
    """The filter's name and configured object, with any count of `particles` and `seed` put in it."""
    if particles is not None and methods.is_named(method, "auto") and isinstance(model, AbstractLatent):
        table = methods.PARTICLES
    name, likelihood = methods.choose(verb, table, model, method)
    seed = seed if seed is None or isinstance(seed, jax.Array) else check_seed(seed)
    if not isinstance(likelihood, AbstractParticleFilter):
        if particles is not None:
            raise ModelError(f"particles= belongs to a particle filter, and the method here is {name!r}.")
        return name, likelihood
    likelihood = likelihood if particles is None else likelihood.with_particles(particles)
    return name, likelihood if seed is None else likelihood.with_seed(seed)


def _run(
    model: AbstractModel, likelihood: Any, series: Data, panel: Panel, offsets: np.ndarray
) -> tuple[np.ndarray, dict[int, str], Any, Any]:
    """Each asset's log-likelihood and any problem with it, the filter that was used, and a particle filter's ESS."""
    if not isinstance(likelihood, AbstractParticleFilter):
        values, accurate, likelihood = likelihood.batched(model).of_rows(series)
        failed = np.flatnonzero(~accurate).tolist()
        return values, {asset: f"{panel.name(asset)} {_INACCURATE}" for asset in failed}, likelihood, ()
    values, ess = run_batch(_by_particles, series, likelihood, model, vectorize=False, chunk=1, effort="thorough")
    has_grid = "grid" in methods.accepting(methods.FILTER, model)
    remedy = "Use method='grid' and no particles" if has_grid else "Use more particles or another method"
    problems = {}
    for asset, sizes in enumerate(ess):
        days = np.flatnonzero(has_collapsed(sizes[: panel.length(asset) - offsets[asset]], likelihood.size))
        if len(days):
            worst = days[sizes[days].argmin()]
            when = place(panel.calendar(asset), worst + offsets[asset])
            problems[asset] = (
                f"{panel.name(asset)} made the particles' weights collapse on {len(days):,} day(s), to an ESS of "
                f"{sizes[worst]:.1f} at {when}, so the results may be wrong. "
                f"{remedy}, and check the model's units and tails."
            )
    return values, problems, likelihood, ess


def _by_particles(y: Data, method: AbstractParticleFilter, model: AbstractModel) -> tuple:
    """One series' log-likelihood, and the effective sample size on each day."""
    result = method.filter(model, y, levels=())
    return method.loglik(model, y) if method.looks_ahead else result.loglik, result.ess
