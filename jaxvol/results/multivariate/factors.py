"""Reading a factor model: rotations, variance shares, and how many factors to take."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxvol.core.distributions.elliptical import LowRank
from jaxvol.core.errors import DataError, whole_number
from jaxvol.core.matrices import normalised, second_moments
from jaxvol.io.panel import as_panel

_SHUFFLES = 40


def choose_factors(y: Any, *, most: int = 10, seed: int = 0) -> pd.DataFrame:
    """A row for each number of factors, with the correlation matrix's next `eigenvalue` and the `share` explained.

    `noise` is the 95% point of that eigenvalue when each column's signs are flipped at random, which keeps the
    volatility and destroys the correlation. `supported` marks those that clear it, as do all before them. A peak in
    `ratio`, an eigenvalue over the next, marks the number of strong factors.

    Parameters
    ----------
    y
        The returns: `MarketData`, a series, or a table with time first and a column an asset. NaN is missing.
    most
        The greatest number of factors to list.
    seed
        The seed of the random signs.

    Returns
    -------
    pandas.DataFrame
        A row for each number of factors.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> returns = rng.normal(size=(500, 1)) + rng.normal(size=(500, 6))
    >>> jv.choose_factors(returns, most=2)["supported"].tolist()
    [True, False]
    """
    values = as_panel(y).values.T
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    if values.shape[1] < 2 or not np.nan_to_num(values).any(axis=0).all():
        raise DataError("Choosing factors needs at least two columns, and none that is empty or always 0.")
    most = min(whole_number("most", most, 1), values.shape[1] - 1)

    def spectrum(values: np.ndarray) -> np.ndarray:
        return np.linalg.eigvalsh(normalised(second_moments(values)))[::-1]

    eigenvalues = spectrum(values)
    shuffled = [spectrum(values * rng.choice([-1, 1], values.shape)) for _ in range(_SHUFFLES)]
    noise = np.quantile(shuffled, 0.95, axis=0)
    table = {
        "eigenvalue": eigenvalues,
        "share": np.cumsum(eigenvalues) / len(eigenvalues),
        "ratio": eigenvalues / np.maximum(np.roll(eigenvalues, -1), 1e-12),
    }
    table |= {"noise": noise, "supported": np.logical_and.accumulate(eigenvalues > noise)}
    return pd.DataFrame(table, pd.RangeIndex(1, len(eigenvalues) + 1, name="factors")).iloc[:most]


def varimax(loadings: np.ndarray) -> np.ndarray:
    """The rotation that makes the squared loadings most unequal, with the largest factor first."""
    turned = loadings
    for _ in range(500):
        left, _, right = np.linalg.svd(loadings.T @ (turned**3 - turned * np.mean(turned**2, axis=0)))
        turned, before = loadings @ left @ right, turned
        if np.allclose(turned, before, atol=1e-12 * np.abs(loadings).max(), rtol=0):
            break
    turned = turned[:, np.argsort(-np.sum(turned**2, axis=0))]
    return turned * np.where(turned.sum(axis=0) < 0, -1, 1)


def shares_of(item: tuple[Any, Any]) -> Any:
    """For a model and its states, each factor's share of each asset's variance: `(time, asset, factor)`."""
    model, states = item

    def day(state: Any) -> Any:
        distribution = model.moments(state)
        if isinstance(distribution, LowRank):
            exposures = distribution.loadings
        else:
            exposures = model.exposures(model.predicted(state))
        return exposures**2 / distribution.variances()[:, None]

    return jax.vmap(day)(states)
