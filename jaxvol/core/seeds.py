"""Seeds that belong to the items of a batch, and can travel as plain arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def draw_seeds(rng: np.random.Generator, count: int) -> np.ndarray:
    """A seed for each item of a batch, so that its random numbers do not depend on its chunk."""
    return rng.integers(2**32, size=(count, 2), dtype=np.uint32)


def key_from(seed: Any) -> jax.Array:
    """The JAX key for one seed from `draw_seeds`, which is two 32-bit words."""
    return jax.random.wrap_key_data(jnp.asarray(seed, jnp.uint32), impl="threefry2x32")
