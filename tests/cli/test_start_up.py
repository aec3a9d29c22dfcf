"""What a command, or a script, imports before it answers."""

import subprocess
import sys

import pytest

from jaxvol.core import choices
from jaxvol.verbs import methods

COMMAND = "from jaxvol.cli import main; main()"


def run(code, *words, folder=None):
    """The exit status, all that was printed, and the modules that were imported."""
    report = "import atexit, sys; atexit.register(lambda: print('\\nMODULES', *sys.modules))\n"
    ended = subprocess.run([sys.executable, "-c", report + code, *words], capture_output=True, text=True, cwd=folder)
    printed, _, modules = ended.stdout.partition("\nMODULES")
    return ended.returncode, printed + ended.stderr, set(modules.split())


@pytest.mark.parametrize(
    ("words", "status", "said"),
    [
        ("--help", 0, "backtest"),
        ("fit --help", 0, "figarch"),
        ("cache", 0, "program(s)"),
        ("fit --no-such-option", 2, "--no-such-option"),
        ("fit --model garhc", 2, "'garhc'"),
        ("sample --method gibs", 2, "'gibs'"),
        ("backtest --zeros drop", 2, "'drop'"),
        ("forecast --risk often", 2, "'often'"),
        ("report absent.csv", 2, "absent.csv"),
        ("backtest words.csv", 2, "Error: "),
    ],
)
def test_help_and_mistakes_are_answered_without_jax(tmp_path, words, status, said):
    (tmp_path / "words.csv").write_text("dear,reader\nthese,are\nnot,prices\n")
    found, printed, modules = run(COMMAND, *words.split(), folder=tmp_path)
    assert found == status
    assert said in printed
    assert "jaxvol.cli.commands" in modules
    assert "jax" not in modules


def test_a_garch_fit_imports_only_what_it_needs():
    code = "import jaxvol as jv; fit = jv.fit('garch-t', jv.datasets.sp500()); print(fit.summary(), fit.forecast(10))"
    status, _, modules = run(code)
    assert status == 0
    assert "jaxvol.models.garch.standard" in modules
    unneeded = {"optax", "blackjax", "matplotlib", "scipy.stats", "scipy.optimize", "jaxvol.inference.multivariate"}
    assert not modules & unneeded


def test_the_command_line_knows_every_method():
    assert set(choices.SAMPLING_METHODS) == set(methods.SAMPLE)
    assert set(choices.FIT_METHODS) == {*methods.FIT, "composite", "flexible"}
