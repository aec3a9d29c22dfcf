"""Parameters that a panel's assets share, against dense calculations over all the parameters at once."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxvol as jv

SHARED = ["alpha", "beta"]
OMEGAS = (0.02, 0.1, 0.4)


@pytest.fixture(scope="module")
def panel():
    """Three assets of unlike sizes, with a late listing and a gap."""
    columns = [
        jv.simulate(jv.GARCH(omega=omega, alpha=0.1, beta=0.85), 500, seed=seed).returns
        for seed, omega in enumerate(OMEGAS)
    ]
    table = pd.DataFrame(np.transpose(columns), pd.bdate_range("2020-01-01", periods=500), list("abc"))
    table.iloc[:60, 1] = table.iloc[200, 2] = np.nan
    return table


@pytest.fixture(scope="module")
def fit(panel):
    return jv.fit("garch", panel, shared=SHARED)


def daily_terms(values, panel):
    """By date and asset, for `values` that are alpha, beta and then each omega."""
    models = [jv.GARCH().from_vector(jnp.stack([omega, *values[:2]])) for omega in values[2:]]
    return jnp.stack([jv.pure.filter(model, y).terms for model, y in zip(models, panel.to_numpy().T, strict=True)], 1)


def packed(table):
    return np.r_[table.iloc[0, 1:], table["omega"]]


def test_the_estimate_is_the_maximum_over_all_the_parameters(fit, panel, x64):
    loss = jax.jit(jax.value_and_grad(lambda values: -daily_terms(values, panel).sum()))
    bounds = [(0.01, 0.3), (0.5, 0.95), *[(1e-3, 2)] * 3]
    dense = optimize.minimize(loss, [0.1, 0.8, *OMEGAS], jac=True, bounds=bounds, options={"ftol": 1e-14})
    assert fit.converged.all() and fit.shared == ["alpha[1]", "beta[1]"]
    assert fit.params[fit.shared].nunique().tolist() == [1, 1]
    assert fit.loglik.sum() == pytest.approx(-dense.fun, abs=1e-5)
    np.testing.assert_allclose(packed(fit.params), dense.x, rtol=2e-3)
    assert fit.aic.sum() == pytest.approx(2 * 5 + 2 * dense.fun, abs=1e-4)


def test_each_kind_of_standard_error_is_the_dense_one(fit, panel, x64):
    values = packed(fit.params)
    scores = np.asarray(jax.jit(jax.jacfwd(lambda values: daily_terms(values, panel)))(values))
    bread = np.linalg.inv(-jax.jit(jax.hessian(lambda values: daily_terms(values, panel).sum()))(values))
    by_date = scores.sum(axis=1)
    expected = {
        "hessian": bread,
        "opg": np.linalg.inv(np.einsum("tai,taj->ij", scores, scores)),
        "sandwich": bread @ by_date.T @ by_date @ bread,
    }
    for kind, covariance in expected.items():
        np.testing.assert_allclose(packed(fit.standard_errors(kind)), np.sqrt(np.diag(covariance)), rtol=1e-6)
    pd.testing.assert_frame_equal(fit.stderr, fit.standard_errors("sandwich"))
    np.testing.assert_array_equal(fit["b"].stderr, fit.stderr.loc["b"])


def test_copies_of_one_asset_add_nothing_to_the_default_errors(panel):
    copies = jv.fit("garch", pd.DataFrame(dict.fromkeys("xyz", panel["a"])), shared=SHARED)
    alone = jv.fit("garch", panel["a"])
    np.testing.assert_allclose(copies.params.loc["y"], alone.params, rtol=1e-3)
    np.testing.assert_allclose(copies.stderr.loc["y"], alone.standard_errors("sandwich"), rtol=1e-2)


def test_it_is_saved_and_forecasts_each_asset_at_its_own_values(fit, panel, tmp_path):
    fit.save(tmp_path / "fit.npz")
    loaded = jv.load(tmp_path / "fit.npz")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    pd.testing.assert_series_equal(loaded["c"].params, fit.params.loc["c"], check_names=False)
    assert loaded.shared == fit.shared and loaded.history is None
    pd.testing.assert_frame_equal(loaded["c"].forecast(3), jv.filter(fit["c"].model, panel["c"]).forecast(3))


def test_a_backtest_equals_shared_fits_of_its_windows_and_sees_no_later_day(panel, tmp_path):
    options = {"window": 470, "steps": 20, "shared": SHARED}
    study = jv.backtest("garch", panel, **options, checkpoint=tmp_path / "study")
    forecasts = study.forecasts.set_index(["origin", "asset"])
    assert set(forecasts["status"]) == {"ok"}
    for last in (-2, -10):
        expected = jv.fit("garch", panel.iloc[last - 469 : last + 1], shared=SHARED).forecast()["variance"]
        np.testing.assert_allclose(forecasts.loc[panel.index[last], "variance"], expected, rtol=2e-4)

    changed = panel.copy()
    changed.iloc[-9:, 0] *= 5
    later = jv.backtest("garch", changed, **options).forecasts.set_index(["origin", "asset"])
    is_earlier = forecasts.index.get_level_values("origin") < panel.index[-9]
    np.testing.assert_array_equal(later["variance"][is_earlier], forecasts["variance"][is_earlier])
    assert np.all(later["variance"][~is_earlier] != forecasts["variance"][~is_earlier])
    with pytest.raises(jv.ModelError, match=r"other settings \(shared\)"):
        jv.backtest("garch", panel, **options | {"shared": ["beta"]}, checkpoint=tmp_path / "study")


@pytest.mark.slow
def test_assets_on_their_own_calendars_see_no_later_day_of_one_another(panel):
    weekly = panel.copy()
    weekly.loc[weekly.index.day_of_week != 2, "c"] = np.nan
    options = {"window": 80, "steps": 8, "shared": SHARED}
    cut = weekly.index[-12]
    changed = weekly.copy()
    changed.loc[cut:, "a"] *= 5
    before, after = (jv.backtest("garch", data, **options).forecasts for data in (weekly, changed))
    is_earlier = before["origin"] < cut
    assert is_earlier.sum() >= 5 and set(before["asset"][is_earlier]) == {"c"}
    np.testing.assert_array_equal(after["variance"][is_earlier], before["variance"][is_earlier])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "shared"),
    [
        ("garch-t", "all"),
        ("garch", ["beta"]),
        ("gjr-t", ["gamma", "nu"]),
        ("gjr", ["alpha", "gamma", "beta"]),
        ("egarch", ["omega", "alpha"]),
        ("figarch", ["beta"]),
        ("sv", ["phi", "sigma"]),
    ],
)
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_no_nearby_shared_value_is_higher_and_the_truth_is_near(name, shared, dtype):
    truth = jv.models.named(name)
    y = jv.simulate(truth, 1000, paths=6, seed=1).returns
    fit = jv.fit(name, y, shared=shared, dtype=dtype)
    assert fit.converged.all()
    values = fit.params.loc[0, fit.shared]
    errors = fit.standard_errors("hessian").loc[0, fit.shared]
    assert np.all(np.abs(values - pd.Series(truth.params)[fit.shared]) < 4 * errors)
    for parameter in fit.shared:
        for sign in (-1, 1):
            moved = values.to_dict() | {parameter: values[parameter] + sign * 0.2 * errors[parameter]}
            assert jv.fit(name, y, fixed=moved).loglik.sum() < fit.loglik.sum() + 5e-3


@pytest.mark.slow
def test_a_shared_value_may_be_negative_where_own_ones_allow_it():
    y = jv.simulate(jv.GJR(alpha=0.15, gamma=-0.1, beta=0.85), 1500, paths=4).returns
    fit = jv.fit("gjr", y, shared=["gamma"])
    assert fit.converged.all() and fit.params["gamma[1]"].iloc[0] == pytest.approx(-0.1, abs=0.04)


@pytest.mark.slow
def test_the_estimate_does_not_depend_on_units(fit, panel):
    small = jv.fit("garch", panel / 100, shared=SHARED)
    np.testing.assert_allclose(small.params * [1e4, 1, 1], fit.params, rtol=1e-4)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("garch", {"shared": ["nu"]}, "no parameter 'nu'"),
        ("garch", {"shared": 3}, "shared must be 'all' or a list"),
        ("sv", {"shared": "all", "method": "qml"}, "need an exact likelihood"),
        ("dcc", {"shared": "all"}, "takes no shared="),
    ],
)
def test_what_cannot_be_shared_is_refused(panel, model, options, message):
    for verb in (jv.fit, lambda *arguments, **options: jv.backtest(*arguments, window=400, **options)):
        with pytest.raises(jv.ModelError, match=message):
            verb(model, panel, **options)
    with pytest.raises(jv.ModelError, match="needs method='ml'"):
        jv.backtest("sv", panel, window=400, method="posterior", shared="all")


@pytest.mark.slow
def test_one_asset_at_its_limit_leaves_the_shared_error_alone():
    y = jv.simulate(jv.GJR(alpha=0.05, gamma=0.08, beta=0.85), 800, paths=4).returns
    y[:, 0] = jv.simulate(jv.IGARCH(alpha=0.3), 800, seed=1).returns * np.exp(np.linspace(0, 4, 800))
    fit = jv.fit("gjr", y, shared=["beta"])
    assert any("Column 0 puts" in note and "edge" in note for note in fit.notes)
    assert np.isfinite(fit.stderr["beta[1]"]).all()


@pytest.mark.slow
def test_a_shared_range_is_that_of_the_assets_own_power_and_a_shared_level_follows_the_units():
    truth = jv.APARCH(omega=0.01, alpha=0.09, gamma=0.0, beta=0.923, delta=1.0)
    y = jv.simulate(truth, 3000, paths=4).returns
    fit = jv.fit("aparch", y, shared=["alpha", "beta"])
    assert fit.converged.all() and fit.loglik.sum() > float(jv.loglik(truth, y))
    plain, small = (jv.fit("egarch", y / factor, shared=["omega", "alpha", "beta"]) for factor in (1, 100))
    assert small.loglik.sum() - y.size * np.log(100) == pytest.approx(plain.loglik.sum(), abs=1e-3)
    assert jv.fit("egarch", y / 100, shared=["omega", "alpha"]).loglik.sum() > small.loglik.sum()
