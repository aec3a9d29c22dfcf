import dataclasses
import functools

import numpy as np
import pandas as pd
import pytest
from custom import Switching
from oracles import dense_sv
from references import CHAPTER_PRIOR, CHAPTER_START, CHAPTER_TRUTH
from scipy import special, stats

import jaxvol as jv
from jaxvol import inference, priors

slow = functools.partial(pytest.param, marks=pytest.mark.slow)
LEARNERS = {
    "particle-learning": inference.ParticleLearning,
    "storvik": inference.Storvik,
    "liu-west": inference.LiuWest,
}
SMALL = {"prior": {"sigma": priors.Gamma(6, 15)}, "fixed": {"mu": -0.5, "phi": 0.9}}
RUNS = 16
LEVERED, STATE = jv.SV(leverage="lagged", mean=jv.ConstantMean()), {"mu": -0.7, "phi": 0.8, "sigma": 0.4}
LEVERED_PRIOR = {"const": priors.Normal(0, 0.2), "mu": priors.Normal(0, 2)}


def within(found, truth, error, runs=RUNS):
    """Within the estimate's own error, at the 0.05% level of Student's t for so many runs."""
    return np.all(np.abs(found - truth) < stats.t.isf(2.5e-4, runs - 1) * error)


@pytest.fixture(scope="module")
def short(sp500):
    values = sp500.iloc[500:650].copy()
    values.iloc[[5, 127, 128]] = np.nan
    return values


@pytest.fixture(scope="module")
def learnt(short):
    return functools.cache(lambda name: jv.learn("sv", short, method=LEARNERS[name](16_000, runs=RUNS), **SMALL))


@pytest.fixture(scope="module")
def by_quadrature(short):
    """After every return: the evidence, sigma's posterior on 40 points, and the filtered and predicted variance."""
    sigmas, terms, filtered, predicted = np.linspace(0.08, 1.25, 40), [], [], []
    for sigma in sigmas:
        _, h, before, after, _ = dense_sv(short.to_numpy(), -0.5, 0.9, sigma, nodes=300)
        densities = np.nan_to_num(stats.norm.pdf(short.to_numpy()[:, None], 0, np.exp(h / 2)), nan=1.0)
        terms.append(np.log(np.sum(before * densities, axis=1)))
        filtered.append(after @ np.exp(h))
        predicted.append(before @ np.exp(h))
    prior = stats.gamma.logpdf(sigmas, 6, scale=1 / 15) + np.log(sigmas[1] - sigmas[0])
    joint = np.cumsum(terms, axis=1).T + prior
    weights = special.softmax(joint, axis=1)
    variances = np.sum(weights * np.array(filtered).T, axis=1), np.sum(weights[:-1] * np.array(predicted).T[1:], axis=1)
    return special.logsumexp(joint, axis=1), sigmas, weights, *variances


@pytest.mark.parametrize("name", ["particle-learning", slow("storvik"), slow("liu-west")])
def test_every_day_matches_quadrature(learnt, by_quadrature, name):
    result, (evidence, sigmas, weights, filtered, predicted) = learnt(name), by_quadrature
    days = [0, 20, 80, -1]
    assert within(result.log_evidence.iloc[days], evidence[days], result.log_evidence_error.iloc[days])
    assert within(result.params["sigma"], weights[-1] @ sigmas, result.summary().loc["sigma", "mcse"])
    # sigma's sd is about 0.1, and thousands of particles are effective: these are some 5 standard errors.
    table, edges = result.parameters(level=0.8)["sigma"], sigmas + (sigmas[1] - sigmas[0]) / 2
    np.testing.assert_allclose(table["mean"], weights @ sigmas, atol=0.015)
    for column, level in (("lower", 0.1), ("median", 0.5), ("upper", 0.9)):
        np.testing.assert_allclose(table[column], [np.interp(level, np.cumsum(w), edges) for w in weights], atol=0.025)
    assert np.mean(np.abs(result.volatility()["variance"] / filtered - 1)) < 0.02
    assert np.mean(np.abs(result.volatility("predicted")["variance"].iloc[1:] / predicted - 1)) < 0.02


def test_carrying_on_gives_exactly_what_one_run_gives(short, learnt):
    whole = learnt("particle-learning")
    start = jv.learn("sv", short.iloc[:3], method=inference.ParticleLearning(16_000, runs=RUNS), **SMALL)
    pieces = start.update(short.iloc[3:4]).update(short.iloc[:140]).update(short.iloc[140:])
    for table in ("parameters", "volatility", "summary", "forecast"):
        pd.testing.assert_frame_equal(getattr(pieces, table)(), getattr(whole, table)(), check_exact=True)
    pd.testing.assert_series_equal(pieces.log_evidence, whole.log_evidence, check_exact=True)
    pd.testing.assert_series_equal(start.log_evidence, whole.log_evidence.iloc[:3], check_exact=True)


def test_forecasts_are_the_next_days_predictions(short, learnt):
    result = learnt("particle-learning")
    ahead = result.update([np.nan] * 3).volatility("predicted")["variance"].iloc[-3:]
    np.testing.assert_allclose(result.forecast(3)["variance"], ahead, rtol=0.03)
    assert result.draws["sigma"].shape == (RUNS, 1000) and np.all(result.draws["phi"] == 0.9)
    assert result.draws["sigma"].mean() == pytest.approx(result.params["sigma"], abs=1e-3)


def test_models_in_a_batch_equal_those_alone_and_are_compared_over_time(short, learnt):
    method, alone = inference.ParticleLearning(16_000, runs=RUNS), learnt("particle-learning")
    models = {"slow": jv.SV(mu=-0.5, phi=0.9), "fast": jv.SV(mu=-0.5, phi=0.6)}
    results = jv.learn(models, short, method=method, prior=SMALL["prior"], fixed=["mu", "phi"])
    pd.testing.assert_frame_equal(results["slow"].parameters(), alone.parameters(), check_exact=True)

    table = jv.compare(results, prior={"slow": 1, "fast": 3})
    factors = results["fast"].log_evidence - alone.log_evidence
    np.testing.assert_allclose(table.log_bayes_factors("slow")["fast"], factors)
    chance = special.expit(factors + np.log(3))
    np.testing.assert_allclose(table.probabilities()["fast"], chance)
    assert table.loc["fast", "probability"] == pytest.approx(chance.iloc[-1])
    for kind, weight in (("filtered", chance), ("predicted", chance.shift(fill_value=0.75))):
        fast, other = (results[name].volatility(kind) for name in ("fast", "slow"))
        mixed = table.volatility(kind)
        np.testing.assert_allclose(mixed["variance"], weight * fast["variance"] + (1 - weight) * other["variance"])
        for end in ("lower", "upper"):
            assert np.all((mixed[end] - fast[end]) * (mixed[end] - other[end]) < 1e-4)
    np.testing.assert_allclose(jv.compare([alone, alone]).volatility(), alone.volatility(), rtol=1e-6)
    ahead = [results[name].forecast(2)["variance"] for name in table.index]
    np.testing.assert_allclose(table.forecast(2)["variance"], table["probability"].to_numpy() @ ahead)


@pytest.fixture(scope="module")
def chapter():
    y, model = jv.simulate(jv.SV(**CHAPTER_TRUTH, initial=(0.0, 0.0)), 500).returns, jv.SV(initial=CHAPTER_START)
    # The quantiles are taken as exact, and those of a tenth of these draws scatter by 1% of the interval's width.
    posterior = jv.sample(model, y, prior=CHAPTER_PRIOR, draws=40_000)
    return model, y, posterior.summary(), jv.compare(posterior).iloc[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", LEARNERS)
def test_the_chapters_example_agrees_with_the_grid(chapter, name):
    model, y, grid, evidence = chapter
    result = jv.learn(model, y, prior=CHAPTER_PRIOR, method=LEARNERS[name](160_000, runs=RUNS))
    own, error = result.summary(), result.log_evidence_error.iloc[-1]
    assert within(result.log_evidence.iloc[-1], evidence["log_evidence"], error) and error < 0.3
    # mu has no posterior mean under this prior, so it is compared by its quantiles alone.
    moments = own.loc[["phi", "sigma"]]
    assert within(moments["mean"], grid["mean"].iloc[1:], np.hypot(moments["mcse"], grid["mcse"].iloc[1:]))
    width = grid["q95"] - grid["q5"]
    for column in ("q5", "median", "q95"):
        assert np.all(np.abs(own[column] - grid[column]) < 0.15 * width), column


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (jv.SV(), {}),
        (jv.SV(nu=6), {"fixed": {"nu": 6}, "method": inference.Storvik(64_000, runs=RUNS)}),
        # With no jitter Liu-West is exact, and two parameters are few enough for that to work.
        (LEVERED, {"method": inference.LiuWest(160_000, runs=RUNS, shrinkage=1.0), "fixed": STATE}),
    ],
    ids=["default-priors", "t", "leverage-and-mean"],
)
def test_other_priors_and_models_agree_with_the_grid(short, model, options):
    options = {"method": inference.ParticleLearning(64_000, runs=RUNS)} | options
    prior = LEVERED_PRIOR if "const" in model.names else None
    result = jv.learn(model, short, prior=prior, **options)
    posterior = jv.sample(model, short, prior=prior, fixed=options.get("fixed"), draws=4000)
    table, own, grid = jv.compare([result, posterior]), result.summary(), posterior.summary()
    assert within(*table["log_evidence"], np.hypot(*table["log_evidence_mcse"]))
    assert within(own["mean"], grid["mean"], np.hypot(own["mcse"], grid["mcse"]))


@pytest.mark.slow
def test_liu_wests_bias_is_as_small_as_the_docs_say(short):
    own = jv.learn(LEVERED, short, prior=LEVERED_PRIOR, particles=80_000).summary()
    grid = jv.sample(LEVERED, short, prior=LEVERED_PRIOR).summary()
    assert np.all(np.abs(own["mean"] - grid["mean"]) < grid["sd"] / 3)


@pytest.mark.slow
def test_liu_wests_renewal_keeps_a_parameters_tie_to_the_state(short):
    # With no shrinkage each renewal draws mu afresh, so only its regression on the state remembers the returns.
    options = {"prior": {"mu": priors.Normal(0, 1)}, "fixed": {"phi": 0.9, "sigma": 0.4}}
    method = inference.LiuWest(64_000, runs=RUNS, shrinkage=0.0)
    found = jv.learn("sv", short, method=method, **options).summary().loc["mu"]

    levels = np.linspace(-3, 3, 61)
    logliks = [jv.filter(jv.SV(mu=level, phi=0.9, sigma=0.4), short).loglik for level in levels]
    weights = special.softmax(logliks + stats.norm.logpdf(levels))
    mean = weights @ levels
    assert within(found["mean"], mean, found["mcse"])
    assert found["sd"] == pytest.approx(np.sqrt(weights @ (levels - mean) ** 2), rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_liu_west_keeps_mu_within_its_prior_where_phi_nears_one(short, dtype):
    # There the returns say nothing of mu, and in float32 some particles' phi rounds to 1.
    y = short.iloc[:60]
    prior = {"mu": priors.Normal(0, 1), "phi": priors.Beta(5, 0.3)}
    result = jv.learn("sv", y, prior=prior, method=inference.LiuWest(64_000, runs=RUNS), dtype=dtype)
    exact = jv.learn("sv", y, prior=prior, method=inference.ParticleLearning(64_000, runs=RUNS))
    errors = np.hypot(result.log_evidence_error.iloc[-1], exact.log_evidence_error.iloc[-1])
    assert within(result.log_evidence.iloc[-1], exact.log_evidence.iloc[-1], errors)
    assert result.summary().loc["mu", "sd"] == pytest.approx(exact.summary().loc["mu", "sd"], rel=0.2)


@pytest.mark.slow
def test_a_model_with_regimes_is_learnt_for_each_asset(short):
    panel = pd.DataFrame({"a": short, "late": short.where(np.arange(150) >= 30)})
    result = jv.learn(Switching(), panel, fixed={"stay": 0.9}, method=inference.LiuWest(32_000, runs=RUNS))
    gaps = np.linspace(0.05, 4, 60)
    for name in panel:
        y = panel[name].loc[panel[name].first_valid_index() :].to_numpy()
        joint = [Switching(gap=gap).quadrature(y)[0] for gap in gaps] + stats.gamma.logpdf(gaps, 6, scale=0.25)
        own, evidence = result[name], special.logsumexp(joint) + np.log(gaps[1] - gaps[0])
        assert within(own.log_evidence.iloc[-1], evidence, own.log_evidence_error.iloc[-1])
        assert within(own.params["gap"], special.softmax(joint) @ gaps, own.summary().loc["gap", "mcse"])
    assert result.log_evidence["late"].isna().sum() == 30


def test_a_return_that_no_particle_explains_is_reported(learnt):
    with (
        pytest.warns(jv.ConvergenceWarning, match="look like prices"),
        pytest.warns(jv.ConvergenceWarning, match="collapse on 1 day.*first at"),
    ):
        result = learnt("particle-learning").update(1e4)
    assert not result.converged and learnt("particle-learning").converged


def test_a_return_that_one_run_alone_cannot_explain_is_reported(learnt):
    result = learnt("particle-learning")
    (record,) = result._each_record
    terms = record.terms.copy()
    ess = record.ess.copy()
    terms[40, 3] = -np.inf
    ess[40, 3] = 0
    lost = dataclasses.replace(result, _each_record=[record._replace(terms=terms, ess=ess)])
    assert not lost.converged
    assert any("collapse on 1 day" in note for note in lost.notes)


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        ("garch", {}, "needs a latent model"),
        ("sv-t", {"method": "storvik"}, "What works: 'liu-west'"),
        ("sv", {"prior": {"mu": priors.Flat()}}, "flat prior"),
        ("sv", {"particles": 10}, "particles must be"),
        ("sv", {"fixed": ["nu"]}, "no parameter 'nu'"),
    ],
)
def test_refusals(short, model, options, cause):
    with pytest.raises(jv.ModelError, match=cause):
        jv.learn(model, short, **options)
