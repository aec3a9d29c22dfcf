"""Every window of a stretch from one forward and one backward pass of the grid filter.

The forward pass gives the running log-likelihood `c` and the predicted state `p`, and the backward pass the messages
`b`. The window from `a` to `z`, restarted from the initial distribution `p0`, then has the log-likelihood

    c_z - c_{a-1} + log(b_a . p0) - log(b_a . p_a)

up to a term that dies geometrically with its length. For the first window that term is zero.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.core.arrays import running_count, take
from jaxvol.core.observations import Data, returns_of
from jaxvol.core.padding import pad
from jaxvol.core.workarounds.elementary import log
from jaxvol.filters.grid.chain import Chain, Forward
from jaxvol.filters.grid.runner import AbstractGridJob
from jaxvol.filters.grid.settings import AbstractGrid
from jaxvol.forecasting.backtest.stretches import MOST_CONTRAST
from jaxvol.forecasting.backtest.study import Study
from jaxvol.forecasting.backtest.windows import Windows
from jaxvol.forecasting.on_grid import look_ahead

_SETTLING_RETURNS = 4
_MOST_FURTHER = 6.0


class Stretch(NamedTuple):
    """Neighbouring windows as one series `y`, their bounds within it, and the returns that each forecasts."""

    y: Any
    windows: Windows
    targets: Any

    @staticmethod
    def of(study: Study, rows: np.ndarray, size: int, length: int) -> "Stretch":
        """These windows, padded to `size` with copies of the last. Their series is padded to `length`."""
        padded = rows[np.minimum(np.arange(size), len(rows) - 1)]
        windows = take(study.windows, padded)
        local = Windows(windows.asset, *(bound - windows.start[0] for bound in windows[1:]))
        count = int(local.known[-1])
        y = study.series(rows[:1], windows.known[-1:] + 1, length)[0]
        # The last origin's target stays, so that the grid spans what its log score needs, unless it is a shock.
        if np.abs(returns_of(y)[count]) > MOST_CONTRAST * np.nanmax(np.abs(returns_of(y)[:count])):
            y = pad(y[:count], length)
        return Stretch(y, local, study.targets(padded))

    @property
    def days(self) -> int:
        """How many days of the series are in use. Of a batch of stretches, the most."""
        return int(self.windows.known.max()) + 1


class LogForecast(NamedTuple):
    """By window and horizon: the logarithm of the expected variance, and the log score. Both interpolate well."""

    log_variance: Any
    log_score: Any


class Sweep(AbstractGridJob):
    """Each window's log-likelihood and `LogForecast`.

    Items are parameter vectors for the one `stretch`, or without it pairs of a vector and a stretch.
    """

    model: Any
    horizons: Any
    stretch: Stretch | None = None

    def problem(self, item: Any, grid: AbstractGrid) -> tuple[Array, Data, Array]:
        vector, (y, windows, _) = self._pair(item)
        scales = self.model.from_vector(vector).grid_form().scales
        times = jnp.arange(len(y))
        unknown = jnp.full((), jnp.nan, vector.dtype)
        step = sum(scale.transition(scale.initial().mean(), unknown).variance() for scale in scales) ** 0.5
        # The mean of exp(h) comes from as many standard deviations above the centre as that deviation is large, and
        # a predicted state's is up to twice a step's.
        reach = grid.width + jnp.where(times >= windows.known[0], jnp.minimum(2 * step, _MOST_FURTHER), 0)
        # No window ends within the first returns, where a persistent state's prediction is still very wide.
        settled = running_count(~jnp.isnan(returns_of(y))) > _SETTLING_RETURNS
        return vector, y, jnp.where(settled & (times <= windows.known[-1]), reach, 0)

    def solve(self, item: Any, chain: Chain, forward: Forward) -> tuple[Array, LogForecast]:
        _, (y, windows, targets) = self._pair(item)
        _, start, estimated, known = map(jnp.asarray, windows)
        terms, predicted, _ = forward
        typical = terms.mean()  # centred, so that the running sum loses nothing in float32
        running = jnp.cumsum(terms - typical) - (terms - typical)
        loglik = running[estimated] - running[start] + typical * (estimated - start).astype(terms.dtype)
        if len(start) > 1:
            messages = chain.backward()[start]
            restarted = chain.log_inner(messages, jax.vmap(chain.initial)(start))
            loglik += restarted - chain.log_inner(messages, predicted[start])
        variance, log_score = look_ahead(chain, y, predicted, known, self.horizons, targets)
        return loglik, LogForecast(log(variance), log_score)

    def tables(self) -> int:
        return 2 * self.model.grid_regimes

    def _pair(self, item: Any) -> tuple[Array, Stretch]:
        return item if self.stretch is None else (item, self.stretch)
