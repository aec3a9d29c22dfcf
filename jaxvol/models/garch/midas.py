"""GARCH whose long-run level follows a slower series."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxvol import priors
from jaxvol.core.arrays import Scalar, Series, observed_mean, split_missing
from jaxvol.core.constraints import REAL, Interval
from jaxvol.core.distributions.standardised import AbstractErrorLaw
from jaxvol.core.errors import ModelError, whole_number
from jaxvol.core.observations import Observations
from jaxvol.core.parameters import as_parameter, parameter
from jaxvol.core.workarounds.elementary import log
from jaxvol.models import parts
from jaxvol.models.garch.asymmetric import AbstractThreshold
from jaxvol.models.garch.power import PowerState
from jaxvol.models.means import AbstractMean
from jaxvol.models.recursive import AbstractRecursive

_MOST_LAGS = 500
_STEEPNESS = Interval(1.0, search=(1.0001, 300.0), reciprocal=True)
# alpha, gamma, beta and w.
_STARTS = [(0.03, 0.1, 0.88, 3.0), (0.02, 0.02, 0.96, 1.5), (0.1, 0.1, 0.6, 10.0)]


class ShortRun(AbstractThreshold):
    """GJR-GARCH with a mean of 1, which fixes its intercept."""

    def __init__(self, **options: Any):
        super().__init__(1, 1, **options)
        self.omega = None  # type: ignore[assignment]

    @property
    def intercept(self) -> Any:
        return jnp.maximum(1 - sum(self.expected_news()) - sum(self.decays), 1e-9)


class MidasState(NamedTuple):
    """The short-run component's state, the log of the long-run one, and the slow series' mean in the sample."""

    short_run: PowerState
    log_level: Scalar
    usual: Scalar


class GARCHMIDAS(AbstractRecursive):
    """Engle, Ghysels and Sohn's (2013) model: a daily GJR component `g`, times a level `tau` set by a slow series `X`.

        u_t = sqrt(g_t tau_t) e_t
        g_t = 1 - alpha - gamma / 2 - beta + (alpha + gamma [u_{t-1} < 0]) u_{t-1}^2 / tau_{t-1} + beta g_{t-1}
        log tau_t = m + theta (c_1 X_1 + ... + c_K X_K),   c_j proportional to (1 - j / (K + 1))^(w - 1)

    `X_1` is the latest value that was known at the end of the day before, and the weights `c` sum to 1. The verbs take
    the series as `x=`, dated by when each value became known. A forecast holds `tau` at its latest value.
    `g` begins at 1, and a value from before the series began counts as its mean.

    Parameters
    ----------
    lags
        `K`, the number of the slow series' values that count.
    m
        The log of the long-run variance where the series is 0.
    theta
        Its slope in the series' weighted mean.
    w
        How steeply the weights fall with the lag. Near 1 they are equal. With one lag it is left out.
    alpha
        The weight of the last squared shock.
    gamma
        The further weight that it has if it is negative.
    beta
        The weight of the short-run component's own last value.
    errors
        The distribution of the standardised shocks. By default, `jv.Normal()`.
    mean
        The conditional mean of the return. By default, `jv.ZeroMean()`.

    Examples
    --------
    >>> jv.GARCHMIDAS(3, w=2.0).lag_weights().round(3).tolist()
    [0.5, 0.333, 0.167]
    """

    short_run: ShortRun
    m: Array = parameter(REAL)
    theta: Array = parameter(REAL)
    w: Array | None = parameter(_STEEPNESS)
    lags: int = eqx.field(static=True, kw_only=True)
    takes_gaps: ClassVar[bool] = True

    def __init__(
        self,
        lags: int = 12,
        *,
        m: ArrayLike = 0.0,
        theta: ArrayLike = 0.3,
        w: ArrayLike = 3.0,
        alpha: ArrayLike = 0.03,
        gamma: ArrayLike = 0.08,
        beta: ArrayLike = 0.88,
        errors: AbstractErrorLaw | None = None,
        mean: AbstractMean | None = None,
    ):
        self.lags = whole_number("lags", lags, 1, _MOST_LAGS)
        self.short_run = ShortRun(alpha=alpha, gamma=gamma, beta=beta, errors=errors, mean=mean)
        if self.mean.regressors:
            raise ModelError("GARCHMIDAS takes its slow series as x=, and so no regressors in its mean.")
        self.m, self.theta = parts.numbers(m=m, theta=theta)
        self.w = as_parameter("w", w) if self.lags > 1 else None

    @property  # type: ignore[misc]
    def mean(self) -> AbstractMean:  # type: ignore[override]
        return self.short_run.mean

    @property  # type: ignore[misc]
    def errors(self) -> AbstractErrorLaw:  # type: ignore[override]
        return self.short_run.errors

    @property
    def variance_regressors(self) -> int:
        return self.lags

    @property
    def reads_slow_series(self) -> bool:
        return True

    @property
    def takes_negative_regressors(self) -> bool:
        return True

    def limits(self, name: str, known: Mapping[str, Any]) -> tuple[Any, Any]:
        return self.short_run.limits(name, known)

    def lag_weights(self) -> np.ndarray:
        """The weight of each of the slow series' values, the latest first."""
        weights = self._distances ** (0.0 if self.w is None else float(self.w) - 1)
        return weights / weights.sum()

    @property
    def _distances(self) -> np.ndarray:
        return 1 - np.arange(1, self.lags + 1) / (self.lags + 1)

    def _log_level(self, latest: Float[Array, "*time lag"], usual: Scalar) -> Array:
        """`log tau` after the series' `latest` values. One from before the series began counts as `usual`."""
        steepness = 0 if self.w is None else self.w - 1
        weights = jax.nn.softmax(steepness * jnp.asarray(np.log(self._distances), usual.dtype))
        return self.m + self.theta * jnp.sum(weights * jnp.where(jnp.isnan(latest), usual, latest), axis=-1)

    def init(self, shocks: Observations) -> MidasState:
        usual = observed_mean(*split_missing(shocks.regressors[:, 0]))
        return MidasState(self.short_run.steady_state(), self._log_level(shocks.regressors[0], usual), usual)

    def steady_state(self) -> MidasState:
        return MidasState(self.short_run.steady_state(), self.m, jnp.zeros_like(self.m))

    def predict(self, state: MidasState) -> Scalar:
        return self.short_run.predict(state.short_run) * jnp.exp(state.log_level)

    def update(self, state: MidasState, shock: Observations) -> MidasState:
        short_run = self.short_run.update(state.short_run, _standardised(shock.returns, state.log_level))
        has_news = ~jnp.isnan(shock.regressors[0])
        log_level = jnp.where(has_news, self._log_level(shock.regressors, state.usual), state.log_level)
        return MidasState(short_run, log_level, state.usual)

    def run(self, first: MidasState, shocks: Observations) -> tuple[MidasState, MidasState]:
        """The level does not depend on the returns, so all of its path is found before the short run's."""
        if self.mean.in_mean:
            return super().run(first, shocks)

        def hold(level: Scalar, day: tuple[Array, Scalar]) -> tuple[Scalar, Scalar]:
            has_news, news = day
            return jnp.where(has_news, news, level), level

        days = ~jnp.isnan(shocks.regressors[:, 0]), self._log_level(shocks.regressors, first.usual)
        last_level, levels = jax.lax.scan(hold, first.log_level, days)
        last, earlier = self.short_run.run(first.short_run, _standardised(shocks.returns, levels))
        return MidasState(last, last_level, first.usual), MidasState(
            earlier, levels, jnp.full_like(levels, first.usual)
        )

    def expected_variances(self, state: MidasState, steps: int) -> Series:
        short_run = self.short_run.expected_variances(state.short_run, steps)
        assert short_run is not None
        return short_run * jnp.exp(state.log_level)

    def rescale(self, factor: Scalar) -> "GARCHMIDAS":
        changed = self.mean.rescale(factor), self.m + 2 * log(factor)
        return eqx.tree_at(lambda model: (model.short_run.mean, model.m), self, changed)

    def starts(self, y: Any) -> list["GARCHMIDAS"]:
        """The series begins with no effect."""
        y = self.named_series(y)
        found = []
        for alpha, gamma, beta, w in _STARTS:
            short_run, level = parts.started(self.short_run, y, alpha=alpha, gamma=gamma, beta=beta)
            values = [*short_run.to_vector(), log(level), 0.0, w][: len(self.names)]
            found.append(self.from_vector(jnp.asarray(values, level.dtype)))
        return found

    def default_priors(self) -> dict[str, Any]:
        specific = {"m": priors.Normal(0.0, 100.0), "theta": priors.Normal(0.0, 10.0), "w": priors.Exponential(0.2)}
        return self.short_run.default_priors() | specific


def _standardised(shocks: Array, log_levels: Array) -> Array:
    """The shocks over the root of their long-run variance. A missing one must not reach the level's gradient."""
    values, seen = split_missing(shocks)
    return jnp.where(seen, values * jnp.exp(-log_levels / 2), jnp.nan)
