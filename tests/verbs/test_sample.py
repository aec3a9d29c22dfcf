import numpy as np
import pytest
from oracles import dense_sv

import jaxvol as jv
from jaxvol import priors


@pytest.fixture(scope="module")
def posterior(y):
    return jv.sample(jv.SV(), y)


def test_a_seed_fixes_the_draws(y, posterior):
    assert posterior.draws["phi"].shape == (4, 1000)
    np.testing.assert_array_equal(jv.sample(jv.SV(), y, seed=0).draws["phi"], posterior.draws["phi"])
    assert not np.array_equal(jv.sample(jv.SV(), y, seed=1).draws["phi"], posterior.draws["phi"])


def test_diagnostics_agree_with_arviz(posterior):
    import arviz

    data, summary = posterior.to_arviz(), posterior.summary()
    for name in summary.index:
        assert summary.loc[name, "ess_bulk"] == pytest.approx(float(arviz.ess(data)[name]), rel=0.05)
        assert summary.loc[name, "rhat"] == pytest.approx(float(arviz.rhat(data)[name]), abs=1e-3)


@pytest.mark.parametrize("factor", [1e-4, 1e4])
def test_a_change_of_units_moves_only_mu(y, posterior, factor):
    summary = posterior.summary()
    shifted = jv.sample(jv.SV(), y * factor).params - [2 * np.log(factor), 0, 0]
    assert np.all(np.abs(shifted - summary["mean"]) < 4 * np.sqrt(2) * summary["mcse"])


def test_a_replaced_prior_equals_reweighting(y, posterior):
    phi = posterior.draws["phi"].ravel()
    weights = ((1 + phi) / 2) ** 30 / np.sum(((1 + phi) / 2) ** 30)
    summary = jv.sample(jv.SV(), y, prior={"phi": priors.Beta(35, 1.5)}).summary().loc["phi"]
    assert abs(summary["mean"] - weights @ phi) < 6 * summary["mcse"] < summary["mean"] - phi.mean()


def test_a_prior_far_from_the_data_is_followed(y):
    draws = jv.sample(jv.SV(), y, prior={"mu": priors.Normal(3, 0.01)}).draws["mu"]
    assert draws.mean() == pytest.approx(3, abs=0.003) and draws.std() == pytest.approx(0.01, rel=0.1)


@pytest.mark.slow
def test_volatility_bands_mix_over_the_draws(y, posterior):
    vectors = np.stack([posterior.draws[name][:, ::25].ravel() for name in ("mu", "phi", "sigma")], axis=1)
    runs = [dense_sv(y, *vector, nodes=200, span=(-7, 6)) for vector in vectors]
    h, law = runs[0][1], np.mean([run[4] for run in runs], axis=0)
    table = posterior.volatility()
    # Both sides average a few hundred draws, and the variance differs by about 10% between draws.
    np.testing.assert_allclose(table["variance"], law @ np.exp(h), rtol=0.05)
    for column, level in (("lower", 0.05), ("upper", 0.95)):
        expected = np.exp([np.interp(level, np.cumsum(row) - row / 2, h) / 2 for row in law])
        np.testing.assert_allclose(table[column], expected, rtol=0.05)


def test_several_assets_have_their_own_axis(y, posterior):
    both = jv.sample(jv.SV(), np.stack([y, 3 * y[::-1]], axis=1))
    assert both.draws["mu"].shape == (4, 1000, 2) and both.params.shape == (2, 3)
    np.testing.assert_array_equal(both[0].draws["mu"], posterior.draws["mu"])
    assert both.to_arviz().posterior["mu"].dims == ("chain", "draw", "asset")


def test_too_few_draws_warn(y):
    with pytest.warns(jv.ConvergenceWarning, match="more draws"):
        assert not jv.sample(jv.SV(), y, draws=10).converged
