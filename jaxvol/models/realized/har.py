"""Heterogeneous autoregressions of realized variance."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxvol import priors
from jaxvol.core.arrays import Scalar, Series, cast_like, dot, observed_mean, split_missing, take
from jaxvol.core.choices import REALIZED
from jaxvol.core.constraints import POSITIVE, REAL
from jaxvol.core.distributions.positive import GaussianInLogs, QuasiGaussian
from jaxvol.core.distributions.scalar import AbstractDistribution
from jaxvol.core.errors import ModelError, flag, whole_number
from jaxvol.core.loops import scan_first
from jaxvol.core.observations import FEWEST_OBSERVATIONS, Observations
from jaxvol.core.parameters import parameter
from jaxvol.core.regression import least_squares
from jaxvol.core.workarounds.elementary import log
from jaxvol.models import parts
from jaxvol.models.realized.protocols import AbstractMeasureAlone, mean_measure, refuse_mean, return_ratio
from jaxvol.models.recursive import ClosedForm

_LONGEST_LAG = 100
_LEVERAGE_DAYS = (1, 5)
# With leverage, a path in logs can feed on itself and overflow. It stops at this many times the sample's peak.
_MOST_GROWTH = 100.0
# A simulated day's root quarticity and its odds of downside variance vary by these logarithmic standard deviations.
_QUARTICITY_NOISE = 0.3
_DOWNSIDE_NOISE = 0.5


class SampleSummary(NamedTuple):
    """What a HAR model keeps of its estimation sample.

    Attributes
    ----------
    mean, lowest, highest
        Of the measure.
    return_ratio
        The mean squared return over the mean measure.
    root_quarticity
        The root of the mean quarticity.
    """

    mean: Scalar
    lowest: Scalar
    highest: Scalar
    return_ratio: Scalar
    root_quarticity: Scalar


class HARState(NamedTuple):
    """The `recent` days, the latest first and NaN where unknown; how many days have passed; and the sample."""

    recent: tuple[Observations, ...]
    age: Scalar
    sample: SampleSummary


class HAR(AbstractMeasureAlone):
    """Corsi's (2009) regression of the realized variance `x` on its means over the last day, week and month.

        x_{t+1} = omega + beta[1] x_t + beta[2] mean(x_{t-4..t}) + beta[3] mean(x_{t-21..t}) + noise e_{t+1}

    It is estimated by least squares, and needs no returns unless it has leverage. The first month serves only as lags,
    and a mean skips missing days. In levels, a forecast outside the range that the measure has had becomes its mean.

    Parameters
    ----------
    lags
        The days in each mean, rising from 1.
    logs
        Whether the equation is in the logarithms of `x` and of its means. A forecast is then `exp(fit + noise^2 / 2)`.
    geometric
        With `logs`, whether to take the means of the logarithms instead.
    quarticity
        Whether to add `beta_q x_t (sqrt(rq_t) - sqrt(mean(rq)))`, so that a noisily measured day counts for less. That
        is Bollerslev, Patton and Quaedvlieg's HARQ, and it reads the measure `rq`.
    semivariances
        Whether to split `x_t`: its upside keeps `beta[1]`, and its downside gets `beta_down`. That is Patton and
        Sheppard's SHAR, and it reads the measure `rv_down`.
    leverage
        Whether to add `gamma` times the negative parts of the last day's and the last week's mean return.
    direct
        Whether the mean of `x` up to each later horizon gets a regression of its own, on the estimation sample.
        Otherwise the one-day equation is iterated. Risk beyond one day always comes from iterating it.
    omega
        The intercept.
    beta
        The weight of each mean.
    noise
        The standard deviation of the errors.
    mean
        The mean of the return, which can only be `jv.ZeroMean()`.

    Examples
    --------
    >>> jv.HAR(logs=True, leverage=True).names
    ('omega', 'beta[1]', 'beta[2]', 'beta[3]', 'gamma[1]', 'gamma[2]', 'noise')
    """

    omega: Array = parameter(REAL)
    beta: Float[Array, " lag"] = parameter(REAL, vector=True)
    beta_down: Array | None = parameter(REAL)
    beta_q: Array | None = parameter(REAL)
    gamma: Float[Array, " span"] | None = parameter(REAL, vector=True)
    noise: Array = parameter(POSITIVE)
    lags: tuple[int, ...] = eqx.field(static=True, kw_only=True)
    logs: bool = eqx.field(static=True, kw_only=True)
    geometric: bool = eqx.field(static=True, kw_only=True)
    direct: bool = eqx.field(static=True, kw_only=True)
    has_loop: ClassVar[bool] = False
    has_closed_form: ClassVar[bool] = True

    def __init__(
        self,
        lags: Sequence[int] = (1, 5, 22),
        *,
        logs: bool = False,
        geometric: bool = False,
        quarticity: bool = False,
        semivariances: bool = False,
        leverage: bool = False,
        direct: bool = True,
        omega: ArrayLike | None = None,
        beta: Any = None,
        noise: ArrayLike = 0.4,
        mean: Any = None,
    ):
        refuse_mean("HAR", mean)
        self.lags = _checked_lags(lags)
        self.logs = flag("logs", logs)
        self.geometric = flag("geometric", geometric)
        self.direct = flag("direct", direct)
        if self.geometric and not self.logs:
            raise ModelError("geometric=True takes means of logarithms, so it needs logs=True.")
        if flag("quarticity", quarticity) and self.logs:
            raise ModelError("The quarticity corrects a HAR in levels. Use logs=False, or leave it out.")
        if omega is None:
            omega = -0.03 if self.logs else 0.1
        self.omega, self.noise = parts.numbers(omega=omega, noise=noise)
        self.beta = parts.lags("beta", beta, "len(lags)", len(self.lags), least=1, total=0.9)
        # These begin with no effect. In logs each half is about half of the whole, which the intercept makes up for.
        self.beta_down = self.beta[0] * (0.0 if self.logs else 1.0) if flag("semivariances", semivariances) else None
        self.beta_q = np.float64(0.0) if quarticity else None  # type: ignore[assignment]
        self.gamma = np.zeros(len(_LEVERAGE_DAYS)) if flag("leverage", leverage) else None  # type: ignore[assignment]

    @property
    def measures(self) -> tuple[str, ...]:  # type: ignore[override]
        optional = {"rq": self.beta_q, "rv_down": self.beta_down}
        return REALIZED, *(name for name, weight in optional.items() if weight is not None)

    @property
    def scores_logs(self) -> bool:  # type: ignore[override]
        return self.logs

    @property
    def needs_returns(self) -> bool:
        return self.gamma is not None

    @property
    def forecasts_directly(self) -> bool:
        return self.direct

    @property
    def bounds_forecasts(self) -> bool:
        return not self.logs

    @property
    def unscored_days(self) -> int:
        return self.lags[-1]

    @property
    def _memory(self) -> int:
        return max(self.lags[-1], _LEVERAGE_DAYS[-1] if self.needs_returns else 1)

    def init(self, shocks: Observations) -> HARState:
        measure = shocks.measures[REALIZED]
        seen = ~jnp.isnan(measure)
        mean = mean_measure(shocks)
        lowest = jnp.minimum(jnp.min(jnp.where(seen, measure, jnp.inf)), mean)
        highest = jnp.maximum(jnp.max(jnp.where(seen, measure, 0)), mean)
        quarticity, has_quarticity = split_missing(shocks.measures.get("rq", measure**2))
        root_quarticity = jnp.sqrt(jnp.where(has_quarticity.any(), observed_mean(quarticity, has_quarticity), 1))
        return self._empty(SampleSummary(mean, lowest, highest, return_ratio(shocks), root_quarticity))

    def steady_state(self) -> HARState:
        persistence = self.beta.sum()
        level = self.omega / jnp.maximum(1 - persistence, 1e-3)
        mean = jnp.exp(level) if self.logs else jnp.abs(level)
        return self._empty(SampleSummary(mean, 1e-6 * mean, 1e6 * mean, jnp.ones_like(mean), mean))

    def _empty(self, sample: SampleSummary) -> HARState:
        unknown = self.with_unknowns(jnp.full_like(sample.mean, jnp.nan))
        return HARState((unknown,) * self._memory, jnp.zeros_like(sample.mean), sample)

    def update(self, state: HARState, shock: Observations) -> HARState:
        return HARState((shock, *state.recent[:-1]), state.age + 1, state.sample)

    def run(self, first: HARState, shocks: Observations) -> tuple[HARState, HARState]:
        """Each state is only a window on the data, so none needs a loop."""
        count = len(shocks)
        presample = jax.tree.map(lambda *days: jnp.stack(days), *first.recent[::-1])
        days = jax.tree.map(lambda *parts: jnp.concatenate(parts), presample, shocks)
        recent = tuple(days[self._memory - lag :][: count + 1] for lag in range(1, self._memory + 1))
        ages = first.age + jnp.arange(count + 1, dtype=shocks.dtype)
        states = HARState(recent, ages, jax.tree.map(lambda value: jnp.full_like(ages, value), first.sample))
        return take(states, -1), take(states, slice(-1))

    @property
    def runs_in_parallel(self) -> bool:
        return True

    def is_scored(self, state: HARState) -> Bool[Array, ""]:
        return state.age >= self.unscored_days

    def _regressors(self, state: HARState) -> list[Array]:
        """What each coefficient multiplies, in the order of the parameters."""
        today = state.recent[0].measures
        measure, seen = split_missing(today[REALIZED])
        means = self._means(state)
        further = []
        if self.beta_down is not None:
            downside, has_downside = split_missing(today["rv_down"])
            is_split = seen & has_downside
            share = jnp.where(is_split, downside / jnp.where(is_split, measure, 1), 0.5)
            if self.logs:
                share = jnp.clip(share, 0.01, 0.99)
                means[0], down = means[0] + log(1 - share), means[0] + log(share)
            else:
                means[0], down = means[0] * (1 - share), means[0] * share
            further.append(down)
        if self.beta_q is not None:
            has_quarticity = ~jnp.isnan(today["rq"])
            excess = jnp.sqrt(jnp.where(has_quarticity, today["rq"], 1)) - state.sample.root_quarticity
            further.append(jnp.where(has_quarticity, measure * excess, 0))
        if self.gamma is not None:
            returns = [split_missing(day.returns)[0] for day in state.recent]
            further += [jnp.minimum(sum(returns[:days]) / days, 0) for days in _LEVERAGE_DAYS]
        return [jnp.ones_like(measure), *means, *further]

    def _means(self, state: HARState) -> list[Array]:
        """The measure's mean over each of the lags, in logs if the equation is. An empty span takes the next one's."""
        values = [day.measures[REALIZED] for day in state.recent]
        seen = [~jnp.isnan(value) for value in values]
        mean = state.sample.mean
        if self.geometric:
            values = [log(jnp.where(is_seen, value, 1)) for value, is_seen in zip(values, seen, strict=True)]
            mean = log(mean)
        means: list[Array] = []
        for days in reversed(self.lags):
            total = sum(jnp.where(is_seen, value, 0) for value, is_seen in zip(values[:days], seen, strict=False))
            count = sum(is_seen.astype(mean.dtype) for is_seen in seen[:days])
            mean = jnp.where(count > 0, total / jnp.maximum(count, 1), mean)
            means.insert(0, log(mean) if self.logs and not self.geometric else mean)
        return means

    def _fitted(self, state: HARState, coefficients: Array) -> Scalar:
        constant, *terms = map(jnp.multiply, coefficients, self._regressors(state))
        return sum(terms, constant)

    def _bounded(self, state: HARState, coefficients: Array, noise: Scalar) -> Scalar:
        """A regression's forecast of the measure itself."""
        fitted = self._fitted(state, coefficients)
        highest = state.sample.highest
        if self.logs:
            return jnp.exp(jnp.minimum(fitted + noise**2 / 2, log(_MOST_GROWTH * highest)))
        for day in state.recent:
            highest = jnp.fmax(highest, day.measures[REALIZED])
        return jnp.where((fitted >= state.sample.lowest) & (fitted <= highest), fitted, state.sample.mean)

    def _expected_measure(self, state: HARState) -> Scalar:
        return self._bounded(state, self.to_vector()[:-1], self.noise)

    def predict(self, state: HARState) -> Scalar:
        return state.sample.return_ratio * self._expected_measure(state)

    def measure_distributions(self, state: HARState, shock: Scalar) -> dict[str, AbstractDistribution]:
        fitted = self._fitted(state, self.to_vector()[:-1])
        if self.logs:
            return {REALIZED: GaussianInLogs(fitted, self.noise)}
        return {REALIZED: QuasiGaussian(fitted, self.noise, self._expected_measure(state))}

    def draw_measures(self, key: PRNGKeyArray, state: HARState, shock: Scalar) -> dict[str, Array]:
        """The model says nothing of the quarticity or the downside, so they vary about their usual proportions."""
        drawn = super().draw_measures(key, state, shock)
        measure = drawn[REALIZED]
        normals = jax.random.normal(jax.random.fold_in(key, 1), (2,), measure.dtype)
        in_proportion = measure * state.sample.root_quarticity / state.sample.mean
        drawn["rq"] = (in_proportion * jnp.exp(_QUARTICITY_NOISE * normals[0])) ** 2
        drawn["rv_down"] = measure * jax.nn.sigmoid(_DOWNSIDE_NOISE * normals[1])
        return {name: drawn[name] for name in self.measures}

    def expected_variances(self, state: HARState, steps: int) -> Series | None:
        """An equation that is linear in the measure iterates on its own forecasts. Any other is simulated."""
        if self.logs or self.needs_returns or self.beta_q is not None:
            return None

        def step(state: HARState, _: None) -> tuple[HARState, Scalar]:
            unknown = self.with_unknowns(jnp.full_like(state.age, jnp.nan))
            day = Observations(unknown.returns, None, unknown.measures | {REALIZED: self._expected_measure(state)})
            return self.update(state, day), self.predict(state)

        return jax.lax.scan(step, state, length=steps)[1]

    def _design(self, days: Observations) -> tuple[Float[Array, "time coefficient"], Bool[Array, " time"]]:
        """Each day's regressors, and whether it has enough days before it."""
        states = self.states(days)
        return jnp.stack(self._regressors(states), axis=1), self.is_scored(states)

    def _target(self, measure: Series, seen: Bool[Array, " time"]) -> Series:
        """The regression's left-hand side, which is harmless where the measure was not `seen`."""
        return log(jnp.where(seen, measure, 1)) if self.logs else jnp.where(seen, measure, 0)

    def closed_form(self, y: Any, free: np.ndarray) -> ClosedForm:
        """Least squares."""
        days = self.observed(y)
        design, is_scored = self._design(days)
        measure = days.measures[REALIZED]
        used = is_scored & ~jnp.isnan(measure)
        held = jnp.where(free, 0, self.to_vector())
        target = self._target(measure, used) - dot(design, held[:-1])
        found, mean_square = least_squares(design[:, np.flatnonzero(free[:-1])], target, used)
        vector = jnp.where(free, 0, held).at[np.flatnonzero(free[:-1])].set(found)
        noise = jnp.sqrt(mean_square) if free[-1] else self.noise
        count = used.sum().astype(noise.dtype)
        loglik = -count * (log(2 * np.pi * noise**2) + mean_square / noise**2) / 2
        return ClosedForm(vector.at[-1].set(noise), loglik, (count >= self._fewest_rows) & jnp.isfinite(loglik))

    @property
    def _fewest_rows(self) -> int:
        return max(FEWEST_OBSERVATIONS, 2 * len(self.names))

    def starts(self, y: Any) -> list["HAR"]:
        estimate = cast_like(self, y).closed_form(y, np.ones(len(self.names), bool))
        return [self.from_vector(estimate.vector)]

    def direct_variances(self, state: HARState, sample: Observations, steps: int, wanted: Array | None) -> Series:
        """Each day's variance is the step between the forecasts of two successive sums.

        A horizon for which the sample has too few rows gets the measure's mean.
        """
        design, is_scored = self._design(sample)
        count = len(sample)
        measure, seen = split_missing(jnp.pad(sample.measures[REALIZED], (0, steps), constant_values=jnp.nan))

        def extend(carry: tuple[Series, Series, Scalar], horizon: Array) -> tuple[tuple, Scalar]:
            totals, counts, forecast_total = carry
            ends_seen = jax.lax.dynamic_slice_in_dim(seen, horizon - 1, count)
            totals += jax.lax.dynamic_slice_in_dim(measure, horizon - 1, count)
            counts += ends_seen
            used = is_scored & ends_seen
            coefficients, mean_square = least_squares(design, self._target(totals / jnp.maximum(counts, 1), used), used)
            mean = self._bounded(state, coefficients, jnp.sqrt(mean_square))
            step = jnp.maximum(horizon.astype(mean.dtype) * mean - forecast_total, state.sample.lowest)
            step = jnp.where(used.sum() >= self._fewest_rows + horizon, step, state.sample.mean)
            return (totals, counts, forecast_total + step), step

        first = self._expected_measure(state)
        start = measure[:count], seen[:count].astype(first.dtype), first
        horizons = jnp.arange(2, steps + 1, dtype=jnp.int32)
        _, later = scan_first(extend, start, horizons, None if wanted is None else wanted - 1)
        return state.sample.return_ratio * jnp.append(first, later)

    def rescale(self, factor: Scalar) -> "HAR":
        """The quarticity is taken to grow as the square of the measure."""
        if self.logs:
            persistence = self.beta.sum() + (0 if self.beta_down is None else self.beta_down)
            changes = {"omega": self.omega + 2 * log(factor) * (1 - persistence)}
        else:
            changes = {"omega": self.omega * factor**2, "noise": self.noise * factor**2}
        if self.beta_q is not None:
            changes["beta_q"] = self.beta_q / factor**2
        if self.gamma is not None:
            changes["gamma"] = self.gamma / factor if self.logs else self.gamma * factor
        return eqx.tree_at(lambda model: [getattr(model, name) for name in changes], self, list(changes.values()))

    def default_priors(self) -> dict[str, Any]:
        return dict.fromkeys(self.names, priors.Normal(0.0, 1e4)) | {"noise": priors.LogNormal(0.0, 10.0)}


def _checked_lags(lags: Any) -> tuple[int, ...]:
    if isinstance(lags, str) or not np.iterable(lags):
        raise ModelError(f"lags must be the days in each mean, such as (1, 5, 22), not {lags!r}.")
    days = tuple(whole_number("A lag", lag, 1, _LONGEST_LAG) for lag in lags)
    if days[:1] != (1,) or sorted(set(days)) != list(days):
        raise ModelError(f"lags must rise from 1, as (1, 5, 22) does, not {days!r}.")
    return days
