"""`simulate` and `prior_predictive`."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxvol.batching.job import job
from jaxvol.batching.placement import resolve_placement
from jaxvol.batching.running import run_batch
from jaxvol.core.arrays import StaticSize
from jaxvol.core.errors import whole_number
from jaxvol.core.precision import resolve_dtype
from jaxvol.core.seeds import key_from
from jaxvol.forecasting.predictive import simulate_each
from jaxvol.inference.prior_draws import draw_prior
from jaxvol.inference.space import Space
from jaxvol.models.multivariate.protocols import AbstractMultivariate
from jaxvol.models.protocols import AbstractModel
from jaxvol.models.simulation import Measures, Paths, simulate_with_measures
from jaxvol.results import Simulation
from jaxvol.verbs.checks import check_model, check_seed
from jaxvol.verbs.exogenous import regressors_to_simulate
from jaxvol.verbs.multivariate.dispatch import joint_model, refuse_unused
from jaxvol.verbs.tracing import refusing_tracers
from jaxvol.verbs.workloads import check_simulation_memory

_MOST_VALUES = 10**8


@refusing_tracers("jv.pure.simulate")
def simulate(
    model: AbstractModel | AbstractMultivariate | str,
    n: int,
    *,
    seed: int | None = None,
    paths: int | None = None,
    x: Any = None,
    dtype: Any = None,
    devices: Any = None,
    memory: int | str | None = None,
) -> Simulation:
    """Draw returns from the stationary model.

    Parameters
    ----------
    model
        A model, or a short name such as `"garch-t"`.
    n
        The number of returns in a series.
    seed
        The seed of the random numbers. By default, 0.
    paths
        How many series to draw. By default one, with no axis for them.
    x
        The model's regressors, a row a return. A slow series has NaN in the rows that bring no new value.
    dtype
        `"float64"` or, the default on a TPU, `"float32"`.
    devices
        A count, a platform or a list. By default the work is spread over every device that JAX sees.
    memory
        A limit on the batches on each device, such as `"2GB"`.

    Returns
    -------
    Simulation
        The returns, their variances, and any state and measures.

    Examples
    --------
    >>> jv.simulate(jv.GARCH(), 250, paths=3).returns.shape
    (250, 3)
    """
    if joint := joint_model(model):
        from jaxvol.verbs.multivariate.filtering import simulate_jointly

        refuse_unused(joint, x=x)
        return simulate_jointly(joint, n, check_seed(seed), paths, dtype, resolve_placement(devices, memory))
    model = check_model(model)
    n = whole_number("n", n, 1, _MOST_VALUES)
    count = 1 if paths is None else whole_number("paths", paths, 1, _MOST_VALUES // n)
    check_simulation_memory(model, n * count)
    regressors = regressors_to_simulate(model, x, n)
    placement = resolve_placement(devices, memory).alone()
    seed = check_seed(seed)
    with job(placement, resolve_dtype(dtype, placement.platform), dict):
        seeds = np.asarray(jax.random.key_data(jax.random.split(key_from([0, seed]), count)))
        of_variance = None
        if regressors is not None and model.variance_regressors:
            of_variance = regressors[:, model.mean.regressors :]
        shared = model, StaticSize(n), of_variance
        found = run_batch(_simulate, seeds, *shared, vectorize=True, chunk=64, item_bytes=100 * n)
    drawn, measures = jax.tree.map(
        lambda leaf: leaf[0] if paths is None else np.ascontiguousarray(np.moveaxis(leaf, 0, 1)), found
    )
    if regressors is not None and model.mean.regressors:
        effects = regressors[:, : model.mean.regressors] @ model.mean.slopes
        drawn = drawn._replace(returns=(drawn.returns.T + effects).T.astype(drawn.returns.dtype))
    return Simulation(**jax.tree.map(np.array, drawn)._asdict(), volume=measures.get("volume"), measures=measures)


@refusing_tracers("jv.pure.simulate")
def prior_predictive(
    model: AbstractModel | str,
    n: int,
    *,
    prior: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    paths: int = 1000,
    seed: int | None = None,
    dtype: Any = None,
    devices: Any = None,
    memory: int | str | None = None,
) -> Simulation:
    """Draw series of returns, each at its own parameters from the prior. Any regressors are 0.

    Parameters
    ----------
    model
        A model, or a short name such as `"garch-t"`.
    n
        The number of returns in a series.
    prior
        Priors from `jv.priors`, by name, that replace the model's defaults.
    fixed
        Values, by name, at which to hold some parameters.
    paths
        How many series to draw.
    seed
        The seed of the random numbers. By default, 0.
    dtype
        `"float64"` or, the default on a TPU, `"float32"`.
    devices
        A count, a platform or a list. By default the work is spread over every device that JAX sees.
    memory
        A limit on the batches on each device, such as `"2GB"`.

    Returns
    -------
    Simulation
        The series, and the `params` behind each.

    Examples
    --------
    >>> jv.prior_predictive("sv", 50, prior={"mu": jv.priors.Normal(0, 1)}, paths=10).params["phi"].shape
    (10,)
    """
    model = check_model(model)
    n = whole_number("n", n, 1, _MOST_VALUES)
    space = Space.for_sampling(model, prior, fixed)
    rng = np.random.default_rng(check_seed(seed))
    paths = whole_number("paths", paths, 1, _MOST_VALUES // n)
    check_simulation_memory(model, n * paths)
    placement = resolve_placement(devices, memory).alone()
    with job(placement, resolve_dtype(dtype, placement.platform), dict):
        vectors = draw_prior(space, rng, paths)
        drawn = simulate_each(model, vectors, n, rng)
    return Simulation(*drawn, params=dict(zip(model.names, vectors.T, strict=True)))


def _simulate(seed: Any, model: AbstractModel, days: StaticSize, regressors: Any) -> tuple[Paths, Measures]:
    return simulate_with_measures(model, key_from(seed), days.value, regressors)
