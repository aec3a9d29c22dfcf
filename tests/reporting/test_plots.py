"""The plots draw the results' own numbers, on the axes that they are given."""

import io

import matplotlib
import numpy as np
import pandas as pd
import pytest
from kept import FOLDER
from matplotlib import pyplot
from matplotlib.figure import Figure

import jaxvol as jv
from jaxvol import plots

matplotlib.use("Agg")


def saved(kind):
    return jv.load(FOLDER / f"1/{kind}.npz")


def drawn(plot, *arguments, panels=1, **options):
    """The last panel, and its lines by label."""
    figure = Figure()
    given = figure.subplots(panels)
    assert np.all(plot(*arguments, ax=given, **options) == given)
    figure.savefig(io.BytesIO(), format="svg")
    ax = figure.axes[-1]
    assert ax.get_ylabel() and figure.axes[0].get_legend()
    return ax, {line.get_label(): line.get_ydata() for line in ax.lines}


def test_volatility_and_its_forecast():
    posterior = saved("posterior")
    ax, lines = drawn(posterior.plot)
    assert pd.Timestamp(ax.lines[0].get_xdata()[-1]) == pd.Timestamp("2018-12-31") and len(ax.collections) == 1
    for kind in ("smoothed", "filtered"):
        np.testing.assert_array_equal(lines[kind.capitalize()], posterior.volatility(kind)["volatility"])
    ax, lines = drawn(plots.fan, posterior, 5)
    np.testing.assert_array_equal(lines["Forecast"][1:], posterior.forecast(5)["volatility"])
    assert ax.get_xlabel() == "Days from 2018-12-31"


def test_one_asset_of_several():
    fit = saved("fit")
    assert list(drawn(fit.plot)[1]) == ["a", "b"]
    with pytest.raises(jv.ModelError, match="asset='a'"):
        plots.qq(fit)
    lines = drawn(plots.qq, fit, asset="b", kind="predicted")[1]
    np.testing.assert_array_equal(lines["Residuals"], np.sort(fit["b"].residuals().dropna()))
    ax = drawn(plots.fan, fit, 2, of="return", asset="a")[0]
    lowest = ax.collections[0].get_paths()[0].vertices[:, 1].min()
    assert lowest == pytest.approx(-fit["a"].forecast(2, risk=0.01)["sum_VaR_1%"][2])


def test_news_impact(y):
    result = jv.filter(jv.GJR(), y)
    curve = drawn(plots.news_impact, result)[1]["Next volatility"]
    assert curve[0] ** 2 - curve[-1] ** 2 == pytest.approx(0.08 * 25 * y.var())


def test_autocorrelations(y):
    heights = [bar.get_height() for bar in drawn(plots.autocorrelation, y, 5)[0].containers[1]]
    np.testing.assert_allclose(heights, jv.stats.autocorrelation(y**2, 5))


def test_parameters():
    posterior, learned, comparison = map(saved, ("posterior", "learned", "comparison"))
    np.testing.assert_array_equal(drawn(plots.trace, posterior, panels=3)[1]["Chain 1"], posterior.draws["sigma"][1])
    prior = drawn(plots.prior_posterior, posterior, panels=3)[0].figure.axes[0].lines[0]
    np.testing.assert_allclose(prior.get_ydata(), np.exp(-(prior.get_xdata() ** 2) / 2) / (2 * np.pi) ** 0.5, atol=0.02)
    median = drawn(plots.sequential, learned, panels=3)[1]["Median"]
    np.testing.assert_array_equal(median, learned.parameters()["sigma", "median"])
    np.testing.assert_array_equal(drawn(plots.bayes_factors, comparison)[1]["b"], comparison.log_bayes_factors()["b"])
    with pytest.raises(jv.ModelError, match="3 panel"):
        plots.trace(posterior, ax=Figure().subplots(2))
    with pytest.raises(jv.ModelError, match="result of sample, not a Learned"):
        plots.trace(learned)


def test_backtests_and_names_that_look_like_mathematics():
    names = [r"$\oops$", "_second"]
    study = jv.backtest(dict(zip(names, ["garch", "garch-t"], strict=True)), jv.datasets.sp500(), steps=100, risk=0.05)
    rows = study.forecasts.iloc[100:]
    ax, lines = drawn(study.plot)
    np.testing.assert_allclose(lines[" _second"], rows["variance"] ** 0.5)
    assert len(ax.get_legend().get_texts()) == 3 and ax.get_ylabel() == "Volatility (% a day)"
    *_, broken = drawn(plots.breaches, study, "_second")[1].values()
    np.testing.assert_array_equal(broken, rows["actual"][rows["actual"] < -rows["VaR_5%"]])
    gap = drawn(plots.loss_differences, study, names[0])[1][" _second"][-1]
    assert gap == pytest.approx(100 * study.scores()["qlike"].diff().iloc[-1])


def test_a_plot_makes_its_own_figure(y):
    ax = plots.qq(y)
    assert ax.figure is pyplot.gcf()
    pyplot.close(ax.figure)
