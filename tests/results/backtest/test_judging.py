"""A backtest's tables withhold or flag the statistics that would mislead, for one asset or several."""

import numpy as np
import pandas as pd
import pytest
from halted import correlated
from scipy.special import ndtr, ndtri

import jaxvol as jv
from jaxvol.forecasting.levels import Levels
from jaxvol.results.backtest import judging

MODELS = {
    "single": ["ewma", "ewma-t"],
    "joint": {"normal": jv.MultivariateEWMA(), "t": jv.MultivariateEWMA(errors=jv.StudentT())},
}


def backtest(kind, steps, **options):
    returns = correlated(100 + steps)
    y = returns["a"] if kind == "single" else returns
    return jv.backtest(MODELS[kind], y, window=100, refit_every=steps, **options)


@pytest.fixture(scope="module", params=MODELS)
def study(request):
    return backtest(request.param, 40, horizon=[1, 3], risk=0.01)


def right_forecasts(count, horizon):
    """One model's forecasts of `count` standard normal outcomes that do not overlap."""
    outcomes = np.random.default_rng(0).normal(size=count)
    risk = np.zeros((count, 1, 2, 4))
    risk[..., 0] = ndtri(0.01)
    risk[..., -2] = ndtr(outcomes)[:, None, None]
    origins = horizon * np.arange(count)
    ones = np.ones((count, 1))
    return judging.Scored(["a"], horizon, origins, pd.Index(origins), outcomes**2, outcomes, outcomes, ones, ones, risk)


@pytest.mark.parametrize(
    ("count", "horizon", "given"), [(250, 1, True), (245, 1, True), (100, 1, False), (25, 10, False), (250, 10, False)]
)
def test_a_zone_needs_a_year_of_one_day_outcomes(count, horizon, given):
    [[row]] = judging.risk_tests(right_forecasts(count, horizon), Levels.of(0.01, None))
    assert row["n"] == count
    assert (row["zone"] in ("green", "yellow", "red")) == given


def test_a_short_study_has_its_tests_and_no_zone(study):
    table = study.risk_tests()
    assert table["kupiec"].notna().all()
    assert table["zone"].isna().all()


def test_a_zone_that_is_asked_for_on_few_outcomes_comes_with_a_warning():
    with pytest.warns(jv.ConvergenceWarning, match="250 one-day outcomes. On 25,"):
        assert jv.stats.traffic_light(np.zeros(25)) == "green"


def test_the_confidence_set_is_told_the_horizon(study):
    losses = study.losses(horizon=3)
    found = study.comparison().xs(3, level="horizon")["mcs_pvalue"]
    assert found.notna().all()
    np.testing.assert_array_equal(found, jv.stats.model_confidence_set(losses, horizon=3))


@pytest.mark.parametrize("table", ["comparison", "losses"])
def test_ranking_by_mae_is_warned_of(study, table):
    with pytest.warns(jv.ConvergenceWarning, match="median.*'qlike' or 'mse'"):
        getattr(getattr(study, "portfolio", study), table)("mae")
