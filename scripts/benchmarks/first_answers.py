"""The benchmark's whole-process rows: what a new user waits for, start-up and compiling included.

Each job runs with an empty cache, and then in a new process on other returns of another length. Its peer is a whole
process too. The three take turns, and each figure is the median of a few rounds.
"""

import compileall
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import peers
from timing import environment_with

import jaxvol as jv

ROUNDS = 3
WINDOW, STEPS = 500, 251

READ = "import sys, pandas as pd; y = pd.read_csv(sys.argv[1], index_col=0, parse_dates=True).iloc[:, 0]\n"
GARCH = READ + "import jaxvol as jv; fit = jv.fit('garch-t', y); print(fit.summary(), fit.forecast(10))"
POSTERIOR = READ + "import jaxvol as jv; drawn = jv.sample('sv', y); print(drawn.summary(), drawn.forecast(10))"
STUDY = READ + "import jaxvol as jv\n"
STUDY += f"print(jv.backtest(['sv', 'sv-t', 'garch', 'garch-t'], y, window={WINDOW}, steps={STEPS}).scores())"
ARCH = READ + "from arch import arch_model; fit = arch_model(y, mean='Zero', dist='t').fit(disp='off')\n"
ARCH += "print(fit.summary(), fit.forecast(horizon=10).variance)"
ARCH_LOOP = f"""{READ}from arch import arch_model
for errors in 'normal', 't':
    for end in range(len(y) - {STEPS}, len(y)):
        fit = arch_model(y.iloc[end - {WINDOW} : end], mean='Zero', dist=errors).fit(disp='off')
        print(fit.forecast(horizon=1).variance.iat[-1, 0])
"""
STOCHVOL = "library(stochvol); drawn <- svsample(read.csv(commandArgs(TRUE)[1])[, 2], quiet = TRUE); "
STOCHVOL += "print(summary(drawn, showlatent = FALSE)); print(colMeans(predvola(predict(drawn, 10))^2))"


class Job(NamedTuple):
    """Commands in which `{file}` stands for a file of returns. `needs` is the peer's package."""

    title: str
    command: list[str]
    peer_title: str
    peer_command: list[str]
    needs: str | None
    compiles: bool = True


def _python(code: str) -> list[str]:
    return [sys.executable, "-c", code, "{file}"]


JAXVOL = [sys.executable, "-m", "jaxvol"]
LOOP = "arch's loop over the two GARCH models", _python(ARCH_LOOP), "arch"
JOBS = [
    Job("GARCH-t fit, summary and forecast", _python(GARCH), "the same with arch", _python(ARCH), "arch"),
    Job(
        "SV posterior, summary and forecast",
        _python(POSTERIOR),
        "stochvol's default run",
        ["Rscript", "-e", STOCHVOL, "{file}"],
        "stochvol",
    ),
    Job(f"Four models, {STEPS} windows", _python(STUDY), *LOOP),
    Job("`jaxvol report`", [*JAXVOL, "report", "{file}", "--out", "{file}.html"], *LOOP),
    Job("`jaxvol --help`", [*JAXVOL, "--help"], "`import jax`", _python("import jax"), None, compiles=False),
]


def print_first_answers() -> None:
    print("| Whole process | Empty cache | Cached | Beside | Its time | Empty, ratio | Cached, ratio |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    # As pip does for the peers. An editable install may otherwise compile its source in every process.
    compileall.compile_dir(Path(jv.__file__).parent, quiet=1)
    returns = jv.datasets.sp500().returns
    with tempfile.TemporaryDirectory() as folder:
        first = Path(folder, "first.csv")
        other = Path(folder, "other.csv")
        returns.iloc[-1500:].to_csv(first)
        returns.iloc[-3300:-2000].to_csv(other)
        for job in JOBS:
            print(_row(job, first, other, Path(folder, "cache")), flush=True)
    print()


def _row(job: Job, first: Path, other: Path, cache: Path) -> str:
    """Each ratio is to the peer on the same returns."""
    has_peer = job.needs is None or peers.is_installed(job.needs)
    files = [first, other] if job.compiles else [first]
    ours: list[list[float]] = [[] for _ in files]
    theirs: list[list[float]] = [[] for _ in files]
    for _ in range(ROUNDS):
        shutil.rmtree(cache, ignore_errors=True)
        for place, file in enumerate(files):
            ours[place].append(_seconds(job.command, file, cache))
            if has_peer:
                theirs[place].append(_seconds(job.peer_command, file, cache))

    times = [statistics.median(rounds) for rounds in ours]
    peer_times = [statistics.median(rounds) for rounds in theirs if rounds]
    ratios = [f"{seconds / peer_seconds:.2f}" for seconds, peer_seconds in zip(times, peer_times, strict=False)]
    peer = " and ".join(f"{seconds:.1f} s" for seconds in peer_times) or "skipped: not installed"
    cells = [job.title, *_two([f"{seconds:.1f} s" for seconds in times]), job.peer_title, peer, *_two(ratios)]
    return f"| {' | '.join(cells)} |"


def _two(cells: list[str]) -> list[str]:
    return [*cells, "", ""][:2]


def _seconds(command: list[str], file: Path, cache: Path) -> float:
    words = [word.replace("{file}", str(file)) for word in command]
    began = time.perf_counter()
    subprocess.run(words, env=environment_with(cache), capture_output=True, check=True)
    return time.perf_counter() - began
