import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvol as jv
from jaxvol.core.logarithms import sum_of_logs

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("count", [1, 8, 501])
def test_the_sum_and_its_gradient_are_those_of_the_logarithms(count):
    values = np.random.default_rng(0).lognormal(0, 5, count)
    total, gradient = jax.value_and_grad(sum_of_logs)(jnp.asarray(values))
    assert total == pytest.approx(np.log(values).sum(), abs=1e-11)
    np.testing.assert_allclose(gradient, 1 / values, rtol=1e-14)


@pytest.mark.parametrize("value", [1e-50, 1e50])
def test_a_product_out_of_range_is_nan_and_never_a_wrong_number(value):
    assert np.isnan(sum_of_logs(jnp.full(16, value)))


@pytest.mark.parametrize("unit", [1e-25, 1.0, 1e25])
@pytest.mark.parametrize("name", ["garch", "gjr-t"])
def test_a_searchs_likelihood_is_the_sum_of_the_terms_in_any_units(y, name, unit):
    returns = unit * np.where(np.arange(len(y)) % 7, y, np.nan)
    returns[100] = 1000 * unit
    model = jv.models.named(name).rescale(unit)
    recursion = jv.filters.Recursion()
    assert recursion.evaluate(model, returns)[0] == pytest.approx(recursion.terms(model, returns).sum(), rel=1e-13)
