"""Comparing a function's reverse-mode gradient with its finite differences."""

import jax
import jax.numpy as jnp
import numpy as np


def as_dtype(tree, dtype):
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), tree)


def weighted_sum(outputs):
    """One number that depends on every finite output, with unlike weights."""
    values = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(outputs)])
    return jnp.sum(
        jnp.where(jnp.isnan(values), 0, values) * (1.5 + np.cos(np.arange(len(values)))).astype(values.dtype)
    )


def some_direction(point):
    rng = np.random.default_rng(0)
    return jax.tree.map(lambda leaf: rng.normal(size=np.shape(leaf)), point)


def finite_difference(function, point, direction, step=1e-6):
    """The slope of `weighted_sum(function(point))` along the direction, in float64."""

    def at(distance):
        moved = jax.tree.map(lambda value, change: value + distance * change, as_dtype(point, float), direction)
        return float(weighted_sum(function(moved)))

    return (at(step) - at(-step)) / (2 * step)


def slope(function, point, direction):
    """The same slope from `jax.grad`, in the point's own dtype, and the size of the terms that it sums."""
    gradient = jax.grad(lambda point: weighted_sum(function(point)))(point)
    dtypes = {leaf.dtype for leaf in jax.tree.leaves((point, gradient))}
    assert len(dtypes) == 1
    products = jax.tree.leaves(jax.tree.map(lambda one, other: np.ravel(np.asarray(one) * other), gradient, direction))
    products = np.concatenate(products)
    return products.sum(), np.abs(products).sum()


def check_gradient(function, point, *, step=1e-6, double=1e-4, single=5e-3):
    """In both precisions. The tolerances are shares of the size of the slope's terms."""
    direction = some_direction(point)
    expected = finite_difference(function, point, direction, step)
    found, size = slope(function, as_dtype(point, float), direction)
    assert size > 0 and abs(found - expected) < double * size, (found, expected)
    if single is not None:
        found, _ = slope(function, as_dtype(point, np.float32), direction)
        assert abs(found - expected) < single * size, (found, expected)


def check_random_gradient(function, point):
    """For a function of random numbers, which differ between the precisions, so that each has its own differences."""
    check_gradient(function, point, single=None)
    point = as_dtype(point, np.float32)
    direction = as_dtype(some_direction(point), np.float32)
    step = 5e-3  # near the cube root of the precision, where rounding and curvature do equal harm
    ends = [jax.tree.map(lambda a, b, d=d: (a + d * b).astype(np.float32), point, direction) for d in (step, -step)]
    outputs = [function(end) for end in ends]
    assert all(leaf.dtype == np.float32 for leaf in jax.tree.leaves(outputs))
    up, down = (float(weighted_sum(as_dtype(output, float))) for output in outputs)
    found, size = slope(function, point, direction)
    assert abs(found - (up - down) / (2 * step)) < 0.02 * size
