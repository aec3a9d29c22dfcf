"""float32 against float64, on real series."""

import jax
import numpy as np
import pandas as pd
import pytest
from lowering import faults

import jaxvol as jv
from jaxvol.batching import chunks

# The other models' estimates are compared in their own tests, on one series.
ESTIMATED = ("sv", "sv-t", "sv-leverage", "sv-t-leverage", "sv-contemporaneous", "garch", "garch-t")


@pytest.fixture(scope="module")
def longest():
    return jv.datasets.sp500().returns["sp500"].to_numpy()[-5000:]


@pytest.fixture(scope="module")
def real(reference, longest, pound):
    """From 945 to 5,000 returns, and the longest again as fractions."""
    columns = {"sp500": longest, "fractions": longest / 100, "pound": pound}
    columns["omxs30"] = jv.read(reference / "data/omxs30.csv").returns.iloc[:, 0]
    for name in ("dem2gbp", "nikkei_laurent"):
        columns[name] = pd.read_csv(reference / f"data/{name}.csv")["ret_pct"]
    return pd.DataFrame({name: pd.Series(np.asarray(values)) for name, values in columns.items()})


def assert_estimates_agree(model, y, method="ml"):
    double, single = (jv.fit(model, y, method=method, dtype=dtype) for dtype in ("float64", "float32"))
    assert np.all(single.converged)
    gaps = np.atleast_2d(np.abs(single.params - double.params) / double.stderr)
    # An estimate on the edge of its range has no standard error.
    assert np.isfinite(gaps).mean() > 0.9 and np.nanmax(gaps) < 0.05
    print(f"{model} by {method}: at most {np.nanmax(gaps):.4f} standard errors")


def test_estimates_on_the_bundled_series(longest):
    assert_estimates_agree("garch-t", longest)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "method"), [*((name, "ml") for name in ESTIMATED), ("sv", "qml"), ("sv", "laplace")])
def test_estimates(model, method, real):
    costly = jv.models.named(model).has_feedback if model.startswith("sv") else False
    assert_estimates_agree(model, real[["sp500", "pound"]] if costly else real, method)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*exactly zero returns")
def test_estimates_on_single_stocks(reference):
    assert_estimates_agree("garch-t", jv.read(reference / "data/ftse98_prices.csv"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "method"),
    [("sv", "grid"), ("sv-t", "grid"), ("garch-t", "auto"), ("sv", "mixture"), ("sv", "nuts"), ("sv-leverage", "hmc")],
)
def test_posterior_means(model, method, real):
    y = real[["sp500", "pound"]]
    double, single = (
        jv.sample(model, y, method=method, dtype=dtype, draws=500, seed=seed).summary()
        for seed, dtype in enumerate(["float64", "float32"])
    )
    gaps = np.abs(single["mean"] - double["mean"]) / np.hypot(single["mcse"], double["mcse"])
    assert gaps.max() < 4
    print(f"{model} by {method}: at most {gaps.max():.1f} Monte Carlo errors")


VERBS = {
    "fit": lambda y, **options: jv.fit("garch", y, **options).forecast(2)["variance"],
    "simulate": lambda y, **options: jv.simulate("garch", 50, paths=3, **options).returns,
    "loglik": lambda y, **options: jv.loglik("garch", y, **options),
    "stderr": lambda y, **options: jv.fit("sv", y, **options).stderr,
    "sample": lambda y, **options: jv.sample("sv-t", y, **options).volatility(),
    "gibbs": lambda y, **options: jv.sample("sv-t", y, method="mixture", **options).predictive(3).returns,
    "filter": lambda y, **options: jv.filter(jv.SV(mu=-1.0), y, particles=4096, **options).variance,
    "learn": lambda y, **options: jv.learn("sv", y, prior={"mu": jv.priors.Normal(0, 1)}, **options).forecast(2),
    "backtest": lambda y, **options: jv.backtest(["sv", "garch"], y, window=490, horizon=2, **options).scores()["mse"],
    "compare": lambda y, **options: jv.compare([jv.sample("garch", y, **options)])[["dic", "log_evidence"]],
    "prior": lambda y, **options: jv.prior_predictive("sv", 9, fixed={"mu": 0.0, "phi": 0.9}, **options).returns,
}


@pytest.mark.parametrize(
    "verb", [*list(VERBS)[:3], *(pytest.param(v, marks=pytest.mark.slow) for v in list(VERBS)[3:])]
)
def test_no_batch_of_any_verb_holds_float64_or_a_rounded_product(verb, y, monkeypatch):
    texts, measure = {}, chunks.footprint

    def footprint(program, *arguments):
        if program not in texts:
            texts[program] = program.jitted.lower(*arguments).as_text()
        return measure(program, *arguments)

    monkeypatch.setattr(chunks, "footprint", footprint)
    with jax.enable_x64(True):
        assert np.isfinite(np.asarray(VERBS[verb](y, dtype="float32"))).all()
    assert texts and not set().union(*map(faults, texts.values()))
