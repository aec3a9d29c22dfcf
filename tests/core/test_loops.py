import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxvol.core.arrays import running_count
from jaxvol.core.loops import scan_first

ROWS = np.linspace(-1, 2, 12)
COUNT = 7


def outputs(rate, count, reverse):
    def step(level, row):
        level = jnp.sin(rate * level) + row
        return level, (level * jnp.arange(1, 3), row > 0)

    rows = jnp.asarray(ROWS[:COUNT] if count is None else ROWS)
    levels, rising = scan_first(step, jnp.ones_like(rate), rows, count, reverse=reverse)[1]
    return (levels * rising[:, None])[:COUNT]


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize(
    "transform",
    [
        jax.vmap,
        lambda function: jax.vmap(jax.jacfwd(jax.jacfwd(function))),
        lambda function: jax.jacfwd(jax.vmap(function)),
        lambda function: lambda rates: jax.vmap(jax.vmap(function))(rates * rates[:, None]),
    ],
    ids=["vmap", "vmap-hessian", "jacobian-vmap", "vmap-vmap"],
)
def test_a_loop_that_stops_early_transforms_as_a_scan_does(x64, transform, reverse):
    rates = np.array([0.2, 0.5, 0.9])
    found = jax.jit(lambda count: transform(lambda rate: outputs(rate, count, reverse))(rates))(np.int32(COUNT))
    expected = jax.jit(transform(lambda rate: outputs(rate, None, reverse)))(rates)
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_a_vmapped_loop_that_stops_early_has_no_scatter(x64):
    lowered = jax.jit(jax.vmap(lambda rate, count: outputs(rate, count, False), (0, None))).lower(np.ones(3), COUNT)
    assert "stablehlo.scatter" not in lowered.as_text()


def test_a_running_count_is_numpys():
    flags = np.random.default_rng(0).random(100) < 0.3
    np.testing.assert_array_equal(running_count(jnp.asarray(flags)), np.cumsum(flags))
