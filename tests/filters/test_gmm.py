import jax
import numpy as np
import pytest
from scipy import signal

import jaxvol as jv
from jaxvol.filters import GMM


@pytest.mark.slow
def test_gmm_is_near_ml_and_free_of_units(y):
    fit = jv.fit("sv", np.column_stack([y, y / 100]), method="gmm")
    best, (own, scaled) = jv.fit("sv", y), fit.params.to_numpy()
    np.testing.assert_allclose(np.add(scaled, [np.log(1e4), 0, 0]), own, atol=1e-4)
    np.testing.assert_array_less(np.abs(own - best.params), 2 * fit.stderr.iloc[0])
    assert best.loglik - 10 < fit.loglik[0] < best.loglik and fit.j_test()["df"].tolist() == [9, 9]
    with pytest.raises(jv.ModelError, match="needs method='gmm'"):
        best.j_test()


def test_j_has_its_mean_at_the_truth_when_returns_are_missing(x64):
    model, rng = jv.SV(mu=-0.5, phi=0.9, sigma=0.3), np.random.default_rng(0)
    h = -0.5 + signal.lfilter([0.3], [1, -0.9], rng.normal(size=(1000, 700)))[:, 100:]
    drawn = np.where(rng.random(600) < 0.3, np.nan, np.exp(h / 2) * rng.normal(size=h.shape))
    statistic = jax.jit(jax.vmap(lambda y: -2 * GMM().weighted(model, drawn[0]).terms(model, y).sum()))(drawn)
    assert abs(statistic.mean() - 12) < 4 * statistic.std() / 1000**0.5


@pytest.mark.slow
@pytest.mark.parametrize("errors", [None, jv.GED(1.4)], ids=["normal", "ged"])
def test_intervals_and_the_j_test_have_their_nominal_rates(errors):
    model = jv.SV(mu=-0.5, phi=0.93, sigma=0.3, errors=errors)
    fit = jv.fit(model, jv.simulate(model, 5000, paths=400).returns, method="gmm")
    covered = (np.abs(fit.params - list(model.params.values())) < 1.645 * fit.stderr).mean()
    rejected = (fit.j_test()["pvalue"] < 0.1).mean()
    print(covered.to_dict(), rejected)
    assert np.abs(covered - 0.9).max() < 0.06 and abs(rejected - 0.1) < 0.06


@pytest.mark.slow
def test_the_j_test_rejects_a_second_time_scale():
    drawn = jv.simulate(jv.MultiScaleSV(phi=[0.99, 0.5], sigma=[0.1, 0.7]), 5000, paths=20).returns
    assert (jv.fit("sv", drawn, method="gmm").j_test()["pvalue"] < 0.05).mean() > 0.8
