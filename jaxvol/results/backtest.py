"""The result of `backtest`."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.core.errors import DataError, ModelError, one_of, warn
from jaxvol.forecasting.backtest.study import Answers
from jaxvol.forecasting.backtest.windows import Windows, following, summed
from jaxvol.forecasting.levels import Levels
from jaxvol.io.panel import Panel
from jaxvol.results import judging
from jaxvol.results.judging import Scored
from jaxvol.results.proxies import Proxy, proxy_warning, resolve_proxy
from jaxvol.results.showing import AbstractShown


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Backtest(AbstractShown):
    """Out-of-sample forecasts from several models, their scores and their tests.

    `methods` says how each model was estimated. Tables have a row a model, and an asset or horizon where there are
    several. All models are judged on the same `n` forecasts: those that are sound for every one of them.

    Examples
    --------
    >>> study = jv.backtest(["garch", "gjr"], jv.datasets.sp500(), window=500, steps=100)
    >>> len(study.forecasts)
    200
    """

    methods: dict[str, str]
    notes: list[str]
    _panel: Panel
    _windows: Windows
    _answers: dict[str, Answers]
    _names: dict[str, tuple[str, ...]]
    _horizons: np.ndarray
    _proxy: str | Proxy
    _levels: Levels | None = None
    # The periods in a year: one number, or one for each asset where their calendars differ.
    _periods: float | np.ndarray | None = None

    @functools.cached_property
    def forecasts(self) -> pd.DataFrame:
        """A row for each model, asset, origin and horizon.

        `variance` is the forecast for the return at `target`, `actual` that return, and `log_score` its predictive
        log density. `target` is missing past the end of the data. `ess` is a Bayesian window's effective number of
        draws. Where these are weighted, `pareto_k` is the shape of the weights' tail, and `interpolated` the share of
        weight on draws whose likelihood was interpolated. `status` is `"ok"`, or why the row is not scored:
        `"too-short"`, `"constant"`, `"not-converged"`, `"low-ess"`, `"heavy-weights"`, `"grid-error"`, `"work-limit"`,
        `"one-draw"` or `"implausible"`. With `risk` or `quantiles` come their columns, `pit` and `crps`, and beyond one
        step the same after `sum_` for the sum of the returns up to `target`.
        """
        panel = self._panel
        windows = self._windows
        count = len(self._horizons)
        tables = []
        asset = np.repeat(windows.asset, count)
        known = np.repeat(windows.known, count)
        horizon = np.tile(self._horizons, len(windows.known))
        several = bool(self._horizons[-1] > 1)
        origin = self._rows(asset, known - 1)
        target = self._rows(asset, known + horizon - 1)
        beyond = target < 0
        labels = panel.index.astype("Int64") if beyond.any() and panel.index.dtype.kind in "iu" else panel.index
        for name, answers in self._answers.items():
            table = {
                "model": name,
                "asset": panel.assets[asset],
                "origin": panel.index[origin],
                "target": labels[np.where(beyond, 0, target)].where(~beyond) if beyond.any() else labels[target],
                "horizon": horizon,
                "variance": answers.variance[:, self._columns].ravel(),
                "status": np.repeat(answers.status, count),
                "actual": following(self._returns, windows, self._horizons).ravel(),
                "log_score": answers.log_score[:, self._columns].ravel(),
                "ess": np.repeat(answers.ess, count),
            }
            if self._periods is not None:
                periods = np.broadcast_to(self._periods, len(panel.assets))[asset]
                table["annualised"] = np.sqrt(periods * table["variance"])
            if self._levels:
                table |= self._levels.columns(answers.risk[:, self._columns], scored=True, summed=several)
                if several:
                    table["sum_actual"] = summed(self._returns, windows, self._horizons).ravel()
            for column, values in {"pareto_k": answers.pareto_k, "interpolated": answers.interpolated}.items():
                if values is not None and not np.isnan(values).all():
                    table[column] = np.repeat(values, count)
            tables.append(pd.DataFrame(table))
        return pd.concat(tables, ignore_index=True)

    @property
    def params(self) -> pd.DataFrame:
        """The estimates or posterior means behind each forecast, by model, asset and origin."""
        tables = []
        asset, _, _, known = self._windows
        origins = self._panel.index[self._rows(asset, known - 1)]
        for name, answers in self._answers.items():
            keys = [[name] * len(known), self._panel.assets[asset], origins]
            index = pd.MultiIndex.from_arrays(keys, names=["model", "asset", "origin"])
            tables.append(pd.DataFrame(answers.vectors, index, self._names[name]))
        return pd.concat(tables)

    def scores(self, proxy: Any = None) -> pd.DataFrame:
        """Each model's mean losses.

        Do not rank by `mae`: on a noisy proxy it favours too low a forecast.

        Parameters
        ----------
        proxy
            `"squared"` returns, `"parkinson"`, `"garman-klass"`, `"rogers-satchell"`, or a series of variances in the
            squared units of the returns. By default, the one given to `backtest`.

        Returns
        -------
        pandas.DataFrame
            The mean `mse`, `rmse`, `mae`, `qlike`, `log_score` and, with risk forecasts, `crps`. A higher log score is
            better, and like CRPS it does not use the proxy.
        """
        return self._scores(self._checked(proxy))

    def comparison(self, loss: str = "qlike", proxy: Any = None) -> pd.DataFrame:
        """Test whether the models' losses differ significantly.

        Parameters
        ----------
        loss
            `"qlike"`, `"mse"`, `"mae"`, `"log_score"` or `"crps"`. `"mae"` warns, since on a noisy proxy it favours too
            low a forecast.
        proxy
            As in `scores`.

        Returns
        -------
        pandas.DataFrame
            `dm` is the Diebold-Mariano statistic against the model that loses least. `best` marks the 90% model
            confidence set. The `mz_` columns are the weighted Mincer-Zarnowitz regression, whose line should be 0 and
            1.
        """
        loss = self._loss(loss)
        chosen = self._checked(proxy)
        return self._table(chosen, lambda scored: judging.comparison(scored, loss)).assign(proxy=chosen.name)

    def risk_tests(self) -> pd.DataFrame:
        """Test the VaR and expected shortfall forecasts. A small p-value rejects them.

        Beyond one step the tests are of the summed return, at origins a horizon apart.

        Returns
        -------
        pandas.DataFrame
            By `level`, the VaR's breaches, the p-values of the coverage and shortfall tests, and the Basel `zone`.
            `berkowitz` tests the whole distribution. `zone` is empty beyond one step, and under 240 outcomes.
        """
        levels = self._risk_levels()
        return self._table(resolve_proxy("squared", self._panel), lambda scored: judging.risk_tests(scored, levels))

    def losses(self, loss: str = "qlike", proxy: Any = None, *, asset: Any = None, horizon: Any = None) -> pd.DataFrame:
        """Each forecast's loss, for one asset and horizon.

        Parameters
        ----------
        loss
            As in `comparison`.
        proxy
            As in `scores`.
        asset
            Which asset, if there are several.
        horizon
            Which horizon. By default, the first.

        Returns
        -------
        pandas.DataFrame
            A row a target and a column a model. Lower is always better, so the log score has its sign changed.
        """
        scored = self._one(self._checked(proxy), asset, horizon)
        return pd.DataFrame(scored.losses(self._loss(loss)), scored.targets, pd.Index(scored.models, name="model"))

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw the forecasts against the proxy.

        Parameters
        ----------
        ax
            The matplotlib axes to draw on. By default, new ones.
        options
            The other options of `jv.plots.forecasts`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        from jaxvol.plots import forecasts

        return forecasts(self, ax=ax, **options)

    @property
    def _columns(self) -> np.ndarray:
        """Where each horizon is in the answers, which always hold horizon 1 too."""
        return np.searchsorted(np.union1d([1], self._horizons), self._horizons)

    @functools.cached_property
    def _returns(self) -> np.ndarray:
        """The returns as the windows count them: by the steps of each asset's own calendar."""
        return self._panel.packed(self._panel.values)

    def _rows(self, assets: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The panel's row for each of these steps of an asset's series, or -1 past its end."""
        rows = np.full((len(self._panel.assets), len(self._panel.index) + 1), -1)
        for asset, row in enumerate(rows):
            row[: self._panel.length(asset)] = self._panel.rows(asset)
        return rows[assets, np.minimum(steps, len(self._panel.index))]

    def _risk_levels(self) -> Levels:
        if self._levels is None or not self._levels.risk:
            raise ModelError("This backtest has no risk forecasts. Run it with risk=True, or with levels as risk=0.01.")
        return self._levels

    def _loss(self, loss: str) -> str:
        if one_of("loss", loss, judging.LOSSES) == "crps" and self._levels is None:
            self._risk_levels()
        return loss

    def _resolved(self, proxy: Any) -> Proxy:
        return resolve_proxy(self._proxy if proxy is None else proxy, self._panel)

    def _proxy_warning(self, proxy: Proxy) -> str | None:
        """A warning if the proxy does not look like a variance of these returns."""
        first = np.array([1])
        values = following(self._panel.packed(proxy.values), self._windows, first)[:, 0]
        actual = following(self._returns, self._windows, first)[:, 0]
        return proxy_warning(proxy.name, values, actual**2)

    def _checked(self, proxy: Any) -> Proxy:
        """The backtest has already warned about its own proxy."""
        chosen = self._resolved(proxy)
        if (message := self._proxy_warning(chosen)) and message not in self.notes:
            warn(message)
        return chosen

    def _scored(self, proxy: Proxy, asset: int, place: int) -> Scored:
        """For one asset and the `place`-th horizon, the forecasts that are sound for every model, and the outcomes."""
        horizon = self._horizons[place : place + 1]
        column = self._columns[place]
        rows = np.flatnonzero(self._windows.asset == asset)
        # The asset is taken by itself, and so becomes the first.
        windows = Windows(*(part[rows] for part in self._windows))._replace(asset=np.zeros_like(rows))
        alone = self._panel.alone(asset)
        realised = following(proxy.values[asset, self._panel.rows(asset)][None], windows, horizon)[:, 0]
        actual = following(alone.values, windows, horizon)[:, 0]
        sound = np.all([answers.status[rows] == "ok" for answers in self._answers.values()], axis=0)
        used = sound & np.isfinite(realised) & np.isfinite(actual)
        variance, log_score, risk = (
            np.stack([getattr(answers, name)[rows[used], column] for answers in self._answers.values()], axis=1)
            for name in ("variance", "log_score", "risk")
        )
        outcomes = realised[used], actual[used], summed(alone.values, windows, horizon)[used, 0]
        targets = alone.index[windows.known[used] + horizon - 1]
        forecasts = variance, log_score, risk
        return Scored(list(self._answers), horizon.item(), np.flatnonzero(used), targets, *outcomes, *forecasts)

    def _one(self, proxy: Proxy, asset: Any, horizon: Any) -> Scored:
        """`_scored`, for the asset and horizon that a user names."""
        if asset is None and len(self._panel.assets) > 1:
            raise ModelError(f"There are several assets. Choose one, as asset={self._panel.assets.tolist()[0]!r}.")
        scored = self._scored(proxy, 0 if asset is None else self._panel.locate(asset), self._place(horizon))
        if not len(scored.origins):
            raise DataError("No forecast of this asset is sound for every model, and has an outcome.")
        return scored

    def _place(self, horizon: Any) -> int:
        """The position of a horizon among those that were forecast."""
        if horizon is not None and horizon not in self._horizons.tolist():
            raise ModelError(f"horizon must be one that was forecast, such as {self._horizons[-1]}, not {horizon!r}.")
        return 0 if horizon is None else self._horizons.tolist().index(horizon)

    def _table(self, proxy: Proxy, judge: Any) -> pd.DataFrame:
        """`judge` gives, for one asset and horizon, each model's rows."""
        rows: dict[Any, list[dict]] = {model: [] for model in self._answers}
        for number, asset in enumerate(self._panel.assets):
            for place, horizon in enumerate(self._horizons):
                for model, judged in zip(rows, judge(self._scored(proxy, number, place)), strict=True):
                    rows[model] += [{"model": model, "asset": asset, "horizon": horizon, **row} for row in judged]
        counts = {"asset": len(self._panel.assets), "horizon": len(self._horizons)}
        single = [column for column, count in counts.items() if count == 1]
        table = pd.DataFrame([row for model_rows in rows.values() for row in model_rows]).drop(columns=single)
        return table.set_index([key for key in ("model", "asset", "horizon", "level") if key in table])

    def _scores(self, proxy: Proxy) -> pd.DataFrame:
        table = self._table(proxy, judging.scores).assign(proxy=proxy.name)
        table.attrs["proxy"] = proxy.name
        return table

    def _overview(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        return "Backtest", self._scores(self._resolved(None)), self.notes
