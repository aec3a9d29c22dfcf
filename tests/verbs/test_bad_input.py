import numpy as np
import pandas as pd
import pytest

import jaxvol as jv

GOOD = np.random.default_rng(0).normal(size=100)
PAIR = np.column_stack([GOOD, GOOD[::-1]])
DATES = pd.bdate_range("2020-01-01", periods=100)
BAD = {
    "empty": [],
    "every value is missing": np.full(100, np.nan),
    "constant": np.full(100, 0.5),
    "too short": GOOD[:5],
    "infinite at row 7": np.where(np.arange(100) == 7, np.inf, GOOD),
    "infinite at 2020-01-10": pd.Series(np.where(np.arange(100) == 7, -np.inf, GOOD), DATES),
    "text 'oops' at row 2": pd.Series([0.1, -0.2, "oops", *GOOD]),
    "looks like prices": 100 * np.exp(np.cumsum(GOOD / 100)),
    "Column 'b' is constant": pd.DataFrame({"a": GOOD, "b": 0.0}),
    "Dates must rise": pd.Series(GOOD, DATES[::-1]),
    "shape": np.zeros((5, 5, 5)),
    "jv.read": "prices.csv",
    "complex": GOOD + 1j,
    "at most 268,435,456 rows": range(10**30),
    "Rescale": GOOD * 1e-200,
}


@pytest.mark.parametrize("verb", [jv.fit, jv.sample])
@pytest.mark.parametrize("cause", BAD)
def test_bad_data_are_refused_by_name(verb, cause):
    with pytest.raises(jv.DataError, match=cause):
        verb(jv.SV(), BAD[cause])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jv.fit(jv.GARCH(), GOOD, method="qml"), "What works: 'ml'"),
        (lambda: jv.fit(jv.SV(leverage="lagged"), GOOD, method="qml"), "What works: 'ml'"),
        (lambda: jv.filter(jv.GARCH(), GOOD, method="grid"), "What works"),
        (lambda: jv.fit(jv.SV, GOOD), "add the brackets"),
        (lambda: jv.fit(jv.SV(phi=np.array([0.1, 0.2])), GOOD), "one number"),
        (lambda: jv.fit(jv.SV(), GOOD, fixed={"nu": 5}), "no parameter 'nu'"),
        (lambda: jv.fit(jv.SV(), GOOD, fixed={"phi": 1.5}), "phi must be"),
        (lambda: jv.fit(jv.SV(), GOOD, start={"sigma": -1}), "sigma must be"),
        (lambda: jv.fit(jv.GARCH(), GOOD, fixed={"alpha": 0.5, "beta": 0.6}), "below 1"),
        (lambda: jv.fit(jv.SV(), GOOD, dtype="float16"), "dtype"),
        (lambda: jv.sample(jv.SV(), GOOD, chains=0), "chains"),
        (lambda: jv.sample(jv.SV(), GOOD, seed=-1), "seed"),
        (lambda: jv.simulate(jv.SV(), 10.5), "n must"),
        (lambda: jv.backtest({}, GOOD), "at least one model"),
        (lambda: jv.backtest("garch", GOOD, window=50, horizon=0), "horizon"),
        (lambda: jv.backtest("garch", GOOD, window=50, horizon=range(1, 10**10)), "horizon can be at most 1,000"),
        (lambda: jv.backtest("garch", GOOD, window=50, horizon=range(10**30, 0, -1)), "horizon can be at most"),
        (lambda: jv.backtest("garch", GOOD, window=50, refit_every=10**30), "refit_every can be at most"),
        (lambda: jv.backtest("dcc", PAIR, window=50, refit_every=10**30), "refit_every can be at most"),
        (lambda: jv.backtest("dcc", PAIR, window=50, weights=range(10**10)), "2 numbers"),
        (lambda: jv.filter("sv", GOOD, particles=10**30), "at most"),
        (lambda: jv.learn("sv", GOOD, particles=10**30), "at most"),
        (lambda: jv.backtest("garch", GOOD, window=50, fixed={"phi": 0.9}), "no model here"),
        (lambda: jv.backtest("garch", GOOD, window=50, proxy="range"), "proxy"),
    ],
)
def test_impossible_requests_are_refused_by_name(call, cause):
    with pytest.raises(jv.ModelError, match=cause):
        call()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"window": 100}, "window of 100 is too long"),
        ({"window": 80, "steps": 30}, "at most 20"),
        ({"window": 50, "proxy": "parkinson"}, "high and low"),
        ({"window": 50, "proxy": np.ones(7)}, "a row a return"),
        ({"window": 50, "proxy": -np.ones(100)}, "negative"),
    ],
)
def test_a_study_that_does_not_fit_its_data_is_refused(options, cause):
    with pytest.raises(jv.DataError, match=cause):
        jv.backtest("garch", GOOD, **options)
