"""The twisted filter far from the posterior, where a sampler's heavy-tailed proposals also run it."""

import numpy as np
import pytest

import jaxvol as jv
from jaxvol.core.precision import precision
from jaxvol.inference.particle_likelihood import noisy_evaluator


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
def test_absurd_parameters_never_get_a_high_likelihood(y, dtype):
    rng = np.random.default_rng(0)
    # The columns are mu, the two phis and the two sigmas.
    vectors = rng.uniform([-200, 0.5, -0.5, 0.05, 10], [200, 0.99, 0.5, 0.5, 1000], (256, 5)).astype(dtype)
    with precision(dtype):
        evaluate = noisy_evaluator(jv.MultiScaleSV(), jv.filters.Twisted(64), y.astype(dtype), rng)
        found = evaluate(vectors, None).loglik
    # A variance that jumps by a factor of e^10 a day explains these returns far worse than a constant one.
    constant = -len(y) / 2 * (1 + np.log(2 * np.pi * np.mean(y**2)))
    assert np.all(found < constant)
