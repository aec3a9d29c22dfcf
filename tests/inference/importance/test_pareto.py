import arviz
import numpy as np
import pytest
from scipy import stats

from jaxvol.inference.importance.pareto import is_heavy, pareto_k


@pytest.mark.parametrize("shape", [0.1, 0.5, 0.9, 1.5])
def test_the_shape_agrees_with_arviz_and_with_the_truth(shape):
    weights = stats.genpareto.rvs(shape, size=(4000, 20), random_state=np.random.default_rng(0))
    found = pareto_k(weights)
    if arviz.__version__.startswith("0."):
        np.testing.assert_allclose(found, arviz.psislw(np.log(weights.T))[1], atol=1e-6)
    # Each estimate rests on 190 draws, and is pulled a twentieth of the way to 0.5.
    assert found.mean() == pytest.approx(0.95 * shape + 0.025, abs=4 * (1 + shape) / np.sqrt(190 * 20))


def test_only_weights_that_are_both_heavy_tailed_and_unequal_are_doubted():
    rng = np.random.default_rng(1)
    tail = stats.genpareto.rvs(1.2, size=4000, random_state=rng)
    alone = np.r_[np.zeros(3997), 1.0, 2.0, 3.0]
    weights = np.column_stack([1 + 1e-9 * tail, rng.uniform(size=4000), np.ones(4000), 1 + tail / 1000, tail, alone])
    shapes = pareto_k(weights)
    assert shapes[0] > 0.7
    assert is_heavy(weights, shapes).tolist() == [False, False, False, True, True, True]


def test_too_few_draws_have_no_shape():
    assert np.isnan(pareto_k(np.random.default_rng(0).random((10, 2)))).all()
