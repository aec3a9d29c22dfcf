"""What arch cannot check: limits, priors, gaps, published estimates and the error laws' moments."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxvol as jv
from jaxvol.inference import Space

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("law", [jv.StudentT(3.0), jv.SkewT(2.5, -0.4), jv.GED(1.2)], ids=repr)
def test_egarch_forecasts_leave_out_errors_beyond_ten_deviations(law):
    model = jv.EGARCH(omega=0.02, alpha=0.25, gamma=-0.2, beta=0.9, errors=law)
    errors = np.linspace(-10, 10, 200_001)
    impact = 0.25 * (np.abs(errors) - np.sqrt(2 / np.pi)) - 0.2 * errors
    growth = [
        np.average(np.exp(0.02 * decay + decay * impact), weights=np.exp(law.log_prob(errors))) for decay in (1, 0.9)
    ]
    first, *later = np.asarray(model.expected_variances(model.steady_state(), 3))
    np.testing.assert_allclose(later, first ** np.array([0.9, 0.81]) * np.cumprod(growth), rtol=1e-5)


@pytest.mark.parametrize(
    "law", [jv.Normal(), jv.StudentT(5.0), jv.GED(1.2), jv.SkewT(4.5, -0.4), jv.SkewT(60.0, 0.7)], ids=repr
)
def test_an_error_laws_moments_and_draws_follow_its_density(law):
    density = jax.jit(lambda error: jax.numpy.exp(law.log_prob(error)))

    def moment(power, side):
        return integrate.quad(lambda size: size**power * density(side * size), 0, np.inf, epsabs=1e-9, limit=200)[0]

    for power in (1, 2, 0.6, 3.5):
        np.testing.assert_allclose(law.half_moments(power), [moment(power, 1), moment(power, -1)], rtol=1e-6)
    assert [moment(0, 1) + moment(0, -1), moment(1, 1) - moment(1, -1), sum(law.half_moments(2))] == pytest.approx(
        [1, 0, 1], abs=1e-6
    )
    assert law.kurtosis() == pytest.approx(moment(4, 1) + moment(4, -1), rel=1e-5)
    points = np.linspace(-60, 60, 120_001)
    cumulative = integrate.cumulative_simpson(density(points), x=points, initial=0)
    assert (
        stats.kstest(law.sample(jax.random.key(0), (20_000,), float), lambda x: np.interp(x, points, cumulative)).pvalue
        > 0.001
    )


@pytest.mark.parametrize(
    ("model", "same"),
    [
        (jv.GJR(alpha=0.05, gamma=0.0, beta=0.9), jv.GARCH()),
        (jv.APARCH(alpha=0.05, gamma=0.0, beta=0.9, delta=2.0), jv.GARCH()),
        (jv.IGARCH(omega=1e-300), jv.EWMA()),
        (jv.IGARCH(q=2, beta=0.5), jv.GARCH(omega=0.01, alpha=0.06, beta=[0.5, 0.44 - 1e-12])),
        (jv.GARCH(errors=jv.SkewT(6.0, 0.0)), jv.GARCH(nu=6.0)),
        (jv.SV(errors=jv.GED(2.0)), jv.SV()),
    ],
    ids=repr,
)
def test_a_special_case_is_the_simpler_model(model, same, y):
    gappy = np.where(np.arange(500) % 50 == 7, np.nan, y)
    assert float(jv.loglik(model, gappy)) == pytest.approx(float(jv.loglik(same, gappy)), abs=1e-6)


def test_figarch_carries_its_expectation_over_a_gap(y):
    model, gappy = jv.FIGARCH(truncation=40), np.where(np.arange(500) % 50 == 7, np.nan, y)
    squares, weights, loglik = [np.nanmean(gappy**2)] * 40, np.asarray(model.weights()), 0.0
    for value in gappy:
        variance = 0.1 + weights @ squares[:-41:-1]
        squares.append(variance if np.isnan(value) else value**2)
        loglik += np.nan_to_num(stats.norm.logpdf(value, 0, variance**0.5))
    assert float(jv.loglik(model, gappy)) == pytest.approx(loglik, abs=1e-8)


@pytest.mark.parametrize(
    ("model", "fixed"),
    [
        (jv.GJR(2, errors=jv.SkewT()), {"gamma[1]": -0.3}),
        (jv.TGARCH(), {"alpha": 0.4}),
        (jv.APARCH(errors=jv.StudentT()), {"beta": 0.97}),
        (jv.FIGARCH(), {"beta": 0.8}),
        (jv.FIGARCH(), {"phi": 0.3}),
    ],
    ids=repr,
)
def test_every_position_is_a_sound_model_whatever_is_fixed(model, fixed):
    space = Space.for_optimising(model, fixed)
    positions = np.random.default_rng(0).normal(0, 2, (12, len(space.free)))
    for vector in jax.jit(jax.vmap(lambda position: space.model_at(position, 1.0)[0].to_vector()))(positions):
        checked = model.replace(dict(zip(model.names, np.asarray(vector), strict=True)))
        assert model.by_name(fixed).items() <= checked.params.items()


def test_the_flat_prior_is_flat_on_the_stationary_region():
    """GJR's region is a tetrahedron of volume 2 / 3, whose centre is alpha 1/2, gamma 0 and beta 1/4."""
    drawn = jv.prior_predictive(jv.GJR(), 1, fixed={"omega": 1.0}, paths=4000).params
    for name, centre in {"alpha[1]": 0.5, "gamma[1]": 0.0, "beta[1]": 0.25}.items():
        assert drawn[name].mean() == pytest.approx(centre, abs=4 * drawn[name].std() / 4000**0.5)
    for model in (jv.GJR(), jv.GJR(alpha=0.9, gamma=-0.7, beta=0.1)):
        assert float(jv.priors.Dirichlet().log_prob(model)) == pytest.approx(np.log(1.5))


def test_news_impact():
    model = jv.GJR(omega=0.05, alpha=0.02, gamma=0.12, beta=0.87)
    assert (model.variance(), model.persistence(), model.half_life()) == pytest.approx(
        (1, 0.95, np.log(0.5) / np.log(0.95))
    )
    np.testing.assert_allclose(model.news_impact([-2, 0, 2]), [0.92 + 0.56, 0.92, 0.92 + 0.08])
    np.testing.assert_allclose(jv.EWMA().news_impact(3, variance=4), 0.94 * 4 + 0.06 * 9)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: jv.GJR(alpha=0.05, gamma=-0.1), "gamma.1. must lie from -0.05"),
        (lambda: jv.GJR(alpha=0.1, gamma=0.2, beta=0.85), "beta.1. must lie from 0 to 0.8,"),
        (lambda: jv.GJR(alpha=[0.1, 0.1], gamma=0.1), "2 value"),
        (lambda: jv.FIGARCH(d=0.8), "phi must lie from 0 to 0.1,"),
        (lambda: jv.EGARCH(errors=jv.UnscaledT()), "unit variance"),
        (lambda: jv.SV(errors=jv.GED(), leverage="lagged"), "Gaussian part"),
        (lambda: jv.fit("sv-skewt", np.arange(-15, 15), method="qml"), "What works: 'ml'"),
    ],
)
def test_what_cannot_be_is_named(make, cause):
    with pytest.raises(jv.ModelError, match=cause):
        make()


@pytest.mark.slow
def test_the_published_benchmarks(reference):
    """Neither source starts its recursion as jaxvol does, so the match is to a fraction of a standard error."""
    cases = [
        (jv.EGARCH, "dem2gbp", [-0.011679, -0.126339, 0.333056, -0.038458, 0.912654]),
        (jv.APARCH, "nikkei_laurent", [0.04016, 0.04028, 0.15189, 0.46892, 0.84713, 1.33403]),
    ]
    for family, name, published in cases:
        fit = jv.fit(family(mean=jv.ConstantMean()), jv.read(reference / f"data/{name}.csv"))
        print(name, fit.params.round(5).to_dict(), ((fit.params - published) / fit.stderr).round(3).to_dict())
        assert np.all(np.abs(fit.params - published) < 0.1 * fit.stderr)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "arch",
        "igarch-t",
        "ewma-t",
        "gjr-skewt",
        "tgarch-t",
        "egarch-t",
        "aparch-ged",
        "figarch-t",
        "sv-skewt",
        "sv-ged",
    ],
)
def test_every_verb(name, sp500):
    fit, posterior = jv.fit(name, sp500), jv.sample(name, sp500)
    summary = posterior.summary()
    print(name, summary["ess_bulk"].min(), summary["rhat"].max(), posterior.method)
    assert summary["ess_bulk"].min() > 200 and summary["rhat"].max() < 1.05
    assert np.all(
        np.abs(summary["mean"] - fit.params).drop("nu", errors="ignore") < 3 * summary["sd"].drop("nu", errors="ignore")
    )
    single = jv.fit(name, sp500, dtype="float32")
    assert not np.any(np.abs(single.params - fit.params) > 0.05 * fit.stderr)
    np.testing.assert_allclose(posterior.forecast(5)["variance"], fit.forecast(5)["variance"], rtol=0.15)
    assert np.isfinite(jv.compare({"posterior": posterior})["log_evidence"]).all()
    study = jv.backtest(name, sp500, window=1490, steps=2, horizon=[1, 2], method="ml", risk=0.05)
    assert set(study.forecasts["status"]) == {"ok"} and study.forecasts["sum_VaR_5%"].min() > 0
