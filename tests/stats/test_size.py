"""The tests that no peer has: at 5% they reject a true null about that often, and a false one far more often."""

import numpy as np
import pytest
from scipy import signal
from scipy.special import ndtr

from jaxvol import stats

RUNS = 1000


def variances(rng, length):
    return np.exp(signal.lfilter([0.2], [1, -0.95], rng.normal(size=length)))


def coverage(rng, length, level, scale, **options):
    pit, var = ndtr(scale * rng.normal(size=length)), variances(rng, length) ** 0.5
    return {
        "kupiec": stats.kupiec(pit < level, level, **options),
        "christoffersen": stats.christoffersen(pit < level, level, **options),
        "dynamic quantile": stats.dynamic_quantile(pit < level, var, level, **options),
        "expected shortfall": stats.expected_shortfall(pit, level, **options),
        "berkowitz": stats.berkowitz(pit),
    }


def others(rng, wrong):
    variance, noise = variances(rng, 1000), rng.normal(size=1004)
    overlapping = np.convolve(noise, np.ones(5), "valid") + 0.6 * wrong
    return {
        "sign bias": stats.sign_bias(noise[1:] * (1 + 0.3 * wrong * (noise[:-1] < 0))),
        "mincer-zarnowitz": stats.mincer_zarnowitz(
            variance * (1 + 0.3 * wrong) * noise[4:] ** 2, variance, weighted=True
        ),
        "diebold-mariano": stats.diebold_mariano(overlapping, np.zeros(1000), horizon=5),
    }


def rejections(trial, runs):
    rng = np.random.default_rng(0)
    outcomes = [trial(rng) for _ in range(runs)]
    return {name: np.mean([own[name].pvalue < 0.05 for own in outcomes]) for name in outcomes[0]}


def check_size(rates):
    """Four standard errors either side of 5%."""
    assert rates == pytest.approx(dict.fromkeys(rates, 0.05), abs=4 * (0.05 * 0.95 / RUNS) ** 0.5)


def test_size_in_long_samples():
    check_size(rejections(lambda rng: coverage(rng, 4000, 0.05, 1.0) | others(rng, False), RUNS))


@pytest.mark.slow
@pytest.mark.parametrize("level", [0.01, 0.05])
def test_exact_size_in_one_year(level):
    rates = rejections(lambda rng: coverage(rng, 250, level, 1.0, exact=True), RUNS)
    if level == 0.01:  # so few breaches leave Kupiec's test no size between 1.37% and 9.5%
        assert rates.pop("kupiec") == pytest.approx(0.0137, abs=4 * (0.0137 / RUNS) ** 0.5)
    check_size(rates)


def test_power():
    assert min(rejections(lambda rng: coverage(rng, 1000, 0.05, 1.3) | others(rng, True), 100).values()) > 0.8


def test_an_exact_pvalue_is_the_binomial_one():
    """With 6 breaches of 250, only 0 and 7 or more are less likely by the ratio. The tie counts as half."""
    expected = 0.99**250 + 0.013701 + 0.027482 / 2
    assert stats.kupiec(np.arange(250) < 6, 0.01, exact=True).pvalue == pytest.approx(expected, abs=1e-5)


def overlapping_losses(rng, length, horizon, models):
    """Equally good models, whose losses are sums over `horizon` days, with a variance of 1 in the long run."""
    days = rng.normal(size=(length + horizon, models))
    return signal.lfilter(np.ones(horizon) / horizon, 1, days, axis=0)[horizon:]


@pytest.mark.parametrize(
    ("length", "horizon", "models", "options"),
    [
        (250, 10, 2, {"horizon": 10}),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (250, 10, 5, {"horizon": 10}),
                (250, 10, 3, {"block": 19}),
                (250, 10, 3, {}),
                (250, 2, 3, {"horizon": 2}),
                (100, 10, 3, {"horizon": 10}),
                (1000, 22, 3, {"horizon": 22}),
            ]
        ),
    ],
)
def test_the_confidence_set_keeps_equal_models_whose_losses_overlap(length, horizon, models, options):
    rng = np.random.default_rng(0)
    dropped = [
        stats.model_confidence_set(overlapping_losses(rng, length, horizon, models), draws=200, seed=run, **options)
        for run in range(RUNS)
    ]
    assert np.mean(np.min(dropped, axis=1) < 0.1) == pytest.approx(0.1, abs=4 * (0.1 * 0.9 / RUNS) ** 0.5)


def test_the_confidence_set_drops_a_worse_model_whose_losses_overlap():
    """It is worse by four standard errors of a gap."""
    rng = np.random.default_rng(0)
    tables = [overlapping_losses(rng, 250, 10, 3) + np.array([4 * (2 / 250) ** 0.5, 0, 0]) for _ in range(100)]
    assert np.mean([stats.model_confidence_set(table, draws=200, horizon=10)[0] < 0.1 for table in tables]) > 0.8


@pytest.mark.parametrize("horizon", [1, 10])
def test_identical_models_stay_in_the_set_together(horizon):
    losses = overlapping_losses(np.random.default_rng(0), 250, horizon, 1)
    pvalues = stats.model_confidence_set(losses + np.array([0, 0, 1]), horizon=horizon)
    assert pvalues.tolist() == [1, 1, 0]


@pytest.mark.parametrize("length", [100, 250])
def test_diebold_marianos_size_on_few_overlapping_losses(length):
    def trial(rng):
        return {"diebold-mariano": stats.diebold_mariano(*overlapping_losses(rng, length, 10, 2).T, horizon=10)}

    check_size(rejections(trial, RUNS))
