"""Estimates, forecasts and portfolios, on models that compile quickly."""

import warnings

import multiarch
import numpy as np
import pandas as pd
import pytest
from panels import ASSETS, panel
from scipy import stats

import jaxvol as jv
from jaxvol.core.matrices import normalised
from jaxvol.forecasting.multivariate.forecasts import tail_count
from jaxvol.inference.mcmc import runner
from jaxvol.inference.multivariate import chains
from jaxvol.results.multivariate.factors import varimax

Y = panel()


@pytest.fixture(scope="module")
def fit():
    return jv.fit("dcc", Y)


def test_dcc_matches_multiarch(fit):
    """multiarch centres `z` and divides by T - 1 for its target, so that is given. Either optimum is good to 1e-3."""
    theirs = multiarch.DCC(Y, mean="zero", convention="tsmarch").fit(se=None)
    own = jv.fit("dcc", Y, fixed={"target": np.asarray(theirs.Qbar)})
    margins = own.params.filter(regex="omega|alpha|beta").to_numpy().reshape(3, 3).T.ravel()
    np.testing.assert_allclose([*margins, own.params["a"], own.params["b"]], theirs.params, atol=1e-3)
    assert own.loglik == pytest.approx(theirs.loglik, abs=1e-3) and abs(own.loglik - fit.loglik) < 0.5
    np.testing.assert_allclose(own.covariance()[-1], np.asarray(theirs.conditional_covariance)[-1], rtol=1e-3)
    np.testing.assert_allclose(own.forecast_covariance(1), theirs.forecast(1)["covariance"], rtol=1e-3)


def test_a_portfolio_has_the_risk_of_its_normal_law(fit):
    covariance, weights = fit.forecast_covariance(1)[0], np.array([0.7, 0, -0.2])
    size, row = (weights @ covariance @ weights) ** 0.5, fit.forecast(weights={"a": 0.7, "c": -0.2}, risk=0.01).loc[1]
    expected = [size, stats.norm.isf(0.01) * size, stats.norm.pdf(stats.norm.isf(0.01)) / 0.01 * size]
    np.testing.assert_allclose(row[["volatility", "VaR_1%", "ES_1%"]], expected, rtol=1e-4)
    np.testing.assert_allclose(fit.forecast()["variance"], np.diag(covariance))
    least = fit.minimum_variance()
    assert least.sum() == pytest.approx(1) and np.ptp(covariance @ least) < 1e-12


@pytest.mark.slow
def test_a_wide_panels_summed_risk_has_enough_paths():
    y = np.random.default_rng(0).normal(size=(400, 70))
    result = jv.filter(jv.MultivariateEWMA(decay=1 - 1e-9), y)
    sums = result._ahead(2, np.eye(70)[:1], 0, tail_count(np.array([0.05]), 32_768)).sums[1]
    assert len(np.unique(sums)) >= 2000 and tail_count(np.array([0.5, 0.999]), 32_768) == 32_768
    assert sums.var() == pytest.approx(2 * np.mean(y[:, 0] ** 2), rel=4 * (2 / 2000) ** 0.5)


def test_chosen_portfolios_keep_their_correlation():
    weights = np.array([[0.5, 0], [0.5, 0], [0, 1]])
    fit = jv.fit(jv.FactorARCH(), Y, fixed={"portfolios": weights})
    between = weights.T @ fit.covariance() @ weights
    np.testing.assert_allclose(normalised(between)[:, 0, 1], normalised(weights.T @ (Y.T @ Y).values @ weights)[0, 1])
    assert fit.aic + 2 * fit.loglik == pytest.approx(2 * (6 + 2 * 2))
    with pytest.raises(jv.ModelError, match="use FactorARCH"):
        jv.fit(jv.OGARCH(), Y, fixed={"portfolios": weights})


def test_gaps_do_not_inflate_the_components(x64):
    y = np.random.default_rng(0).multivariate_normal(np.zeros(3), 0.9 + 0.1 * np.eye(3), 4000)
    y[:2000, 0], model = np.nan, jv.OGARCH().sized(3)
    squares = np.mean(np.asarray(model.with_values(model.measured(y)).components(y)) ** 2, axis=0)
    np.testing.assert_allclose(squares, [2.8, 0.1, 0.1], rtol=4 * (2 / 2000) ** 0.5)


def test_what_counts_as_a_parameter():
    assert jv.UhligWishart().sized(3).redundant(()) == -6
    assert jv.CCC(jv.GARCH(errors=jv.StudentT())).sized(3).redundant(()) == 3


def test_uhligs_bands_are_the_wishart_laws():
    result = jv.filter(jv.UhligWishart(nu=20.0), Y)
    for kind, degrees in ("predicted", 20), ("filtered", 21):
        scale, row = result.covariance(kind)[-1] * (degrees - 4), result.volatility(kind).loc["a"].iloc[-1]
        draws = stats.invwishart(degrees, scale).rvs(20_000, random_state=0)[:, 0, 0]
        shares = np.mean(draws[:, None] < row[["lower", "upper"]].to_numpy() ** 2, axis=0)
        np.testing.assert_allclose(shares, [0.05, 0.95], atol=4 * (0.05 * 0.95 / 20_000) ** 0.5)


def test_scores_sum_to_the_likelihood_and_updates_continue_them(fit):
    assert fit.log_scores().sum() == pytest.approx(fit.loglik)
    new = np.array([1.0, -2.0, 0.5])
    later = fit.update(new)
    np.testing.assert_allclose(later.covariance()[-1], fit.forecast_covariance(1)[0])
    assert later.log_scores().iloc[-1] == pytest.approx(
        stats.multivariate_normal(None, later.covariance()[-1]).logpdf(new)
    )


def test_compare_counts_each_models_parameters(fit):
    table = jv.compare({"dcc": fit, "fixed": jv.fit("mewma", Y, fixed={"decay": 0.94})})
    assert table["parameters"].tolist() == [3 * 3 + 3 + 2, 6] and table.loc["dcc", "aic"] == 28 - 2 * fit.loglik
    with pytest.raises(jv.ModelError, match="cannot be ranked"):
        jv.compare([fit, jv.filter("garch", Y)])


@pytest.mark.slow
def test_a_fixed_block_limits_its_rival():
    fit = jv.fit("bekk-scalar", Y, fixed={"b": 0.995})
    assert fit.converged and fit.params["b"] == 0.995 and fit.model.persistence() <= 1


def test_varimax_finds_a_simple_structure():
    simple, turn = np.array([[2.0, 0], [2, 0], [0, 1], [0, 1.5]]), np.array([[0.8, 0.6], [-0.6, 0.8]])
    np.testing.assert_allclose(varimax(simple @ turn), simple, atol=1e-6)


@pytest.mark.parametrize("factors", [0, 1, 3])
def test_choose_factors_counts_them(factors):
    rng = np.random.default_rng(0)
    panels = [rng.normal(size=(400, factors)) @ rng.normal(size=(factors, 20)) for _ in range(60)]
    counts = [jv.choose_factors(y + rng.standard_t(5, y.shape))["supported"].sum() for y in panels]
    # With no factor the first eigenvalue clears its 95% point once in twenty.
    assert np.sum(np.not_equal(counts, factors)) <= stats.binom.isf(0.001, 60, 0.05)


def gapped():
    return Y.mask(Y.index.to_numpy()[:, None] == np.where([0, 1, 0], Y.index[7].to_numpy(), np.datetime64("NaT")))


REFUSALS = {
    "needs at least 2 assets": lambda: jv.fit("dcc", Y["a"]),
    "needs at least 4 assets": lambda: jv.sample(jv.FactorSV(3), Y),
    "is for 4 assets": lambda: jv.fit(jv.DCC(assets=4), Y),
    "'b' has none at 2020-01-10": lambda: jv.sample("cholesky-sv", gapped()),
    "UhligWishart needs every": lambda: jv.backtest("uhlig", gapped(), window=100, steps=100),
    "'a', 'd' depend exactly": lambda: jv.sample("factor-sv", Y.assign(d=2 * Y["a"])),
    "'a', 'b', 'd' depend exactly": lambda: jv.fit("bekk", Y.assign(d=Y["a"] - Y["b"])),
    "'d' is constant": lambda: jv.fit("dcc", Y.assign(d=0.5)),
    "'d' is too short": lambda: jv.fit("dcc", Y.assign(d=np.nan)),
    "more days than assets": lambda: jv.fit("dcc", np.random.default_rng(0).normal(size=(30, 40))),
    "a search takes up to": lambda: jv.fit("bekk-full", np.random.default_rng(0).normal(size=(90, 60))),
    "Use jv.sample, by 'mixture'": lambda: jv.fit("factor-sv", Y),
    "Use jv.fit, by 'ml' or 'composite'": lambda: jv.sample("dcc", Y),
    "'composite' with CorrelatedSV.*'laplace', 'qml'": lambda: jv.fit("correlated-sv", Y, method="composite"),
    "takes only univariate": lambda: jv.learn("factor-sv", Y),
    "multivariate models alone": lambda: jv.backtest(["dcc", "garch"], Y, window=100),
    "belong to a backtest of multivariate": lambda: jv.backtest("garch", Y, window=100, weights="equal"),
    "takes no x=": lambda: jv.fit("dcc", Y, x=Y),
    "has no parameter 'rho'": lambda: jv.fit("dcc", Y, fixed={"rho": 0.1}),
    "a is too large, given b": lambda: jv.fit("dcc", Y, fixed={"a": 0.3, "b": 0.8}),
    "must be a jv.priors.Normal": lambda: jv.sample("factor-sv", Y, prior={"mu": jv.priors.Uniform(0, 1)}),
    "LKJ is the prior": lambda: jv.sample("correlated-sv", Y, prior={"phi": jv.priors.LKJ()}),
    "Horseshoe prior is for": lambda: jv.sample("cholesky-sv", Y, prior={"coef": jv.priors.Horseshoe()}),
    "positive definite": lambda: jv.CCC(correlation=np.array([[1, 2], [2, 1]])),
    "does not know its number of assets": lambda: jv.simulate("dcc", 10),
    "does not take a number of factors": lambda: jv.models.named("dcc3"),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_requests_are_refused_by_name(message):
    with pytest.raises((jv.DataError, jv.ModelError), match=message):
        REFUSALS[message]()


@pytest.mark.parametrize(
    "weights", [[1, 2], {"z": 1}, [0, 0, 0], [1, np.nan, 0], "some", pd.Series([1, 2], ["a", "a"])]
)
def test_bad_weights_are_refused(fit, weights):
    with pytest.raises(jv.ModelError, match="weights"):
        fit.forecast(weights=weights)


def test_plots_name_the_assets(fit):
    with warnings.catch_warnings(action="error"):
        assert [line.get_label() for line in fit.plot().lines] == ["a, b", "a, c", "b, c"]
        assert [tick.get_text() for tick in jv.plots.correlation_matrix(fit).get_yticklabels()] == ASSETS
        factors = jv.filter(jv.LatentFactorARCH(), Y)
        heights = [bar.get_height() for bar in jv.plots.variance_shares(factors).patches]
        np.testing.assert_allclose(np.reshape(heights, (2, 3)).sum(axis=0), 100)
        assert [bar.get_height() for bar in jv.plots.loadings(factors).patches] == [0.8] * 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxvol.ConvergenceWarning")  # the chains are tiny on purpose
def test_a_stopped_run_resumes_to_the_same_posterior(tmp_path, monkeypatch):
    options, calls = {"chains": 2, "draws": 60, "warmup": 60, "thin": 1}, iter(range(20))
    whole, run = jv.sample("factor-sv2", Y, **options), runner.run_batch

    def stopping(*arguments, **others):
        if next(calls) == 19:
            raise KeyboardInterrupt
        return run(*arguments, **others)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(runner, "run_batch", stopping)
        jv.sample("factor-sv2", Y, checkpoint=tmp_path / "run", **options)
    resumed = jv.sample("factor-sv2", Y, checkpoint=tmp_path / "run", **options)
    np.testing.assert_array_equal(resumed.draws["loadings"], whole.draws["loadings"])
    np.testing.assert_array_equal(resumed.covariance(), whole.covariance())
    assert whole.to_arviz().posterior["loadings"].dims == ("chain", "draw", "asset", "factor")

    # A wide panel keeps only the variances' sums, and takes its correlations from the stored paths.
    monkeypatch.setattr(chains, "_DENSE_CELLS", 0)
    wide = jv.sample("factor-sv2", Y, **options)
    np.testing.assert_allclose(wide.volatility()["variance"], whole.volatility()["variance"], rtol=1e-6)
    assert np.abs(wide.correlation() - whole.correlation()).mean() < 0.03
