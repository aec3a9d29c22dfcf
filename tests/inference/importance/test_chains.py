"""Independence chains where the proposal is too thin."""

import numpy as np
import pytest

import jaxvol as jv
from jaxvol.inference.importance import chains, pool
from jaxvol.inference.importance.proposals import MixtureProposal, moments, student


def longest_hold(posterior):
    return max(np.unique(chain, return_counts=True)[1].max() for chain in posterior.draws["mu"])


@pytest.fixture
def thin_first_proposal(monkeypatch):
    """A nearly normal proposal that is a third as wide as the posterior."""

    def thin(self):
        centre, scale = moments(self.draws.positions, self.draws.spreads, self.weights[:, 0])
        return MixtureProposal([student(centre, scale / 9, 100.0)], np.ones(1))

    monkeypatch.setattr(pool.Pool, "final_proposal", thin)


def test_chains_that_stick_are_run_again(y, request):
    expected = jv.sample("sv", y).summary()
    request.getfixturevalue("thin_first_proposal")
    posterior = jv.sample("sv", y, seed=1)
    assert posterior.info["longest_hold"] == longest_hold(posterior) <= 40
    found = posterior.summary()
    errors = np.hypot(found["mcse"], expected["mcse"])
    np.testing.assert_array_less(np.abs(found["mean"] - expected["mean"]), 4 * errors)


def test_chains_that_go_on_sticking_are_flagged(y, thin_first_proposal, monkeypatch):
    monkeypatch.setattr(chains, "_RERUNS", 0)
    with pytest.warns(jv.ConvergenceWarning, match="held one point for .* draws .Pareto k"):
        posterior = jv.sample("sv", y)
    assert not posterior.converged
    assert posterior.info["pareto_k"] > 0.5


@pytest.mark.slow
def test_no_seed_sticks_on_a_persistent_series():
    for seed in range(100, 125):
        y = jv.simulate(jv.SV(mu=0.0, phi=0.97, sigma=0.1), 250, seed=seed).returns
        posterior = jv.sample("sv", y, seed=seed)
        assert longest_hold(posterior) <= 40
        assert np.isfinite(posterior.info["pareto_k"])
