"""First-order training: of networks, and of ordinary models, whose maximum is known."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from networks import NeuralDrift, NeuralNews, PlantedDrift, PlantedNews, network

import jaxvol as jv

# Its outcome rests on the data, so a warning that training had not levelled off is beside the point.
BRIEFLY = pytest.mark.filterwarnings("ignore:.*did not reach a maximum:jaxvol.ConvergenceWarning")


@pytest.fixture(scope="module")
def panel():
    return jv.simulate(jv.GARCH(alpha=0.12, beta=0.8), 500, paths=5).returns


@pytest.fixture(scope="module")
def maximum(panel):
    return jv.fit("garch", panel, shared=["alpha", "beta"])


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"batch_size": 2}, id="minibatches"),
        pytest.param({"optimizer": optax.lbfgs(), "epochs": 40}, id="lbfgs", marks=pytest.mark.slow),
        pytest.param({"optimizer": optax.adamw(0.02), "dtype": "float32"}, id="adamw", marks=pytest.mark.slow),
    ],
)
def test_training_ends_at_the_maximum(panel, maximum, options):
    fit = jv.fit("garch", panel, shared=["alpha", "beta"], **options)
    assert fit.converged.all()
    assert maximum.loglik.sum() - 0.1 < fit.loglik.sum() < maximum.loglik.sum() + 1e-3
    np.testing.assert_allclose(fit.stderr, maximum.stderr, rtol=0.15)
    assert fit.history["training"].max() == pytest.approx(fit.loglik.sum() / panel.size, abs=1e-6)
    assert "epochs" not in options or len(fit.history) == options["epochs"] + 1


@pytest.mark.parametrize("rate", [1e-9, 1e4])
def test_a_hopeless_learning_rate_is_not_taken_for_convergence(panel, rate):
    with pytest.warns(jv.ConvergenceWarning, match="learning rate"):
        fit = jv.fit("garch", panel, shared="all", start={"omega": 1.0}, optimizer=optax.sgd(rate))
    assert not fit.converged.any()


@BRIEFLY
def test_held_out_days_choose_the_epoch_and_teach_nothing(panel):
    options = {"shared": "all", "epochs": 8, "validation": 100, "batch_size": 2}
    fit = jv.fit("garch", panel, **options)
    other = jv.fit("garch", np.r_[panel[:400], 3 * panel[400:]], **options)
    pd.testing.assert_series_equal(other.history["training"], fit.history["training"])
    with jax.enable_x64(True):
        held = np.mean([jv.pure.filter(fit[asset].model, y).terms[400:] for asset, y in enumerate(panel.T)])
    assert fit.history["validation"].max() == pytest.approx(held)
    assert fit.stderr.isna().all(axis=None)


@pytest.mark.slow
def test_columns_that_share_nothing_are_trained_as_if_alone(panel):
    together = jv.fit("garch", panel[:, :2], validation=0.2)
    alone = jv.fit("garch", panel[:, 1], validation=0.2)
    np.testing.assert_array_equal(together.params.loc[1], alone.params)
    pd.testing.assert_frame_equal(together[1].history, alone.history)


@pytest.mark.slow
def test_a_network_recovers_a_planted_news_impact_curve():
    y = jv.simulate(PlantedNews(), 2500, paths=16).returns
    fit = jv.fit(NeuralNews(net=network(16)), y, shared="all", validation=0.2)
    assert fit.converged.all()
    shocks = np.linspace(-2.5, 2.5, 21)
    truth, found = (model.news_impact(shocks, variance=1.0) for model in (PlantedNews(), fit[0].model))
    parametric = jv.fit("gjr", y, shared="all")[0].model.news_impact(shocks, variance=1.0)
    # The curve spans 0.6, and some 200 of the returns lie at each end of this range.
    assert np.abs(found - truth).max() < 0.1
    assert np.abs(parametric - truth).max() > 0.3


@pytest.mark.slow
def test_a_network_recovers_a_planted_drift_on_the_grid():
    y = jv.simulate(PlantedDrift(), 2500, paths=8).returns
    fit = jv.fit(NeuralDrift(net=network()), y, shared="all", batch_size=4)
    assert fit.converged.all()
    states = np.linspace(-2, 2, 17)
    truth, found = (np.asarray(model.drift(states)) for model in (PlantedDrift(), fit[0].model))
    line = np.polyval(np.polyfit(states, truth, 1), states)
    assert np.abs(found - truth).max() < 0.5 * np.abs(line - truth).max()
    assert fit.params["sigma"].iloc[0] == pytest.approx(0.3, abs=0.05)


@BRIEFLY
@pytest.mark.parametrize("kind", [NeuralNews, pytest.param(NeuralDrift, marks=pytest.mark.slow)])
def test_a_trained_network_forecasts_backtests_and_is_saved(kind, panel, tmp_path):
    model = kind(net=network())
    y = panel[:, :3].copy()
    y[:50, 0] = y[100, 1] = np.nan
    options = {"shared": ["net"], "epochs": 6}
    fit = jv.fit(model, y[:-4], **options)
    fit.save(tmp_path / "fit.npz")
    loaded = jv.load(tmp_path / "fit.npz", classes=[kind])
    pd.testing.assert_frame_equal(loaded.forecast(3), fit.forecast(3))
    pd.testing.assert_frame_equal(loaded.history, fit.history)
    assert loaded.summary()["stderr"].isna().all() and len(fit.shared) == 25

    study = jv.backtest({"neural": model}, y, window=496, steps=4, refit_every=4, **options)
    expected = [fit.forecast()["variance"].to_numpy(), fit.update(y[-4:-1]).forecast()["variance"].to_numpy()]
    found = study.forecasts.pivot(index="origin", columns="asset", values="variance").to_numpy()
    np.testing.assert_allclose(found[[0, -1]], expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"optimizer": "adam"}, jv.ModelError, "optimizer must be one of optax's"),
        ({"optimizer": optax.adam}, jv.ModelError, "optimizer must be one of optax's"),
        ({"epochs": 0}, jv.ModelError, "epochs must be a whole number"),
        ({"validation": 1.5}, jv.ModelError, "validation must be a share"),
        ({"validation": 490}, jv.DataError, "holds out 490 of 500 days"),
        ({"batch_size": 0}, jv.ModelError, "batch_size must be a whole number"),
    ],
)
def test_impossible_training_is_refused(panel, options, error, message):
    with pytest.raises(error, match=message):
        jv.fit("garch", panel, **options)


@pytest.mark.slow
def test_an_asset_whose_gradient_is_nan_is_not_called_converged(panel):
    class Kinked(PlantedNews):
        def impact(self, error):
            return 0.1 * jnp.sqrt(self.beta * error**2)

    y = panel[:, :2].copy()
    y[100, 1] = 0
    with pytest.warns(jv.ConvergenceWarning, match="Column 1 .* gradient is finite"):
        fit = jv.fit(Kinked(), y, shared=["beta"], batch_size=2)
    assert fit.converged.tolist() == [True, False]


@pytest.mark.slow
def test_a_backtest_does_not_score_an_asset_that_had_only_held_out_days(panel, tmp_path):
    y = panel[:, :2].copy()
    y[:440, 1] = np.nan
    rates = optax.multi_transform(
        {"slow": optax.sgd(0.01), "fast": optax.adam(0.05)}, lambda at: type(at)("slow", "fast")
    )
    options = {"shared": ["beta"], "epochs": 5, "validation": 0.2, "optimizer": rates, "checkpoint": tmp_path / "study"}
    with pytest.warns(jv.ConvergenceWarning, match="not-converged"):
        study = jv.backtest("garch", y, window=499, steps=1, **options)
    assert study.forecasts["status"].tolist() == ["ok", "not-converged"]
    with pytest.raises(jv.ModelError, match=r"other settings \(optimizer was"):
        jv.backtest("garch", y, window=499, steps=1, **options | {"optimizer": optax.adam(0.05)})
