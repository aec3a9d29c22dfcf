import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvol as jv
from jaxvol.core.precision import precision
from jaxvol.inference import Space, Target, maximise
from jaxvol.inference.optimise.curvature import BFGS, OptaxLBFGS
from jaxvol.inference.optimise.search import descend, with_gradient


def rosenbrock(position):
    return jnp.sum(100 * (position[1:] - position[:-1] ** 2) ** 2 + (1 - position[:-1]) ** 2)


def badly_scaled(position):
    return jnp.sum(jnp.array([1e4, 1, 1e-2]) * (position - 1) ** 2)


def beside_a_cliff(position):
    """It is NaN just beyond its minimum."""
    return jnp.sum(position - 0.01 * jnp.log(1.01 - position) - 2 * position)


@pytest.mark.parametrize("curvature", [BFGS(), OptaxLBFGS()], ids=["bfgs", "optax"])
@pytest.mark.parametrize("loss", [rosenbrock, badly_scaled, beside_a_cliff])
def test_a_search_ends_at_the_known_minimum(x64, loss, curvature):
    end = jax.jit(lambda start: descend(with_gradient(loss), start, curvature, 1e-9))(np.array([-1.2, 0.9, -0.5]))
    np.testing.assert_allclose(end.position, 1, atol=1e-6)


def test_a_start_with_no_finite_loss_ends_at_once(x64):
    end = descend(with_gradient(beside_a_cliff), jnp.full(3, 2.0), BFGS(), 1e-9)
    assert np.isnan(end.loss)
    np.testing.assert_array_equal(end.position, 2)


def test_a_window_has_one_maximum_alone_in_a_batch_and_under_jit(sp500):
    windows = sp500.to_numpy().reshape(6, 250).T
    together = jv.fit("garch-t", windows).loglik.to_numpy()
    alone = [jv.fit("garch-t", window).loglik for window in windows.T]
    np.testing.assert_allclose(together, alone, atol=1e-6)

    def highest(y):
        target = Target(Space.for_optimising(jv.models.named("garch-t")), jv.filters.Recursion(), y)
        return maximise(target, target.starts()).value

    with precision("float64"):
        np.testing.assert_allclose(jax.jit(jax.vmap(highest))(windows.T), together, atol=1e-6)
