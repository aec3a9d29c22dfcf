"""A window's answer depends on that window alone, whatever lies before or after it."""

import warnings

import numpy as np
import pytest
from dirt import KINDS, plant

import jaxvol as jv
from jaxvol.filters.grid.runner import GridRunner
from jaxvol.filters.grid.sizes import step_cost
from jaxvol.forecasting.backtest import pool_check, pooling

ESS = 400
# A comparison of means is held to this many standard errors, since a test makes some thousands of them.
ERRORS = 4.5


def quietly(verb, *arguments, **options):
    """For a call whose statuses are looked at. Any other warning, such as NumPy's, is still an error."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jv.ConvergenceWarning)
        return verb(*arguments, **options)


@pytest.fixture(scope="module")
def clean():
    return jv.datasets.sp500().returns.iloc[:, 0]["2004":].to_numpy()[:564]


@pytest.fixture(scope="module")
def clean_study(clean):
    return jv.backtest("sv", clean, window=500, steps=64).forecasts


@pytest.mark.parametrize(
    ("at", "ticks", "unaffected"),
    [
        (550, (-460, 460), slice(0, 50)),
        pytest.param(29, (-460, 460), slice(31, 64), marks=pytest.mark.slow),
        pytest.param(29, (-69.3,), slice(31, 64), marks=pytest.mark.slow),
        pytest.param(550, (-69.3,), slice(0, 50), marks=pytest.mark.slow),
    ],
)
def test_a_bad_price_outside_a_window_does_not_move_it(clean, clean_study, at, ticks, unaffected):
    dirty = clean.copy()
    dirty[at : at + len(ticks)] = ticks
    found = quietly(jv.backtest, "sv", dirty, window=500, steps=64).forecasts[unaffected]
    assert set(found["status"]) == {"ok"}
    assert np.isfinite(found["pareto_k"]).all()
    # Forecasts differ by about 8% between these draws, so two means of 400 differ by 0.6%.
    np.testing.assert_allclose(found["variance"], clean_study["variance"][unaffected], rtol=ERRORS * 0.006)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [None, "float32"])
def test_an_outlier_before_a_window_does_not_underflow_its_calm_draws(dtype):
    y = np.random.default_rng(3).normal(size=564)
    y[30] = -30
    study = quietly(jv.backtest, "sv", y, window=500, steps=64, dtype=dtype)
    # The posterior's standard deviation is 0.09.
    assert study.params["sigma"].iloc[-1] == pytest.approx(0.115, abs=ERRORS * 0.09 / np.sqrt(ESS))


@pytest.mark.slow
def test_a_broken_peg_is_answered_with_bounded_work(clean, monkeypatch):
    work = []
    choose = GridRunner._sizes

    def counted(runner, needed, steps, *settings, moving):
        sizes = choose(runner, needed, steps, *settings, moving=moving)
        work.append(steps * step_cost(sizes, exponentials=moving).sum())
        return sizes

    monkeypatch.setattr(GridRunner, "_sizes", counted)
    jv.backtest("sv", clean, window=500, steps=64)
    ordinary = sum(work)
    work.clear()
    y = np.random.default_rng(3).normal(size=564)
    y[:540] *= 0.003
    study = jv.backtest("sv", y, window=500, steps=64)
    assert sum(work) < 10 * ordinary
    alone = jv.sample("sv", y[63:563]).forecast()["variance"].item()
    assert study.forecasts["variance"].iloc[-1] == pytest.approx(alone, rel=0.03)


@pytest.mark.parametrize(("interpolate", "budget"), [(False, 4), (True, 1)])
def test_past_its_limit_of_work_a_window_gets_a_status(clean, monkeypatch, interpolate, budget):
    monkeypatch.setattr(pooling, "_BUDGET_NODES", budget)
    with pytest.warns(jv.ConvergenceWarning, match="64 work-limit.*Look for bad prices"):
        study = jv.backtest("sv", clean, window=500, steps=64, interpolate=interpolate)
    assert set(study.forecasts["status"]) == {"work-limit"}


def forecast_spread(posterior):
    """How much the next variance differs between the posterior's draws."""
    return posterior._expected(0, 1)[:, 0].std()


def check_planted_faults(name, dtype, kinds, seed):
    """Plant a fault on each side of some clean windows, and hold them and their neighbours to `sample`."""
    window, margin, middle = 200, 20, 24
    model = jv.models.named(name)
    rng = np.random.default_rng([seed, len(name), dtype is None])
    statuses = []
    for before, after in kinds:
        length = window + 2 * margin + middle
        truth = model.replace({"mu": rng.uniform(-1, 1), "phi": rng.uniform(0.9, 0.98), "sigma": rng.uniform(0.1, 0.3)})
        y = np.asarray(jv.simulate(truth, length, seed=int(rng.integers(2**31))).returns)
        y = plant(plant(y, before, 0, margin, rng), after, length - margin, length, rng)
        study = quietly(jv.backtest, model, y, window=window, steps=length - window, dtype=dtype, ess=ESS)
        forecasts = study.forecasts
        statuses += forecasts["status"][margin : margin + middle + 1].tolist()
        # The clean windows next to each fault, and one that holds a fault.
        for start in (margin, margin + middle, rng.choice([0, length - window - 1])):
            row = forecasts.iloc[start]
            alone = quietly(jv.sample, model, y[start : start + window], draws=300, seed=1)
            if row["status"] != "ok" or not alone.converged:
                continue
            case = f"{before} {after} {start}"
            summary = alone.summary()
            errors = np.hypot(summary["mcse"], summary["sd"] / np.sqrt(row["ess"]))
            np.testing.assert_array_less(np.abs(study.params.iloc[start] - summary["mean"]), ERRORS * errors, case)
            expected = quietly(alone.forecast)["variance"].item()
            error = forecast_spread(alone) * np.sqrt(1 / row["ess"] + 1 / min(1024, summary["ess_bulk"].min()))
            assert abs(row["variance"] - expected) < ERRORS * error + pool_check.VARIANCE_TOLERANCE * expected, case
    assert np.mean(np.array(statuses) == "ok") >= 0.95


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [None, "float32"])
@pytest.mark.parametrize("name", ["sv", "sv-t", "sv-leverage", "sv-t-leverage"])
def test_pooled_windows_among_planted_faults_equal_separately_sampled_ones(name, dtype):
    shift = 1 + len(name) % 4
    check_planted_faults(name, dtype, zip(KINDS, np.roll(KINDS, shift), strict=True), seed=0)
