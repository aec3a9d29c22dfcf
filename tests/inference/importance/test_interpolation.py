import warnings

import numpy as np
import pytest
from scipy.special import softmax

import jaxvol as jv
from jaxvol.core.precision import precision
from jaxvol.filters.protocol import Evaluated
from jaxvol.inference.importance import interpolation
from jaxvol.inference.importance.interpolation import Interpolated, Tolerances
from jaxvol.inference.importance.pool import Pool
from jaxvol.inference.target import build_target

CENTRE = np.array([0.0, 0.9, 0.3])
SIZES = np.array([0.2, 0.03, 0.05])


def smooth(vectors):
    return -0.5 * np.sum(((vectors - CENTRE) / SIZES) ** 2, axis=1)


def interpolated(loglik, y, seed):
    """A pool of 4,000 draws from a posterior with this log-likelihood, and what evaluated them."""
    rng = np.random.default_rng(seed)

    def evaluate(vectors, weigh):
        return Evaluated(loglik(vectors.astype(float))[:, None], np.ones(len(vectors), bool))

    with precision("float64"):
        target = build_target(jv.inference.Space.for_sampling(jv.SV()), jv.filters.Grid(), y)
        posterior = Interpolated(target, evaluate, rng, Tolerances(0.02), cost=1e6)
        pilot = Pool(posterior.for_pilot(), rng)
        pilot.grow(effective=300, most=8192)
        return Pool(posterior, rng, [(pilot.final_proposal(), 4000)]), posterior


def mean_error(pool, loglik):
    return pool.weights[:, 0] @ np.abs(pool.draws.loglik[:, 0] - loglik(pool.draws.vectors))


@pytest.mark.parametrize("seed", range(3))
def test_a_smooth_likelihood_is_mostly_interpolated(y, seed):
    pool, posterior = interpolated(smooth, y, seed)
    assert not posterior.refuted
    assert pool.weights[:, 0] @ pool.draws.interpolated > 0.9
    assert mean_error(pool, smooth) < 0.02


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("shape", ["bump", "step", "ripple"])
def test_a_planted_bump_is_caught(y, shape, seed, monkeypatch):
    # A pilot that gave up would leave nothing for the fresh draws to catch.
    monkeypatch.setattr(interpolation, "_LOST_ERROR", np.inf)

    def loglik(vectors):
        white = (vectors - CENTRE) / SIZES
        if shape == "bump":  # it holds about a tenth of the posterior
            return smooth(vectors) + 3 * np.exp(-np.sum((white - 0.5) ** 2, axis=1) / (2 * 0.35**2))
        return smooth(vectors) + (white[:, 0] > 1.5 if shape == "step" else 0.1 * np.sin(15 * white[:, 1]))

    pool, _ = interpolated(loglik, y, seed)
    assert mean_error(pool, loglik) < 0.02
    exact = softmax(np.log(pool.weights[:, 0] + 1e-300) + loglik(pool.draws.vectors) - pool.draws.loglik[:, 0])
    assert np.abs(exact - pool.weights[:, 0]).sum() / 2 < 0.01


def test_a_posterior_says_how_much_was_interpolated_and_can_be_exact(y):
    quick, exact = (jv.sample("sv", y, interpolate=choice) for choice in (True, False))
    assert quick.info["interpolated"] > 0.8
    assert exact.info["interpolated"] == 0
    one, other = quick.summary(), exact.summary()
    assert np.all(np.abs(one["mean"] - other["mean"]) < 4 * np.hypot(one["mcse"], other["mcse"]))
    with pytest.raises(jv.ModelError, match="interpolate must be True or False"):
        jv.sample("sv", y, interpolate="no")


def test_a_backtest_says_how_much_was_interpolated_and_can_be_exact(sp500):
    quick, exact = (jv.backtest("sv", sp500, steps=40, interpolate=choice).forecasts for choice in (True, False))
    assert (quick["interpolated"] > 0.5).all()
    assert (exact["interpolated"] == 0).all()
    # A draw's forecast varies by about a fifth of its mean, and there are at least 400 on each side.
    np.testing.assert_allclose(quick["variance"], exact["variance"], rtol=4 * 0.2 * np.sqrt(2 / 400))
    np.testing.assert_allclose(quick["log_score"], exact["log_score"], atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_likelihood_too_sharp_to_interpolate_is_sampled_exactly(seed):
    data = jv.datasets.sp500()
    returns = data.returns["sp500"].to_numpy()[-1500:]
    posterior = jv.sample("sv-volume", returns - returns.mean(), x=data.volume.to_numpy()[-1500:], seed=seed)
    summary = posterior.summary()
    assert summary["ess_bulk"].min() > 1000
    assert summary["rhat"].max() < 1.01


def test_a_ridge_far_from_every_exact_draw_is_not_taken_for_empty(y):
    def loglik(vectors):
        return np.where(vectors[:, 2] > 3, 0, smooth(vectors))

    pool, posterior = interpolated(loglik, y, 0)
    positions = pool.draws.positions[:1000].copy()
    positions[0, 2] += 2.6
    with precision("float64"):
        points = posterior.describe(positions)
        assert points.vectors[0, 2] > 3
        assert posterior.evaluate(points, points.log_prior + smooth(pool.draws.vectors[:1000])).loglik[0, 0] == 0


def real_series(reference, count):
    """Stretches of stocks and indices, with their gaps and bad ticks, of lengths from 60 to 5,000."""
    stocks = jv.read(reference / "data/ftse98_prices.csv").returns
    columns = [column.to_numpy() for _, column in stocks.items()] + [jv.datasets.sp500().returns.iloc[:, 0].to_numpy()]
    rng = np.random.default_rng(0)
    for length in np.geomspace(60, 5000, count).round().astype(int):
        long_enough = [column for column in columns if np.isfinite(column).sum() >= length]
        column = long_enough[rng.integers(len(long_enough))]
        column = column[np.isfinite(column).argmax() :]
        yield column[rng.integers(len(column) - length + 1) :][:length]


@pytest.mark.slow
def test_means_and_tail_quantiles_match_exact_evaluation_on_real_series(reference, monkeypatch):
    """The same proposals are weighted both ways, so that Monte Carlo error hides no difference."""
    batches = []
    evaluate = Interpolated.evaluate

    def both_ways(self, points, log_proposal):
        draws = evaluate(self, points, log_proposal)
        batches.append((number, draws, self.exactly(points, log_proposal), log_proposal))
        return draws

    monkeypatch.setattr(Interpolated, "evaluate", both_ways)
    with warnings.catch_warnings(action="ignore"):  # of the files' own faults, and of short chains
        for number, returns in enumerate(real_series(reference, 210)):
            jv.sample("sv-t" if number % 5 == 0 else "sv", returns, chains=2, draws=1000, thin=1)

    shares = []
    for number, draws, exact, log_proposal in batches:
        weights, true_weights = (softmax(one.loglik[:, 0] + one.log_prior - log_proposal) for one in (draws, exact))
        shares.append(weights @ draws.interpolated)
        for values in draws.positions.T:
            sd = np.sqrt(np.cov(values, aweights=true_weights))
            assert abs((weights - true_weights) @ values) < 0.02 * sd, number
            order = np.argsort(values)
            below, truly_below = np.cumsum(weights[order]), np.cumsum(true_weights[order])
            quantiles = np.searchsorted(truly_below, [0.01, 0.99])
            # The Monte Carlo error of these probabilities, with 4,000 independent draws, is 0.0016.
            np.testing.assert_allclose(below[quantiles], truly_below[quantiles], atol=0.0016, err_msg=str(number))
    assert np.sum(np.array(shares) > 0.5) >= 200
