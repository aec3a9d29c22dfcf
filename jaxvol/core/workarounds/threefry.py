"""Random numbers for particle methods and wide sweeps, whose cost is mostly those.

On a CPU, JAX runs the Threefry hash (Salmon, Moraes, Dror and Shaw, 2011) as a loop of passes over memory. Written out
as it is here, it fuses into one.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core.arrays import dot

_PAIRING: Any = np.kron(np.eye(8), [1, -1]).astype(np.float32)
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


def paired_normals(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Array:
    """Standard normals, with neighbours along the first axis opposite in sign.

    Pairs halve the cost and steady the averages, and unbiasedness needs only that each draw has the right distribution.
    They are made in float32, whose rounding is far below any Monte Carlo error.
    """
    count, *rest = shape
    half = normals(key, (*rest, -(-count // len(_PAIRING[0])), len(_PAIRING)))
    # As a product the pairing is not fused with the draws, which XLA would then make one at a time, and twice.
    paired = dot(half, _PAIRING).reshape(*rest, -1)[..., :count]
    return jnp.moveaxis(paired, -1, 0).astype(dtype)


def normals(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """What `jax.random.normal` gives in float32 for a default key."""
    centred = _bits(key, shape) * 4 + (1 - 2**24)
    return math.sqrt(2) * jax.lax.erf_inv(centred.astype(jnp.float32) * 2.0**-24)


def uniforms(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """Uniform in float32, and never 0 or 1."""
    return (_bits(key, shape) * 2 + 1).astype(jnp.float32) * 2.0**-24


def _bits(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """23 random bits each."""
    first, second = jax.random.key_data(key)[:2]
    schedule = first, second, first ^ second ^ np.uint32(0x1BD11BDA)
    left = first
    right = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape) + second
    for group in range(1, 6):
        for turn in _ROTATIONS[1 - group % 2]:
            left = left + right
            right = left ^ ((right << turn) | (right >> (32 - turn)))
        left = left + schedule[group % 3]
        right = right + schedule[(group + 1) % 3] + group
    return ((left ^ right) >> 9).astype(jnp.int32)
