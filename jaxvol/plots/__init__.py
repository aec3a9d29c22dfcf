"""Plots in matplotlib. Each draws on `ax`, or on a new figure, and returns the axes.

Those with a panel a parameter take and return an array of axes. Where there are several assets, `asset` picks one.
"""

from jaxvol.plots.backtests import breaches, forecasts, loss_differences
from jaxvol.plots.covariances import correlation_matrix, correlations, loadings, variance_shares
from jaxvol.plots.parameters import bayes_factors, prior_posterior, sequential, trace
from jaxvol.plots.series import autocorrelation, fan, news_impact, qq, volatility

__all__ = [
    "autocorrelation",
    "bayes_factors",
    "breaches",
    "correlation_matrix",
    "correlations",
    "fan",
    "forecasts",
    "loadings",
    "loss_differences",
    "news_impact",
    "prior_posterior",
    "qq",
    "sequential",
    "trace",
    "variance_shares",
    "volatility",
]
