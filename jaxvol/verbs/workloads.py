"""Refusing a request that could not finish, and warning of one that will be very slow, before any work is done."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxvol.batching.machine import check_memory
from jaxvol.core.arrays import cast_like
from jaxvol.core.errors import ModelError, SlowRunWarning, warn, whole_number
from jaxvol.inference.posterior import Request
from jaxvol.models.multivariate.latent import AbstractJointLatent
from jaxvol.models.protocols import AbstractLatent

_MOST_DRAWS = 10**8
_MOST_STEPS = 10**9
# A method with a limit costs at least the cube of the assets. So many times as many is some sixty times the work.
_SLOW = 4
_FEWER = "Use fewer chains, draws, warmup or thin."


def sampling_request(chains: Any, draws: Any, warmup: Any, thin: Any, paths: Any, *, float32_first: bool) -> Request:
    """Read the sizes given to `sample`."""
    chains = whole_number("chains", chains, 1, 100_000)
    draws = whole_number("draws", draws, 8, 10**7)
    warmup = None if warmup is None else whole_number("warmup", warmup, 0, 10**6)
    thin = None if thin is None else whole_number("thin", thin, 1, _MOST_DRAWS // draws)
    if chains * draws > _MOST_DRAWS:
        raise ModelError(f"chains times draws can be at most {_MOST_DRAWS:,}.")
    request = Request(chains, draws, warmup, thin, paths, float32_first)
    if _steps(request) > _MOST_STEPS:
        raise ModelError(
            f"chains * (warmup + draws * thin) can be at most {_MOST_STEPS:,}, not {_steps(request):,}. {_FEWER}"
        )
    return request


def _steps(request: Request) -> int:
    """The fewest steps that the chains take between them, whatever a sampler's defaults."""
    return request.chains * ((request.warmup or 0) + request.draws * (request.thin or 1))


def check_sampling_memory(request: Request, *, assets: int, parameters: int, state: int, independent: bool) -> None:
    """Refuse a sample that cannot fit. `state` counts the numbers that a chain carries from step to step.

    An `independent` sampler holds every proposal at once, those of the warm-up too.
    """
    # Draws are held by each asset's run, stacked, and again for the diagnostics.
    kept = 3 * assets * request.chains * request.draws * parameters
    # A proposal has a position, spreads and natural values, by slab and then joined, and some ten numbers more.
    proposals = _steps(request) * (7 * parameters + 10) if independent else 0
    # A round has its states both before and after, and joins their chunks.
    states = 3 * request.chains * state
    check_memory(8 * (kept + proposals + states), "These chains", _FEWER)


def _state_size(model: Any) -> int:
    """The count of numbers in one day's hidden state, or 0 for a model that has none."""

    def first_state() -> Any:
        key = jax.random.key(0)
        cast = cast_like(model, jnp.zeros(()))
        return cast.initial(key) if isinstance(model, AbstractJointLatent) else cast.initial().sample(key)

    if not isinstance(model, AbstractLatent | AbstractJointLatent):
        return 0
    return sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(first_state)))


def check_simulation_memory(model: Any, values: int) -> None:
    """Refuse `values` simulated returns that cannot fit, with their variances and states and one copy of them all."""
    check_memory(2 * 8 * values * (2 + _state_size(model)), "This simulation", "Use fewer paths or a smaller n.")


def check_particle_memory(model: Any, particles: int, *, parameters: int = 0) -> None:
    """Refuse particles that cannot fit. Each has a weight, a state and, in a learner, its own `parameters`."""
    # A step holds them as they were, resampled, and moved.
    numbers = 3 * particles * (1 + _state_size(model) + parameters)
    check_memory(8 * numbers, "These particles", "Use fewer particles or assets.")


def check_forecast_memory(forecasts: int, *, levels: int) -> None:
    """Refuse a backtest whose `forecasts`, one for each model, window and horizon, cannot fit."""
    # A variance and a log score. With risk come two figures a level, the PIT and the CRPS, for a day and for a sum.
    numbers = 2 + (4 * levels + 4 if levels else 0)
    check_memory(2 * 8 * forecasts * numbers, "These forecasts", "Use fewer steps, horizons, models or assets.")


def check_assets(model: Any, method: str) -> None:
    """Warn or refuse if a sized multivariate model has far more assets than `method` suits."""
    limit = model.asset_limit(method)
    if limit is None or model.size <= _SLOW * limit.assets:
        return
    work = f"Sampling {type(model).__name__}" if method == "posterior" else f"{type(model).__name__} by {method!r}"
    if limit.most is not None and model.size > limit.most:
        raise ModelError(
            f"{work} suits about {limit.assets} assets and takes at most {limit.most}, not {model.size:,}. "
            f"{limit.remedy}."
        )
    warn(
        f"{work} suits about {limit.assets} assets, and on {model.size:,} may take hours. {limit.remedy}.",
        SlowRunWarning,
    )
