"""`filter`, `loglik` and `simulate` for a multivariate model."""

from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.batching.compiling import Program
from jaxvol.batching.job import job
from jaxvol.batching.placement import Placement
from jaxvol.batching.running import run_batch
from jaxvol.core.arrays import Scalar, StaticSize, cast_like, is_traced, take
from jaxvol.core.errors import ModelError, warn, whole_number
from jaxvol.core.precision import resolve_dtype
from jaxvol.core.seeds import key_from
from jaxvol.filters.multivariate.particles import particle_terms
from jaxvol.filters.particle.base import has_collapsed
from jaxvol.forecasting.multivariate.online import PARTICLES
from jaxvol.inference.multivariate.estimate import LIKELIHOODS
from jaxvol.io.market import place
from jaxvol.io.panel import as_panel
from jaxvol.models.multivariate.latent import AbstractJointLatent
from jaxvol.models.multivariate.simulation import simulate_panel
from jaxvol.results import Simulation
from jaxvol.results.multivariate import MultivariateFiltered
from jaxvol.results.multivariate.data import check_gaps
from jaxvol.verbs.checks import check_seed
from jaxvol.verbs.multivariate.checks import prepare
from jaxvol.verbs.multivariate.methods import joint_method
from jaxvol.verbs.multivariate.overlap import check_overlap, overlap_warning
from jaxvol.verbs.tracing import has_refused_gap, traced_table
from jaxvol.verbs.workloads import check_particle_memory

# For each filter, the method of `fit` that maximises its likelihood.
FIT_METHODS = {"recursion": "ml", "laplace": "laplace", "kalman": "qml"}
_MOST_VALUES = 10**8
_MOST_PARTICLES = 10**6


def _method(model: Any, method: Any, particles: Any) -> tuple[str, int | None]:
    """The filter's name, and its number of particles if it has any."""
    name = joint_method("filter", model, method)
    if name != "bootstrap" and particles is not None:
        raise ModelError(f"particles= belongs to a particle filter, and the method here is {name!r}.")
    count = whole_number("particles", PARTICLES if particles is None else particles, 2, _MOST_PARTICLES)
    return name, count if name == "bootstrap" else None


def _evaluate(method: str, count: int | None, model: Any, y: Any, seed: Any) -> tuple[Scalar, Any]:
    return _loglik_program(method, count)(model, y, seed)


@cache
def _loglik_program(method: str, count: int | None) -> Program:
    return Program(partial(_seeded_loglik, method, count), recipe=(_seeded_loglik, method, count))


def _seeded_loglik(method: str, count: int | None, model: Any, y: Any, seed: Any) -> tuple[Scalar, Any]:
    return loglik_and_ess(method, count, model, y, key_from(jnp.stack([jnp.zeros_like(seed), seed])))


def loglik_and_ess(method: str, count: int | None, model: Any, y: Any, key: Any) -> tuple[Scalar, Any]:
    """The log-likelihood and, by `count` particles, each day's effective sample size."""
    model = cast_like(model, y)
    if count is None:
        return LIKELIHOODS[FIT_METHODS[method]](model, y).sum(), None
    terms, ess = particle_terms(key, model, y - model.centre, count)
    return terms.sum(), ess


def _warn_of_collapse(ess: Any, count: Any, index: Any) -> list[str]:
    """Warn if the particles' weights collapsed on any day, and return the warning for the notes."""
    days = np.zeros(0, int) if ess is None else np.flatnonzero(has_collapsed(np.asarray(ess), count))
    if not len(days):
        return []
    worst = days[np.nan_to_num(np.asarray(ess)[days]).argmin()]
    message = (
        f"The particles' weights collapsed on {len(days):,} day(s), worst at {place(index, worst)}, so the "
        "results may be wrong. Use more particles or fewer assets, and check the model's units."
    )
    warn(message)
    return [message]


def filter_jointly(
    model: Any, y: Any, method: Any, particles: Any, seed: Any, zeros: str, dtype: Any, placement: Placement
) -> MultivariateFiltered:
    """`filter`, for a multivariate model."""
    method, count = _method(model, method, particles)
    seed = check_seed(seed)
    model, sample, notes = prepare(model, y, zeros, dtype, placement, estimating=False)
    if count is not None:
        check_particle_memory(model, count)
    with sample.scope("Filtering"):
        value, ess = jax.device_get(_evaluate(method, count, model, sample.y, np.uint32(seed)))
    notes += _warn_of_collapse(ess, count, sample.panel.index)
    return MultivariateFiltered(sample, notes, seed, method, float(value), model, count, ess)


def joint_loglik(
    model: Any, y: Any, method: Any, particles: Any, seed: Any, dtype: Any, placement: Placement
) -> Scalar:
    """`loglik`, for a multivariate model."""
    method, count = _method(model, method, particles)
    seed = seed.astype(jnp.uint32) if isinstance(seed, jax.Array) else np.uint32(check_seed(seed))
    if is_traced((model, y, seed, jnp.zeros(()))):
        values = traced_table(y, None if dtype is None else resolve_dtype(dtype, jax.default_backend()))
        loglik, _ = _evaluate(method, count, model.sized(values.shape[1]), model.unlagged(values), seed)
        return jnp.where(has_refused_gap(model, values), jnp.nan, loglik)
    panel = as_panel(y)
    check_overlap(panel)
    check_gaps(model, panel.values.T, panel)
    if message := overlap_warning(panel, estimating=False):
        warn(message)
    model = model.sized(len(panel.assets))
    if count is not None:
        check_particle_memory(model, count)
    with job(placement.alone(), resolve_dtype(dtype, placement.platform), dict):
        value, ess = jax.device_get(_evaluate(method, count, model, model.unlagged(panel.values.T), seed))
    _warn_of_collapse(ess, count, panel.index)
    single = (getattr(y, "dtype", None) if dtype is None else np.dtype(dtype)) == np.float32
    return jnp.asarray(value, jnp.float32 if single else float)


def simulate_jointly(model: Any, n: Any, seed: int, paths: Any, dtype: Any, placement: Placement) -> Simulation:
    """`simulate`, for a multivariate model."""
    model = model.sized()
    n = whole_number("n", n, 1, _MOST_VALUES // model.size**2)
    count = 1 if paths is None else whole_number("paths", paths, 1, _MOST_VALUES // (n * model.size**2))
    with job(placement.alone(), resolve_dtype(dtype, placement.platform), dict):
        seeds = np.asarray(jax.random.key_data(jax.random.split(key_from([0, seed]), count)))
        found = run_batch(_simulate, seeds, model, StaticSize(n), vectorize=True, item_bytes=40 * n * model.size**2)
    returns, covariance, state = (
        take(found, 0) if paths is None else jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), found)
    )
    if hasattr(state, "_asdict"):
        state = {name: part for name, part in state._asdict().items() if part is not None}
    return Simulation(returns, covariance.diagonal(axis1=-2, axis2=-1).copy(), state, covariance=covariance)


def _simulate(seed: Any, model: Any, days: StaticSize) -> tuple:
    """One path of so many `days`: its returns, their covariances, and any hidden states."""
    returns, states = simulate_panel(model, key_from(seed), days.value)
    covariance = jax.vmap(lambda state: cast_like(model, returns).moments(state).matrix())(states)
    return returns, covariance, states if isinstance(model, AbstractJointLatent) else None
