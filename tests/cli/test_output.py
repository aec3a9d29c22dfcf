"""Output paths are tried before the run, and what is written is harmless."""

import errno
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxvol as jv
from jaxvol.cli.commands import app
from jaxvol.io.output import check_writable

COMMANDS = ["describe", "fit", "sample", "forecast", "backtest", "report"]


def refusal(command, folder, stem):
    """The input does not exist, so an error about the output shows that it was tried first."""
    out = folder / (stem + (".html" if command == "report" else ".csv"))
    error = CliRunner().invoke(app, [command, str(folder / "absent.txt"), "--out", str(out)]).exception
    assert isinstance(error, jv.DataError)
    return str(error)


@pytest.mark.parametrize("command", COMMANDS)
def test_a_folder_that_cannot_be_written_is_found_first(command, tmp_path, monkeypatch):
    def refuse(*arguments, **options):
        raise OSError(errno.EROFS, "Read-only file system")

    # Permissions do not bind the superuser, so the file system's refusal is simulated.
    monkeypatch.setattr(Path, "touch", refuse)
    assert "Read-only file system" in refusal(command, tmp_path, "out")


def test_a_long_name_and_a_link_into_no_folder_are_found_first(tmp_path):
    assert "Cannot write" in refusal("fit", tmp_path, "x" * 300)
    (tmp_path / "link.csv").symlink_to(tmp_path / "absent/out.csv")
    assert "Cannot write" in refusal("fit", tmp_path, "link")


def test_trying_a_path_leaves_nothing_behind(tmp_path):
    check_writable(tmp_path / "out.csv")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", ["csv", "json"])
def test_control_characters_in_names_are_spelled_out(suffix, tmp_path):
    names = ["A\x1b[31m", "B\x07\x9b\u202e"]
    returns = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), pd.bdate_range("2020", periods=30), names)
    returns.to_csv(tmp_path / "in.csv", index_label="date")
    out = tmp_path / f"out.{suffix}"
    CliRunner().invoke(app, ["describe", str(tmp_path / "in.csv"), "--out", str(out)], catch_exceptions=False)
    text = out.read_text()
    assert text.replace("\n", "").isprintable()
    assert ("A\\x1b[31m" if suffix == "csv" else "A\\u001b[31m") in text
