"""The protocols that filters and inference rely on.

A model holds parameters and no data. Its mean turns returns into shocks, and the rest describes the shocks:

- A recursive model's variance is a function of the past: `init`, `predict`, `update`. See `recursive`.
- A latent model has a hidden state, and is three distributions: `initial`, `transition`, `observation`.

States are pytrees and shocks may be vectors, so DCC (a state of margins and a correlation recursion), factor SV
(a vector of log variances) and Wishart models (a matrix) fit the same two protocols. Abilities that only some
models have, and that unlock faster algorithms, are further small abstract classes.
"""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxvol.core.arrays import Scalar, as_float, cast_like, is_traced
from jaxvol.core.distributions.scalar import AbstractDistribution
from jaxvol.core.errors import ModelError
from jaxvol.core.limits import limited
from jaxvol.core.observations import Data, Observations, from_columns
from jaxvol.core.parameters import AbstractParameterised
from jaxvol.core.precision import on_host
from jaxvol.core.workarounds.forking import inherits_jax
from jaxvol.models.means import AbstractMean


class AbstractModel(AbstractParameterised):
    """What every univariate model gives.

    Attributes
    ----------
    mean
        The map from returns to shocks.
    measures
        The names of the series that the model describes along with the returns. It reads them, its likelihood covers
        them, and it simulates them.
    scores_returns
        False if the likelihood is that of the measures alone.
    scores_logs
        Whether it is the density of the measures' logarithms.
    """

    mean: eqx.AbstractVar[AbstractMean]
    measures: ClassVar[tuple[str, ...]] = ()
    scores_returns: ClassVar[bool] = True
    scores_logs: ClassVar[bool] = False

    @property
    def needs_returns(self) -> bool:
        """False if the model can forecast its realized measure from that alone."""
        return True

    @property
    def unscored_days(self) -> int:
        """How many days at the start serve only as lags."""
        return 0

    def measure_ratio(self) -> Scalar | None:
        """The expected realized measure over the variance, if the parameters alone set that."""
        return None

    @property
    def variance_regressors(self) -> int:
        """How many regressors the variance reads. The model can neither score nor forecast those."""
        return 0

    @property
    def reads_slow_series(self) -> bool:
        """Whether those are the latest known values of one slower series, the latest first."""
        return False

    @property
    def takes_negative_regressors(self) -> bool:
        """Whether the variance stays positive whatever their signs."""
        return False

    @property
    def regressor_count(self) -> int:
        """How many regressors the mean and the variance read between them."""
        return self.mean.regressors + self.variance_regressors

    @property
    def side_columns(self) -> int:
        """How many series the variance reads beside the shocks."""
        return self.variance_regressors + len(self.measures)

    @property
    def has_exact_posterior(self) -> bool:
        """Whether the posterior density of the parameters alone can be computed without Monte Carlo error."""
        return False

    def named_series(self, y: Any) -> Any:
        """One asset's data in JAX: a plain array if the model reads returns alone, and else `Observations`.

        They may come as an array with further columns after the returns: any regressors, and then any measures.
        """
        further = self.regressor_count + len(self.measures)
        if not isinstance(y, Observations):
            y = as_float(y)
            if y.shape[1:] != ((1 + further,) if further else ()):
                raise ModelError(f"This model needs the returns and {further} further column(s), not {y.shape}.")
            return from_columns(y, self.regressor_count, self.measures) if further else y
        regressors = 0 if y.regressors is None else np.shape(y.regressors)[-1]
        if regressors != self.regressor_count or set(y.measures) != set(self.measures):
            raise ModelError(
                f"This model reads {self.regressor_count} regressor(s) and the measures {sorted(self.measures)}, "
                f"not {regressors} and {sorted(y.measures)}."
            )
        returns = as_float(y.returns)
        return cast_like(y, returns) if further else returns

    def observed(self, y: Any) -> Any:
        """What the variance is given: the shocks, as `Observations` if it reads other series beside them."""
        y = self.named_series(y)
        shocks = self.mean.shocks(y)
        if not self.side_columns:
            return shocks
        regressors = y.regressors[:, self.mean.regressors :] if self.variance_regressors else None
        return Observations(shocks, regressors, y.measures)

    def with_unknowns(self, shocks: Array) -> Any:
        """These shocks in the form that `observed` gives, with NaN for every other series."""
        if not self.side_columns:
            return shocks
        regressors = None
        if self.variance_regressors:
            regressors = jnp.full((*shocks.shape, self.variance_regressors), jnp.nan, shocks.dtype)
        return Observations(shocks, regressors, dict.fromkeys(self.measures, jnp.full_like(shocks, jnp.nan)))

    def continued(self, y: Data, known: Array) -> Self:
        """The model for the returns that follow the first `known` of `y`. Only its mean can differ."""
        before = self.mean
        mean = before.after(y, known)
        return self if mean is before else eqx.tree_at(lambda model: model.mean, self, mean)

    def premium_at(self, variance: Any) -> Any:
        """The mean's premium when the shock has this variance. It is paid on the errors' squared scale."""
        errors = getattr(self, "errors", None)
        return self.mean.premium_at(variance if errors is None else variance / errors.variance())

    def unidentified(self) -> tuple[str, ...]:
        """The parameters that the likelihood cannot tell apart. They are sampled, but do not judge the chains."""
        return ()

    @property
    def has_awkward_posterior(self) -> bool:
        """Whether the posterior follows a bent ridge or has long tails, which a few ellipses cannot cover."""
        return False

    def rescale(self, factor: Scalar) -> Self:
        """The same model for returns multiplied by `factor`. Overriding this lets inference work free of units."""
        return self

    def starts(self, y: Any) -> list[Self]:
        """Where searches begin: the model's own values, or better a few plausible and unlike ones for these returns."""
        return [self]

    def search_margin(self) -> ArrayLike:
        """Once a search has ended here, a start this far below the best log density so far is not searched from."""
        return 5.0

    def alike_at_maxima(self) -> tuple[str, ...]:
        """Parameters that are much the same at every local maximum. Later starts take them from the first search."""
        return ()

    def default_priors(self) -> dict[str, Any]:
        """The prior of each parameter, unless the user replaces it."""
        return self.mean.default_priors() | self.declared_priors()

    def limits(self, name: str, known: Mapping[str, Any]) -> tuple[Any, Any]:
        """The ends of a `LIMITED` parameter's range: all that is possible, given the others that are `known`."""
        raise NotImplementedError

    def check(self) -> None:
        super().check()
        names = limited(self)
        values = self.params if names else {}
        if not names or is_traced(values) or any(map(np.ndim, values.values())):
            return
        if inherits_jax():  # Such a process can still read a saved result, and it can run no verb.
            return
        for place, name in enumerate(names):
            with on_host(), jax.ensure_compile_time_eval():
                lower, upper = map(float, self.limits(name, {key: values[key] for key in names[:place]}))
            if not lower - 1e-6 <= values[name] <= upper + 1e-6:
                ends = f"{lower + 0:.4g} to {upper:.4g}"
                raise ModelError(f"{name} must lie from {ends}, given the other parameters, not {values[name]:g}.")

    def spreads(self, count: ArrayLike) -> dict[str, Array]:
        """For an unbounded parameter whose posterior is a funnel, its width given the others.

        `count` is the number of observations. Samplers use it to shape proposals; it never changes a result.
        """
        return {}


class AbstractLatent(AbstractModel):
    """A model driven by a hidden Markov state.

    A subclass declares its parameters with `parameter`, has a `mean`, and gives three distributions: `initial`,
    `transition` and `observation`. Each describes one state, in JAX, and the library vectorises it.

    Examples
    --------
    >>> class Level(jv.models.AbstractLatent):
    ...     step: float = jv.models.parameter(jv.models.POSITIVE, default=0.1)
    ...     mean = jv.ZeroMean()
    ...
    ...     def initial(self):
    ...         return jv.models.Gaussian(0.0, 1.0)
    ...
    ...     def transition(self, state, previous):
    ...         return jv.models.Gaussian(state, self.step)
    ...
    ...     def observation(self, state):
    ...         return jv.models.Scaled(jv.Normal(), state)
    >>> jv.simulate(Level(), 10).state.shape
    (10,)
    """

    @abc.abstractmethod
    def initial(self) -> AbstractDistribution:
        """The distribution of the first state."""

    @abc.abstractmethod
    def transition(self, state: Any, previous: Array) -> AbstractDistribution:
        """The distribution of the next state, given this one and the shock that it produced (NaN if missing)."""

    @abc.abstractmethod
    def observation(self, state: Any) -> AbstractDistribution:
        """The distribution of the shock, given the state. A model with `measures` gives a `Measured`."""

    @property
    def grid_regimes(self) -> int:
        """If the state is one real number and one of so many regimes, the grid can integrate it out. Otherwise 0."""
        return 0

    @property
    def grid_scales(self) -> int:
        """2 if the grid's real number is the sum of a slow and a fast state, which it holds apart. Otherwise 1."""
        return 1

    @property
    def has_exact_posterior(self) -> bool:
        return self.grid_regimes > 0

    def grid_form(self) -> "GridForm":
        raise NotImplementedError

    def state_from_grid(self, regime: Array, value: Array) -> Any:
        return value

    def emphasis(self) -> ArrayLike:
        """The log of a bounded factor by which a learner over-represents these parameters. Its weights undo that.

        Particles cannot return to a region that early data emptied, so name those that later data tend to favour.
        """
        return 0.0

    @property
    def is_simultaneous(self) -> bool:
        """Whether a shock is correlated with its own state's innovation. Such a model overrides the next three."""
        return False

    def arrival(self, before: Array, previous: Array, state: Array, shock: Array) -> AbstractDistribution:
        """The distribution whose density at `state`, times the observation's at `shock`, is their joint density."""
        return self.transition(before, previous)

    def first_arrival(self, state: Array, shock: Array) -> AbstractDistribution:
        """The same for the first state."""
        return self.initial()

    def draw(self, key: PRNGKeyArray, distribution: AbstractDistribution) -> tuple[Array, Array]:
        """A state from `distribution`, which is `initial` or a `transition`, and its shock."""
        state_key, shock_key = jax.random.split(key)
        state = distribution.sample(state_key)
        return state, self.observation(state).sample(shock_key)


class AbstractScalarState(AbstractLatent):
    """A latent model with one real state, which the grid filter can integrate out.

    Its three distributions must broadcast over an array of states.

    Examples
    --------
    >>> isinstance(jv.SV(), jv.models.AbstractScalarState), jv.filters.Grid().accepts(jv.SV())
    (True, True)
    """

    @property
    def grid_regimes(self) -> int:
        return 1

    def grid_form(self) -> "GridForm":
        return GridForm((self,))

    @property
    def has_feedback(self) -> bool:
        """Whether a move of the state depends on a shock. If not, the grid builds one matrix for all steps."""
        return True

    def ahead(self, state: Array, steps: Array) -> tuple[Array, Array] | None:
        """The mean and standard deviation of the state `steps` later, with nothing observed, if it is normal."""
        return None


class GridForm(NamedTuple):
    """For each regime, the model by which the real state arrives in it; and the regimes' first and later chances.

    The parts share their observation. With two time scales there is one part, the slow state, and its observation is
    of the sum of that and a `fast` state. Both are then independent Gaussian autoregressions.
    """

    parts: tuple[AbstractScalarState, ...]
    first: Any = None
    chances: Any = None
    fast: AbstractScalarState | None = None

    @property
    def scales(self) -> tuple[AbstractScalarState, ...]:
        """The models of the states whose sum is observed, in the first regime."""
        return self.parts[:1] if self.fast is None else (self.parts[0], self.fast)


def has_grid(model: AbstractModel) -> bool:
    return isinstance(model, AbstractLatent) and model.grid_regimes > 0


def grid_scales(model: AbstractModel) -> int:
    """The number of axes of the model's grid, or 1 if it has none."""
    return model.grid_scales if isinstance(model, AbstractLatent) else 1


class Sight(NamedTuple):
    """A shock seen as `value = loading . state + noise`, where the noise is a mixture of normals.

    Attributes
    ----------
    value
        The transformed shock.
    loading
        Its slope in the state.
    weights
        The probability of each normal.
    means
        Their means.
    variances
        Their variances.
    log_slope
        What turns the log density of `value` into that of the shock.

    Examples
    --------
    >>> len(jv.SV().sight(jnp.array(0.5), jnp.array(0.0), jnp.array(1.0)).weights)
    10
    """

    value: ArrayLike
    loading: ArrayLike
    weights: ArrayLike
    means: ArrayLike
    variances: ArrayLike
    log_slope: ArrayLike = 0.0


class AbstractConditionallyLinear(AbstractLatent):
    """A latent model with a linear Gaussian state, which each shock sees through a mixture of normals.

    A subclass also gives `sight`, and the mixture Kalman filter can then filter it.

    Examples
    --------
    >>> jv.filters.MixtureKalman().accepts(jv.SV()), jv.filters.MixtureKalman().accepts(jv.SV(rho=-0.5))
    (True, False)
    """

    @property
    def is_conditionally_linear(self) -> bool:
        """False where an option, such as leverage, breaks that form."""
        return True

    @abc.abstractmethod
    def sight(self, shock: Array, mean: Array, sd: Array) -> Sight:
        """How this shock sees the state. Its predicted `mean` and `sd` are there for an approximation to use."""


class LogSquareForm(NamedTuple):
    """`log shock^2 = h + noise`, with `h' = intercept + slope h + innovation`."""

    initial_mean: ArrayLike
    initial_variance: ArrayLike
    intercept: ArrayLike
    slope: ArrayLike
    innovation_variance: ArrayLike
    noise_mean: ArrayLike
    noise_variance: ArrayLike


class AbstractLogLinear(AbstractLatent):
    """A latent model that is linear in the log of the squared shocks, and so has a Kalman quasi-likelihood."""

    @property
    @abc.abstractmethod
    def is_log_linear(self) -> bool:
        """False where an option, such as leverage, is lost by squaring."""

    @abc.abstractmethod
    def log_square_form(self) -> LogSquareForm:
        """The linear system."""
