"""A study's summed horizons, outside forecasts, joins, combinations, tests and tables."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.forecasting.backtest.combining import learnt_weights
from jaxvol.forecasting.backtest.windows import Windows

OPTIONS = {"window": 500, "steps": 120, "refit_every": 40, "proxy": "realized"}


@pytest.fixture(scope="module")
def data():
    bars = jv.datasets.sp500()
    return dataclasses.replace(bars, returns=bars.returns.iloc[-620:])


@pytest.fixture(scope="module")
def study(data):
    return jv.backtest({"garch": "garch", "har": "har-log"}, data, horizon=3, **OPTIONS)


def wide(study, model, column):
    rows = study.forecasts[study.forecasts["model"] == model]
    return rows.pivot(index="origin", columns="horizon", values=column)


def parkinson(data):
    return ((100 * np.log(data.high / data.low)) ** 2 / np.log(16)).iloc[:, 0]


def test_summed_losses_are_those_of_the_sums(study, data):
    outcomes = {"realized": parkinson(data), "squared": data.returns.iloc[:, 0] ** 2}
    for proxy, column in {"realized": "realized", "squared": "variance"}.items():
        ratio = (outcomes[proxy].rolling(3).sum().shift(-3) / wide(study, "har", column).sum(axis=1)).dropna()
        expected = ratio - np.log(ratio) - 1
        np.testing.assert_allclose(study.losses(proxy=proxy, horizon=3, summed=True)["har"], expected)
        assert study.scores(proxy, summed=True).loc[("har", 3), "qlike"] == pytest.approx(expected.mean())
        assert study.comparison(proxy=proxy, summed=True).loc[("har", 3), "qlike"] == pytest.approx(expected.mean())


def test_a_model_of_returns_scales_its_variance_by_the_windows_ratio(study, data):
    window = data.returns.iloc[:500, 0]
    ratio = parkinson(data)[window.index].mean() / np.mean(window**2)
    np.testing.assert_allclose(wide(study, "garch", "realized")[:40], ratio * wide(study, "garch", "variance")[:40])


@pytest.mark.slow
def test_skipped_horizons_are_still_summed(study, data):
    sparse = jv.backtest({"garch": "garch", "har": "har-log"}, data, horizon=[3], **OPTIONS)
    np.testing.assert_allclose(sparse.scores(summed=True)["qlike"], study.scores(summed=True)["qlike"][:, 3], rtol=1e-9)


def test_an_outside_copy_of_a_model_scores_as_it_does(study, tmp_path):
    long = study.forecasts.query("model == 'har'")
    forms = {"long": long, "wide": wide(study, "har", "realized")[::-1], "text": long.astype({"origin": str})}
    for name, forecasts in forms.items():
        study = study.add(name, forecasts)
    study = study.add("sums", wide(study, "har", "realized").cumsum(axis=1), summed=True)
    study.save(tmp_path / "study")
    for summed in (False, True):
        qlike = jv.load(tmp_path / "study").scores(summed=summed)["qlike"]
        for name in [*forms, "sums"]:
            np.testing.assert_allclose(qlike[name], qlike["har"])
    assert study.comparison("log_score")["log_score"].notna().groupby("model").all().sum() == 2


def test_outside_forecasts_that_do_not_fit_are_refused(study):
    forecasts = wide(study, "har", "variance")
    long = study.forecasts.query("model == 'har'")
    wrong = {
        "do not fit the study's dates": forecasts.shift(1).iloc[1:],
        "that from .* is for": long.assign(target=long["origin"]),
        "no horizon 3": forecasts[[1, 2]],
        "times the study's own": forecasts / 1e4,
        "above zero": -forecasts,
    }
    for message, given in wrong.items():
        with pytest.raises(jv.DataError, match=message):
            study.add("mine", given)
    with pytest.raises(jv.ModelError, match="already"):
        study.add("har", forecasts)


def test_a_combination_is_the_weighted_mean_and_leaves_the_study_alone(study):
    both = study.combine("mean", ["garch", "har"]).combine("tilted", ["garch", "har"], {"har": 3, "garch": 1})
    for column in ("variance", "realized"):
        garch, har = (wide(study, name, column) for name in ("garch", "har"))
        np.testing.assert_allclose(wide(both, "mean", column), (garch + har) / 2)
        np.testing.assert_allclose(wide(both, "tilted", column), (garch + 3 * har) / 4)
    densities = [np.exp(wide(study, name, "log_score")) for name in ("garch", "har")]
    np.testing.assert_allclose(wide(both, "mean", "log_score"), np.log(sum(densities) / 2))
    assert list(study.methods) == ["garch", "har"]


def test_learnt_weights_find_the_better_member_from_settled_outcomes_alone():
    rng = np.random.default_rng(0)
    truth = np.exp(rng.normal(size=(600, 1)))
    forecasts = np.stack([truth, truth * np.exp(rng.normal(size=truth.shape))], axis=-1)
    outcomes = truth * rng.gamma(4, 1 / 4, truth.shape)
    known = np.arange(600)
    windows = Windows(0 * known, known, known, known)
    weights = learnt_weights(forecasts, outcomes, windows, np.array([5]))
    assert weights[0, 0].tolist() == [0.5, 0.5] and weights[-100:, 0, 0].mean() > 0.85
    outcomes[300:] *= 10
    moved = learnt_weights(forecasts, outcomes, windows, np.array([5])) != weights
    assert not moved[:305].any() and moved[305:310].any()


def test_studies_join_only_if_they_forecast_the_same_things(study, data):
    other = jv.backtest({"short": "garch"}, data, horizon=3, **OPTIONS | {"window": 490, "proxy": "squared"})
    joined = study.join(other)
    np.testing.assert_allclose(joined.scores().loc[["garch", "har"], "qlike"], study.scores()["qlike"])
    np.testing.assert_allclose(wide(joined, "short", "realized"), wide(study, "garch", "realized"), rtol=0.1)
    with pytest.raises(jv.ModelError, match="already"):
        study.join(study)
    with pytest.raises(jv.DataError, match="different origins"):
        study.join(jv.backtest({"few": "garch"}, data, horizon=3, **OPTIONS | {"steps": 119}))


def test_the_spa_test_rejects_only_a_beaten_model(study):
    pvalues = study.add("poor", 4 * wide(study, "har", "realized")).spa_test()["pvalue"][:, 1]
    assert pvalues["poor"] < 0.01 and pvalues.max() > 0.3


@pytest.mark.slow
def test_the_spa_test_has_its_size_and_agrees_with_arch():
    spa = pytest.importorskip("arch.bootstrap").SPA
    rng = np.random.default_rng(0)
    samples = rng.normal(size=(400, 250, 5)) + np.array([0, 0, 0, 0, 1])
    pvalues = [jv.stats.superior_predictive_ability(one[:, 0], one[:, 1:], draws=300).pvalue for one in samples]
    assert np.mean(np.array(pvalues) < 0.1) == pytest.approx(0.1, abs=0.05)
    for losses, pvalue in zip(samples[:5], pvalues, strict=False):
        theirs = spa(losses[:, 0], losses[:, 1:], block_size=6, reps=2000, seed=0)
        theirs.compute()
        assert min(pvalue, 0.5) == pytest.approx(min(theirs.pvalues["consistent"], 0.5), abs=0.1)


def test_the_true_var_and_es_have_the_least_joint_loss():
    returns = np.random.default_rng(0).normal(size=400_000)
    var, es = 1.959964, 2.337803
    least = jv.stats.fissler_ziegel(returns, var, es, 0.025).mean()
    assert least == pytest.approx(np.log(es), abs=0.01)
    for wrong in ((1.1 * var, es), (0.9 * var, es), (var, 1.15 * es), (var, 0.87 * es)):
        assert jv.stats.fissler_ziegel(returns, *wrong, 0.025).mean() > least


@pytest.mark.slow
def test_a_studys_joint_loss_and_risk_tests_take_in_combinations_and_skip_outsiders(data):
    study = jv.backtest(["garch", "har-log"], data, risk=[0.01, 0.025], **OPTIONS).combine("mean")
    study = study.add("mine", wide(study, "garch", "variance"))
    rows = study.forecasts.query("model == 'mean'")
    expected = jv.stats.fissler_ziegel(rows["actual"], rows["VaR_1%"], rows["ES_1%"], 0.01)
    np.testing.assert_allclose(study.losses("fz", level=0.01)["mean"], expected)
    assert study.comparison("fz")["fz"].isna().tolist() == [False, False, False, True]
    assert study.risk_tests()["n"].tolist() == [120] * 6


def test_tables_mark_the_best_and_keep_names_as_text(study):
    study = study.add("a_b & \\c | *d*", 4 * wide(study, "har", "realized"))
    best = f"{study.scores()['qlike'][:, 1].min():.3f}"
    latex, markdown = study.to_latex(), study.to_markdown()
    assert rf"\textbf{{{best}}}$^*$" in latex and r"a\_b \& \textbackslash{}c \textbar{}" in latex
    assert f"**{best}**" in markdown and r"| a\_b \& \\c \| \*d\* |" in markdown
    assert "| Model | h = 1 | h = 2 | h = 3 |" in markdown


@pytest.mark.slow
def test_each_model_has_its_own_regressors(data):
    ranges = parkinson(data)
    models = {"range": jv.GARCHX(), "root": jv.GARCHX(), "plain": "garch"}
    both = jv.backtest(models, data, x={"range": ranges, "root": ranges**0.5}, **OPTIONS)
    alone = jv.backtest({"root": jv.GARCHX()}, data, x=ranges**0.5, **OPTIONS)
    np.testing.assert_array_equal(wide(both, "root", "variance"), wide(alone, "root", "variance"))
    assert not np.allclose(wide(both, "range", "variance"), wide(alone, "root", "variance"))


@pytest.mark.slow
@pytest.mark.parametrize("held", ["a realized measure", "highs and lows", "returns alone"])
def test_combined_uses_the_best_that_the_data_hold_in_every_verb(data, held, tmp_path):
    measure = parkinson(data).to_frame("sp500")
    given = {"a": dataclasses.replace(data, realized=measure), "h": data, "r": jv.MarketData(data.returns)}[held[0]]
    study = jv.backtest("combined", given, window=500, steps=120, refit_every=120, horizon=3)
    assert list(study.methods) == ["combined"] and f"The data hold {held}," in " ".join(study.notes)

    fit = jv.fit("combined", dataclasses.replace(given, returns=given.returns.iloc[:500]))
    fit.save(tmp_path / "fit")
    updated = jv.load(tmp_path / "fit").update(dataclasses.replace(given, returns=given.returns.iloc[:-1]))
    np.testing.assert_allclose(updated.forecast(3)["variance"], wide(study, "combined", "variance").iloc[-1], rtol=0.01)
    assert list(fit.members) == list(study.params.columns) and "VaR_1%" in fit.forecast(risk=0.01)
    assert isinstance(fit.summary(), pd.DataFrame) and "Combination" in repr(fit)
