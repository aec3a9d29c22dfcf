"""The names by which a saved result knows equinox's layers and the usual activation functions.

A file holds no code. So only what is listed here is rebuilt by itself, and the user must pass anything else to `load`.
"""

import inspect
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp

_ACTIVATIONS = "celu elu gelu identity leaky_relu log_sigmoid mish relu selu sigmoid silu soft_sign softplus squareplus"
_ELEMENTWISE = "abs cos exp log1p sin square tanh"
_MLP_ARGUMENTS = inspect.signature(eqx.nn.MLP).parameters

FUNCTIONS: dict[str, Callable] = {
    **{f"jax.nn.{name}": getattr(jax.nn, name) for name in _ACTIVATIONS.split()},
    **{f"jax.numpy.{name}": getattr(jnp, name) for name in _ELEMENTWISE.split()},
    "equinox.relu": _MLP_ARGUMENTS["activation"].default,
    "equinox.identity": _MLP_ARGUMENTS["final_activation"].default,
}

LAYERS: dict[str, type] = {
    f"equinox.{name}": layer
    for name, layer in vars(eqx.nn).items()
    if isinstance(layer, type) and issubclass(layer, eqx.Module)
}
