"""Compare DCC's minimum-variance portfolio with and without shrinkage of its target, out of sample."""

import argparse
import resource

import numpy as np
import pandas as pd

import jaxvol as jv

FITTED_DAYS = 1250


def simulated(assets: int, days: int) -> pd.DataFrame:
    """Returns of a DCC whose target has a market and ten sectors. `jv.simulate` would keep every day's covariance."""
    rng = np.random.default_rng(0)
    in_sector = rng.integers(10, size=(assets, 1)) == np.arange(10)
    loadings = np.c_[rng.uniform(0.3, 0.7, assets), in_sector * rng.uniform(0.2, 0.5, (assets, 1))]
    target = loadings @ loadings.T
    np.fill_diagonal(target, 1)
    q = target
    variances = np.ones(assets)
    rows = []
    for _ in range(days):
        errors = np.linalg.cholesky(q) @ rng.normal(size=assets) / np.sqrt(np.diag(q))
        rows.append(np.sqrt(variances) * errors)
        variances = 0.05 + 0.05 * rows[-1] ** 2 + 0.9 * variances
        q = 0.04 * target + 0.01 * np.outer(errors, errors) + 0.95 * q
    return pd.DataFrame(rows)


def portfolio_returns(model: jv.DCC, returns: pd.DataFrame) -> np.ndarray:
    """One fit, and then each day's weights from its predicted covariance. A missing return earns nothing."""
    later = returns.iloc[FITTED_DAYS:]
    fit = jv.fit(model, returns.iloc[:FITTED_DAYS], method="composite").update(later)
    ones = np.ones(returns.shape[1])
    weights = np.array([np.linalg.solve(matrix, ones) for matrix in fit.covariance("predicted", last=len(later))])
    return (later.fillna(0).to_numpy() * weights).sum(axis=1) / weights.sum(axis=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="daily prices of many stocks; by default 500 are simulated")
    parser.add_argument("--days", type=int, default=125, help="how many days follow the fit")
    arguments = parser.parse_args()
    days = FITTED_DAYS + arguments.days
    returns = simulated(500, days) if arguments.file is None else jv.read(arguments.file).returns.iloc[-days:]
    returns = returns.loc[:, returns.iloc[:FITTED_DAYS].notna().mean() > 0.5]
    plain, shrunk = (portfolio_returns(jv.DCC(shrinkage=shrinks), returns) for shrinks in (False, True))
    print(f"{returns.shape[1]} assets, {len(plain)} days out of sample. Volatility, % a year:")
    for name, earned in {
        "equal weights": returns.iloc[FITTED_DAYS:].mean(axis=1),
        "plain": plain,
        "shrunk": shrunk,
    }.items():
        print(f"  {name}: {np.sqrt(252 * np.mean(earned**2)):.2f}")
    print(f"Diebold-Mariano p: {jv.stats.diebold_mariano(shrunk**2, plain**2).pvalue:.3f}")
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
