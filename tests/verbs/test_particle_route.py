"""The verbs on particle filters, and on models that have nothing else."""

import jax
import numpy as np
import pytest
from custom import Linear, PlainSV, Switching
from scipy import optimize, stats

import jaxvol as jv
from jaxvol import inference, models
from jaxvol.filters import Bootstrap, Guided

SV = jv.SV(mu=-0.5, phi=0.9, sigma=0.4)


def assert_same(one, other):
    assert np.all(np.abs(one["mean"] - other["mean"]) < 4 * np.hypot(one["mcse"], other["mcse"]))
    assert np.all(np.abs(np.log(one["sd"] / other["sd"])) < 5 / np.sqrt(np.minimum(one["ess_tail"], other["ess_tail"])))


@pytest.mark.parametrize("method", ["bootstrap", pytest.param("mixture-kalman", marks=pytest.mark.slow)])
def test_filter_matches_the_grid(y, method):
    exact, result = jv.filter(SV, y), jv.filter(SV, y, method=method)
    # With 4,096 particles the log-likelihood's sd is 0.15, and a variance's about 1.5%.
    assert result.loglik == pytest.approx(exact.loglik, abs=0.7) and result.method == method
    assert np.all(np.mean(np.abs(result.variance / exact.variance - 1), axis=0) < 0.02)
    assert np.all(np.mean(np.abs(result.volatility() / exact.volatility() - 1), axis=0) < 0.02)
    assert len(result.ess) == 500 and 10 < result.ess.min() < result.ess.max() <= 4096


def test_seeds_and_collapse(y):
    one, same, other = (jv.filter(SV, y, particles=4096, seed=seed).loglik for seed in (None, 0, 1))
    assert one == same != other and float(jv.loglik(SV, y, method="bootstrap", seed=1)) == pytest.approx(other)
    with pytest.warns(jv.ConvergenceWarning, match="collapse.*at row 100"):
        assert "collapse" in jv.filter(SV, np.where(np.arange(500) == 100, 80, y), method="bootstrap").notes[0]


@pytest.mark.slow
def test_loglik_traces_its_seed_and_model(y):
    run = jax.vmap(
        jax.value_and_grad(lambda m, s: jv.loglik(m, y[:100], method="guided", particles=512, seed=s)), (None, 0)
    )
    values, gradients = jax.jit(run)(SV, np.arange(32))
    exact, slopes = jax.value_and_grad(jv.loglik)(SV, y[:100])
    for draws, truth in ((np.exp(values - exact), 1), (gradients.sigma, slopes.sigma), (gradients.phi, slopes.phi)):
        assert abs(draws.mean() - truth) < 4 * draws.std() / np.sqrt(32)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", ["pmmh", inference.PMMH(Guided(), proposal="random-walk"), Bootstrap(64)], ids=["tuned", "walk", "given"]
)
def test_pmmh_matches_the_grid(y, method):
    posterior = jv.sample("sv", y[:250], method=method, draws=1000 if isinstance(method, inference.PMMH) else 2000)
    assert_same(posterior.summary(), jv.sample("sv", y[:250]).summary())
    assert posterior.info["particles"] == 64 if isinstance(method, Bootstrap) else posterior.info["loglik_sd"] < 1.1


@pytest.mark.slow
def test_pmmh_takes_more_particles_for_a_longer_series(sp500):
    posterior = jv.sample("sv", sp500, method="pmmh", draws=500)
    assert posterior.info["particles"] > 256 and 0.4 < posterior.info["loglik_sd"] < 1.1
    assert_same(posterior.summary(), jv.sample("sv", sp500).summary())


@pytest.mark.slow
def test_nuts_and_pmmh_agree_on_a_vector_state():
    y = jv.simulate(Linear(), 100).returns
    assert_same(*(jv.sample(Linear(), y, method=method, chains=2).summary() for method in ("nuts", "pmmh")))


@pytest.mark.slow
def test_a_particle_fit_finds_the_exact_maximum(y):
    fit, exact = jv.fit(PlainSV(), y), jv.fit("sv", y)
    assert fit.converged and np.all(np.abs(fit.params - exact.params) < 0.25 * exact.stderr)
    assert fit.loglik == pytest.approx(exact.loglik, abs=0.25)
    np.testing.assert_allclose(fit.stderr, exact.stderr, rtol=0.25)
    np.testing.assert_allclose(fit.forecast(20), jv.filter(jv.SV(**fit.params), y).forecast(20), rtol=0.03)


@pytest.mark.slow
def test_a_particle_fit_of_regimes_matches_quadrature():
    y = jv.simulate(Switching(), 400).returns
    fit = jv.fit(Switching(stay=0.7, gap=0.8), y)
    best = optimize.minimize(lambda at: -Switching(*at).quadrature(y)[0], [0.9, 1.5], bounds=[(0.5, 0.99), (0.5, 3)])
    assert fit.converged and np.all(np.abs(fit.params - best.x) < 0.25 * fit.stderr)
    moved = fit.update(y[:5])
    assert moved.forecast()["variance"].iloc[0] == pytest.approx(fit.model.quadrature(np.r_[y, y[:5]])[3], rel=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["posterior", "ml"])
def test_a_backtest_by_particles_matches_the_grids(y, method):
    options = {"window": 250, "steps": 6, "refit_every": 3, "horizon": [1, 5], "method": method, "ess": 800}
    own, exact = (jv.backtest(model, y[:300], **options).forecasts for model in (PlainSV(), jv.SV()))
    assert (own["status"] == "ok").all()
    np.testing.assert_allclose(own["variance"], exact["variance"], rtol=0.05)
    np.testing.assert_allclose(own["log_score"], exact["log_score"], atol=0.05)


@pytest.mark.slow
def test_posterior_paths_and_predictions_by_particles_match_the_grids(y):
    own, exact = jv.sample(PlainSV(), y[:250]), jv.sample("sv", y[:250])
    assert own.method == "pmmh" and np.all(np.mean(np.abs(own.volatility() / exact.volatility() - 1), axis=0) < 0.02)
    np.testing.assert_allclose(own.forecast(5), exact.forecast(5), rtol=0.04)
    squares = own.predictive(1, paths=4000).returns[0] ** 2
    assert abs(squares.mean() - exact.forecast()["variance"].iloc[0]) < 4 * squares.std() / np.sqrt(4000)


class Laplace(models.AbstractDistribution):
    loc: float
    scale: float

    def log_prob(self, value):
        return jax.scipy.stats.laplace.logpdf(value, self.loc, self.scale)

    def sample(self, key):
        return self.loc + self.scale * jax.random.laplace(key, dtype=self.loc.dtype)


class Jumpy(models.AbstractLatent):
    """Its parameter is a vector, and its law gives nothing but a density and draws."""

    shape: list = models.parameter(models.POSITIVE, default=[0.8, 0.4], prior=jv.priors.Uniform(0.3, 0.9), vector=True)
    mean = jv.ZeroMean()

    def initial(self):
        return Laplace(0 * self.shape[0], 1.0)

    def transition(self, state, previous):
        return Laplace(self.shape[0] * state, self.shape[1])

    def observation(self, state):
        return models.Scaled(jv.Normal(), state)


@pytest.mark.slow
def test_a_distribution_of_ones_own_matches_quadrature(y):
    h = np.linspace(-9, 9, 901)

    def loglik(slope):
        law, kernel, total = stats.laplace.pdf(h) * 0.02, stats.laplace.pdf(h, slope * h[:, None], 0.4), 0.0
        for emission in stats.norm.pdf(y[:40, None], 0, np.exp(h / 2)):
            total += np.log(law @ emission)
            law = (law * emission / (law @ emission)) @ (kernel / kernel.sum(axis=1, keepdims=True))
        return total

    for method in ("bootstrap", "auxiliary"):
        found = np.array([jv.filter(Jumpy(), y[:40], method=method, seed=seed).loglik for seed in range(16)])
        assert abs(found.mean() - loglik(0.8)) < 4.5 * found.std(ddof=1) / 4
    learnt = jv.learn(Jumpy(), y[:40], fixed={"shape[2]": 0.4}, method=inference.LiuWest(16_000, runs=16))
    evidence = np.log(np.mean(np.exp([loglik(slope) for slope in np.linspace(0.31, 0.89, 30)])))
    assert abs(learnt.log_evidence.iloc[-1] - evidence) < 4.5 * learnt.log_evidence_error.iloc[-1]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bootstrap", "auxiliary", "guided", "mixture-kalman"])
def test_float32_on_small_returns(y, method):
    model = SV.replace({"mu": -0.5 + 2 * np.log(0.01)})
    found = jv.filter(model, y / 100, method=method, dtype="float32").loglik
    assert found == pytest.approx(jv.filter(model, y / 100).loglik, abs=0.7)


class Mismatched(models.AbstractLatent):
    level: float = models.parameter(models.REAL, default=0.0)
    mean = jv.ZeroMean()

    def initial(self):
        return models.Gaussian(self.level, 1.0)

    def transition(self, state, previous):
        return models.Gaussian(state * np.ones(2), 1.0)

    def observation(self, state):
        return models.Scaled(jv.Normal(), state)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda y: jv.sample(Switching(), y, method="nuts"), "method='pmmh'"),
        (lambda y: jv.sample(PlainSV(), y, method=inference.HMC(marginal=True)), "method='pmmh'"),
        (lambda y: inference.NUTS(marginal=Bootstrap()), "method='pmmh'"),
        (lambda y: jv.filter("garch", y, method="bootstrap"), "What works: 'recursion'"),
        (lambda y: jv.filter("sv-leverage", y, method="mixture-kalman"), "What works.*'guided'"),
        (lambda y: jv.filter("sv", y, method="grid", particles=100), "belongs to a particle filter"),
        (lambda y: jv.filter("sv", y, particles=10**9), "at most 10,000,000"),
        (lambda y: Bootstrap(resampling="fast"), "resampling must be"),
        (lambda y: jv.filters.Auxiliary(100, proposals=50), "proposals must be"),
        (lambda y: Bootstrap(10**6).smooth(SV, y), "too large"),
        (lambda y: jv.simulate(Mismatched(), 10), r"shape \[\], but its transition gives \[2\]"),
        (lambda y: jv.GARCH(errors=jv.UnscaledT(5)), "unit variance"),
    ],
)
def test_refusals(y, call, cause):
    with pytest.raises(jv.ModelError, match=cause):
        call(y)
