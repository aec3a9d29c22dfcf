"""The runner, and the Gibbs kernels in users' own loops."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import dense_sv

import jaxvol as jv
from jaxvol import inference, priors

FEW = {"method": "mixture", "chains": 2, "draws": 40, "warmup": 20}
short_runs = pytest.mark.filterwarnings("ignore::jaxvol.ConvergenceWarning")


@pytest.fixture(scope="module")
def posterior(y):
    return jv.sample("sv", y, method="mixture", chains=2, thin=4)


@pytest.mark.slow
def test_the_mixture_finds_the_grids_posterior_bands_and_forecast(y, posterior):
    grid = jv.sample("sv", y)
    one, other = posterior.summary(), grid.summary()
    assert (posterior.method, grid.method) == ("mixture", "grid")
    assert np.all(np.abs(one["mean"] - other["mean"]) < 4 * np.hypot(one["mcse"], other["mcse"]))
    # A volatility's posterior spreads by about 25%, and a 5% quantile of 1,000 paths errs by 0.07 of that.
    np.testing.assert_allclose(posterior.volatility(), grid.volatility(), rtol=5 * 0.25 * 0.08)
    np.testing.assert_allclose(posterior.forecast(5), grid.forecast(5), rtol=0.03)


@short_runs
def test_every_storage_choice_keeps_part_of_the_same_run(y):
    whole = jv.sample("sv", y, paths="all", **FEW)
    assert whole.paths.shape == (2, 40, 500)
    moments = [whole.paths.mean(axis=(0, 1), dtype=float), whole.paths.std(axis=(0, 1), dtype=float)]
    for choice, kept in (("last", np.s_[-1:]), (8, np.s_[7::8]), ("summary", np.s_[:])):
        part = jv.sample("sv", y, paths=choice, **FEW)
        np.testing.assert_array_equal(part.paths, whole.paths[:, kept])
        np.testing.assert_allclose(part.log_variance().T, moments, atol=1e-9)


def test_the_default_storage_does_not_grow_with_the_draws(posterior):
    assert posterior.draws["mu"].shape == (2, 1000) and posterior.paths.shape == (2, 500, 500)


@short_runs
def test_thinning_and_seeds(y):
    every, third = (jv.sample("sv", y, **FEW | {"draws": 300 // thin}, thin=thin).draws["phi"] for thin in (1, 3))
    np.testing.assert_array_equal(third, every[:, 2::3])
    assert not np.array_equal(every[0], every[1])
    assert not np.array_equal(jv.sample("sv", y, **FEW, thin=1, seed=1).draws["phi"], every[:, :40])


def test_a_poor_run_says_what_to_do(y):
    with pytest.warns(jv.ConvergenceWarning, match="doubtful.*Take more draws"):
        assert not jv.sample("sv", y, **FEW).converged


def test_diagnostics_by_chain_and_arviz(posterior):
    table, summary = posterior.diagnostics(), posterior.summary()
    assert table["geweke"].abs().max() < 4 and list(table.index[:2]) == [("mu", 0), ("mu", 1)]
    # Two unlike estimators of one quantity, each good to about 20%.
    assert table.loc["sigma", "inefficiency"].mean() == pytest.approx(2000 / summary.loc["sigma", "ess_bulk"], rel=0.5)
    assert posterior.to_arviz().sample_stats["acceptance_rate"].shape == (2, 1000)


@pytest.mark.parametrize("name", [pytest.param("sv", marks=pytest.mark.slow), "garch"])
def test_predictive_draws_have_the_forecast_variance(y, name):
    posterior = jv.sample(name, y)
    squares, forecast = posterior.predictive(3, paths=8000).returns ** 2, posterior.forecast(3)["variance"]
    assert np.all(np.abs(squares.mean(axis=1) - forecast) < 4 * squares.std(axis=1) / np.sqrt(8000))
    assert posterior.predictive(paths=5).returns.shape == (500, 5)


def test_prior_predictive_draws_follow_their_parameters():
    drawn = jv.prior_predictive("sv", 3, prior={"mu": priors.Normal(2, 0.5)}, fixed={"phi": 0.6}, paths=8000)
    scores = (drawn.state[0] - drawn.params["mu"]) * 0.8 / drawn.params["sigma"]
    for values, mean, sd in ((scores, 0, 1), (drawn.params["mu"], 2, 0.5)):
        assert abs(values.mean() - mean) < 4 * sd / np.sqrt(8000) and values.std() == pytest.approx(sd, rel=0.032)


def test_a_gibbs_kernel_runs_in_blackjaxs_loop_beside_one_of_its_kernels(x64, y):
    """blackjax's random walk moves `mu` again after each sweep."""
    data, model = y[:40], jv.SV(phi=0.8, sigma=0.5)
    gibbs = inference.Mixture().algorithm(
        model, data, prior={"mu": priors.Normal(0, 1)}, fixed={"phi": 0.8, "sigma": 0.5}
    )

    def step(key, state):
        gibbs_key, walk_key = jax.random.split(key)
        state, info = gibbs.step(gibbs_key, state)
        own, path, _ = state.position

        def log_density(mu):
            moves = path[1:] - mu - 0.8 * (path[:-1] - mu)
            return -0.5 * (mu**2 + (0.36 * (path[0] - mu) ** 2 + jnp.sum(moves**2)) / 0.25)

        walk = blackjax.normal_random_walk(log_density, 0.8)
        mu = walk.step(walk_key, walk.init(own.mu))[0].position
        return gibbs.init(inference.GibbsPosition(own.replace({"mu": mu}), path)), info

    both = blackjax.base.SamplingAlgorithm(gibbs.init, step)
    _, (states, info) = blackjax.util.run_inference_algorithm(jax.random.key(0), both, 6000, initial_position=model)
    draws, levels = np.asarray(states.position.model.mu)[None, 200:, None], np.linspace(-3, 2, 41)
    weights = np.exp([dense_sv(data, mu, 0.8, 0.5, nodes=100)[0] - mu**2 / 2 for mu in levels])
    assert abs(draws.mean() - np.average(levels, weights=weights)) < 4 * inference.diagnose(draws).mcse.item()
    assert info.acceptance_rate.mean() > 0.9


@pytest.mark.slow
def test_divergences_are_reported(y):
    with pytest.warns(jv.ConvergenceWarning, match="diverged"):
        posterior = jv.sample("garch", y, method=inference.NUTS(acceptance=0.05), chains=2, draws=200)
    assert posterior.info["divergences"] == posterior.to_arviz().sample_stats["diverging"].sum() > 0


def test_auto_turns_to_the_mixture_when_the_grid_fails(monkeypatch, y, posterior):
    monkeypatch.setitem(jv.verbs.methods.SAMPLE, "grid", [jv.filters.Grid(12)])
    rescued = jv.sample("sv", y, chains=2, thin=4)
    assert rescued.method == "mixture" and rescued.converged and "failed the grid's check" in rescued.notes[0]
    summary = posterior.summary()
    assert np.all(np.abs(rescued.params - summary["mean"]) < 4 * np.sqrt(2) * summary["mcse"])


@pytest.mark.slow
def test_float32_finds_the_same_posterior(y, posterior):
    one, other = jv.sample("sv", y, method="mixture", chains=2, thin=4, dtype="float32").summary(), posterior.summary()
    assert np.all(np.abs(one["mean"] - other["mean"]) < 4 * np.hypot(one["mcse"], other["mcse"]))


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        ("garch", {"method": "mixture"}, "What works: .*'nuts'"),
        ("sv-leverage", {"method": "jpr"}, "What works: .*'mixture'"),
        ("sv", {"method": "grid", "paths": "all"}, "needs a method that samples the path"),
        ("sv", {"method": "mixture", "paths": "some"}, "paths must be"),
        ("sv", {"method": "mixture", "paths": "all", "draws": 10**7}, "Thin them"),
        ("sv", {"thin": 0}, "thin must"),
        ("sv", {"prior": {"weights": priors.Dirichlet()}}, "for GARCH weights"),
        ("garch", {"prior": {"alpha[1]": priors.Beta(2, 2)}}, "joint prior"),
        ("sv", {"x": np.ones(500)}, "RegressionMean"),
        (jv.SV(mean=jv.RegressionMean()), {}, "x="),
    ],
)
def test_impossible_requests_are_refused(y, model, options, cause):
    with pytest.raises(ValueError, match=cause):
        jv.sample(model, y, **options)
