import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxvol.core.lanes import lane_by_lane, retried


def function(matrix, vector):
    return jnp.sin(matrix @ vector) * vector[0], (vector > 0).sum()


@pytest.mark.parametrize("rows", [1, 20], ids=["by rows", "by columns"])
def test_derivatives_of_two_orders_and_both_modes_are_the_functions_own(rows, x64):
    rng = np.random.default_rng(0)
    matrix, vectors = rng.normal(size=(rows, 3)), rng.normal(size=(4, 3))

    def derivatives(call):
        def values(vector):
            return call(matrix, vector)[0]

        return jax.jit(
            jax.vmap(lambda vector: (jax.jacfwd(jax.jacrev(values))(vector), jax.jacrev(jax.jacfwd(values))(vector)))
        )(vectors)

    np.testing.assert_allclose(derivatives(lambda *both: lane_by_lane(function, *both)), derivatives(function))


def test_only_the_lanes_that_failed_are_run_again():
    seen = []

    def again(value):
        jax.debug.callback(lambda value: seen.append(float(value)), value)
        return 10 * value, None

    found, _ = jax.vmap(lambda value: retried((value, None), value < 2, again, value))(jnp.arange(4.0))
    jax.effects_barrier()
    assert found.tolist() == [0, 1, 20, 30] and sorted(seen) == [2, 3]
