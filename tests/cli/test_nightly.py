"""The nightly job."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxvol as jv
from jaxvol.cli.commands import app

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:.*was not updated")
# Dies once the new file is written, and before it takes the old one's place.
KILLED = """
import os, signal
from jaxvol.cli import main
replace = os.replace
os.replace = lambda old, new: os.kill(os.getpid(), signal.SIGKILL) if str(new).endswith(".npz") else replace(old, new)
main()
"""


@pytest.fixture(scope="module")
def prices():
    """Three stocks, with no row for one weekday."""
    returns = jv.datasets.sp500().returns.to_numpy()[-1563:].reshape(3, -1).T
    days = pd.bdate_range("2022-01-03", periods=len(returns) + 1, name="date").delete(-8)
    return pd.DataFrame(100 * np.exp(np.cumsum(returns, axis=0) / 100), days, ["A", "B", "C"]).round(4)


def run(*words, status=0):
    found = CliRunner().invoke(app, [*map(str, words), "--json"], catch_exceptions=False)
    assert found.exit_code == status
    return json.loads(found.stdout)


def read(table, folder):
    table.to_csv(folder / "prices.csv")
    return jv.read(folder / "prices.csv")


@slow
@pytest.mark.parametrize("model", ["garch-t", "dcc"])
def test_twenty_nights_end_where_one_run_on_the_whole_history_does(prices, model, tmp_path):
    saved, file = tmp_path / "desk.npz", tmp_path / "prices.csv"
    prices[:-20].to_csv(file)
    run("fit", file, "-m", model, "--save", saved)
    first = jv.load(saved)
    update = "update", saved, file, "--risk", "1%", "--strict"
    for night in range(20):
        history = prices[: len(prices) - 19 + night].copy()
        if night >= 9:  # after a dividend, the vendor scales the earlier prices and rounds them again
            history["B"] = (history["B"] * 0.98).round(4)
        (history[-1:] if night % 3 else history).to_csv(file)
        if night == 14:
            before = saved.read_bytes()
            assert subprocess.run([sys.executable, "-c", KILLED, *update], check=False).returncode == -9
            assert saved.read_bytes() == before
        tonight = run(*update)
        if night in (3, 4, 11):  # run again, as on a holiday, when the file is still yesterday's
            before = saved.read_bytes()
            assert run(*update)["forecast"] == tonight["forecast"] and saved.read_bytes() == before

    expected = jv.filter(
        first.model if model == "dcc" else first["B"].model, read(prices if model == "dcc" else prices["B"], tmp_path)
    )
    expected = expected.forecast(risk=0.01)
    table = pd.DataFrame(run("forecast", saved, "--horizon", 1, "--risk", "1%")["forecast"]).set_index("asset")
    assert table.reset_index().to_dict("records") == tonight["forecast"]
    assert (table["origin"] == str(prices.index[-1].date())).all()
    np.testing.assert_allclose(
        table.loc[table.index if model == "dcc" else ["B"], expected.columns], expected, rtol=1e-3
    )


@slow
def test_one_bad_asset_stops_no_other_and_is_filled_in_later(prices, tmp_path):
    saved, file = tmp_path / "desk.npz", tmp_path / "prices.csv"
    prices[:-3].to_csv(file)
    run("fit", file, "-m", "garch", "--save", saved)
    whole = jv.load(saved).update(read(prices, tmp_path)).forecast()
    changed = prices[:-2].assign(C=prices["C"].where(prices.index != prices.index[100], 50.0))
    for faulty in (changed, prices[:-1].assign(C=-1.0), prices[:-1].drop(columns="C")):
        faulty.to_csv(file)
        found = run("update", saved, file, "--strict", status=3)
        assert any("'C' was not updated" in note for note in found["notes"])
        assert found["forecast"][0]["origin"] == str(faulty.index[-1].date())
    prices.to_csv(file)
    table = pd.DataFrame(run("update", saved, file, "--strict")["forecast"])
    np.testing.assert_allclose(table["variance"], whole["variance"])


def test_one_row_of_prices_continues_from_the_last_that_each_asset_had(prices, tmp_path):
    prices = prices[["A", "B"]].copy()
    prices.iloc[-3:-1, 1] = np.nan
    fit = first = jv.fit("garch", read(prices[:-4], tmp_path))
    for row in range(len(prices) - 4, len(prices)):
        fit = jv.update(fit, read(prices[row : row + 1], tmp_path))
    pd.testing.assert_frame_equal(fit.forecast(), first.update(read(prices, tmp_path)).forecast())
    assert jv.update(fit, read(prices[-1:], tmp_path)) is fit
    with pytest.raises(jv.DataError, match="two prices"):
        jv.fit("garch", read(prices[-1:], tmp_path))


@slow
@pytest.mark.parametrize(("verb", "model"), [("fit", "gjr"), ("fit", "dcc"), ("sample", "garch"), ("fit", "combined")])
def test_a_scheduled_refit_is_a_fit_of_the_window(prices, verb, model, tmp_path):
    returns = read(prices, tmp_path).returns[["A", "C"]]
    options = {"fixed": {"omega": 0.03}} if model in ("gjr", "garch") else {}
    result = first = getattr(jv, verb)(model, returns[:-5], **options)
    for end in range(len(returns) - 4, len(returns) + 1):
        assert result.params.equals(first.params)
        result = jv.update(result, returns[:end], refit_every=5, window=500)
    expected = getattr(jv, verb)(model, returns[-500:], **options)
    np.testing.assert_allclose(result.forecast()["variance"], expected.forecast()["variance"], rtol=2e-3)
    assert jv.update(result, returns, refit=True, window=500) is result


@pytest.mark.parametrize("kind", ["changes", "gross"])
def test_a_nights_row_is_read_as_the_same_kind_as_the_history(prices, kind, tmp_path):
    saved, file = tmp_path / "desk.npz", tmp_path / "prices.csv"
    table = prices - prices.mean() if kind == "changes" else (prices / prices.shift())[1:]
    table = table.mask(table == table["B"].iloc[-3])  # one asset misses a night
    table[:-3].to_csv(file)
    run("fit", file, "--kind", kind, "-m", "garch", "--save", saved)
    for night in (-3, -2, -1):
        table.iloc[[night]].to_csv(file)
        run("update", saved, file)
    table.to_csv(file)
    expected = jv.read(file, kind=kind).returns
    np.testing.assert_allclose(jv.load(saved)._sample.panel.values.T, expected)


def test_changes_do_not_carry_on_from_returns(prices, tmp_path):
    fit = jv.fit("garch", read(prices[:-1], tmp_path))
    prices[-1:].to_csv(tmp_path / "row.csv")
    with pytest.raises(jv.DataError, match="kind='prices'"):
        jv.update(fit, jv.read(tmp_path / "row.csv", kind="changes"))
    updated = jv.update(fit, jv.read(tmp_path / "row.csv", kind="prices"))
    np.testing.assert_allclose(updated._sample.panel.values[:, -1], 100 * np.log(prices.iloc[-1] / prices.iloc[-2]))


def test_save_never_replaces_data_and_a_saved_result_takes_no_model(prices, tmp_path):
    file = tmp_path / "prices.csv"
    prices.to_csv(file)
    with pytest.raises(jv.DataError, match="not a saved result"):
        run("fit", file, "--save", file)
    jv.filter("garch", prices["A"].pct_change()).save(tmp_path / "saved")
    with pytest.raises(jv.ModelError, match="takes no --model"):
        run("forecast", tmp_path / "saved", "--model", "sv")


@slow
def test_portfolios_come_from_a_file_and_are_dated(prices, tmp_path):
    prices.to_csv(tmp_path / "prices.csv")
    (tmp_path / "books.csv").write_text("asset,long,hedged\nA,1000000,1000000\nB,500000,\nC,,-400000\n")
    options = "--positions", tmp_path / "books.csv", "--risk", "1%", "--tails", "fhs", "--calendar", "data"
    rows = run("forecast", tmp_path / "prices.csv", "-m", "ccc", "--horizon", 2, "--window", 400, *options)["forecast"]
    assert [row["portfolio"] for row in rows] == ["long", "long", "hedged", "hedged"]
    assert rows[0]["target"] == str((prices.index[-1] + pd.offsets.BDay()).date()) and 1e4 < rows[0]["VaR_1%"] < 2e5


@slow
def test_intraday_prices_become_a_file_that_the_other_commands_read(tmp_path):
    days = pd.bdate_range("2023-01-02", periods=140).to_numpy()
    times = (days[:, None] + np.timedelta64(5, "m") * np.arange(114, 193)).ravel()
    sizes = np.repeat(np.exp(np.sin(np.arange(140) / 9)), 79) * 1e-3
    levels = 100 * np.exp(np.cumsum(sizes * np.random.default_rng(0).normal(size=len(times))))
    pd.DataFrame({"time": times, "price": levels}).to_csv(tmp_path / "ticks.csv", index=False)
    run("measures", tmp_path / "ticks.csv", "--session", "09:30-16:00", "-o", tmp_path / "daily.csv")
    assert "realized" in run("forecast", tmp_path / "daily.csv", "-m", "harq")["forecast"][0]
    options = "--window", 100, "--horizon", "1,3", "--proxy", "realized", "--summed", "--table", tmp_path / "table.md"
    scores = run("backtest", tmp_path / "daily.csv", "-m", "har-log,garch", *options)["scores"]
    assert scores[0]["qlike"] < scores[2]["qlike"] and "| har-log | **" in (tmp_path / "table.md").read_text()
