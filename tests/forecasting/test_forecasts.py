import numpy as np
import pytest
from oracles import dense_sv, garch_variances
from scipy import stats

import jaxvol as jv
from jaxvol.core.precision import precision
from jaxvol.forecasting.variance import expected_variances

PARAMS = {"mu": -0.5, "phi": 0.9, "sigma": 0.4}


@pytest.mark.parametrize("extra", [{}, {"rho": -0.7}], ids=str)
def test_sv_forecasts_equal_filtering_through_a_gap(y, extra):
    _, h, predicted, _, _ = dense_sv(np.r_[y, np.full(16, np.nan)], **PARAMS, **extra, nodes=120)
    forecast = jv.filter(jv.SV(**PARAMS, **extra), y).forecast(16)
    assert list(forecast.index) == list(range(1, 17))
    np.testing.assert_allclose(forecast["variance"], predicted[500:] @ np.exp(h), rtol=1e-6)


@pytest.mark.parametrize("model", [jv.SV(**PARAMS), jv.GARCH()], ids=repr)
def test_far_forecasts_reach_the_unconditional_variance(y, model):
    assert jv.filter(model, y).forecast(500)["variance"].iloc[-1] == pytest.approx(model.variance(), rel=1e-6)


def test_sv_log_scores_are_ratios_of_likelihoods_even_for_a_crash(y):
    data = np.r_[y[:402], -12.0, y[403:405]]
    table = jv.backtest("sv", data, window=400, steps=3, horizon=3, method="ml", fixed=PARAMS).forecasts
    past = data[2:402]
    for horizon in (1, 2, 3):
        extended = np.r_[past, np.full(horizon - 1, np.nan), data[401 + horizon]]
        expected = dense_sv(extended, **PARAMS)[0] - dense_sv(past, **PARAMS)[0]
        assert table["log_score"][horizon - 1] == pytest.approx(expected, abs=1e-4)


def test_the_two_step_garch_log_score_integrates_over_the_first_step(y):
    held = {"omega": 0.1, "alpha[1]": 0.3, "beta[1]": 0.6}
    data = np.r_[y[:401], 2.5]
    table = jv.backtest("garch", data, window=400, steps=2, horizon=2, fixed=held).forecasts
    first = garch_variances(np.r_[data[:400], np.nan], 0.1, [0.3], [0.6])[-1]
    errors, weights = np.polynomial.hermite_e.hermegauss(80)
    densities = stats.norm.pdf(2.5, 0, np.sqrt(0.1 + first * (0.3 * errors**2 + 0.6)))
    mean = np.average(densities, weights=weights)
    error = np.sqrt(np.average((densities / mean - 1) ** 2, weights=weights) / 2000)
    assert table["log_score"][0] == pytest.approx(stats.norm.logpdf(data[400], 0, np.sqrt(first)), abs=1e-10)
    assert table["log_score"][1] == pytest.approx(np.log(mean), abs=4 * error)
    assert abs(stats.norm.logpdf(2.5, 0, np.sqrt(table["variance"][1])) - np.log(mean)) > 4 * error


@pytest.mark.parametrize(("phi", "sigma", "gap"), [(0.9, 0.3, 0), (0.9995, 0.02, 0), (0.999, 0.1, 150)])
def test_many_draws_forecast_as_from_the_whole_series_however_long_they_remember(y, phi, sigma, gap):
    series = np.r_[3 * y[: 500 - gap], np.full(gap + 12, np.nan)]
    vectors = np.array([0.0, phi, sigma]) + np.linspace(0, 1, 100)[:, None] * [0.2, 0, 0.005]
    with precision("float64"):
        together, resolved = expected_variances(jv.SV(), vectors, series, 500, 500, 3)
        few, _ = expected_variances(jv.SV(), vectors[1::11], series, 500, 500, 3)
    assert resolved.all()
    np.testing.assert_allclose(together[1::11], few, rtol=1e-3)
