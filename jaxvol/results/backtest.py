"""The result of `backtest`."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxvol.core.choices import REALIZED
from jaxvol.core.errors import DataError, ModelError, flag, one_of, warn, whole_number
from jaxvol.forecasting.backtest.combining import combined, learnt_weights
from jaxvol.forecasting.backtest.study import Answers
from jaxvol.forecasting.backtest.windows import Windows, following, sums_of
from jaxvol.forecasting.levels import Levels
from jaxvol.io.panel import Panel
from jaxvol.io.realized import Realized
from jaxvol.models.combination import checked_weights
from jaxvol.results import joining, judging, typesetting
from jaxvol.results.judging import Scored
from jaxvol.results.outside import Outside
from jaxvol.results.proxies import Proxy, proxy_warning, resolve_proxy
from jaxvol.results.showing import AbstractShown

_USUAL_LEVEL = 0.025


class _Criterion(NamedTuple):
    """What is judged, as the last fields of `Scored` have it."""

    is_summed: bool = False
    tail: tuple[int, float] = (0, _USUAL_LEVEL)


_DAILY = _Criterion()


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
    _realized: Realized | None = None

    @functools.cached_property
    def forecasts(self) -> pd.DataFrame:
        """A row for each model, asset, origin and horizon.

        `variance` is the forecast for the return at `target`, `actual` that return, and `log_score` its predictive
        log density. `target` is missing past the end of the data. `ess` is a Bayesian window's effective number of
        draws. Where these are weighted, `pareto_k` is the shape of the weights' tail, and `interpolated` the share of
        weight on draws whose likelihood was interpolated. `status` is `"ok"`, or why the row is not scored:
        `"too-short"`, `"constant"`, `"not-converged"`, `"low-ess"`, `"heavy-weights"`, `"grid-error"`, `"work-limit"`,
        `"one-draw"`, `"implausible"`, `"no-measure"` or `"missing"`. With a realized measure, `realized` is the
        forecast of that. With `risk` or `quantiles` come their columns, `pit` and `crps`, and beyond one step the
        same after `sum_` for the sum of the returns up to `target`.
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
            if answers.realized is not None:
                table[REALIZED] = answers.realized[:, self._columns].ravel()
            if not panel.has_returns:
                table["actual"] = np.nan
            if self._periods is not None:
                periods = np.broadcast_to(self._periods, len(panel.assets))[asset]
                table["annualised"] = np.sqrt(periods * table["variance"])
            if self._levels:
                table |= self._levels.columns(answers.risk[:, self._columns], scored=True, summed=several)
                if several:
                    table["sum_actual"] = sums_of(self._returns, windows, self._horizons).ravel()
            for column, values in {"pareto_k": answers.pareto_k, "interpolated": answers.interpolated}.items():
                if values is not None and not np.isnan(values).all():
                    table[column] = np.repeat(values, count)
            tables.append(pd.DataFrame(table))
        return pd.concat(tables, ignore_index=True)

    @property
    def params(self) -> pd.DataFrame:
        """The estimates or posterior means behind each forecast, by model, asset and origin.

        A combination's are its members' weights.
        """
        tables = []
        asset, _, _, known = self._windows
        origins = self._panel.index[self._rows(asset, known - 1)]
        for name, answers in self._answers.items():
            keys = [[name] * len(known), self._panel.assets[asset], origins]
            index = pd.MultiIndex.from_arrays(keys, names=["model", "asset", "origin"])
            tables.append(pd.DataFrame(answers.vectors, index, self._names[name]))
        return pd.concat(tables)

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

    def add(self, name: Any, forecasts: Any, *, summed: bool = False) -> "Backtest":
        """Enter forecasts that were made elsewhere. They are refused unless every origin of the study has a row.

        Parameters
        ----------
        name
            What to call them.
        forecasts
            Variances, indexed by their origin, the last day that each knew: a series, or a table with a column a
            horizon or a column an asset. Or a table like `forecasts`, with `origin`, `horizon`, any `asset` and
            `target`, and `variance`, `realized` or both. One of those two serves for the other. NaN is no forecast.
        summed
            Whether each is of the sum over the horizon.

        Returns
        -------
        Backtest
            A new study.
        """
        assets, _, _, known = self._windows
        index = self._panel.index

        def dates(steps_ahead: int) -> dict[Any, pd.Index]:
            rows = self._rows(assets, known + steps_ahead - 1)
            labels = index[rows].where(rows >= 0) if np.any(rows < 0) else index[rows]
            return {self._panel.assets[asset]: labels[assets == asset] for asset in np.unique(assets)}

        like = next(iter(self._summed_answers.values()))
        answers = Outside(dates(0), self._horizons, dates).answers(forecasts, like, summed=flag("summed", summed))
        return self._with(name, "outside", answers, ())

    def combine(self, name: Any, models: Any = None, weights: Any = None) -> "Backtest":
        """Enter a weighted mean of some models' forecasts. One that failed in a window leaves its weight to the rest.

        Parameters
        ----------
        name
            What to call it.
        models
            The members' names. By default, all the study's models.
        weights
            By default equal. Otherwise a weight for each member, or `"learnt"`: from the QLIKE of the sums over each
            horizon whose outcomes, by the study's proxy, were known at each origin.

        Returns
        -------
        Backtest
            A new study.
        """
        names = list(self._answers) if models is None else [models] if isinstance(models, str) else list(models)
        if not names or len(set(names)) < len(names):
            raise ModelError("A combination needs at least one model, and takes each only once.")
        members = [self._summed_answers[one_of("A member", member, self._answers)] for member in names]
        shares = checked_weights(weights, names)
        if shares is None:
            proxy = self._resolved(None)
            forecasts = np.stack([_forecasts_of(member, proxy, is_summed=True) for member in members], axis=-1)
            forecasts[np.any([member.status != "ok" for member in members], axis=0)] = np.nan
            outcomes = sums_of(self._panel.packed(proxy.values), self._windows, self._reported)
            shares = learnt_weights(forecasts, outcomes, self._windows, self._reported)
        return self._with(name, "combination", combined(members, shares), tuple(map(str, names)))

    def join(self, other: "Backtest") -> "Backtest":
        """Enter the models of another study of the same data, origins and horizons. Its windows may differ.

        Parameters
        ----------
        other
            That study.

        Returns
        -------
        Backtest
            A new study, with this one's proxy.
        """
        if not isinstance(other, Backtest):
            raise ModelError(f"join takes another univariate Backtest, not a {type(other).__name__}. Use add for that.")
        joining.check_same_data(self._panel, other._panel)
        joining.check_same_forecasts([self._windows, other._windows], [self._horizons, other._horizons])
        for name in other._answers:
            self._check_new(name)
        levels = joining.common_levels(self._levels, other._levels)
        realized = joining.common_measure(self._realized, other._realized)
        answers = {
            name: joining.widened(found, study._panel, study._windows, levels, realized)
            for study in (self, other)
            for name, found in study._summed_answers.items()
        }
        return dataclasses.replace(
            self,
            methods=self.methods | other.methods,
            notes=list(dict.fromkeys(self.notes + other.notes)),
            _answers=answers,
            _names=self._names | other._names,
            _levels=levels,
            _realized=realized,
        )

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

    def _check_new(self, name: Any) -> None:
        if not isinstance(name, str | int):
            raise ModelError(f"A model's name must be text, not a {type(name).__name__}.")
        if name in self._answers:
            raise ModelError(f"The study has a model named {name!r} already. Choose another name.")

    def _with(self, name: Any, method: str, answers: Answers, parameters: tuple[str, ...]) -> "Backtest":
        """A copy with one more model."""
        self._check_new(name)
        return dataclasses.replace(
            self,
            methods=self.methods | {name: method},
            notes=list(self.notes),
            _answers=self._answers | {name: answers},
            _names=self._names | {name: parameters},
        )

    def _only(self, names: Sequence[Any]) -> "Backtest":
        """A copy with only these models, in this order."""
        tables = ("methods", "_answers", "_names")
        kept: dict[str, Any] = {table: {name: getattr(self, table)[name] for name in names} for table in tables}
        return dataclasses.replace(self, **kept)

    def _typeset(self, style: typesetting.Style, loss: str, proxy: Any, digits: int, options: dict[str, Any]) -> str:
        digits = whole_number("digits", digits, 0, 15)
        comparison = self.comparison(loss, proxy, **options)
        return typesetting.typeset(comparison, loss, options.get("summed", False), digits, style)

    @property
    def _reported(self) -> np.ndarray:
        """The horizons of the answers, which always hold horizon 1 too."""
        return np.union1d([1], self._horizons)

    @property
    def _columns(self) -> np.ndarray:
        """Where each horizon is in the answers."""
        return np.searchsorted(self._reported, self._horizons)

    @functools.cached_property
    def _summed_answers(self) -> dict[str, Answers]:
        """The answers, all with sums, which those of a portfolio or of an older file lack."""
        return {name: answers.with_sums(self._reported) for name, answers in self._answers.items()}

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

        variance = by_model(lambda answers: _forecasts_of(answers, proxy, is_summed=criterion.is_summed))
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

    def _place(self, horizon: Any) -> int:
        """The position of a horizon among those that were forecast."""
        if horizon is not None and horizon not in self._horizons.tolist():
            raise ModelError(f"horizon must be one that was forecast, such as {self._horizons[-1]}, not {horizon!r}.")
        return 0 if horizon is None else self._horizons.tolist().index(horizon)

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


def _forecasts_of(answers: Answers, proxy: Proxy, *, is_summed: bool) -> np.ndarray:
    """The forecasts `(window, horizon)` that a proxy judges."""
    return getattr(answers, (REALIZED if proxy.is_realized else "variance") + ("_sum" if is_summed else ""))
