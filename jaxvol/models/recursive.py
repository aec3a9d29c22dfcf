"""The protocol of models whose variance is a function of the past."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxvol.core.arrays import Scalar, Series, cast_like, observed_mean, select, split_missing
from jaxvol.core.distributions.measured import draw_measures
from jaxvol.core.distributions.scalar import AbstractDistribution
from jaxvol.core.distributions.standardised import AbstractErrorLaw
from jaxvol.core.errors import ModelError
from jaxvol.core.observations import Observations, returns_of, with_returns
from jaxvol.core.parameters import as_parameter
from jaxvol.core.precision import on_host
from jaxvol.models import parts
from jaxvol.models.protocols import AbstractModel


class Regimes(NamedTuple):
    """The next shock has one of these `variances`, with these `probabilities`."""

    probabilities: Float[Array, " regime"]
    variances: Float[Array, " regime"]


class ClosedForm(NamedTuple):
    """A maximum that needed no search: all the parameters, the log-likelihood, and whether there were enough data."""

    vector: Float[Array, " parameter"]
    loglik: Scalar
    is_sound: Bool[Array, ""]


class AbstractRecursive(AbstractModel):
    """A GARCH-type model: one whose conditional variance is a function of the past.

    A subclass has the fields `mean` and `errors`, declares its parameters with `parameter`, and states its recursion
    in `init`, `predict` and `update`. The state is any pytree of floating arrays, and a shock is a return less its
    conditional mean.

    To describe another series along with the returns, name it in `measures` and give `measure_distributions`.
    `init` and `update` then receive `Observations`, whose `returns` are the shocks.

    Attributes
    ----------
    burn_in
        The days that a simulation runs from `steady_state` before it keeps any.
    takes_gaps
        Whether `update` itself gives the expected state after NaN. Otherwise it never sees one.

    Examples
    --------
    >>> class Smoothed(jv.models.AbstractRecursive):
    ...     decay: float = jv.models.parameter(jv.models.Interval(0.0, 1.0), default=0.9)
    ...     mean: jv.ZeroMean = jv.ZeroMean()
    ...     errors: jv.Normal = jv.Normal()
    ...
    ...     def init(self, shocks):
    ...         return jnp.nanmean(shocks**2)
    ...
    ...     def predict(self, state):
    ...         return state
    ...
    ...     def update(self, state, shock):
    ...         return self.decay * state + (1 - self.decay) * shock**2
    >>> jv.filter(Smoothed(), np.array([1.0, -1.0, 1.0])).predicted.round(6).tolist()
    [1.0, 1.0, 1.0]
    """

    errors: eqx.AbstractVar[AbstractErrorLaw]
    burn_in: ClassVar[int] = 1000
    takes_gaps: ClassVar[bool] = False
    # Whether the state holds hundreds of numbers, which makes every day of padding dear.
    has_long_state: ClassVar[bool] = False
    # False if `run` finds every state at once, with no loop over the days, on any device.
    has_loop: ClassVar[bool] = True
    # Each of these says that the model has a further method: `regimes` with `chances`, `closed_form` and
    # `expected_measures`.
    has_regimes: ClassVar[bool] = False
    has_closed_form: ClassVar[bool] = False
    forecasts_measure: ClassVar[bool] = False

    @abc.abstractmethod
    def init(self, shocks: Any) -> Any:
        """The state before the first day, from the estimation sample's shocks. NaN marks gaps and padding."""

    @abc.abstractmethod
    def predict(self, state: Any) -> Scalar:
        """The variance of the next shock."""

    @abc.abstractmethod
    def update(self, state: Any, shock: Any) -> Any:
        """The state after a day's shock."""

    def measure_distributions(self, state: Any, shock: Scalar) -> dict[str, AbstractDistribution]:
        """The distribution of each of the day's `measures`, given the state before the day and the day's shock."""
        return {}

    def draw_measures(self, key: PRNGKeyArray, state: Any, shock: Scalar) -> dict[str, Array]:
        """The day's `measures`, for a simulation."""
        return draw_measures(key, self.measure_distributions(state, shock))

    def is_scored(self, state: Any) -> Any:
        """False while the first days serve only as lags."""
        return True

    @property
    def bounds_forecasts(self) -> bool:
        """Whether `predict` gives the sample's mean wherever the model's own equation gives an absurd value."""
        return False

    def regimes(self, state: Any) -> Regimes:
        """For a model whose next shock is a mixture, its parts."""
        raise NotImplementedError

    def closed_form(self, y: Any, free: np.ndarray) -> ClosedForm:
        """The maximum of the likelihood over the parameters in the mask `free`."""
        raise NotImplementedError

    def expected_measures(self, state: Any, steps: int) -> Series:
        """The expected realized measure on the next days, where that is not in proportion to the variance."""
        raise NotImplementedError

    @property
    def forecasts_directly(self) -> bool:
        """Whether each later horizon is forecast from the estimation sample itself, by `direct_variances`."""
        return False

    def direct_variances(self, state: Any, sample: Any, steps: int, wanted: Array | None) -> Series:
        """The next variances, given the days of the estimation `sample`. Only the first `wanted` need be right."""
        raise NotImplementedError

    @property
    def is_linear(self) -> bool:
        """Whether the variance is linear in the state, and the state in itself, the squared shock and any measures.

        Forecasts beyond one step are then exact. Otherwise they are simulated.
        """
        return False

    @property
    def has_exact_posterior(self) -> bool:
        return True

    def steady_state(self) -> Any:
        """A typical state, from which a simulation burns in. By default, that for data whose every number is 1."""
        unknown = self.with_unknowns(jnp.zeros(1, self.to_vector().dtype))
        return self.init(jax.tree.map(jnp.ones_like, unknown))

    def default_priors(self) -> dict[str, Any]:
        of_errors = {name: prior for name, prior in parts.error_priors().items() if name in self.errors.names}
        return of_errors | super().default_priors()

    def search_margin(self) -> ArrayLike:
        """A wide margin: searches are cheap, and weak volatility clustering gives several maxima."""
        return 30.0

    def alike_at_maxima(self) -> tuple[str, ...]:
        """The errors' parameters, which later starts copy from the first optimum.

        With tails that are far too thin, a start would look hopeless, or be driven away from its own local maximum.
        """
        return self.errors.names

    def advance(self, state: Any, day: Any) -> Any:
        """`update`, for a day on which anything may be missing.

        Unless the model takes gaps, a missing shock leads to the mean of two states: those after a rise and after a
        fall of one standard deviation. A missing measure takes its expected value.
        """
        if self.takes_gaps:
            return self.update(state, day)
        shock, seen = split_missing(returns_of(day))
        typical = jnp.sqrt(self.predict(state))
        after_rise = self.update(state, self._completed(state, day, jnp.where(seen, shock, typical)))
        after_fall = self.update(state, self._completed(state, day, jnp.where(seen, shock, -typical)))
        return jax.tree.map(lambda rise, fall: (rise + fall) / 2, after_rise, after_fall)

    def _completed(self, state: Any, day: Any, shock: Scalar) -> Any:
        """The day with this shock, and with the expected value of any measure that it lacks."""
        if not self.measures:
            return with_returns(day, shock)
        distributions = self.measure_distributions(state, shock)
        measures = {
            name: jnp.where(jnp.isnan(value), distributions[name].mean(), value) for name, value in day.measures.items()
        }
        return Observations(shock, day.regressors, measures)

    def absorb(self, state: Any, day: Any) -> Any:
        """`advance`, for a shock that still includes any in-mean risk premium, which is removed first."""
        if not self.mean.in_mean:
            return self.advance(state, day)
        premium = self.mean.premium_at(self.predict(state))
        return self.advance(state, with_returns(day, returns_of(day) - premium))

    def presample(self, shocks: Any) -> Any:
        """`init`, for shocks that still include any in-mean premium. Their mean stands in for it."""
        values, seen = split_missing(returns_of(shocks))
        if self.mean.in_mean:
            shocks = with_returns(shocks, returns_of(shocks) - observed_mean(values, seen))
        if not self.takes_gaps:
            # This keeps a NaN that `init` skips out of the mean's gradient.
            shocks = with_returns(shocks, jnp.where(seen, returns_of(shocks), jnp.nan))
        return self.init(shocks)

    def within(self, state: Any, steps: int) -> Any:
        """As much of a state as the next `steps` variances need."""
        return state

    @property
    def runs_in_parallel(self) -> bool:
        """Whether `run` needs no loop over the days on an accelerator."""
        return False

    def run(self, first: Any, shocks: Any) -> tuple[Any, Any]:
        """From the state `first`: the state after all the shocks, and that before each."""
        return jax.lax.scan(lambda state, day: (self.absorb(state, day), state), first, shocks)

    def states(self, shocks: Any) -> Any:
        """The state before each shock. Those after the last shock that was seen may be anything."""
        first = self.within(self.presample(shocks), len(shocks))
        if self.takes_gaps:
            return self.run(first, shocks)[1]

        # An explosive recursion would overflow in a long padding, and spoil the gradient. So it stands still there.
        def step(state: Any, row: tuple[Any, Array]) -> tuple[Any, Any]:
            day, moves = row
            return select(moves, self.absorb(state, day), state), state

        times = jnp.arange(len(shocks))
        last_seen = jnp.max(jnp.where(jnp.isnan(returns_of(shocks)), 0, times))
        return jax.lax.scan(step, first, (shocks, times < last_seen))[1]

    def variances(self, shocks: Any) -> Series:
        """Each shock's variance. Those after the last that was seen may be anything positive."""
        return jax.vmap(self.predict)(self.states(shocks))

    def expected_variances(self, state: Any, steps: int) -> Series | None:
        """The expected variances of the next shocks, or None if they must be simulated."""
        if not self.is_linear:
            return None
        gaps = self.with_unknowns(jnp.full(steps, jnp.nan, self.predict(state).dtype))

        def step(state: Any, gap: Any) -> tuple[Any, Scalar]:
            return self.advance(state, gap), self.predict(state)

        return jax.lax.scan(step, self.within(state, steps), gaps)[1]

    def news_impact(self, shocks: Any, variance: float | None = None) -> np.ndarray:
        """The variance that follows each of `shocks`, from the model's steady state or after a spell at `variance`."""
        values = as_parameter("shocks", shocks)
        if variance is not None and not 0 < as_parameter("variance", variance) < np.inf:
            raise ModelError(f"variance must be above 0, not {variance!r}.")
        with on_host():
            model = cast_like(self, jnp.zeros(()))
            if variance is None:
                state = model.steady_state()
            else:
                state = model.init(model.with_unknowns(jnp.full(1, float(variance) ** 0.5)))
            days = model.with_unknowns(jnp.ravel(values))
            following = jax.vmap(lambda day: model.predict(model.advance(state, day)))(days)
            return np.asarray(following).reshape(np.shape(values))
