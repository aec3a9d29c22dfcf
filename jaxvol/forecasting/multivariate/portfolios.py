"""Portfolios' outcomes on simulated or past days, their risk, and each asset's part in it."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxvol.forecasting.multivariate.forecasts import CovarianceForecast
from jaxvol.forecasting.risk_measures import from_draws
from jaxvol.forecasting.tails import Residuals

_BISECTIONS = 80
_STEP = 1e-7


class Portfolios(NamedTuple):
    """Holdings `(portfolio, asset)`, and the portfolios' names if there are several.

    Weights are restored every day, and multiply the returns. Positions `in_money` are bought and held, and gain
    exactly what percent log returns imply.
    """

    holdings: np.ndarray
    names: Any = None
    in_money: bool = False

    @property
    def slopes(self) -> np.ndarray:
        """What each gains for a small return of each asset."""
        return self.holdings / 100 if self.in_money else self.holdings

    @property
    def held(self) -> Any:
        return self.holdings.any(axis=0)

    def outcomes(self, returns: np.ndarray) -> np.ndarray:
        """From returns `(path, day, asset)`, each day's and the cumulative gains `(portfolio, day, 2, path)`."""
        totals = np.cumsum(returns[..., self.held], axis=1, dtype=float)
        with np.errstate(over="ignore", invalid="ignore"):  # a path that overflowed
            sums = (np.expm1(totals / 100) if self.in_money else totals) @ self.holdings[:, self.held].T
            return np.stack([np.diff(sums, axis=1, prepend=0), sums], axis=1).transpose(3, 2, 1, 0)

    def on_days(self, returns: np.ndarray) -> np.ndarray:
        """The gains `(portfolio, row)` if the next day were each of these rows of returns."""
        return self.outcomes(returns[:, None])[:, 0, 0]


def measures_of(draws: np.ndarray, levels: np.ndarray, actual: np.ndarray, *, pareto: bool) -> np.ndarray:
    """As `from_draws`, stacked. With `pareto` tails, which reach beyond the draws, those are fitted first."""
    if not pareto:
        return from_draws(draws, levels, actual).stacked()
    rows = zip(draws.reshape(-1, draws.shape[-1]), actual.ravel(), strict=True)
    return np.reshape(
        [next_day_measures(row, levels, outcome, pareto=True) for row, outcome in rows], (*actual.shape, -1)
    )


def next_day_measures(scenarios: np.ndarray, levels: np.ndarray, actual: float, *, pareto: bool) -> np.ndarray:
    """The measures of one portfolio, from its gain on each past day."""
    return Residuals.of(scenarios, pareto=pareto).measures(0.0, 1.0, levels, actual)


def scenario_contributions(
    portfolio: Portfolios, returns: np.ndarray, levels: np.ndarray, *, pareto: bool
) -> np.ndarray:
    """Each asset's part `(asset, measure)` in the quantiles and tail means over these rows of `returns`.

    It is the measure's slope in the asset's own holding, times that holding. By Euler's theorem those sum to the whole.
    """

    def measures(holdings: np.ndarray) -> np.ndarray:
        gains = portfolio._replace(holdings=holdings).on_days(returns)[0]
        return next_day_measures(gains, levels, np.nan, pareto=pareto)[:-2]

    # A fitted tail is found on a grid, which a tiny step would not see.
    step = 1e-2 if pareto else _STEP
    parts = np.zeros((portfolio.holdings.shape[1], 2 * len(levels)))
    for asset in np.flatnonzero(portfolio.held):
        change = step * portfolio.holdings * (np.arange(len(parts)) == asset)
        parts[asset] = (measures(portfolio.holdings + change) - measures(portfolio.holdings - change)) / (2 * step)
    return parts * measures(portfolio.holdings) / parts.sum(axis=0)


def probes(weights: np.ndarray) -> np.ndarray:
    """The portfolio, and then with each holding doubled and dropped. Their variances give its covariance with each."""
    return np.vstack([weights, weights + np.diag(weights), weights - np.diag(weights)])


def model_contributions(forecast: CovarianceForecast, levels: np.ndarray) -> np.ndarray:
    """The same under a mixture of normals or of t's, from the one-day `forecast` of a portfolio's `probes`.

    In each part of the mixture, a holding's expected gain is linear in the portfolio's. So its mean where the portfolio
    is at or below a quantile follows from the portfolio's own distribution.
    """
    variance, doubled, dropped = np.split(
        forecast.variances[0].astype(float), [1, 1 + forecast.centres.shape[1] // 2], 1
    )
    centre, *others = np.split(forecast.centres.astype(float), [1, 1 + doubled.shape[1]], axis=1)
    means = (others[0] - others[1]) / 2
    slopes = (doubled - dropped) / (4 * variance)
    nu = None if forecast.nu is None else forecast.nu[:, None].astype(float)
    scale = np.sqrt(variance if nu is None else variance * (nu - 2) / nu)

    def below(points: np.ndarray) -> np.ndarray:
        return special.ndtr((points - centre) / scale) if nu is None else special.stdtr(nu, (points - centre) / scale)

    low, high = (np.full(len(levels), centre.mean() + side * 1e3 * scale.max()) for side in (-1, 1))
    for _ in range(_BISECTIONS):
        quantile = (low + high) / 2
        is_low = below(quantile).mean(axis=0) < levels
        low = np.where(is_low, quantile, low)
        high = np.where(is_low, high, quantile)
    point = (quantile - centre) / scale
    if nu is None:
        density = np.exp(-(point**2) / 2) / np.sqrt(2 * np.pi)
        partial_mean = -density
    else:
        density = (1 + point**2 / nu) ** (-(nu + 1) / 2) / (np.sqrt(nu) * special.beta(nu / 2, 0.5))
        partial_mean = -density * (nu + point**2) / (nu - 1)
    at_quantile = density / scale / np.sum(density / scale, axis=0)
    of_quantile = means.T @ at_quantile + slopes.T @ (at_quantile * (quantile - centre))
    of_tail = (means.T @ below(quantile) + slopes.T @ (scale * partial_mean)) / (len(scale) * levels)
    return np.hstack([of_quantile, of_tail])
