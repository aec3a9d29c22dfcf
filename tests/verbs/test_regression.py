import numpy as np
import pytest

import jaxvol as jv

X = np.random.default_rng(0).normal(size=(500, 2))
MEAN = jv.RegressionMean(const=0.3, coef=[1.0, -2.0])


def test_the_likelihood_is_that_of_the_residuals(y):
    with_mean = jv.filter(jv.SV(mean=MEAN), y + 0.3 + X @ [1, -2], x=X)
    assert with_mean.loglik == pytest.approx(jv.filter(jv.SV(), y).loglik, abs=1e-8)


def test_ml_recovers_simulated_coefficients():
    model = jv.GARCH(mean=MEAN)
    fit = jv.fit(model, jv.simulate(model, 500, x=X).returns, x=X)
    assert np.all((np.abs(fit.params - list(model.params.values())) < 4 * fit.stderr)[:3])


@pytest.mark.slow
def test_the_mixture_and_the_grid_agree(y):
    data = y + 0.3 + X @ [1, -2]
    one, other = (jv.sample(jv.SV(mean=MEAN), data, x=X, method=name).summary() for name in ("mixture", "grid"))
    assert np.all(np.abs(one["mean"] - other["mean"]) < 4 * np.hypot(one["mcse"], other["mcse"]))
