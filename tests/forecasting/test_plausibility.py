import numpy as np
import pytest

from jaxvol.forecasting.plausibility import is_carried


@pytest.mark.parametrize(
    ("extremes", "expected"),
    [([], False), ([40], False), ([60], True), ([40, 40, 40], True), ([9] * 100, False), ([np.inf], True)],
)
def test_a_few_extreme_draws_carry_a_mean_as_one_larger_does(extremes, expected):
    variances = np.ones(1000)
    variances[: len(extremes)] = extremes
    assert is_carried(variances, np.full(1000, 1e-3)) == expected
