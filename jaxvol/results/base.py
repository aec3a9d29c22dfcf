"""What every result on a fixed sample can do: volatility paths, residuals and forecasts."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import numpy as np
import pandas as pd

from jaxvol import stats
from jaxvol.batching.job import later_progress
from jaxvol.core.choices import REALIZED
from jaxvol.core.errors import ModelError, flag, one_of, warn, whole_number
from jaxvol.core.observations import Data, returns_of
from jaxvol.core.padding import FEW_SERIES
from jaxvol.core.precision import on_host
from jaxvol.filters.grid.filter import Grid
from jaxvol.filters.grid.runner import GridRunner
from jaxvol.filters.particle.base import AbstractParticleFilter
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.forecasting.events import AbstractEvents, Jumps, Regimes
from jaxvol.forecasting.levels import MOST_HORIZON, MOST_RISK_HORIZON, Levels, RiskMethod
from jaxvol.forecasting.paths import KINDS, variance_paths
from jaxvol.forecasting.plausibility import tail_indices
from jaxvol.forecasting.predictive import simulate_each
from jaxvol.forecasting.realized import REPLACED, measure_forecasts, ratio_of_means, was_replaced
from jaxvol.forecasting.recursive_regimes import regime_probabilities
from jaxvol.forecasting.risk import expected_returns, transforms
from jaxvol.forecasting.variance import ForecastInputs, expected_variances, forecast_batch
from jaxvol.io.calendar import periods_a_year
from jaxvol.io.future_dates import date_columns
from jaxvol.io.realized import check_has_returns
from jaxvol.models.protocols import AbstractModel
from jaxvol.models.recursive import AbstractRecursive
from jaxvol.results import exposure, forecast_warnings
from jaxvol.results.future_regressors import FutureRegressors
from jaxvol.results.notes import report
from jaxvol.results.sample import Sample
from jaxvol.results.showing import AbstractShown
from jaxvol.results.simulation import Simulation

FORECAST_DRAWS = 1024
_PATH_DRAWS = 256
_EVENT_DRAWS = 128
_PATH_CELLS = 2**20


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AbstractResult(AbstractShown):
    """With several assets, numbers become series, tables gain an `asset` level, and `result[name]` picks one."""

    _template: AbstractModel
    _sample: Sample
    _filter: AbstractFilter
    # Each field named `_each...` has a row an asset.
    _each_notes: Sequence[list[str]]
    _paths: dict[tuple, Any] = dataclasses.field(default_factory=dict, init=False)

    @abc.abstractmethod
    def _vectors(self, asset: int) -> np.ndarray:
        """The parameter vectors that an asset's predictions average over."""

    def __getitem__(self, asset: Any) -> Self:
        """The result for one asset, by its column's name."""
        row = self._sample.panel.locate(asset)
        names = [field.name for field in dataclasses.fields(self) if field.name.startswith("_each")]
        rows = {name: getattr(self, name)[row : row + 1] for name in names}
        samples: dict[str, Any] = {
            name: value.only(row) for name, value in vars(self).items() if isinstance(value, Sample)
        }
        return dataclasses.replace(self, **samples, **rows)

    @property
    def assets(self) -> list[Any]:
        """The columns' names."""
        return self._sample.panel.assets.tolist()

    @property
    def nobs(self) -> Any:
        """The number of returns that were observed, not counting any that only moved the state on."""
        return self._by_asset(self._estimation.counts, "nobs")

    @property
    def notes(self) -> list[str]:
        """Anything that a reader of this result should know, including every warning that was raised."""
        return [note for notes in self._each_notes for note in notes]

    def volatility(self, kind: str = "smoothed", *, level: float = 0.9, annualise: Any = None) -> pd.DataFrame:
        """Each day's conditional variance and volatility.

        Under GARCH the three kinds are the same, and the band shows only parameter uncertainty.

        Parameters
        ----------
        kind
            Which returns are used: the earlier ones (`"predicted"`), those up to the day (`"filtered"`) or all
            (`"smoothed"`).
        level
            The probability that the central band holds.
        annualise
            The number of periods in a year, or True to judge that from the dates. It adds the `annualised` volatility.

        Returns
        -------
        pandas.DataFrame
            A row a day: the `variance`, its root `volatility`, and the volatility's band, from `lower` to `upper`.
        """
        one_of("kind", kind, KINDS)
        check_level(level)

        def table(asset: int) -> pd.DataFrame:
            mean, lower, upper = (self._dated(asset, part) for part in self._band(asset, kind, level))
            return pd.DataFrame({"volatility": mean**0.5, "variance": mean, "lower": lower**0.5, "upper": upper**0.5})

        return self._annualised(annualise, table)

    def residuals(self, kind: str = "predicted") -> pd.Series | pd.DataFrame:
        """The shocks over their volatility, which by default is the one forecast a step before.

        Parameters
        ----------
        kind
            Which volatility, as in `volatility`. `"normal"` gives instead each return's normal score under its one-step
            predictive distribution, from the second on. Those are independent standard normals if the model is right,
            whatever its tails.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            A row a day, and with several assets a column for each.
        """
        one_of("kind", kind, [*KINDS, "normal"])
        check_has_returns(self._sample.panel, "A residual")

        def column(asset: int) -> pd.Series:
            if kind == "normal":
                if (asset, kind) not in self._paths:
                    self._paths[asset, kind] = self._normal_scores(asset)
                return self._dated(asset, self._paths[asset, kind])
            model = self._template.from_vector(self._vectors(asset).mean(axis=0))
            variance = self._band(asset, kind)[0]
            with on_host():
                shocks = np.asarray(model.mean.shocks(self._sample.series[asset][: self._sample.known(asset)]))
                premium = np.asarray(model.premium_at(variance)) if model.mean.in_mean else 0.0
            return self._dated(asset, (shocks - premium) / variance**0.5)

        return self._side_by_side(column)

    def residual_tests(self, kind: str = "normal", *, lags: int = 10) -> pd.DataFrame:
        """Test whether the residuals are independent standard normals. A small p-value rejects the model.

        Parameters
        ----------
        kind
            Which residuals, as in `residuals`. `"filtered"` ones have seen their own return, which hides heavy tails.
        lags
            How many lags the Ljung-Box and ARCH tests use.

        Returns
        -------
        pandas.DataFrame
            A row a test, with its `statistic` and `pvalue`.
        """
        lags = whole_number("lags", lags, 1, 1000)
        residuals = pd.DataFrame(self.residuals(kind))
        return self._stacked(lambda asset: residual_tests(residuals.iloc[:, asset], lags))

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

        It warns, and adds to `notes`, if the forecast is far outside what the returns could support, if one posterior
        draw carries it, or if it rests on errors with nearly infinite variance or on regressors' assumed values.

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
        panel = self._sample.panel
        future = FutureRegressors.read(x, self._template, horizon, panel.index)
        dates = [date_columns(calendar, panel.calendar(asset), horizon) for asset in range(len(self.assets))]
        request = levels and exposure.RiskRequest(levels, method, seed)
        if request:
            check_has_returns(panel, "Risk")
            request.check(self._estimation)
        together = self._next_day_together(request, future) if horizon == 1 else None
        problems = {}

        def table(asset: int) -> pd.DataFrame:
            variances = self._expected_given(asset, horizon, future) if together is None else together[0][[asset]]
            variance = variances.mean(axis=0)
            messages = self._variance_warnings(asset, variances) + self._assumptions(
                asset, variance, future, bool(levels)
            )
            columns = {"variance": variance, "volatility": variance**0.5}
            if flag("mean", mean) or x is not None:
                columns["mean"] = self._expected_returns(asset, variance, future)
            if self._estimation.realized is not None:
                columns[REALIZED], replaced = self._expected_measure(asset, variances)
                messages += [f"{panel.name(asset)} has a doubtful forecast: {REPLACED}"] if replaced else []
            if request:
                messages += filter(None, [request.caution(panel.name(asset), int(self._estimation.counts[asset]))])
                risks = (
                    self._risk_columns([asset], variance[None], request, future) if together is None else together[1]
                )
                columns |= {name: values[0 if together is None else asset] for name, values in risks.items()}
            if messages:
                problems[asset] = " ".join(messages)
            return pd.DataFrame(dates[asset] | columns, pd.RangeIndex(1, horizon + 1, name="horizon"))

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
            messages = self._assumptions(0, self._expected(0, min(horizon, 2)).mean(axis=0), FutureRegressors(), True)
            report(self._each_notes, {0: " ".join(messages)} if messages else {})
        return Simulation(*drawn, params=dict(zip(self._template.names, vectors.T, strict=True)))

    def regimes(self, kind: str = "smoothed") -> pd.DataFrame:
        """For `SwitchingSV` and `SwitchingGARCH`, each regime's probability on each day.

        Parameters
        ----------
        kind
            Which returns are used: the earlier ones (`"predicted"`), those up to the day (`"filtered"`) or all
            (`"smoothed"`).

        Returns
        -------
        pandas.DataFrame
            A row a day and a column a regime, from 1. Under `SwitchingSV` that is the calmest.
        """
        one_of("kind", kind, KINDS)
        model: Any = self._template
        is_recursive = getattr(model, "has_regimes", False)
        if getattr(model, "grid_regimes", 0) < 2 and not is_recursive:
            raise ModelError(f"{type(model).__name__} has no regimes. Use jv.SwitchingSV() or jv.SwitchingGARCH().")

        def probabilities(asset: int) -> np.ndarray:
            if not is_recursive:
                return self._events(asset, Regimes)
            history = self._sample.series[asset], self._estimation.known(asset), self._sample.known(asset)
            with self._sample.scope("Filtering"):
                return regime_probabilities(model, thin(self._vectors(asset), _EVENT_DRAWS), *history)

        def table(asset: int) -> pd.DataFrame:
            by_regime = probabilities(asset)[KINDS.index(kind)].T
            columns = {regime: self._dated(asset, chances) for regime, chances in enumerate(by_regime, 1)}
            return pd.DataFrame(columns).rename_axis(columns="regime")

        return self._stacked(table)

    def jumps(self) -> pd.DataFrame:
        """For `JumpSV`, the days on which the price jumped, given all the returns.

        Returns
        -------
        pandas.DataFrame
            A row a day: the `probability` of a jump, and that jump's expected `size`.
        """
        if "jump_rate" not in self._template.names:
            raise ModelError(f"{type(self._template).__name__} has no jumps. Use jv.JumpSV().")

        def table(asset: int) -> pd.DataFrame:
            probability, weighted_size = self._events(asset, Jumps)
            size = weighted_size / np.where(probability > 0, probability, np.nan)
            return pd.DataFrame({"probability": self._dated(asset, probability), "size": self._dated(asset, size)})

        return self._stacked(table)

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw the returns and their volatility.

        Parameters
        ----------
        ax
            The matplotlib axes to draw on. By default, new ones.
        options
            The other options of `jv.plots.volatility`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        from jaxvol.plots import volatility

        return volatility(self, ax=ax, **options)

    def _annualised(self, annualise: Any, table: Callable[[int], pd.DataFrame]) -> pd.DataFrame:
        """Each asset's `table`, stacked, with the `annualised` volatility if that was asked for."""
        panel = self._estimation.panel
        periods = [periods_a_year(annualise, panel.calendar(asset)) for asset in range(len(self.assets))]

        def annualised(asset: int) -> pd.DataFrame:
            found = table(asset)
            if rate := periods[asset]:
                found.insert(4 if "origin" in found else 2, "annualised", found["volatility"] * rate**0.5)
            return found

        return self._stacked(annualised)

    @property
    def _estimation(self) -> Sample:
        """The data from which the parameters came."""
        return self._sample

    def _series(self, asset: int) -> Data:
        """An asset's series, padded so that other series share its programs."""
        with self._sample.scope("Preparing the series"):
            return self._sample.padded_for(self._filter, self._template)[asset]

    def _expected(self, asset: int, horizon: int) -> np.ndarray:
        """The expected variances, `(draw, horizon)`, whose mean over the draws is the forecast."""
        return self._expected_after(self._series(asset), asset, horizon)

    def _expected_after(self, y: Data, asset: int, horizon: int) -> np.ndarray:
        """As `_expected`, from the end of `y`, which is the asset's series or an altered copy of it."""
        vectors = thin(self._vectors(asset), FORECAST_DRAWS)
        estimated = self._estimation.known(asset)
        known = self._sample.known(asset)
        with self._sample.scope("Forecasting"):
            variances, resolved = expected_variances(self._template, vectors, y, estimated, known, horizon)
        self._check_grid(asset, resolved.mean() > 0.99)
        return variances

    def _expected_given(self, asset: int, horizon: int, future: FutureRegressors) -> np.ndarray:
        """As `_expected`, with the variance's regressors at their `future` values, if those are given."""
        variances = self._expected(asset, horizon)
        if future.of_variance is None:
            return variances
        y: Any = self._sample.series[asset]
        vectors = thin(self._vectors(asset), FORECAST_DRAWS)
        with self._sample.scope("Forecasting"):
            history = y, self._estimation.known(asset), self._sample.known(asset)
            return variances * future.variance_factors(self._template, vectors, *history)

    def _next_day_together(
        self, request: exposure.RiskRequest | None, future: FutureRegressors
    ) -> tuple[np.ndarray, dict[str, np.ndarray]] | None:
        """For a recursive fit of many assets, the next variances and the risk columns in one batch. Else None."""
        assets = list(range(len(self.assets)))
        if len(assets) <= FEW_SERIES or len(self._vectors(0)) > 1 or not isinstance(self._template, AbstractRecursive):
            return None
        vectors = np.concatenate([self._vectors(asset) for asset in assets])
        estimated, known = (np.array(list(map(one.known, assets))) for one in (self._estimation, self._sample))
        inputs = ForecastInputs(vectors, self._sample.series, estimated, known, np.full((len(assets), 1), np.nan))
        with self._sample.scope("Forecasting"):
            variance = forecast_batch(self._template, inputs, np.array([1]))[0].variance.astype(float)
        return variance, self._risk_columns(assets, variance, request, future) if request else {}

    def _risk_columns(
        self, assets: list[int], variance: np.ndarray, request: exposure.RiskRequest, future: FutureRegressors
    ) -> dict[str, np.ndarray]:
        """For one of the `assets` or for them all, whose forecast `variance` is `(asset, horizon)`."""
        sample = self._sample.only(assets[0]) if len(assets) == 1 else self._sample
        estimated = np.array([self._estimation.known(asset) for asset in assets])
        vectors = np.stack([thin(self._vectors(asset), exposure.DRAWS) for asset in assets])
        effects = np.stack([future.effects(self._template, one.mean(axis=0), variance.shape[1]) for one in vectors])
        return exposure.risk_columns(
            self._template, sample, estimated, vectors, variance, request, effects, future.of_variance
        )

    def _expected_returns(self, asset: int, variance: np.ndarray, future: FutureRegressors) -> np.ndarray:
        """At the estimate or the posterior mean. Any premium is that of the forecast `variance`."""
        vector = self._vectors(asset).mean(axis=0)
        history = self._sample.series[asset : asset + 1], np.array([self._sample.known(asset)])
        with self._sample.scope("Forecasting"):
            means = expected_returns(self._template, vector[None], *history, len(variance))[0]
        with on_host():
            premium = np.asarray(self._template.from_vector(vector).premium_at(variance))
        return means + premium + future.effects(self._template, vector, len(variance))

    def _assumptions(self, asset: int, variance: np.ndarray, future: FutureRegressors, has_risk: bool) -> list[str]:
        """Warnings about the regressors whose future values a forecast of `variance`, by horizon, had to assume."""
        model = self._template
        messages = []
        if (
            len(variance) > 1
            and model.variance_regressors
            and not model.reads_slow_series
            and future.of_variance is None
        ):
            messages += self._variance_regressor_warnings(asset, variance[0])
        if has_risk and future.of_mean is None:
            messages += self._mean_regressor_warnings(asset, variance[0] ** 0.5)
        return messages

    def _expected_measure(self, asset: int, variances: np.ndarray) -> tuple[np.ndarray, bool]:
        """The forecast of the realized measure that goes with `_expected`, and whether it is only the sample's mean."""
        estimation = self._estimation
        assert estimation.realized is not None
        measure = estimation.realized.values[asset]
        ratio = ratio_of_means(measure, estimation.panel.values[asset])
        vectors = thin(self._vectors(asset), FORECAST_DRAWS)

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

    def _band(self, asset: int, kind: str, level: float = 0.9) -> tuple[np.ndarray, ...]:
        """The variance's mean, and the two ends of its band."""
        smooth = kind == "smoothed" or not isinstance(self._filter, AbstractParticleFilter)
        if (asset, level, smooth) not in self._paths:
            y = self._sample.series[asset]
            known = self._sample.known(asset)
            vectors = thin(self._vectors(asset), int(np.clip(_PATH_CELLS // len(y), 32, _PATH_DRAWS)))
            if len(vectors) == 1:  # tables of every day are too large to pad for many draws
                y = self._series(asset)
            estimated = self._estimation.known(asset)
            with self._sample.scope("Filtering"):
                paths = variance_paths(
                    self._template, self._filter, vectors, y, known, level, estimated=estimated, smooth=smooth
                )
            self._check_grid(asset, paths.resolved)
            self._paths[asset, level, smooth] = paths
        return tuple(part[KINDS.index(kind)] for part in self._paths[asset, level, smooth][:3])

    def _events(self, asset: int, job: type[AbstractEvents]) -> np.ndarray:
        """The job's tables of hidden events, whose second axis is time, averaged over some parameter vectors."""
        y = self._sample.series[asset]
        known = self._sample.known(asset)
        vectors = thin(self._vectors(asset), _EVENT_DRAWS)
        with self._sample.scope("Filtering"):
            tables, resolved = GridRunner(Grid())(job(self._template, y, known), vectors, length=len(y))
        self._check_grid(asset, resolved.mean() > 0.99)
        return tables[:, :, :known].mean(axis=0, dtype=float)

    def _normal_scores(self, asset: int) -> np.ndarray:
        """At the estimate or the posterior mean."""
        vector = self._vectors(asset).mean(axis=0)
        variance = self._band(asset, "predicted")[0]
        with self._sample.scope("Finding residuals"):
            pit = transforms(self._template, vector, self._series(asset), self._estimation.known(asset), variance)
        return exposure.as_normal_scores(pit)

    def _check_grid(self, asset: int, resolved: bool) -> None:
        """Warn, once for each asset, unless the grid `resolved` its state."""
        note = (
            f"{self._sample.panel.name(asset)} needs more grid nodes than allowed to follow its state, so its "
            "variances may be wrong. Look for bad prices, or use t errors."
        )
        if not resolved and note not in self._each_notes[asset]:
            self._each_notes[asset].append(note)
            warn(note)

    def _dated(self, asset: int, values: np.ndarray) -> pd.Series:
        """Values that begin at the asset's first observation, on its own calendar."""
        values = np.r_[np.full(self._sample.offsets[asset], np.nan), values]
        return pd.Series(values, self._sample.panel.calendar(asset)[: len(values)])

    def _by_asset(self, values: np.ndarray, name: str) -> Any:
        """A plain number for one asset, and a series for several."""
        return values[0].item() if len(values) == 1 else pd.Series(values, self._sample.panel.assets, name=name)

    def _by_parameter(self, rows: np.ndarray) -> pd.Series | pd.DataFrame:
        """Rows `(asset, parameter)` as a labelled series for one asset, and a table for several."""
        names = pd.Index(self._template.names, name="parameter")
        return pd.Series(rows[0], names) if len(rows) == 1 else pd.DataFrame(rows, self._sample.panel.assets, names)

    def _model(self, rows: np.ndarray) -> Any:
        """The model with these rows of parameters. For several assets its fields have a leading asset axis."""
        return self._template.from_vector(np.array(rows[0] if len(rows) == 1 else rows, float))

    def _for_each_asset(self, work: Callable[[int], Any]) -> list[Any]:
        count = len(self.assets)
        if count == 1:
            return [work(0)]
        found = []
        with later_progress(self._sample.placement, f"{count:,} assets", count) as advance:
            for asset in range(count):
                found.append(work(asset))
                advance(1)
        return found

    def _stacked(self, table: Callable[[int], pd.DataFrame]) -> pd.DataFrame:
        """Each asset's table, one under another, with an `asset` level if there are several."""
        tables = self._for_each_asset(table)
        return tables[0] if len(tables) == 1 else pd.concat(tables, keys=self._sample.panel.assets)

    def _side_by_side(self, column: Callable[[int], pd.Series]) -> pd.Series | pd.DataFrame:
        """Each asset's series as a column. One asset's stays a series."""
        columns = [one.rename(name) for one, name in zip(self._for_each_asset(column), self.assets, strict=True)]
        panel = self._sample.panel
        if len(columns) == 1:
            return columns[0]
        if panel.closed is None:
            return pd.concat(columns, axis=1)
        # Labels such as text do not sort by date, so the columns are joined by the numbers of their rows.
        numbered = [one.set_axis(panel.rows(asset)[: len(one)]) for asset, one in enumerate(columns)]
        table = pd.concat(numbered, axis=1, sort=True)
        return table.set_axis(panel.index[table.index])


def residual_tests(residuals: pd.Series, lags: int) -> pd.DataFrame:
    """A row a test that these are independent standard normals, with its `statistic` and `pvalue`."""
    tests = {
        "jarque_bera": stats.jarque_bera(residuals),
        "ljung_box": stats.ljung_box(residuals, lags),
        "ljung_box_squares": stats.ljung_box(residuals**2, lags),
        "arch_lm": stats.arch_lm(residuals, lags),
        "sign_bias": stats.sign_bias(residuals),
    }
    return pd.DataFrame(tests.values(), pd.Index(tests, name="test"))


def check_level(level: Any) -> float:
    if not isinstance(level, float) or not 0 < level < 1:
        raise ModelError(f"level must lie between 0 and 1, such as 0.9, not {level!r}.")
    return level


def thin(rows: np.ndarray, most: int) -> np.ndarray:
    """At most `most` rows, evenly spread."""
    return rows if len(rows) <= most else rows[np.linspace(0, len(rows) - 1, most).astype(int)]
