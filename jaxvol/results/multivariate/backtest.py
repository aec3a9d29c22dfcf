"""The result of `backtest` for multivariate models."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.core.errors import ModelError, one_of
from jaxvol.forecasting.backtest.covariance import JointAnswers
from jaxvol.forecasting.multivariate.forecasts import least_variance
from jaxvol.io.panel import Panel
from jaxvol.results.backtest.judging import ranking
from jaxvol.results.backtest.result import Backtest
from jaxvol.results.showing import AbstractShown

LOSSES = ("qlike", "log_score", "min_variance")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MultivariateBacktest(AbstractShown):
    """Out-of-sample covariance forecasts from several models, their scores and their tests.

    `portfolio` is an ordinary `Backtest` of the weighted return, with its variance, VaR and expected shortfall. Several
    portfolios are its assets. All models are judged on the same `n` forecasts: those that are sound for them all.

    Examples
    --------
    >>> returns = jv.simulate(jv.MultivariateEWMA(assets=2, decay=0.97), 300).returns
    >>> study = jv.backtest("mewma", returns, window=250, steps=50, refit_every=50)
    >>> len(study.portfolio.forecasts)
    50
    """

    methods: dict[str, str]
    notes: list[str]
    portfolio: Backtest
    _panel: Panel
    _answers: dict[str, JointAnswers]

    @functools.cached_property
    def forecasts(self) -> pd.DataFrame:
        """A row for each model, asset, origin and horizon, with the `variance`, the `actual` return and a `status`.

        That is `"ok"`, or why the row is not scored: `"too-short"`, `"singular"`, `"not-converged"` or `"low-ess"`.
        """
        tables = []
        dates = self.portfolio.forecasts[["origin", "target", "horizon"]].iloc[: self._actual[..., 0].size]
        for name, answers in self._answers.items():
            variances = np.diagonal(self.covariance(name), axis1=2, axis2=3).reshape(len(dates), -1)
            status, ess = (np.repeat(column, len(self._horizons)) for column in (answers.status, answers.ess))
            for place, asset in enumerate(self._panel.assets):
                left_out = (status == "ok") & np.isnan(variances[:, place])
                asset_status = np.where(left_out, "too-short", status).astype(object)
                columns = {
                    "variance": variances[:, place],
                    "status": asset_status,
                    "actual": self._actual[..., place].ravel(),
                }
                tables.append(
                    pd.DataFrame({"model": name, "asset": [asset] * len(dates), **dates, **columns, "ess": ess})
                )
        return pd.concat(tables, ignore_index=True)

    def covariance(self, model: Any) -> np.ndarray:
        """One model's covariance forecasts.

        Parameters
        ----------
        model
            The model's name.

        Returns
        -------
        numpy.ndarray
            `(origin, horizon, asset, asset)`. An asset that a window leaves out has NaN.
        """
        if model not in self._answers:
            raise ModelError(f"model must be one of {', '.join(map(repr, self._answers))}, not {model!r}.")
        return self._answers[model].covariance[:, self.portfolio._columns]

    def scores(self) -> pd.DataFrame:
        """Each model's mean losses. Lower is better, except for the log score.

        For a forecast `H` and returns `y`, QLIKE is `log det H + y' inv(H) y`. `min_variance` is the realised variance
        of the portfolio that has the least under `H`. Each uses the assets that have a return on the day.

        Returns
        -------
        pandas.DataFrame
            The mean `qlike`, `log_score` and `min_variance`, over `n` forecasts.
        """
        rows = {}
        for place, horizon in enumerate(self._horizons):
            losses = self._losses[:, self._used(place), place]
            means = losses.mean(axis=1) * [1, -1, 1] if losses.size else np.full(losses.shape[::2], np.nan)
            for name, model_means in zip(self._answers, means, strict=True):
                rows[name, horizon] = dict(zip(LOSSES, model_means, strict=True)) | {"n": losses.shape[1]}
        return self._table(rows)

    def comparison(self, loss: str = "qlike") -> pd.DataFrame:
        """Test whether the models' losses differ significantly.

        Parameters
        ----------
        loss
            `"qlike"`, `"log_score"` or `"min_variance"`.

        Returns
        -------
        pandas.DataFrame
            `dm` is the Diebold-Mariano statistic against the model that loses least. `best` marks the 90% model
            confidence set.
        """
        rows = {}
        for horizon in self._horizons.tolist():
            losses = self.losses(loss, horizon=horizon).to_numpy()
            for name, row in zip(self._answers, ranking(losses, loss, horizon), strict=True):
                rows[name, horizon] = row | {"n": len(losses)}
        return self._table(rows)

    def losses(self, loss: str = "qlike", *, horizon: Any = None) -> pd.DataFrame:
        """Each forecast's loss, for one horizon.

        Parameters
        ----------
        loss
            `"qlike"`, `"log_score"` or `"min_variance"`.
        horizon
            Which horizon. By default, the first.

        Returns
        -------
        pandas.DataFrame
            A row a target and a column a model. Lower is always better, so the log score has its sign changed.
        """
        place = self.portfolio._place(horizon)
        kind = LOSSES.index(one_of("loss", loss, LOSSES))
        used = self._used(place)
        targets = self._panel.index[self._known[used] + self._horizons[place] - 1]
        return pd.DataFrame(self._losses[:, used, place, kind].T, targets, pd.Index(list(self._answers), name="model"))

    def risk_tests(self) -> pd.DataFrame:
        """Test the portfolio's VaR and expected shortfall forecasts.

        Returns
        -------
        pandas.DataFrame
            As from `Backtest.risk_tests`.
        """
        return self.portfolio.risk_tests()

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw each model's running loss less the leader's.

        Parameters
        ----------
        ax
            The matplotlib axes to draw on. By default, new ones.
        options
            The other options of `jv.plots.loss_differences`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        from jaxvol.plots import loss_differences

        return loss_differences(self, ax=ax, **options)

    @property
    def _horizons(self) -> np.ndarray:
        return self.portfolio._horizons

    @property
    def _known(self) -> np.ndarray:
        """How many rows are known at each origin."""
        windows = self.portfolio._windows
        return windows.known[windows.asset == 0]

    @functools.cached_property
    def _actual(self) -> np.ndarray:
        """`(origin, horizon, asset)`."""
        y = np.vstack([self._panel.values.T, np.full((self._horizons[-1], len(self._panel.assets)), np.nan)])
        return y[self._known[:, None] + self._horizons - 1]

    @functools.cached_property
    def _losses(self) -> np.ndarray:
        """`(model, origin, horizon, loss)`, NaN where there is no sound forecast or no outcome."""
        found = np.full((len(self._answers), *self._actual.shape[:2], len(LOSSES)), np.nan)
        for losses, (name, answers) in zip(found, self._answers.items(), strict=True):
            forecasts = self.covariance(name)
            scores = answers.log_score[:, self.portfolio._columns]
            for place in np.ndindex(scores.shape):
                seen = np.isfinite(self._actual[place] + np.diag(forecasts[place]))
                if answers.status[place[0]] == "ok" and seen.any():
                    y = self._actual[place][seen]
                    covariance = forecasts[place][np.ix_(seen, seen)]
                    qlike = np.linalg.slogdet(covariance)[1] + y @ np.linalg.solve(covariance, y)
                    losses[place] = qlike, -scores[place], (least_variance(covariance) @ y) ** 2
        return found

    def _used(self, place: int) -> np.ndarray:
        """Which origins have a loss for every model, at the `place`-th horizon."""
        return np.isfinite(self._losses[:, :, place]).all(axis=(0, 2))

    def _table(self, rows: dict[tuple, dict[str, Any]]) -> pd.DataFrame:
        keys = [(name, horizon) for name in self._answers for horizon in self._horizons.tolist()]
        table = pd.DataFrame([rows[key] for key in keys], pd.MultiIndex.from_tuples(keys, names=["model", "horizon"]))
        return table.droplevel("horizon") if len(self._horizons) == 1 else table

    def _overview(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        return f"Backtest of {len(self._panel.assets)} assets' covariance", self.scores(), self.notes
