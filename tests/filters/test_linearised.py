import jax
import numpy as np
import pytest
from networks import NeuralNews, network

import jaxvol as jv
from jaxvol.filters.linearised import linearised_terms


@pytest.mark.parametrize(
    "model",
    [
        NeuralNews(net=network()),
        pytest.param(jv.EGARCH(2, 2, mean=jv.VolatilityInMean(premium=0.1)), marks=pytest.mark.slow),
    ],
    ids=["network", "long state and premium"],
)
def test_its_value_and_gradient_are_the_recursions(model, y, x64):
    y = np.r_[y[:20], np.nan, y[20:60], np.full(9, np.nan)]
    found, expected = (
        jax.jit(jax.value_and_grad(lambda *problem, terms=terms: terms(*problem).sum(), (0, 1)))(model, y)
        for terms in (linearised_terms, jv.filters.Recursion().terms)
    )
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(one, other, atol=1e-10, equal_nan=False)
