"""What every multivariate result can forecast: covariances, portfolios' risk, futures and stress scenarios."""

import abc
import dataclasses
import numbers
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxvol.core.arrays import take
from jaxvol.core.errors import DataError, ModelError, whole_number
from jaxvol.core.precision import on_host
from jaxvol.forecasting.levels import MOST_RISK_HORIZON, Levels, RiskMethod, named
from jaxvol.forecasting.multivariate.forecasts import CovarianceForecast, least_variance, portfolio_risk, tail_count
from jaxvol.forecasting.multivariate.futures import Futures, resampled_futures, simulate_futures
from jaxvol.forecasting.multivariate.portfolios import (
    Portfolios,
    measures_of,
    model_contributions,
    next_day_measures,
    probes,
    scenario_contributions,
)
from jaxvol.forecasting.plausibility import unsupported_assets
from jaxvol.forecasting.risk_measures import monte_carlo_errors
from jaxvol.forecasting.tails import fewest_residuals
from jaxvol.io.calendar import periods_a_year
from jaxvol.io.future_dates import date_columns
from jaxvol.results.exposure import RiskRequest
from jaxvol.results.forecast_warnings import unsupported_variance
from jaxvol.results.multivariate.holdings import read_portfolios, read_weights
from jaxvol.results.multivariate.states import PATHS, AbstractStates
from jaxvol.results.notes import report
from jaxvol.results.simulation import Simulation

MOST_CELLS = 2**29
_MOST_RISKS = 2**14
_FUTURE_CELLS = 2**23
_FEWEST_FUTURES = 2000
# A scenario that fewer of a hidden state's draws can explain is warned of.
_FEWEST_STATES = 20
_AS_PERCENT = "Positions' gains take the returns to be percent log returns, as jv.read makes them from prices."


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AbstractJointForecasts(AbstractStates):
    """The methods of a multivariate result that look ahead."""

    @property
    def assets(self) -> list[Any]:
        """The columns' names, in the order of every array."""
        return self._sample.panel.assets.tolist()

    @property
    @abc.abstractmethod
    def model(self) -> Any:
        """The model, with its parameters as whole arrays."""

    def forecast_covariance(self, horizon: int = 1, *, seed: int = 0) -> np.ndarray:
        """The expected covariance of each of the next days' returns.

        Parameters
        ----------
        horizon
            How many days ahead to go.
        seed
            The seed of the paths, where the forecast is simulated.

        Returns
        -------
        numpy.ndarray
            `(horizon, asset, asset)`.
        """
        return np.array(self._ahead(horizon, np.zeros((0, len(self.assets))), seed).covariance, float)

    def forecast(
        self,
        horizon: int = 1,
        *,
        weights: Any = None,
        risk: Any = None,
        quantiles: Any = None,
        annualise: Any = None,
        seed: int = 0,
        positions: Any = None,
        calendar: Any = None,
        tails: str = "model",
        paths: int | None = None,
    ) -> pd.DataFrame:
        """Forecast the variance, and if asked the risk, of each asset or of portfolios.

        Parameters
        ----------
        horizon
            How many days ahead to go.
        weights
            `"equal"`, a number for each asset, or a mapping from some of them. The portfolio's return is that weighted
            sum, day after day. For several portfolios, a mapping of those by name, or a table with a row for each.
        risk
            Tail probabilities, or True for 1%, 2.5% and 5%. They add losses such as `VaR_1%` and `ES_1%`.
        quantiles
            Probabilities, which add returns such as `q_5%`.
        annualise
            The number of periods in a year, or True to judge that from the dates. It adds the `annualised` volatility.
        seed
            The seed of the paths, where the forecast is simulated.
        positions
            In place of `weights`, the money in each asset, which is then held. Risk is of the exact profit and loss,
            and the variance of its linear part. The returns must be percent log returns.
        calendar
            As in `Fit.forecast`.
        tails
            As in `Fit.forecast`. Past days are resampled whole, each asset scaled by its own volatility, so `"fhs"`
            and `"evt"` have the past's correlations.
        paths
            As in `Fit.forecast`.

        Returns
        -------
        pandas.DataFrame
            By asset or portfolio, and horizon, the columns of a univariate forecast. One portfolio has no level.
        """
        levels = Levels.of(risk, quantiles)
        method = RiskMethod.of(tails, paths, levels)
        portfolios = self._portfolios(weights, positions)
        horizon = whole_number("horizon", horizon, 1, MOST_RISK_HORIZON)
        count = len(portfolios.holdings)
        if levels and horizon * count > _MOST_RISKS:
            raise ModelError(f"With risk, horizon times assets can be at most {_MOST_RISKS:,}. Give weights=.")
        dates = date_columns(calendar, self._sample.panel.index, horizon)
        by_futures = tails != "model" or portfolios.in_money or (self._sample.autoregression and horizon > 1)
        slopes = portfolios.slopes
        if levels and not by_futures:
            sums = method.path_count(tail_count(levels.all, PATHS), horizon * count)
            forecast = self._ahead(horizon, slopes, seed, sums)
        else:
            forecast = self._ahead(horizon, slopes[:0], seed)
        variance = np.sum(slopes @ forecast.covariance.astype(float) * slopes, axis=-1).T.ravel()
        columns = {"variance": variance, "volatility": variance**0.5}
        if levels and by_futures:
            columns |= self._risk_by_futures(portfolios, forecast, RiskRequest(levels, method, seed))
        elif levels:
            columns |= self._risk_by_mixture(portfolios, forecast, RiskRequest(levels, method, seed))
        return self._annualised(_by_horizon(columns, portfolios, horizon, dates), annualise)

    def risk_contributions(
        self, weights: Any = None, risk: Any = True, *, positions: Any = None, tails: str = "model", seed: int = 0
    ) -> pd.DataFrame:
        """Each asset's part in a portfolio's VaR and ES for the next day. The parts sum to the whole.

        A part is the figure's slope in the asset's weight, times that weight. It is negative for a hedge.

        Parameters
        ----------
        weights
            One portfolio or several, as in `forecast`. By default the weights are equal.
        risk
            Tail probabilities, or True for 1%, 2.5% and 5%.
        positions
            Money in place of weights, as in `forecast`.
        tails, seed
            As in `forecast`. Under `"fhs"` a part of the VaR comes from two days, and so is far noisier than the ES's.

        Returns
        -------
        pandas.DataFrame
            A row an asset, with columns such as `VaR_1%` and `ES_1%`.
        """
        levels = Levels.of(risk, None)
        if levels is None:
            raise ModelError("risk must be tail probabilities, as 0.01 for 99%, or True.")
        request = RiskRequest(levels, RiskMethod.of(tails, None, levels), seed)
        portfolios = self._portfolios("equal" if weights is None and positions is None else weights, positions)
        tables = []
        for holdings in portfolios.holdings:
            one = portfolios._replace(holdings=holdings[None])
            if tails == "model" and not one.in_money:
                parts = model_contributions(self._ahead(1, probes(holdings), seed), levels.all)
                parts += (holdings * self._next_from_lags())[:, None]
            else:
                returns = self._next_day_scenarios(one, request)
                parts = scenario_contributions(one, returns, levels.all, pareto=tails == "evt")
            table = pd.DataFrame(0.0 - parts, self._sample.panel.assets)
            table.columns = [named(measure, level) for measure in ("VaR", "ES") for level in levels.risk]
            tables.append(table[[named(measure, level) for level in levels.risk for measure in ("VaR", "ES")]])
        return tables[0] if portfolios.names is None else pd.concat(tables, keys=portfolios.names)

    def predictive(self, horizon: int = 1, *, paths: int = 1000, seed: int = 0, shocks: Any = None) -> Simulation:
        """Simulate every asset's futures from today's state.

        Parameters
        ----------
        horizon
            How many days to simulate after the data.
        paths
            How many paths to draw.
        seed
            The seed of the random numbers.
        shocks
            A mapping from some assets to their returns on the first of those days.

        Returns
        -------
        Simulation
            The `returns` and their conditional `variance`, each `(day, path, asset)`.
        """
        horizon = whole_number("horizon", horizon, 1, MOST_RISK_HORIZON)
        paths = whole_number("paths", paths, 1, 10**8 // (horizon * len(self.assets)))
        futures = self._futures(horizon, paths, seed, shocks)
        return Simulation(futures.returns.swapaxes(0, 1), futures.variances.swapaxes(0, 1), None)

    def stress(
        self,
        shocks: Any,
        horizon: int = 1,
        *,
        weights: Any = None,
        positions: Any = None,
        risk: Any = None,
        quantiles: Any = None,
        paths: int | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Given some assets' returns on the next day, what the others do then, and what follows.

        Parameters
        ----------
        shocks
            A mapping from those assets to their returns, such as `{"AAPL": -10}`.
        horizon
            How many days ahead to go. The first is the day of the shocks.
        weights, positions, risk, quantiles, paths, seed
            As in `forecast`.

        Returns
        -------
        pandas.DataFrame
            As from `forecast`, with each day's `mean` too. All but the first day's means, and an asset's variance then,
            are simulated.
        """
        levels = Levels.of(risk, quantiles)
        portfolios = self._portfolios(weights, positions)
        horizon = whole_number("horizon", horizon, 1, MOST_RISK_HORIZON)
        count = RiskMethod.of("model", paths, levels or Levels((), ())).path_count(*self._future_sizes(horizon, levels))
        futures = self._futures(horizon, count, seed, shocks)
        drawn = portfolios.outcomes(futures.returns)
        if portfolios.in_money:
            means = drawn[:, :, 0].mean(axis=-1)
        else:
            means = portfolios.holdings @ futures.means.mean(axis=0, dtype=float).T
        variance = drawn[:, :, 0].var(axis=-1)
        if weights is None and positions is None and not self._sample.autoregression:
            variance = (futures.variances.mean(axis=0, dtype=float) + futures.means.var(axis=0, dtype=float)).T
        columns = {"mean": means.ravel(), "variance": variance.ravel(), "volatility": variance.ravel() ** 0.5}
        if levels:
            measures = measures_of(drawn, levels.all, np.full(drawn.shape[:-1], np.nan), pareto=False)
            columns |= levels.columns(measures, scored=False, summed=horizon > 1)
            columns |= levels.error_columns(monte_carlo_errors(drawn, levels.all))
        return _by_horizon(columns, portfolios, horizon, {})

    def minimum_variance(self, horizon: int = 1, *, seed: int = 0) -> pd.Series:
        """The portfolio with the least variance over the next days, short sales allowed.

        Parameters
        ----------
        horizon
            How many days it is held.
        seed
            The seed of the paths, where the forecast is simulated.

        Returns
        -------
        pandas.Series
            The weights by asset, which sum to 1.
        """
        weights = least_variance(self.forecast_covariance(horizon, seed=seed).sum(axis=0))
        return pd.Series(weights, self._sample.panel.assets, name="weight")

    def _portfolios(self, weights: Any, positions: Any) -> Portfolios:
        """Without either, each asset by itself."""
        panel = self._sample.panel
        portfolios = read_portfolios(weights, positions, panel) or Portfolios(np.eye(len(panel.assets)), panel.assets)
        if portfolios.in_money and (panel.market is None or panel.market.prices is None):
            if panel.market is not None and panel.market.kind == "changes":
                raise ModelError(f"{_AS_PERCENT} These are changes of a level: give the units held as weights=.")
            if np.nanstd(panel.values) < 0.1:
                report(
                    [self.notes], {0: f"{_AS_PERCENT} These look like fractions: multiply them by 100, and fit again."}
                )
            elif _AS_PERCENT not in self.notes:
                self.notes.append(_AS_PERCENT)
        return portfolios

    def _risk_by_mixture(self, portfolios: Portfolios, forecast: CovarianceForecast, request: RiskRequest) -> dict:
        """Each day's risk from the mixture of its distributions over the paths, and a sum's from their draws."""
        levels = request.levels
        steps = len(forecast.covariance)
        unknown = np.full((steps, len(portfolios.holdings), 2), np.nan)
        measures = portfolio_risk(forecast, np.arange(steps), levels.all, unknown)[0].swapaxes(0, 1)
        measures[..., :-2] += (portfolios.holdings @ self._next_from_lags())[:, None, None, None]
        columns = levels.columns(measures, scored=False, summed=steps > 1)
        if steps > 1 and not request.method.is_default:
            errors = monte_carlo_errors(forecast.sums.transpose(2, 0, 1), levels.all)
            errors[:, 0] = 0
            of_sums = levels.error_columns(np.stack([errors, errors], axis=2))
            columns |= {name: values for name, values in of_sums.items() if name.startswith("sum_")}
        return columns

    def _risk_by_futures(self, portfolios: Portfolios, forecast: CovarianceForecast, request: RiskRequest) -> dict:
        """Risk from every asset's paths. With past days for errors, the next day needs no simulation."""
        levels, method, seed = request
        steps = len(forecast.covariance)
        is_pareto = method.tails == "evt"
        count = method.path_count(*self._future_sizes(steps, levels))
        shape = (len(portfolios.holdings), steps, 2)
        measures, errors = np.zeros((2, *shape, 2 * len(levels.all) + 2))
        is_simulated = method.tails == "model" or steps > 1
        if is_simulated:
            if method.tails == "model":
                returns = self._futures(steps, count, seed, None).returns
            else:
                returns = self._resampled(portfolios, forecast, request, count)
            drawn = portfolios.outcomes(returns)
            measures = measures_of(drawn, levels.all, np.full(shape, np.nan), pareto=is_pareto)
            errors = monte_carlo_errors(drawn, levels.all)
        if method.tails != "model":
            for row, gains in enumerate(portfolios.on_days(self._next_day_scenarios(portfolios, request))):
                measures[row, 0] = next_day_measures(gains, levels.all, np.nan, pareto=is_pareto)
            errors[:, 0] = 0
        columns = levels.columns(measures, scored=False, summed=steps > 1)
        return columns | levels.error_columns(errors) if is_simulated else columns

    def _future_sizes(self, steps: int, levels: Levels | None) -> tuple[int, int]:
        """The usual number of paths, and the numbers in each."""
        cells = steps * len(self.assets)
        wanted = PATHS if len(self.assets) <= 10 else tail_count(levels.all, PATHS) if levels else 0
        return max(min(wanted, _FUTURE_CELLS // cells), _FEWEST_FUTURES), cells

    def _past_days(self, portfolios: Portfolios, request: RiskRequest) -> np.ndarray:
        """The returns, or else the residuals, on the latest days on which every asset that is held has one."""
        tails = request.method.tails
        sample = self._sample
        days = sample.panel.values.T
        if tails != "historical":
            days = (sample.y - self.model.centre) / np.sqrt(self._covariance_path("predicted").variance)
        days = days[-sample.estimated :]
        days = days[np.isfinite(days[:, portfolios.held]).all(axis=1)]
        if len(days) < fewest_residuals(tails):
            raise DataError(
                f"Only {len(days)} days have a return of every asset that is held, and tails={tails!r} needs "
                f"{fewest_residuals(tails)}. Leave out the assets with few returns, or use tails='model'."
            )
        if caution := request.caution("The portfolio", len(days)):
            report([self.notes], {0: caution})
        return days

    def _next_day_scenarios(self, portfolios: Portfolios, request: RiskRequest) -> np.ndarray:
        """Equally likely returns for the next day, `(scenario, asset)`."""
        if request.method.tails == "model":
            return self._futures(1, self._future_sizes(1, request.levels)[0], request.seed, None).returns[:, 0]
        days = self._past_days(portfolios, request)
        if request.method.tails == "historical":
            return days
        sizes = np.sqrt(np.diag(self.forecast_covariance(seed=request.seed)[0]))
        return self.model.centre + self._next_from_lags() + sizes * days

    def _resampled(self, portfolios: Portfolios, forecast: CovarianceForecast, request: RiskRequest, paths: int) -> Any:
        """Returns `(path, day, asset)`, whose errors are whole past days."""
        days = self._past_days(portfolios, request)
        rng = np.random.default_rng(request.seed)
        if request.method.tails == "historical":
            return days[rng.integers(len(days), size=(paths, len(forecast.covariance)))]
        variances = np.diagonal(forecast.covariance, axis1=1, axis2=2)
        with self._sample.scope("Simulating"):
            models, states = self._next_states(paths, request.seed)
            shocks = resampled_futures(models, take(states, 0), days, variances, paths, rng)
        return self._with_lags(shocks + self.model.centre)

    def _futures(self, steps: int, paths: int, seed: Any, shocks: Any) -> Futures:
        seed = whole_number("seed", seed, 0, 2**32 - 1)
        given = None if shocks is None else self._read_shocks(shocks) - self._next_from_lags()
        with self._sample.scope("Simulating"):
            models, states = self._next_states(PATHS, seed)
            states = take(states, 0)
            futures, effective = simulate_futures(models, states, steps, paths, np.random.default_rng(seed), given)
        if effective < min(_FEWEST_STATES, np.prod(jax.tree.leaves(states)[0].shape[:2]) / 2):
            message = (
                f"These shocks are so unlikely that about {effective:.0f} draw(s) of the hidden state explain them, so "
                "what follows is doubtful. Use smaller shocks, or a recursive model such as 'dcc-t'."
            )
            report([self.notes], {0: message})
        returns = self._with_lags(futures.returns)
        return Futures(returns, futures.means + (returns - futures.returns), futures.variances)

    def _read_shocks(self, shocks: Any) -> np.ndarray:
        """A return for each asset, with NaN for those that are not given."""
        if not isinstance(shocks, Mapping | pd.Series) or not len(shocks):
            raise ModelError(f"shocks must map some assets to their returns, as {{{self.assets[0]!r}: -5}}.")
        assets = self._sample.panel.assets
        is_given = read_weights(dict.fromkeys(shocks.keys(), 1.0), assets, "shocks") > 0
        values = [shocks[name] for name in assets[is_given]]
        if not all(isinstance(value, numbers.Real) and np.isfinite(float(value)) for value in values):
            raise ModelError("Each of the shocks must be one finite number, in the returns' units.")
        given = np.full(len(assets), np.nan)
        given[is_given] = values
        return given

    def _next_from_lags(self) -> np.ndarray:
        """What the latest returns add to the next day's mean."""
        return self._with_lags(np.zeros((1, 1, len(self.assets))))[0, 0]

    def _with_lags(self, unlagged: np.ndarray) -> np.ndarray:
        """Paths `(path, day, asset)` of the intercept plus the shocks, as returns."""
        mean = self._sample.autoregression
        if mean is None:
            return unlagged
        past = self._sample.panel.values.T[-mean.lags :]
        with on_host():
            return np.asarray(jax.vmap(lambda path: mean.returns(path, past))(unlagged))

    def _ahead(self, horizon: Any, weights: np.ndarray, seed: Any, sums: int = 0) -> CovarianceForecast:
        horizon = whole_number("horizon", horizon, 1, min(MOST_RISK_HORIZON, MOST_CELLS // 4 // len(self.assets) ** 2))
        forecast = self._forecast_ahead(horizon, weights, whole_number("seed", seed, 0, 2**32 - 1), sums)
        if self._sample.autoregression:
            forecast = forecast._replace(covariance=self._sample.autoregression.carried(forecast.covariance))
        self._judge(np.diagonal(forecast.covariance, axis1=1, axis2=2))
        return forecast

    def _judge(self, variance: np.ndarray) -> None:
        """Warn of the assets whose forecasts, `(horizon, asset)`, are far outside what their returns could support."""
        y = self._sample.y
        names = self._sample.panel.name
        problems = {
            asset: str(unsupported_variance(names(asset), variance[:, asset], y[:, asset]))
            for asset in unsupported_assets(variance, y)
        }
        report([self.notes] * len(self.assets), problems)

    def _annualised(self, table: pd.DataFrame, annualise: Any) -> pd.DataFrame:
        if periods := periods_a_year(annualise, self._sample.panel.index[: self._sample.estimated]):
            table.insert(4 if "origin" in table else 2, "annualised", table["volatility"] * periods**0.5)
        return table


def _by_horizon(columns: dict[str, Any], portfolios: Portfolios, horizon: int, dates: dict[str, Any]) -> pd.DataFrame:
    """A table of flat columns, by any portfolios' names and the horizon."""
    index: pd.Index = pd.RangeIndex(1, horizon + 1, name="horizon")
    if portfolios.names is not None:
        index = pd.MultiIndex.from_product([portfolios.names, index])
    if dates:
        dates = dates | {"target": dates["target"][np.tile(np.arange(horizon), len(portfolios.holdings))]}
    return pd.DataFrame(dates | columns, index)
