"""What every result on a fixed sample can forecast: variances, risk and simulated futures."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxvol.core.choices import REALIZED
from jaxvol.core.errors import ModelError, flag, whole_number
from jaxvol.core.observations import Data, returns_of
from jaxvol.core.padding import FEW_SERIES
from jaxvol.core.precision import on_host
from jaxvol.forecasting.levels import MOST_HORIZON, MOST_RISK_HORIZON, Levels, RiskMethod
from jaxvol.forecasting.plausibility import is_carried, tail_indices
from jaxvol.forecasting.predictive import simulate_each
from jaxvol.forecasting.realized import REPLACED, measure_forecasts, ratio_of_means, was_replaced
from jaxvol.forecasting.risk import expected_returns
from jaxvol.forecasting.variance import ForecastInputs, expected_variances, forecast_batch
from jaxvol.io.future_dates import date_columns
from jaxvol.io.realized import check_has_returns
from jaxvol.models.recursive import AbstractRecursive
from jaxvol.results import exposure, forecast_warnings
from jaxvol.results.assets import AbstractByAsset, thin
from jaxvol.results.future_regressors import FutureRegressors
from jaxvol.results.notes import report
from jaxvol.results.simulation import Simulation

FORECAST_DRAWS = 1024
_MOST_FORECAST_DRAWS = 4096


class _AssetForecast(NamedTuple):
    """One asset's expected `variances`, which are `(draw, horizon)`, and its columns of `risks` by name."""

    variances: np.ndarray
    risks: dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AbstractForecasts(AbstractByAsset):
    """The methods of a univariate result that look ahead."""

    def forecast(
        self,
        horizon: int = 1,
        *,
        risk: Any = None,
        quantiles: Any = None,
        annualise: Any = None,
        seed: int = 0,
        calendar: Any = None,
        x: Any = None,
        tails: str = "model",
        paths: int | None = None,
        mean: bool = False,
    ) -> pd.DataFrame:
        """Forecast the variance, and if asked the risk, of each of the next returns.

        It warns, and adds to `notes`, if the forecast is far outside what the returns could support, if a few
        posterior draws carry it, or if it rests on errors with nearly infinite variance or on regressors' assumed
        values.

        Parameters
        ----------
        horizon
            How many steps ahead to go.
        risk
            Tail probabilities, or True for 1%, 2.5% and 5%. They add losses such as `VaR_1%` and `ES_1%`.
        quantiles
            Probabilities, which add returns such as `q_5%`.
        annualise
            The number of periods in a year, or True to judge that from the dates. It adds the `annualised` volatility.
        seed
            The seed of the paths from which risk and quantiles beyond one step are simulated.
        calendar
            Adds the dates `origin` and `target`. True continues the data's own pattern, and a code such as `"XNYS"`
            follows that exchange's holidays, which needs the extra `calendars`.
        x
            The regressors on the days ahead, a row each, with the columns that the verb took. It adds `mean`.
        tails
            Whose errors make the risk figures. `"model"` is the model's own distribution, `"fhs"` its past residuals,
            and `"evt"` those with generalised Pareto tails. `"historical"` ignores the model, and takes past returns.
        paths
            How many paths to simulate for risk beyond one step. By default up to 131,072. With this or `tails`, each
            figure's Monte Carlo standard error comes too, under its name and `_mcse`.
        mean
            Whether to add the `mean` of each return.

        Returns
        -------
        pandas.DataFrame
            A row a horizon, with the expected `variance` and its root, `volatility`. Beyond one step, the columns of
            risk and quantiles come again after `sum_`, for the sum of the returns so far. If the data have a realized
            measure, `realized` is the forecast of that.
        """
        levels = Levels.of(risk, quantiles)
        method = RiskMethod.of(tails, paths, levels)
        seed = whole_number("seed", seed, 0)
        horizon = whole_number("horizon", horizon, 1, MOST_RISK_HORIZON if levels else MOST_HORIZON)
        has_mean = flag("mean", mean) or x is not None
        panel = self._sample.panel
        future = FutureRegressors.read(x, self._template, horizon, panel.index)
        dates = [date_columns(calendar, panel.calendar(asset), horizon) for asset in range(len(self.assets))]
        request = levels and exposure.RiskRequest(levels, method, seed)
        if request:
            check_has_returns(panel, "Risk")
            request.check(self._estimation)
        forecast_of = self._forecaster(horizon, request, future)
        problems = {}

        def table(asset: int) -> pd.DataFrame:
            variances, risks = forecast_of(asset)
            variance = variances.mean(axis=0)
            columns = {"variance": variance, "volatility": variance**0.5}
            messages = self._variance_warnings(asset, variances)
            messages += self._assumptions(asset, variance, future, has_risk=bool(levels))
            if has_mean:
                columns["mean"] = self._expected_returns(asset, variance, future)
            if self._estimation.realized is not None:
                columns[REALIZED], is_replaced = self._expected_measure(asset, variances)
                if is_replaced:
                    messages.append(f"{panel.name(asset)} has a doubtful forecast: {REPLACED}")
            if request and (caution := request.caution(panel.name(asset), int(self._estimation.counts[asset]))):
                messages.append(caution)
            if messages:
                problems[asset] = " ".join(messages)
            return pd.DataFrame(dates[asset] | columns | risks, pd.RangeIndex(1, horizon + 1, name="horizon"))

        forecasts = self._annualised(annualise, table)
        report(self._each_notes, problems)
        return forecasts

    def predictive(self, horizon: int | None = None, *, paths: int = 1000, seed: int = 0) -> Simulation:
        """Simulate futures from today's state. With several assets, pick one first.

        Regressors are assumed to be as in `forecast` without `x`, with the same notes.

        Parameters
        ----------
        horizon
            How many returns to simulate after the data. Without it, the paths are replicas of the data.
        paths
            How many paths to draw. A posterior gives each its own parameters.
        seed
            The seed of the random numbers.

        Returns
        -------
        Simulation
            A column a path, and in `params` the parameters behind each.
        """
        if len(self.assets) > 1:
            raise ModelError("Predictive draws are for one asset. Pick it first, as result[name].predictive().")
        known = self._sample.known(0)
        rng = np.random.default_rng(whole_number("seed", seed, 0))
        length = known if horizon is None else whole_number("horizon", horizon, 1, 10**6)
        vectors = rng.choice(self._vectors(0), whole_number("paths", paths, 1, 10**8 // length))
        with self._sample.scope("Simulating"):
            past = None if horizon is None else (self._sample.series[0], known, self._estimation.known(0))
            drawn = simulate_each(self._template, vectors, length, rng, past)
        if horizon is not None and self._template.regressor_count:
            variance = self._expected(0, min(horizon, 2)).mean(axis=0)
            messages = self._assumptions(0, variance, FutureRegressors(), has_risk=True)
            report(self._each_notes, {0: " ".join(messages)} if messages else {})
        return Simulation(*drawn, params=dict(zip(self._template.names, vectors.T, strict=True)))

    def _forecaster(
        self, horizon: int, request: exposure.RiskRequest | None, future: FutureRegressors
    ) -> Callable[[int], _AssetForecast]:
        """A function that forecasts one asset. The next day of many recursive fits is worked out in one batch."""
        assets = list(range(len(self.assets)))
        is_recursive_fit = isinstance(self._template, AbstractRecursive) and len(self._vectors(0)) == 1
        if horizon == 1 and is_recursive_fit and len(assets) > FEW_SERIES:
            variance = self._next_variances()
            risks = self._risk_rows(assets, variance, request, future)
            return lambda asset: _AssetForecast(variance[[asset]], risks[asset])

        def alone(asset: int) -> _AssetForecast:
            variances = self._expected_given(asset, horizon, future)
            (risk,) = self._risk_rows([asset], variances.mean(axis=0, keepdims=True), request, future)
            return _AssetForecast(variances, risk)

        return alone

    def _next_variances(self) -> np.ndarray:
        """`(asset, 1)`, for a result with one parameter vector an asset."""
        assets = range(len(self.assets))
        vectors = np.concatenate([self._vectors(asset) for asset in assets])
        estimated = np.array([self._estimation.known(asset) for asset in assets])
        known = np.array([self._sample.known(asset) for asset in assets])
        no_outcomes = np.full((len(assets), 1), np.nan)
        inputs = ForecastInputs(vectors, self._sample.series, estimated, known, no_outcomes)
        with self._sample.scope("Forecasting"):
            return forecast_batch(self._template, inputs, np.array([1]))[0].variance.astype(float)

    def _expected(self, asset: int, horizon: int) -> np.ndarray:
        """The expected variances, `(draw, horizon)`, whose mean over the draws is the forecast."""
        return self._expected_after(self._series(asset), asset, horizon)

    def _expected_after(self, y: Data, asset: int, horizon: int, draws: int = FORECAST_DRAWS) -> np.ndarray:
        """As `_expected`, from the end of `y`, which is the asset's series or an altered copy of it."""
        vectors = thin(self._vectors(asset), draws)
        estimated = self._estimation.known(asset)
        known = self._sample.known(asset)
        with self._sample.scope("Forecasting"):
            variances, resolved = expected_variances(self._template, vectors, y, estimated, known, horizon)
        self._check_grid(asset, resolved.mean() > 0.99)
        return variances

    def _expected_given(self, asset: int, horizon: int, future: FutureRegressors) -> np.ndarray:
        """As `_expected`, with the variance's regressors at their `future` values, if those are given.

        If a few extreme draws carry the mean, it is taken over more of them.
        """
        variances = self._expected(asset, horizon)
        has_more = len(variances) == FORECAST_DRAWS < len(self._vectors(asset))
        if has_more and is_carried(variances).any():
            variances = self._expected_after(self._series(asset), asset, horizon, _MOST_FORECAST_DRAWS)
        if future.of_variance is None:
            return variances
        y: Any = self._sample.series[asset]
        vectors = self._vectors_behind(asset, variances)
        with self._sample.scope("Forecasting"):
            history = y, self._estimation.known(asset), self._sample.known(asset)
            return variances * future.variance_factors(self._template, vectors, *history)

    def _vectors_behind(self, asset: int, variances: np.ndarray) -> np.ndarray:
        """The parameter vectors that gave these expected `variances`."""
        return thin(self._vectors(asset), max(len(variances), FORECAST_DRAWS))

    def _risk_rows(
        self, assets: list[int], variance: np.ndarray, request: exposure.RiskRequest | None, future: FutureRegressors
    ) -> list[dict[str, np.ndarray]]:
        """The risk columns of each of `assets`, which are one or all. Their `variance` is `(asset, horizon)`."""
        if not request:
            return [{} for _ in assets]
        sample = self._sample.only(assets[0]) if len(assets) == 1 else self._sample
        estimated = np.array([self._estimation.known(asset) for asset in assets])
        vectors = np.stack([thin(self._vectors(asset), exposure.DRAWS) for asset in assets])
        effects = np.stack([future.effects(self._template, one.mean(axis=0), variance.shape[1]) for one in vectors])
        columns = exposure.risk_columns(
            self._template, sample, estimated, vectors, variance, request, effects, future.of_variance
        )
        return [{name: values[row] for name, values in columns.items()} for row in range(len(assets))]

    def _expected_returns(self, asset: int, variance: np.ndarray, future: FutureRegressors) -> np.ndarray:
        """At the estimate or the posterior mean. Any premium is that of the forecast `variance`."""
        vector = self._vectors(asset).mean(axis=0)
        history = self._sample.series[asset : asset + 1], np.array([self._sample.known(asset)])
        with self._sample.scope("Forecasting"):
            means = expected_returns(self._template, vector[None], *history, len(variance))[0]
        with on_host():
            premium = np.asarray(self._template.from_vector(vector).premium_at(variance))
        return means + premium + future.effects(self._template, vector, len(variance))

    def _expected_measure(self, asset: int, variances: np.ndarray) -> tuple[np.ndarray, bool]:
        """The forecast of the realized measure that goes with `_expected`, and whether it is only the sample's mean."""
        estimation = self._estimation
        assert estimation.realized is not None
        measure = estimation.realized.values[asset]
        ratio = ratio_of_means(measure, estimation.panel.values[asset])
        vectors = self._vectors_behind(asset, variances)

        def inputs() -> ForecastInputs:
            shared = self._sample.series[asset], estimation.known(asset), self._sample.known(asset), np.zeros(0)
            rows = jax.tree.map(lambda values: np.broadcast_to(values, (len(vectors), *np.shape(values))), shared)
            return ForecastInputs(vectors, *rows)

        with self._sample.scope("Forecasting"):
            forecasts = measure_forecasts(self._template, vectors, variances, ratio, inputs)
        return forecasts.mean(axis=0), bool(was_replaced(self._template, forecasts[:, 0], measure).mean() > 0.5)

    def _variance_warnings(self, asset: int, variances: np.ndarray) -> list[str]:
        """Warnings about an asset's expected `variances`, which are `(draw, horizon)`."""
        name = self._sample.panel.name(asset)
        tail_index = np.median(tail_indices(self._template, self._vectors(asset)))
        messages = [
            forecast_warnings.absurd_variance(name, variances, self._sample.returns[asset]),
            forecast_warnings.unseen_tail(name, tail_index, self._estimation.counts[asset]),
        ]
        return [message for message in messages if message]

    def _assumptions(self, asset: int, variance: np.ndarray, future: FutureRegressors, *, has_risk: bool) -> list[str]:
        """Warnings about the regressors whose future values a forecast of `variance`, by horizon, had to assume."""
        model = self._template
        messages = []
        lacks_variance_regressors = model.variance_regressors and future.of_variance is None
        if len(variance) > 1 and lacks_variance_regressors and not model.reads_slow_series:
            messages += self._variance_regressor_warnings(asset, variance[0])
        if has_risk and future.of_mean is None:
            messages += self._mean_regressor_warnings(asset, variance[0] ** 0.5)
        return messages

    def _variance_regressor_warnings(self, asset: int, next_variance: float) -> list[str]:
        """The variance's regressors are unknown beyond one step. The last row shows how much that could matter."""
        y = jax.tree.map(np.copy, self._series(asset))
        y.regressors[self._sample.known(asset) - 1, self._template.mean.regressors :] = np.nan
        at_mean = self._expected_after(y, asset, 1)[:, 0].mean()
        name = self._sample.panel.name(asset)
        return self._noted(asset, *forecast_warnings.assumed_variance_regressors(name, next_variance, at_mean))

    def _mean_regressor_warnings(self, asset: int, volatility: float) -> list[str]:
        """The mean's regressors are taken to be 0 in the future, which moves every quantile."""
        if not self._template.mean.regressors:
            return []
        y = self._sample.series[asset][: self._sample.known(asset)]
        mean = self._template.from_vector(self._vectors(asset).mean(axis=0)).mean
        with on_host():
            effects = returns_of(y) - np.asarray(mean.returns(mean.shocks(y)))
        name = self._sample.panel.name(asset)
        effects = effects[np.isfinite(effects)]
        return self._noted(asset, *forecast_warnings.assumed_mean_regressors(name, effects, volatility))

    def _noted(self, asset: int, note: str, matters: bool) -> list[str]:
        """An assumption that matters is returned, to be warned about. Any other only goes in the notes."""
        if not matters and note not in self._each_notes[asset]:
            self._each_notes[asset].append(note)
        return [note] if matters else []
