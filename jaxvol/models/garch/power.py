"""The recursion that most of the GARCH family shares: linear in a power of the volatility."""

import abc
import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol import priors
from jaxvol.core.arrays import Scalar, Series, split_missing
from jaxvol.core.loops import for_accelerator
from jaxvol.core.observations import Data
from jaxvol.core.precision import on_host
from jaxvol.core.recurrences import run_forwards
from jaxvol.core.workarounds.elementary import raised
from jaxvol.models import parts
from jaxvol.models.garch.startup import AbstractStarted


class PowerState(NamedTuple):
    """What the past has already added to each coming `s`, the first being complete, and each lag's expected news."""

    pending: tuple[Scalar, ...]
    expected: tuple[Scalar, ...]


class AbstractPower(AbstractStarted):
    """`s_t = intercept + news_1(u_{t-1}) + ... + decays[1] s_{t-1} + ...`, where `s = v ^ (power / 2)`."""

    takes_gaps: ClassVar[bool] = True

    @property
    def power(self) -> Any:
        return 2

    @property
    def intercept(self) -> Any:
        return self.params["omega"]

    @property
    @abc.abstractmethod
    def decays(self) -> Sequence[Scalar]: ...

    @abc.abstractmethod
    def news(self, shock: Scalar, size: Scalar) -> Sequence[Scalar]:
        """What a shock adds at each lag. `size` is the `s` that it came from."""

    @abc.abstractmethod
    def expected_news(self) -> Sequence[Scalar]:
        """The mean of that, when `s` is 1."""

    def presample_news(self) -> Sequence[Scalar]:
        return self.expected_news()

    def init(self, shocks: Series) -> PowerState:
        level = self.startup_variance(shocks, self.power if isinstance(self.power, int) else 2)
        level = level if self.is_linear else raised(level, self.power / 2)
        state = self._state_at(level, self.presample_news())
        return state._replace(pending=(level, *state.pending[1:])) if self.startup == "first" else state

    def steady_state(self) -> PowerState:
        room = 1 - sum(self.expected_news()) - sum(self.decays)
        return self._state_at(self.intercept / jnp.maximum(room, 1e-9), self.expected_news())

    def _state_at(self, level: Scalar, news: Sequence[Scalar]) -> PowerState:
        decays = self.decays
        rest = [level * (sum(news[lag:]) + sum(decays[lag:])) for lag in range(max(len(news), len(decays)))]
        return PowerState((self.intercept + rest[0], *rest[1:]), tuple(self.expected_news()))

    @property
    def is_linear(self) -> bool:
        return isinstance(self.power, int) and self.power == 2

    def predict(self, state: PowerState) -> Scalar:
        return state.pending[0] if self.is_linear else raised(state.pending[0], 2 / self.power)

    def update(self, state: PowerState, shock: Scalar) -> PowerState:
        size = state.pending[0]
        value, seen = split_missing(shock)
        pending = [*state.pending[1:], jnp.zeros_like(size)]
        pending[0] += self.intercept
        for lag, news in enumerate(self.news(value, size)):
            pending[lag] += jnp.where(seen, news, state.expected[lag] * size)
        for lag, decay in enumerate(self.decays):
            pending[lag] += decay * size
        return PowerState(tuple(pending), state.expected)

    @property
    def runs_in_parallel(self) -> bool:
        return self.is_linear and not self.mean.in_mean

    def run(self, first: PowerState, shocks: Series) -> tuple[PowerState, PowerState]:
        """Where no news depends on the state, all of it is worked out at once, and only a linear recurrence is left."""
        if not self.runs_in_parallel:
            return super().run(first, shocks)
        values, seen = split_missing(shocks)
        news = self.news(values, jnp.ones_like(values))
        lags = range(len(first.pending))
        loadings = [jnp.zeros_like(values) + sum(self.decays[lag : lag + 1]) for lag in lags]
        offsets = [jnp.zeros_like(values) + (0 if lag else self.intercept) for lag in lags]
        for lag, expected in enumerate(first.expected):
            loadings[lag] += jnp.where(seen, 0, expected)
            offsets[lag] += jnp.where(seen, news[lag], 0)
        rows = jnp.stack(loadings, axis=1), jnp.stack(offsets, axis=1)
        pending = run_forwards(jnp.stack(first.pending), *rows, parallel=for_accelerator())
        expected_each_day = tuple(jnp.broadcast_to(expected, shocks.shape) for expected in first.expected)
        return PowerState(tuple(pending[-1]), first.expected), PowerState(tuple(pending[:-1].T), expected_each_day)

    def rescale(self, factor: Scalar) -> Self:
        changed = self.mean.rescale(factor), self.intercept * factor**self.power
        return eqx.tree_at(lambda model: (model.mean, model.omega), self, changed)

    def default_priors(self) -> dict[str, Any]:
        specific = {"omega": priors.LogNormal(0.0, 10.0), "weights": priors.Dirichlet()}
        return self.mean.default_priors() | parts.error_priors() | specific

    def _started(self, y: Data, room: float | None = None, **values: Any) -> Self:
        """A start with these values, each shared among its lags, and an `omega` that suits the returns."""
        model, level = parts.started(self, y, **values)
        gap = jnp.maximum(1 - sum(model.expected_news()) - sum(model.decays), 0.002) if room is None else room
        return eqx.tree_at(lambda one: one.omega, model, level ** (model.power / 2) * gap)

    def companion(self, news: Sequence[Scalar]) -> Array:
        """The matrix by which the expected state moves."""
        size = max(len(news), len(self.decays))
        first = jnp.stack([sum(news[lag : lag + 1]) + sum(self.decays[lag : lag + 1]) for lag in range(size)])
        return jnp.eye(size, k=1, dtype=first.dtype).at[:, 0].set(first)

    def persistence(self) -> float:
        """The expected weights' sum, which is below 1 where `s` has a stationary mean."""
        with on_host():
            return float(sum(self.expected_news()) + sum(self.decays))

    def half_life(self) -> float:
        """The periods in which a shock to `s` halves, at its slowest rate of decay."""
        with on_host():
            slowest = float(np.abs(np.linalg.eigvals(self.companion(self.expected_news()))).max())
        return parts.half_life(slowest) if slowest < 1 - 1e-12 else math.inf
