"""Time each job beside its peer, in one run, and print a Markdown table of the ratios.

Run it on an idle machine. A peer that is not installed gives a skipped row.
"""

import argparse
import os
import time
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import peers
from first_answers import print_first_answers
from timing import Row, print_rows, timed, whole_process

import jaxvol as jv
from jaxvol.models.registry import STEMS

WINDOW, STEPS, SWEEPS, ESS, PARTICLE_RUNS = 500, 251, 30_000, 400, 20
EXTENSIONS = [name for name in STEMS if name.startswith("sv-")] + ["sv-jump-t-leverage", "sv-multiscale-leverage"]


def sp500_case() -> np.ndarray:
    returns = jv.datasets.sp500().returns["sp500"].to_numpy()
    return (returns - returns.mean())[-1500:]


@cache
def windows_of(file: str | None) -> tuple[jv.MarketData, list[np.ndarray]]:
    data = jv.datasets.sp500() if file is None else jv.read(file)
    returns = data.returns.iloc[:, 0].to_numpy()
    return data, [returns[end - WINDOW : end] for end in range(len(returns) - STEPS, len(returns))]


@cache
def stochvol_windows(file: str | None, model: str) -> np.ndarray:
    """Seconds and ESS on five evenly spaced windows."""
    return np.array([peers.stochvol(y, model, SWEEPS, burnin=0) for y in windows_of(file)[1][::60]])


@cache
def stochvol_rate(model: str) -> tuple[float, str]:
    seconds, ess = peers.stochvol(sp500_case(), model, SWEEPS)
    return seconds / ess, f"{ess / seconds:.3g} ESS/s"


def posterior_row(
    model: str, method: str, peer: str, measure: Callable[[], tuple[float, str]], repeats: int = 3
) -> Row:
    posterior, first, warm = timed(partial(jv.sample, model, sp500_case(), method=method), repeats)
    ess = posterior.summary()["ess_bulk"].min()
    return Row(f"`{model}` posterior, `{method}`", warm / ess, f"{ess / warm:,.0f} ESS/s", first, peer, measure)


def posteriors(file: str | None) -> Iterator[Row]:
    for model in ("sv", "sv-t", "sv-leverage"):
        yield posterior_row(model, "grid", "stochvol", partial(stochvol_rate, model))


def mcmc(file: str | None) -> Iterator[Row]:
    def numpyro() -> tuple[float, str]:
        seconds, ess = peers.numpyro_nuts(sp500_case(), chains=4, draws=1000, warmup=500)
        return seconds / ess, f"{ess / seconds:.3g} ESS/s"

    yield posterior_row("sv", "mixture", "stochvol", partial(stochvol_rate, "sv"))
    yield posterior_row("sv", "nuts", "NumPyro", numpyro, repeats=1)


def extensions(file: str | None) -> Iterator[Row]:
    @cache
    def measure() -> tuple[float, str]:
        seconds, ess = peers.stochvol(sp500_case(), "default", 0)
        return seconds, f"{seconds:.1f} s, ESS {ess:.0f}"

    volume = jv.datasets.sp500().volume.to_numpy()[-1500:]
    for name in EXTENSIONS:
        model, began = jv.models.named(name), time.perf_counter()
        table = jv.sample(model, sp500_case(), x=volume if model.side_columns else None).summary()
        seconds, table = time.perf_counter() - began, table.drop(list(model.unidentified()))
        figure = (
            f"{seconds:.0f} s, compiling included; ESS {table['ess_bulk'].min():,.0f}, R-hat {table['rhat'].max():.3f}"
        )
        yield Row(f"`{name}` posterior", seconds, figure, None, "stochvol's default t-leverage", measure)


def long_series(file: str | None) -> Iterator[Row]:
    def sweep(length: int) -> float:
        """The seconds of a sweep, for each observation."""
        y = jv.simulate(jv.SV(phi=0.97), length).returns
        sizes = {"chains": 2, "warmup": 0, "draws": 100, "thin": max(1, 20_000 // length)}
        with warnings.catch_warnings(action="ignore", category=jv.ConvergenceWarning):
            return timed(partial(jv.sample, "sv", y, method="mixture", **sizes), 1)[2] / (100 * sizes["thin"] * length)

    def nanoseconds(seconds: float) -> tuple[float, str]:
        return seconds, f"{1e9 * seconds:.0f} ns an observation"

    shortest = partial(nanoseconds, sweep(1000))
    for length in (10_000, 100_000):
        yield Row(
            f"`mixture` sweep, {length:,} returns", *nanoseconds(sweep(length)), None, "itself at 1,000", shortest
        )
    job = "import jaxvol as jv; y = jv.simulate(jv.SV(phi=0.97), 15_000).returns; "
    job += "jv.sample('sv', y, method='mixture', chains=4, draws=10_000, thin=1).volatility()"
    seconds, peak = whole_process(["-c", job])
    paths = 4 * 10_000 * 15_000 * 8 / 1e9
    yield Row(
        "`mixture`, 4 chains of 10,000 draws, 15,000 returns",
        peak,
        f"peak {peak:.2f} GB, {seconds:.0f} s",
        None,
        "every path in float64",
        lambda: (paths, f"{paths:.1f} GB, by arithmetic"),
    )


def rolling_sv(file: str | None) -> Iterator[Row]:
    def measure() -> tuple[float, str]:
        seconds, ess = stochvol_windows(file, "sv").T
        total = STEPS * float(np.mean(seconds * ESS / ess))
        return total, f"{total:,.0f} s"

    study, first, warm = timed(partial(jv.backtest, "sv", windows_of(file)[0], window=WINDOW, steps=STEPS, ess=ESS))
    figure = f"{warm:.2f} s, least ESS {study.forecasts['ess'].min():.0f}"
    yield Row(f"{STEPS} rolling `sv` forecasts", warm, figure, first, "stochvol", measure)


def rolling_garch(file: str | None) -> Iterator[Row]:
    data, windows = windows_of(file)

    def arch(model: str, ours: np.ndarray) -> tuple[float, str]:
        theirs, _, seconds = timed(partial(peers.arch_forecasts, windows, model))
        return seconds, f"{seconds:.2f} s; median forecast gap {np.median(np.abs(theirs / ours - 1)):.0e}"

    def scivol(student: bool) -> tuple[float, str]:
        seconds = timed(partial(peers.scivol_fits, windows, student))[2]
        return seconds, f"{seconds:.2f} s, fits only"

    for model in ("garch", "garch-t", "gjr-t", "egarch-t"):
        table, first, warm = timed(lambda m=model: jv.backtest(m, data, window=WINDOW, steps=STEPS).forecasts, 9)
        row = partial(Row, f"{STEPS} rolling `{model}` forecasts", warm, f"{warm:.3f} s", first)
        yield row("arch", partial(arch, model, table["variance"].to_numpy()))
        if model.startswith("garch"):
            yield row("scivol", partial(scivol, model == "garch-t"))


def long_garch(file: str | None) -> Iterator[Row]:
    y = jv.simulate(jv.GARCH(omega=0.02, alpha=0.08, beta=0.9), 10**6).returns
    fit, first, warm = timed(partial(jv.fit, "garch", y))

    def measure() -> tuple[float, str]:
        (theirs,), _, seconds = timed(partial(peers.scivol_fits, [y], student=False))
        gap = np.abs(theirs - fit.params.to_numpy()).max()
        return seconds, f"{seconds:.2f} s; estimates within {gap:.0e}"

    yield Row("`garch` fit, a million returns", warm, f"{warm:.2f} s", first, "scivol", measure)


def particle_filters(file: str | None) -> Iterator[Row]:
    y, model, count = sp500_case(), jv.SV(mu=-0.91, phi=0.9274, sigma=0.3767), 10_000
    exact, seeds = jv.filter(model, y).loglik, iter(range(1 + PARTICLE_RUNS))

    def describe(seconds: float, logliks: Any) -> tuple[float, str]:
        error = np.sqrt(np.mean((np.array(logliks) - exact) ** 2))
        return seconds, f"{1e9 * seconds / (count * len(y)):.0f} ns a particle-step; log-likelihood error {error:.2f}"

    logliks: list[float] = []
    _, first, warm = timed(
        lambda: logliks.append(jv.filter(model, y, particles=count, seed=next(seeds)).loglik), PARTICLE_RUNS
    )
    yield Row(
        f"`bootstrap`, {count:,} particles",
        *describe(warm, logliks),
        first,
        "particles",
        lambda: describe(*peers.particles_bootstrap(y, model.params, count, PARTICLE_RUNS)),
    )
    job = "import jaxvol as jv; y = jv.datasets.sp500().returns.iloc[-1297:]; "
    job += "method = jv.filters.Auxiliary(60_000, proposals=300_000); "
    job += "jv.filter(jv.SV(mu=-0.9, phi=0.93, sigma=0.37), y, method=method).volatility('filtered')"
    seconds, peak = whole_process(["-c", job])
    history = 300_000 * 1297 * 16 / 1e9
    yield Row(
        "`auxiliary`, 60,000 particles, 300,000 proposals, 1,297 returns",
        peak,
        f"peak {peak:.2f} GB, {seconds:.0f} s",
        None,
        "every proposal and weight",
        lambda: (history, f"{history:.1f} GB, by arithmetic"),
    )


def command_line(file: str | None) -> Iterator[Row]:
    def measure() -> tuple[float, str]:
        total = STEPS * sum(stochvol_windows(file, model)[:, 0].mean() for model in ("sv", "sv-t"))
        return total, f"{total:,.0f} s, the two SV models only"

    options = f"--models sv,sv-t,garch,garch-t --window {WINDOW} --steps {STEPS}".split()
    seconds, peak = whole_process(["-m", "jaxvol", "backtest", *([file] if file else []), *options])
    figure = f"{seconds:.1f} s, peak {peak:.2f} GB"
    yield Row("`jaxvol backtest`, four models, whole cold process", seconds, figure, None, "stochvol", measure)


JOBS = {
    "posteriors": posteriors,
    "mcmc": mcmc,
    "extensions": extensions,
    "long-series": long_series,
    "particles": particle_filters,
    "rolling-sv": rolling_sv,
    "rolling-garch": rolling_garch,
    "long-garch": long_garch,
    "command": command_line,
}
GROUPS = ["first-answers", *JOBS]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="daily prices of one asset, 752 or more, for the rolling jobs")
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=GROUPS)
    arguments = parser.parse_args()
    os.environ["JAXVOL_CACHE_DIR"] = ""  # so that a first call compiles
    if "first-answers" in arguments.only:
        print_first_answers()
    if warm := [name for name in arguments.only if name in JOBS]:
        print_rows(row for name in warm for row in JOBS[name](arguments.file))


if __name__ == "__main__":
    main()
