"""`simulate` and `prior_predictive`."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxvol.core.batching import precision
from jaxvol.core.errors import whole_number
from jaxvol.forecasting.predictive import simulate_each
from jaxvol.inference.prior_draws import draw_prior
from jaxvol.inference.space import Space
from jaxvol.io.regressors import regressors_for
from jaxvol.models.base import AbstractModel
from jaxvol.models.simulation import simulate_paths
from jaxvol.results import Simulation
from jaxvol.verbs.checks import check_model, check_seed

_MOST_VALUES = 10**8
_simulate = jax.jit(jax.vmap(simulate_paths, (None, 0, None), 1), static_argnums=2)


def simulate(
    model: AbstractModel | str,
    n: int,
    *,
    seed: int | None = None,
    paths: int | None = None,
    x: Any = None,
    dtype: Any = None,
) -> Simulation:
    """Draw `n` returns from the model's stationary law, or `paths` such series. Without a `seed`, 0 is used."""
    model, n = check_model(model), whole_number("n", n, 1, _MOST_VALUES)
    count = 1 if paths is None else whole_number("paths", paths, 1, _MOST_VALUES // n)
    regressors = regressors_for(x, model.mean.regressors, np.ones(n, bool))
    with precision(dtype):
        keys = jax.random.split(jax.random.key(np.uint32(check_seed(seed))), count)
        drawn = jax.tree.map(np.array, _simulate(model, keys, n))
    if regressors is not None:
        drawn.returns[:] += (regressors @ np.array(list(model.mean.params.values())[1:]))[:, None]
    return Simulation(*(jax.tree.map(lambda leaf: leaf[:, 0], drawn) if paths is None else drawn))


def prior_predictive(
    model: AbstractModel | str,
    n: int,
    *,
    prior: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    paths: int = 1000,
    seed: int | None = None,
) -> Simulation:
    """Draw `paths` series of `n` returns, each with its own `.params` from the prior. Any regressors are 0."""
    model, n = check_model(model), whole_number("n", n, 1, _MOST_VALUES)
    space, rng = Space.for_sampling(model, prior, fixed), np.random.default_rng(check_seed(seed))
    with precision("float64"):
        vectors = draw_prior(space, rng, whole_number("paths", paths, 1, _MOST_VALUES // n))
        drawn = simulate_each(model, vectors, n, rng)
    return Simulation(*drawn, params=dict(zip(model.names, vectors.T, strict=True)))
