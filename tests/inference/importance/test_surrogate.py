"""Screened proposals, on a bent ridge whose moments are known, and the default runs that rely on them."""

import numpy as np
import pytest
from scipy import stats

import jaxvol as jv
from jaxvol.inference.importance.proposals import MixtureProposal, fit_mixture, student
from jaxvol.inference.importance.surrogate import Screened, fit_surrogate
from jaxvol.models.registry import STEMS

COMBINED = "sv-jump-t-leverage", "sv-multiscale-leverage"
WIDTH = 0.15
WIDE = student(np.zeros(4), np.eye(4), 5.0)


def log_prior(positions):
    return stats.norm.logpdf(positions[:, 1:]).sum(axis=1)


def ridge(positions):
    return 0.5 * positions[:, 1] ** 2 + 0.7 * positions[:, 2] * positions[:, 3] - 0.5


def loglik(positions):
    return stats.norm.logpdf(positions[:, 0], ridge(positions), WIDTH)


def weigh(proposal, rng, count):
    positions = proposal.draw(rng, count, np.ones_like)
    log_density = proposal.log_density(positions, np.ones_like(positions))
    return positions, np.exp(loglik(positions) + log_prior(positions) - log_density)


def acceptance(weights):
    """That of independence Metropolis in equilibrium: the mean over pairs of the lesser weight."""
    return np.minimum(weights, weights[::-1]).mean() / weights.mean()


@pytest.mark.parametrize("seed", range(4))
def test_screening_follows_a_ridge_that_a_mixture_cannot(seed):
    rng = np.random.default_rng(seed)
    positions, weights = weigh(WIDE, rng, 4000)
    noisy = loglik(positions) + 0.4 * rng.standard_normal(4000)
    noisy[:50], weights[:50] = -np.inf, 0
    weights /= weights.sum()
    mixture = fit_mixture(positions, np.ones_like(positions), weights)
    screened = Screened(mixture, fit_surrogate(positions, noisy, weights), log_prior, rng, np.ones_like)
    plain, better = (acceptance(weigh(proposal, rng, 8000)[1]) for proposal in (mixture, screened))
    assert better > max(0.6, 2 * plain)


def test_a_surrogate_that_errs_low_far_out_does_not_thin_the_tails():
    rng, far = np.random.default_rng(0), 6 * np.eye(4)
    screened = Screened(
        MixtureProposal([WIDE], np.ones(1)), lambda at: -np.sum(at**4, axis=1), log_prior, rng, np.ones_like
    )
    gains = screened.log_density(far, np.ones_like(far)) - WIDE.log_density(far, np.ones_like(far))
    assert gains.min() > np.log(0.7)


@pytest.mark.parametrize(
    "surrogate",
    [loglik, lambda positions: loglik(-positions), lambda positions: np.where(positions[:, 1] > 0, np.nan, 0)],
    ids=["right", "upside-down", "undefined"],
)
def test_any_surrogate_leaves_the_weighted_draws_exact(surrogate):
    rng = np.random.default_rng(1)
    screened = Screened(MixtureProposal([WIDE], np.ones(1)), surrogate, log_prior, rng, np.ones_like)
    positions, weights = weigh(screened, rng, 40_000)
    standard = np.column_stack([(positions[:, 0] - ridge(positions)) / WIDTH, positions[:, 1:]])
    terms = weights[:, None] * np.column_stack([standard, standard**2 - 1])
    np.testing.assert_array_less(np.abs(terms.mean(axis=0)), 4 * terms.std(axis=0) / 200)
    # The evidence is 1. The proposal's constant is good to a few percent.
    assert abs(weights.mean() - 1) < 4 * weights.std() / 200 + 0.05


@pytest.mark.slow
@pytest.mark.parametrize("name", [*(name for name in STEMS if name.startswith("sv-")), *COMBINED])
def test_the_defaults_converge_on_the_sp500(name, sp500):
    model = jv.models.named(name)
    x = jv.datasets.sp500().volume.to_numpy()[-1500:] if model.side_columns else None
    table = jv.sample(model, sp500, x=x).summary().drop(list(model.unidentified()))
    assert table["ess_bulk"].min() > 200 and table["rhat"].max() < 1.05


@pytest.mark.slow
def test_screened_draws_agree_with_nuts(y):
    methods = "grid", jv.inference.NUTS(marginal=True, acceptance=0.95)
    one, two = (jv.sample("sv-smooth", y[:250], method=method).summary() for method in methods)
    np.testing.assert_array_less(np.abs(one["mean"] - two["mean"]), 4 * np.hypot(one["mcse"], two["mcse"]))
    np.testing.assert_allclose(one["sd"], two["sd"], rtol=0.15)
