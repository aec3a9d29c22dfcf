"""The methods of a backtest that judge its forecasts, for every asset and horizon."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxvol.core.choices import REALIZED
from jaxvol.core.errors import DataError, ModelError, flag, one_of, warn, whole_number
from jaxvol.forecasting.backtest.study import Answers
from jaxvol.forecasting.backtest.windows import Windows, following, sums_of
from jaxvol.results.backtest import judging, typesetting
from jaxvol.results.backtest.forecasts import AbstractRollingForecasts
from jaxvol.results.backtest.judging import Scored
from jaxvol.results.backtest.proxies import Proxy, proxy_warning, resolve_proxy

_USUAL_LEVEL = 0.025


class _Criterion(NamedTuple):
    """What is judged, as the last fields of `Scored` have it."""

    is_summed: bool = False
    tail: tuple[int, float] = (0, _USUAL_LEVEL)


_DAILY = _Criterion()


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AbstractScoredForecasts(AbstractRollingForecasts):
    """Rolling forecasts, with their losses against a proxy and the tests of those losses."""

    def scores(self, proxy: Any = None, *, summed: bool = False) -> pd.DataFrame:
        """Each model's mean losses.

        Do not rank by `mae`: on a noisy proxy it favours too low a forecast.

        Parameters
        ----------
        proxy
            `"squared"` returns, `"parkinson"`, `"garman-klass"`, `"rogers-satchell"`, or a series of variances in the
            squared units of the returns. `"realized"` scores the forecasts of the realized measure against it. By
            default, the one given to `backtest`.
        summed
            Whether to judge the variance summed over the horizon, and not that of its last day.

        Returns
        -------
        pandas.DataFrame
            The mean `mse`, `rmse`, `mae`, `qlike`, `log_score` and, with risk forecasts, `crps`. A higher log score is
            better, and like CRPS it does not use the proxy. A sum has no log score, a combination no CRPS, and an
            outside forecast neither.
        """
        return self._scores(self._checked(proxy), summed)

    def comparison(
        self, loss: str = "qlike", proxy: Any = None, *, summed: bool = False, level: float | None = None
    ) -> pd.DataFrame:
        """Test whether the models' losses differ significantly.

        Parameters
        ----------
        loss
            `"qlike"`, `"mse"`, `"mae"`, `"log_score"`, `"crps"`, or `"fz"` for the VaR and ES together. `"mae"` warns,
            since on a noisy proxy it favours too low a forecast.
        proxy, summed
            As in `scores`.
        level
            For the loss `"fz"`, one of the levels of `risk`. By default 2.5% if that is one, and else the first.

        Returns
        -------
        pandas.DataFrame
            `dm` is the Diebold-Mariano statistic against the model that loses least. `best` marks the 90% model
            confidence set. The `mz_` columns are the weighted Mincer-Zarnowitz regression, whose line should be 0 and
            1.
        """
        chosen = self._checked(proxy)
        criterion = self._criterion(loss, summed, level)
        return self._table(chosen, lambda scored: judging.comparison(scored, loss), criterion).assign(proxy=chosen.name)

    def spa_test(
        self, loss: str = "qlike", proxy: Any = None, *, summed: bool = False, level: float | None = None
    ) -> pd.DataFrame:
        """Hansen's test of superior predictive ability, with each model in turn as the benchmark.

        Parameters
        ----------
        loss, proxy, summed, level
            As in `comparison`.

        Returns
        -------
        pandas.DataFrame
            The `statistic` and `pvalue`. A small one says that some other model beats this one, allowing for how many
            were tried.
        """
        criterion = self._criterion(loss, summed, level)
        return self._table(self._checked(proxy), lambda scored: judging.superiority(scored, loss), criterion)

    def to_latex(self, loss: str = "qlike", proxy: Any = None, *, digits: int = 3, **options: Any) -> str:
        """The mean losses as a LaTeX table, which needs no package. It marks the best and the confidence set.

        Parameters
        ----------
        loss, proxy
            As in `comparison`.
        digits
            The number of decimal places.
        options
            The other options of `comparison`.

        Returns
        -------
        str
            A row a model, and a column a horizon.
        """
        return self._typeset(typesetting.LATEX, loss, proxy, digits, options)

    def to_markdown(self, loss: str = "qlike", proxy: Any = None, *, digits: int = 3, **options: Any) -> str:
        """The table of `to_latex`, in Markdown.

        Parameters
        ----------
        loss, proxy, digits, options
            As in `to_latex`.

        Returns
        -------
        str
            The table and its caption.
        """
        return self._typeset(typesetting.MARKDOWN, loss, proxy, digits, options)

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

    def losses(
        self,
        loss: str = "qlike",
        proxy: Any = None,
        *,
        asset: Any = None,
        horizon: Any = None,
        summed: bool = False,
        level: float | None = None,
    ) -> pd.DataFrame:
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
        summed, level
            As in `comparison`.

        Returns
        -------
        pandas.DataFrame
            A row a target and a column a model. Lower is always better, so the log score has its sign changed.
        """
        scored = self._one(self._checked(proxy), asset, horizon, self._criterion(loss, summed, level))
        return pd.DataFrame(scored.losses(loss), scored.targets, pd.Index(scored.models, name="model"))

    def _typeset(self, style: typesetting.Style, loss: str, proxy: Any, digits: int, options: dict[str, Any]) -> str:
        digits = whole_number("digits", digits, 0, 15)
        comparison = self.comparison(loss, proxy, **options)
        return typesetting.typeset(comparison, loss, options.get("summed", False), digits, style)

    def _criterion(self, loss: str, summed: bool, level: float | None) -> _Criterion:
        """The checked options of a comparison."""
        is_summed = flag("summed", summed)
        if one_of("loss", loss, judging.LOSSES) == "log_score" and is_summed:
            raise ModelError("A sum of returns has no log score here. With risk forecasts, loss='crps' judges it.")
        if loss == "crps" and self._levels is None:
            self._risk_levels()
        if loss != "fz":
            if level is not None:
                raise ModelError("level= belongs to the loss 'fz'.")
            return _Criterion(is_summed)
        levels = list(self._risk_levels().risk)
        if level is None:
            level = _USUAL_LEVEL if _USUAL_LEVEL in levels else levels[0]
        if level not in levels:
            raise ModelError(f"level must be one of those forecast, {levels}, not {level!r}.")
        return _Criterion(is_summed, (levels.index(level), level))

    def _resolved(self, proxy: Any) -> Proxy:
        return resolve_proxy(self._proxy if proxy is None else proxy, self._panel, self._realized)

    def _proxy_warning(self, proxy: Proxy) -> str | None:
        """A warning if the proxy does not look like a variance of these returns."""
        if proxy.is_realized:
            return None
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

    def _scored(self, proxy: Proxy, asset: int, place: int, criterion: _Criterion) -> Scored:
        """For one asset and the `place`-th horizon, the forecasts that are sound for every model, and the outcomes."""
        horizon = self._horizons[place : place + 1]
        column = self._columns[place]
        rows = np.flatnonzero(self._windows.asset == asset)
        # The asset is taken by itself, and so becomes the first.
        windows = Windows(*(part[rows] for part in self._windows))._replace(asset=np.zeros_like(rows))
        alone = self._panel.alone(asset)
        outcome = sums_of if criterion.is_summed else following
        realised = outcome(proxy.values[asset, self._panel.rows(asset)][None], windows, horizon)[:, 0]
        actual = following(alone.values, windows, horizon)[:, 0]
        models = self._summed_answers
        sound = np.all([answers.status[rows] == "ok" for answers in models.values()], axis=0)
        used = sound & np.isfinite(realised) & np.isfinite(actual)

        def by_model(table_of: Callable[[Answers], np.ndarray]) -> np.ndarray:
            return np.stack([table_of(answers)[rows[used], column] for answers in models.values()], axis=1)

        variance = by_model(lambda answers: forecasts_of(answers, proxy, is_summed=criterion.is_summed))
        for name, is_lacking in zip(models, np.isnan(variance).any(axis=0), strict=True):
            if is_lacking:
                what = f"{'the sum up to ' if criterion.is_summed else ''}day {horizon.item()}"
                raise DataError(
                    f"{name!r} has no forecast of {what}, as it skips some days. "
                    f"Give it every horizon up to that, or use summed={not criterion.is_summed}."
                )
        log_score = by_model(lambda answers: answers.log_score)
        if criterion.is_summed and horizon.item() > 1:
            log_score[:] = np.nan
        outcomes = realised[used], actual[used], sums_of(alone.values, windows, horizon)[used, 0]
        targets = alone.index[windows.known[used] + horizon - 1]
        forecasts = variance, log_score, by_model(lambda answers: answers.risk)
        return Scored(list(models), horizon.item(), np.flatnonzero(used), targets, *outcomes, *forecasts, *criterion)

    def _one(self, proxy: Proxy, asset: Any, horizon: Any, criterion: _Criterion = _DAILY) -> Scored:
        """`_scored`, for the asset and horizon that a user names."""
        if asset is None and len(self._panel.assets) > 1:
            raise ModelError(f"There are several assets. Choose one, as asset={self._panel.assets.tolist()[0]!r}.")
        number = 0 if asset is None else self._panel.locate(asset)
        scored = self._scored(proxy, number, self._place(horizon), criterion)
        if not len(scored.origins):
            raise DataError("No forecast of this asset is sound for every model, and has an outcome.")
        return scored

    def _table(self, proxy: Proxy, judge: Any, criterion: _Criterion = _DAILY) -> pd.DataFrame:
        """`judge` gives, for one asset and horizon, each model's rows."""
        rows: dict[Any, list[dict]] = {model: [] for model in self._answers}
        for number, asset in enumerate(self._panel.assets):
            for place, horizon in enumerate(self._horizons):
                for model, judged in zip(rows, judge(self._scored(proxy, number, place, criterion)), strict=True):
                    rows[model] += [{"model": model, "asset": asset, "horizon": horizon, **row} for row in judged]
        counts = {"asset": len(self._panel.assets), "horizon": len(self._horizons)}
        single = [column for column, count in counts.items() if count == 1]
        table = pd.DataFrame([row for model_rows in rows.values() for row in model_rows]).drop(columns=single)
        return table.set_index([key for key in ("model", "asset", "horizon", "level") if key in table])

    def _scores(self, proxy: Proxy, summed: bool) -> pd.DataFrame:
        table = self._table(proxy, judging.scores, _Criterion(flag("summed", summed))).assign(proxy=proxy.name)
        table.attrs["proxy"] = proxy.name
        return table

    def _overview(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        proxy = self._resolved(None)
        try:
            return "Backtest", self._scores(proxy, summed=False), self.notes
        except DataError:  # an outside forecast of sums
            return "Backtest, summed over the horizon", self._scores(proxy, summed=True), self.notes


def forecasts_of(answers: Answers, proxy: Proxy, *, is_summed: bool) -> np.ndarray:
    """The forecasts `(window, horizon)` that a proxy judges."""
    return getattr(answers, (REALIZED if proxy.is_realized else "variance") + ("_sum" if is_summed else ""))
