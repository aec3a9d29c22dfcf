"""A sampler written from public names alone, for one asset and for many."""

from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxvol as jv


class State(NamedTuple):
    position: jax.Array
    logdensity: jax.Array
    scale: jax.Array


class TunedWalk(jv.inference.AbstractSampler):
    """blackjax's random walk, whose scale grows in the warm-up while more than `aim` of its moves are accepted."""

    aim: float = 0.35

    def init(self, key, target):
        position = self.scattered_start(key, target)
        return State(position, target(position), jnp.full((), 0.1, position.dtype))

    def step(self, key, state, target, phase):
        def move(key, position):
            return state.scale * jax.random.normal(key, position.shape, position.dtype)

        walk = blackjax.additive_step_random_walk(target, move)
        moved, info = walk.step(key, blackjax.mcmc.random_walk.RWState(state.position, state.logdensity))
        growth = jnp.where(phase.adapting, 0.05 * (info.acceptance_rate - self.aim), 0)
        return State(*moved, state.scale * jnp.exp(growth)), info


def draws_of(posterior, row):
    """The draws behind a row of the summary, which names a parameter or an asset and a parameter."""
    return posterior.draws[row] if isinstance(row, str) else posterior[row[0]].draws[row[1]]


def assert_agree(posterior, reference):
    ours, theirs = posterior.summary(), reference.summary()
    assert np.all(posterior.converged)
    np.testing.assert_array_less(np.abs(ours["mean"] - theirs["mean"]), 4 * np.hypot(ours["mcse"], theirs["mcse"]))
    # Each of the reference's tails should hold 5% of the draws, to the binomial error of the two effective sizes.
    error = np.sqrt(0.05 * 0.95 * (1 / ours["ess_tail"] + 1 / theirs["ess_tail"]))
    for quantile, share in (("q5", 0.05), ("q95", 0.95)):
        below = [np.mean(draws_of(posterior, row) < value) for row, value in theirs[quantile].items()]
        np.testing.assert_array_less(np.abs(np.array(below) - share), 4 * error)


@pytest.fixture(scope="module")
def panel():
    return pd.DataFrame(jv.simulate(jv.UhligWishart(assets=2, nu=25.0), 300, seed=1).returns, columns=["a", "b"])


def test_it_samples_a_recursive_model_for_each_asset_of_a_panel(panel):
    posterior = jv.sample("ewma", panel, method=TunedWalk(), thin=3)
    assert posterior.method == "TunedWalk"
    np.testing.assert_allclose(posterior.info["acceptance"], TunedWalk().aim, atol=0.15)
    assert_agree(posterior, jv.sample("ewma", panel))


def test_it_samples_a_latent_model_on_the_grid(panel):
    options = {"fixed": {"mu": 0.0, "phi": 0.95}, "chains": 2}
    posterior = jv.sample("sv", panel["a"], method=TunedWalk(), warmup=300, thin=2, **options)
    assert_agree(posterior, jv.sample("sv", panel["a"], **options))


def test_it_samples_assets_together_and_its_result_is_saved(panel, tmp_path):
    posterior = jv.sample("uhlig", panel, method=TunedWalk(), thin=3, checkpoint=tmp_path / "run")
    assert posterior.method == "TunedWalk"
    reference = jv.sample("uhlig", panel, draws=500)
    assert_agree(posterior, reference)
    posterior.save(tmp_path / "posterior")
    loaded = jv.load(tmp_path / "posterior")
    np.testing.assert_allclose(loaded.forecast_covariance(), reference.forecast_covariance(), rtol=0.05)
    with pytest.raises(jv.ModelError, match="method"):
        jv.sample("uhlig", panel, method=TunedWalk(0.5), thin=3, checkpoint=tmp_path / "run")


@pytest.mark.parametrize(("name", "works"), [("sv-ar2", "'pmmh'"), ("factor-sv", "'mixture'")])
def test_a_model_with_no_exact_likelihood_is_refused(panel, name, works):
    with pytest.raises(jv.ModelError, match=f"TunedWalk.*{works}"):
        jv.sample(name, panel, method=TunedWalk())
