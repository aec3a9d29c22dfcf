"""`simulate`."""

from typing import Any

import jax
import numpy as np

from jaxvol.core.batching import precision
from jaxvol.core.errors import whole_number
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
    dtype: Any = None,
) -> Simulation:
    """Draw `n` returns from the model's stationary law, or `paths` such series. Without a `seed`, 0 is used."""
    model, n = check_model(model), whole_number("n", n, 1, _MOST_VALUES)
    count = 1 if paths is None else whole_number("paths", paths, 1, _MOST_VALUES // n)
    with precision(dtype):
        keys = jax.random.split(jax.random.key(np.uint32(check_seed(seed))), count)
        drawn = jax.tree.map(np.array, _simulate(model, keys, n))
    return Simulation(*(jax.tree.map(lambda leaf: leaf[:, 0], drawn) if paths is None else drawn))
