import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.core.workarounds.in_place import preserved


def test_values_and_gradients_pass_unchanged():
    values = jnp.array([[-jnp.inf, 0.5, 2.0], [1.0, -jnp.inf, 3.0]])
    np.testing.assert_array_equal(preserved(values), values)
    gradient = jax.grad(lambda values: jnp.exp(preserved(values)).sum())(values)
    np.testing.assert_array_equal(gradient, jnp.exp(values))


def test_a_nan_reaches_no_other_row():
    values = jnp.array([[jnp.nan, 0.5], [1.0, jnp.nan], [2.0, 3.0]])
    np.testing.assert_array_equal(preserved(values), [[np.nan, np.nan], [1.0, np.nan], [2.0, 3.0]])
