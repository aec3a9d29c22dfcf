"""Time the multivariate models beside their peers in one run, on an idle machine, and print a Markdown table."""

import argparse
import os
import time
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import peers
from timing import Row, print_rows, timed, whole_process

import jaxvol as jv
from jaxvol.inference import diagnose

CURRENCIES = ["USD", "AUD", "CAD", "CHF", "GBP", "JPY", "NOK", "NZD", "PLN", "SEK"]
PEER_SWEEPS, WARMUP = 20_000, 1000


def loadings_ess(draws: np.ndarray) -> float:
    """The worst among the loadings' sizes, since their signs are open."""
    return float(np.nanmin(diagnose(np.abs(draws)).ess_bulk))


def factor_sv(files: argparse.Namespace) -> Iterator[Row]:
    y = jv.read(files.currencies, columns=CURRENCIES).returns[CURRENCIES].iloc[-1000:]
    y, prior = y - y.mean(), {"loadings": jv.priors.Normal(0, 1), "mu": jv.priors.Normal(0, 10)}

    def measure() -> tuple[float, str]:
        seconds, draws = peers.factorstochvol(y.to_numpy(), 2, PEER_SWEEPS, WARMUP)
        return seconds / loadings_ess(draws[None]), f"{loadings_ess(draws[None]) / seconds:.1f} ESS/s"

    posterior, first, warm = timed(partial(jv.sample, jv.FactorSV(2, identification="lower"), y, prior=prior), 1)
    ess = loadings_ess(posterior.draws["loadings"])
    yield Row(
        "Factor SV, 10 currencies, 2 factors", warm / ess, f"{ess / warm:.0f} ESS/s", first, "factorstochvol", measure
    )


def dcc_row(y: pd.DataFrame, method: str, what: str) -> Row:
    fit, first, warm = timed(partial(jv.fit, "dcc", y, method=method))

    def measure() -> tuple[float, str]:
        estimator = {"ml": "full", "composite": "composite"}[method]
        model = peers.require("multiarch").DCC(y, mean="zero", convention="tsmarch", estimator=estimator)
        theirs, _, seconds = timed(partial(model.fit, se=None))
        gap = np.abs(theirs.params["corr"].to_numpy() - fit.params[["a", "b"]].to_numpy()).max()
        return seconds, f"{seconds:.2f} s; `a` and `b` within {gap:.0e}"

    job = f"DCC, {y.shape[1]} {what}, {len(y):,} days, `{method}`"
    return Row(job, warm, f"{warm:.2f} s", first, "multiarch", measure)


def dcc(files: argparse.Namespace) -> Iterator[Row]:
    stocks = jv.read(files.stocks).returns.dropna()
    yield dcc_row(stocks, "ml", "stocks")
    yield dcc_row(stocks, "composite", "stocks")
    simulated = jv.simulate(jv.DCC(assets=100, a=0.03, b=0.95, target=0.4), 2500).returns
    yield dcc_row(pd.DataFrame(simulated), "composite", "simulated assets")


def sweep_seconds(model: object, y: np.ndarray, sweeps: int) -> float:
    """Of one sweep of each of two chains, by the difference between two runs."""
    run = partial(jv.sample, model, y, chains=2, draws=8, thin=1)
    short = timed(partial(run, warmup=0), 1)[2]
    began = time.perf_counter()
    run(warmup=sweeps)
    return (time.perf_counter() - began - short) / sweeps


def wide(files: argparse.Namespace) -> Iterator[Row]:
    y = jv.read(files.wide).returns.iloc[-2500:]
    (days, assets), model = y.shape, jv.FactorSV(4)
    whole = sweep_seconds(model, y, 150)
    for part in (y.iloc[:, : assets // 4], y.iloc[-days // 4 :]):
        own = sweep_seconds(model, part, 400)
        yield Row(
            f"Factor SV sweep, {part.shape[1]} stocks, {len(part):,} days, 4 factors",
            own / part.size,
            f"{1e9 * own / part.size:.0f} ns a return",
            None,
            f"itself at {assets} by {days:,}",
            lambda: (whole / y.size, f"{1e9 * whole / y.size:.0f} ns"),
        )
    job = f"import jaxvol as jv; y = jv.read({files.wide!r}).returns.iloc[-2500:]; "
    job += "found = jv.sample(jv.FactorSV(4), y, warmup=300, thin=1); found.covariance(); found.forecast(10)"
    seconds, peak = whole_process(["-c", job])
    stored = 4000 * days * assets**2 * 8 / 1e9
    yield Row(
        f"Factor SV, {assets} stocks, {days:,} days, 4 chains of 1,000 draws, with every covariance",
        peak,
        f"peak {peak:.2f} GB, {seconds:.0f} s",
        None,
        "every draw's covariances",
        lambda: (stored, f"{stored:,.0f} GB, by arithmetic"),
    )


def cholesky(files: argparse.Namespace) -> Iterator[Row]:
    y = jv.read(files.stocks).returns.iloc[-1000:]
    moving, constant = (sweep_seconds(jv.CholeskySV(time_varying=own), y, 100) for own in (True, False))
    job, figure = f"Cholesky SV sweep, {y.shape[1]} stocks, 1,000 days", f"{1e3 * moving:.0f} ms"
    yield Row(job, moving, figure, None, "constant coefficients", lambda: (constant, f"{1e3 * constant:.1f} ms"))


JOBS = {"factor-sv": factor_sv, "dcc": dcc, "wide": wide, "cholesky": cholesky}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("currencies", help=f"daily euro reference rates of {' '.join(CURRENCIES)}")
    parser.add_argument("stocks", help="daily prices of about 30 stocks, with no gaps in the last 1,000 days")
    parser.add_argument("wide", help="daily prices of about 100 stocks over 2,500 days")
    parser.add_argument("--only", nargs="+", choices=JOBS, default=list(JOBS))
    files = parser.parse_args()
    os.environ["JAXVOL_CACHE_DIR"] = ""  # so that a first call compiles
    warnings.simplefilter("ignore", jv.ConvergenceWarning)  # the timing runs are too short to converge
    print_rows(row for name in files.only for row in JOBS[name](files))


if __name__ == "__main__":
    main()
