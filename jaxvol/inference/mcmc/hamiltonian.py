"""Gradient samplers: blackjax's NUTS and HMC."""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core.arrays import Scalar, Series, prepend, take
from jaxvol.core.errors import ModelError, whole_number
from jaxvol.core.workarounds.elementary import log
from jaxvol.filters.particle.base import AbstractParticleFilter
from jaxvol.filters.particle.moves import Move
from jaxvol.inference.mcmc.adaptation import Phase, Tuned, begin_tuning, tune
from jaxvol.inference.mcmc.protocol import AbstractSampler, Plan
from jaxvol.inference.mcmc.reparameterisation import Reparameterisation, reparameterise
from jaxvol.inference.target import Target
from jaxvol.models.paths import path_terms
from jaxvol.models.protocols import AbstractLatent, AbstractModel, AbstractScalarState, has_grid
from jaxvol.models.recursive import AbstractRecursive
from jaxvol.models.structure import state_form

NOISY_GRADIENT = (
    "A gradient sampler cannot use a particle likelihood: its noise would bias the draws. "
    "Use method='pmmh', which is exact in spite of it."
)
_MOST_LEAPFROGS = 1024
_ENSEMBLE_CHAINS = 32
# blackjax's ensemble adaptation holds a dense covariance of all coordinates.
_ENSEMBLE_SIZE = 5000


def _as_flag(marginal: Any) -> bool:
    if isinstance(marginal, AbstractParticleFilter):
        raise ModelError(NOISY_GRADIENT)
    return bool(marginal)


class Carry(NamedTuple):
    """The state of one Hamiltonian chain.

    Attributes
    ----------
    state
        blackjax's `HMCState`. Its position is the parameters' coordinates, followed by any path's noise.
    tuned
        The step size and the inverse mass matrix.
    duration
        The mean integration time of an HMC trajectory.
    reparameterisation
        The standardised coordinates of a scalar-state model, or None for the plain ones.
    """

    state: Any
    tuned: Tuned
    duration: Scalar
    reparameterisation: Reparameterisation | None = None


class AbstractHamiltonian(AbstractSampler):
    """A gradient sampler on the parameters and, for a latent model, the path in a non-centred form.

    With `marginal`, or for GARCH, a filter gives the likelihood and only the parameters are sampled.
    """

    marginal: eqx.AbstractVar[bool]
    acceptance: eqx.AbstractVar[float]

    def __check_init__(self) -> None:
        if not 0 < self.acceptance < 1:
            raise ModelError(f"acceptance must lie between 0 and 1, not {self.acceptance}.")

    @abc.abstractmethod
    def _move(self, key: PRNGKeyArray, carry: Carry, log_density: Callable) -> tuple[Any, Any]:
        """One blackjax transition."""

    def accepts(self, model: AbstractModel) -> bool:
        if _is_reparameterised(model) or isinstance(model, AbstractRecursive):
            return True
        if self.marginal:
            return has_grid(model)
        return isinstance(model, AbstractLatent) and state_form(model).smooth_sizes is not None

    def plan(self, model: AbstractModel) -> Plan:
        return Plan(warmup=500, thin=1)

    def has_path(self, model: AbstractModel) -> bool:
        return isinstance(model, AbstractLatent) and not self.marginal

    def log_density(
        self, target: Target, position: Array, reparameterisation: Reparameterisation | None = None
    ) -> Scalar:
        """The posterior's log density in this sampler's coordinates.

        A `reparameterisation` that is known saves working it out again.
        """
        return self._unfold(target, position, reparameterisation)[2]

    def _unfold(
        self, target: Target, position: Array, reparameterisation: Reparameterisation | None
    ) -> tuple[Any, Any, Scalar]:
        """The model, the path if there is one, and the log density."""
        parameters, noise = jnp.split(position, [len(target.space.free)])
        reparameterisation = _reparameterisation_of(target) if reparameterisation is None else reparameterisation
        log_jacobian = jnp.zeros((), position.dtype)
        if reparameterisation is not None:
            parameters, log_jacobian = reparameterisation.parameters(target, parameters)
        model: Any
        model, log_prior = target.unpack(parameters)
        if not self.has_path(model):
            if isinstance(target.likelihood, AbstractParticleFilter):
                raise ModelError(NOISY_GRADIENT)
            return model, None, log_jacobian + target(parameters)
        shocks = model.observed(target.y)
        if reparameterisation is None:
            path, log_joint = _from_prior_noise(model, shocks, noise)
            return model, path, log_prior + log_joint
        path, path_log_jacobian = reparameterisation.path(model, shocks, noise)
        return model, path, log_prior + log_jacobian + path_log_jacobian + path_terms(model, path, shocks).sum()

    def init(self, key: PRNGKeyArray, target: Target) -> Carry:
        import blackjax

        start_key, noise_key = jax.random.split(key)
        model: Any = target.space.model
        position = self.scattered_start(start_key, target)
        reparameterisation = _reparameterisation_of(target)
        covariance = 0.01 * jnp.eye(len(position), dtype=position.dtype)
        if reparameterisation is not None:
            rough = jnp.minimum(40 / target.count, 0.3)
            covariance = jnp.diag(jnp.where(reparameterisation.widths(target, position) == 1, rough, 1))
            position = reparameterisation.standardise(target, position)
        if self.has_path(model):
            # How many normals the first state and each later one take, and their sd at the start.
            if reparameterisation is None:
                first, later = state_form(model).smooth_sizes or (0, 0)
                scale = 0.3
            else:
                first = later = 1
                scale = 1.0
            noise = scale * jax.random.normal(noise_key, (first + later * (len(target.y) - 1),), position.dtype)
            position = jnp.append(position, noise)
            covariance = jnp.append(jnp.diag(covariance), jnp.ones_like(noise))
        state = blackjax.hmc.init(
            position, functools.partial(self.log_density, target, reparameterisation=reparameterisation)
        )
        return Carry(state, begin_tuning(0.05, covariance), jnp.full((), 2.0, position.dtype), reparameterisation)

    def step(self, key: PRNGKeyArray, state: Carry, target: Target, phase: Phase) -> tuple[Carry, dict[str, Array]]:
        moved, info = self._move(
            key, state, functools.partial(self.log_density, target, reparameterisation=state.reparameterisation)
        )
        tuned = tune(state.tuned, phase, moved.position, info.acceptance_rate, self.acceptance)
        stats = {
            "acceptance": info.acceptance_rate,
            "divergent": info.is_divergent,
            "leapfrogs": info.num_integration_steps,
        }
        return state._replace(state=moved, tuned=tuned), stats

    def read(self, carry: Carry, target: Target) -> tuple[Array, Series | None]:
        model, path, _ = self._unfold(target, carry.state.position, carry.reparameterisation)
        if path is not None:
            path = log(jax.vmap(lambda state: model.observation(state).variance())(path))
        return model.to_vector(), path


class NUTS(AbstractHamiltonian):
    """The No-U-Turn sampler, from blackjax.

    Parameters
    ----------
    marginal
        Whether the grid integrates a latent model's path out, so that only the parameters are sampled.
    acceptance
        The acceptance rate to which the step size is tuned. Raise it if there are divergences.
    max_depth
        A trajectory is doubled at most so many times.

    Examples
    --------
    >>> jv.inference.NUTS(acceptance=0.95).accepts(jv.SV())
    True
    """

    marginal: bool = eqx.field(default=False, static=True, converter=_as_flag)
    acceptance: float = eqx.field(default=0.8, static=True)
    max_depth: int = eqx.field(default=10, static=True)

    def __check_init__(self) -> None:
        whole_number("max_depth", self.max_depth, 1, 20)

    def _move(self, key: PRNGKeyArray, carry: Carry, log_density: Callable) -> tuple[Any, Any]:
        import blackjax

        return blackjax.nuts.build_kernel()(key, carry.state, log_density, *carry.tuned[:2], self.max_depth)


class HMC(AbstractHamiltonian):
    """Hamiltonian Monte Carlo with trajectories of random length, from blackjax.

    Parameters
    ----------
    marginal
        Whether the grid integrates a latent model's path out, so that only the parameters are sampled.
    acceptance
        The acceptance rate to which the step size is tuned. Raise it if there are divergences.
    ensemble
        Whether all chains tune the step size, the metric and that length together, by ChEES (Hoffman, Radul and
        Sountsov, 2021). By default they do from 32 chains on.

    Examples
    --------
    >>> jv.inference.HMC(marginal=True).accepts(jv.SwitchingSV())
    True
    """

    marginal: bool = eqx.field(default=False, static=True, converter=_as_flag)
    acceptance: float = eqx.field(default=0.8, static=True)
    ensemble: bool | None = eqx.field(default=None, static=True)

    def _move(self, key: PRNGKeyArray, carry: Carry, log_density: Callable) -> tuple[Any, Any]:
        import blackjax

        length_key, move_key = jax.random.split(key)
        duration = 2 * carry.duration * jax.random.uniform(length_key, dtype=carry.duration.dtype)
        steps = jnp.clip(jnp.ceil(duration / carry.tuned.step_size), 1, _MOST_LEAPFROGS).astype(jnp.int32)
        return blackjax.hmc.build_kernel()(move_key, carry.state, log_density, *carry.tuned[:2], steps)

    def warm_together(self, key: PRNGKeyArray, carries: Carry, target: Target, warmup: int) -> Carry | None:
        chains, size = carries.state.position.shape
        if self.ensemble and (chains < 2 or size > _ENSEMBLE_SIZE):
            raise ModelError(f"An ensemble needs several chains, and at most {_ENSEMBLE_SIZE:,} sampled quantities.")
        together = chains >= _ENSEMBLE_CHAINS and size <= _ENSEMBLE_SIZE if self.ensemble is None else self.ensemble
        return _chees(self, key, carries, target, warmup) if together and warmup else None


@functools.partial(jax.jit, static_argnums=4)
def _chees(sampler: HMC, key: PRNGKeyArray, carries: Carry, target: Target, warmup: int) -> Carry:
    """Every chain's state after a joint ChEES warm-up, with a shared step size, mass matrix and duration."""
    import blackjax
    import optax
    from blackjax.adaptation.base import get_filter_adapt_info_fn

    chains = len(carries.state.position)
    adaptation = blackjax.chees_adaptation(
        functools.partial(sampler.log_density, target, reparameterisation=take(carries.reparameterisation, 0)),
        chains,
        target_acceptance_rate=sampler.acceptance,
        adaptation_info_fn=get_filter_adapt_info_fn(),
        mass_matrix_estimation="diagonal",
    )
    (states, found), _ = adaptation.run(key, carries.state.position, 0.01, optax.adam(0.1, b1=0, b2=0.95), warmup)
    step_size = found["step_size"]
    diagonal = found["inverse_mass_matrix"]
    covariance = diagonal if carries.tuned.covariance.ndim == 2 else jnp.diag(diagonal)
    tuned = carries.tuned._replace(
        step_size=jnp.full(chains, step_size), covariance=jnp.broadcast_to(covariance, carries.tuned.covariance.shape)
    )
    state = type(carries.state)(states.position, states.logdensity, states.logdensity_grad)
    return Carry(
        state, tuned, jnp.full(chains, step_size * found["integration_steps_params"][0] / 2), carries.reparameterisation
    )


def _is_reparameterised(model: AbstractModel) -> bool:
    """Whether `Reparameterisation` applies: to one real state that is observed only through returns."""
    return isinstance(model, AbstractScalarState) and not model.measures


def _reparameterisation_of(target: Target) -> Reparameterisation | None:
    return reparameterise(target) if _is_reparameterised(target.space.model) else None


def _from_prior_noise(model: AbstractLatent, shocks: Series, noise: Array) -> tuple[Any, Scalar]:
    """The plain non-centred form: the path that the transitions make of `noise`, and the joint log density."""

    def step(before: Any, now: tuple[Array, Array, Array]) -> tuple[Any, tuple[Any, Scalar]]:
        state, log_weight = Move(model, before, now[0], now[1]).blind(now[2])
        return state, (state, log_weight)

    size = model.initial().noise_size
    state, first = step(None, (shocks[0], shocks[0], noise[:size]))
    path, log_weights = prepend(
        first, jax.lax.scan(step, state, (shocks[:-1], shocks[1:], noise[size:].reshape(len(shocks) - 1, -1)))[1]
    )
    return path, log_weights.sum() - 0.5 * jnp.sum(noise**2)
