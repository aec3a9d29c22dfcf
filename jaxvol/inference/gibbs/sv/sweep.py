"""The sweep that every Gibbs sampler shares. They differ only in how they move the path."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core.arrays import Scalar, Series, cast_like
from jaxvol.core.distributions.dirichlet import StickBreaking
from jaxvol.core.distributions.standardised import Normal, StudentT
from jaxvol.core.errors import ModelError
from jaxvol.core.observations import Data, returns_of
from jaxvol.core.workarounds.elementary import log
from jaxvol.filters.banded import eliminate
from jaxvol.filters.grid.filter import Grid
from jaxvol.inference.gibbs.sv.conditionals import STATE_PARAMETERS, GibbsPosition, Shocks, rows_of, walks_plainly
from jaxvol.inference.gibbs.sv.dirichlet import sticks_step
from jaxvol.inference.gibbs.sv.jumps import jump_step
from jaxvol.inference.gibbs.sv.linearised import log_squares, one_normal, path_law
from jaxvol.inference.gibbs.sv.parameters import centred_step, mean_step, non_centred_step
from jaxvol.inference.gibbs.sv.tails import tails_step
from jaxvol.inference.mcmc.adaptation import Phase, Tuned, begin_tuning, tune
from jaxvol.inference.mcmc.protocol import AbstractSampler, Plan
from jaxvol.inference.space import Space
from jaxvol.inference.target import Target
from jaxvol.models.protocols import AbstractModel
from jaxvol.models.sv.jump import JumpSV
from jaxvol.models.sv.standard import SV, AbstractSV


class GibbsState(NamedTuple):
    """The state of a sweep. It caches nothing, so another kernel may change the position between steps.

    Attributes
    ----------
    position
        The `GibbsPosition`.

    Examples
    --------
    >>> state = jv.inference.GibbsState(jv.inference.GibbsPosition(jv.SV(), jnp.zeros(100)))
    """

    position: GibbsPosition


class GibbsInfo(NamedTuple):
    """What a Gibbs sweep reports. Each rate is 1 where the sweep has no such move.

    Attributes
    ----------
    acceptance_rate
        The share of the path's proposals that were accepted.
    walk_acceptance_rate
        That of the random walk on the path's parameters.
    nu_acceptance_rate
        That of the random walk on the degrees of freedom.

    Examples
    --------
    >>> jv.inference.GibbsInfo(0.9, 0.3, 1.0).acceptance_rate
    0.9
    """

    acceptance_rate: Scalar
    walk_acceptance_rate: Scalar
    nu_acceptance_rate: Scalar


class AbstractGibbs(AbstractSampler):
    """A sweep over the path, its parameters, the t errors and the mean. `interweave` adds the non-centred step."""

    interweave: eqx.AbstractVar[bool]

    @property
    def is_general(self) -> bool:
        """Whether it handles leverage, jumps and Dirichlet-process errors."""
        return False

    @abc.abstractmethod
    def move_path(
        self, key: PRNGKeyArray, position: GibbsPosition, target: Target, root: Array
    ) -> tuple[GibbsPosition, Scalar, Scalar | float]:
        """Update the log variances, and if the sampler is `collapsed` their parameters too.

        `root` is the Cholesky factor of the proposal covariance of a random walk on those parameters. Returns the new
        position, the path's acceptance rate, and the walk's, which is 1 without one.
        """

    def accepts(self, model: AbstractModel) -> bool:
        if not isinstance(model, AbstractSV) or not isinstance(model.errors, Normal | StudentT | StickBreaking):
            return False
        if model.mean.in_mean or (isinstance(model, JumpSV) and model.mean.has_memory):
            return False
        return self.is_general or (isinstance(model, SV) and model.leverage is None)

    def has_path(self, model: AbstractModel) -> bool:
        return True

    @abc.abstractmethod
    def plan(self, model: AbstractModel) -> Plan:
        """Sweeps differ widely in how fast they mix, so each has its own."""

    def algorithm(self, model: SV, y: Data, *, prior: Any = None, fixed: Any = None) -> Any:
        """This sweep as a blackjax `SamplingAlgorithm`, which works under `jit`, `scan` and `vmap`.

        `init` takes a `GibbsPosition`, or a model and a key with which to draw a rough path. The random walks inside
        have fixed scales here; `jv.sample` tunes them.
        """
        import blackjax

        if not self.accepts(model):
            raise ModelError(f"{type(self).__name__} cannot sample {model!r}.")
        target = Target(Space.for_sampling(model, prior, fixed), Grid(), y)
        walk, tails = _untuned(target)

        def init(position: Any, rng_key: PRNGKeyArray | None = None) -> GibbsState:
            given = position if isinstance(position, GibbsPosition) else None
            start: Any = cast_like(position if given is None else given.model, target.y)
            held = {name: value for name, value in target.space.model.params.items() if name not in target.space.names}
            start = start.from_vector(jnp.stack(list((start.params | held).values())))
            if given is None:
                return GibbsState(_rough_position(jax.random.key(0) if rng_key is None else rng_key, start, target))
            precisions = _unit_precisions(start, given.path) if given.precisions is None else given.precisions
            return GibbsState(cast_like(GibbsPosition(start, given.path, precisions), target.y))

        def step(rng_key: PRNGKeyArray, state: GibbsState) -> tuple[GibbsState, GibbsInfo]:
            position, info = self._sweep(rng_key, state.position, target, walk, tails)
            return GibbsState(position), info

        return blackjax.base.SamplingAlgorithm(init, step)

    def init(self, key: PRNGKeyArray, target: Target) -> tuple[GibbsPosition, Tuned, Tuned]:
        """One chain's first state: its position, and the tunings of the parameters' walk and of `nu`'s."""
        start_key, path_key = jax.random.split(key)
        model: Any = target.unpack(self.scattered_start(start_key, target))[0]
        return _rough_position(path_key, model, target), *_untuned(target)

    def step(self, key: PRNGKeyArray, state: Any, target: Target, phase: Phase) -> tuple[Any, dict[str, Array]]:
        position, walk, tails = state
        position, info = self._sweep(key, position, target, walk, tails)
        rows = rows_of(target, STATE_PARAMETERS)
        if self.collapsed and len(rows):
            point = target.space.position_of(position.model.to_vector(), target.scale)[rows]
            point = jnp.where(walks_plainly(target), jnp.exp(point), point)
            walk = tune(walk, phase, point, info.walk_acceptance_rate, 0.3)
        if "nu" in target.space.names:
            tails = tune(tails, phase._replace(closing=False), tails.covariance, info.nu_acceptance_rate, 0.44)
        return (position, walk, tails), {"acceptance": info.acceptance_rate}

    def read(self, carry: Any, target: Target) -> tuple[Array, Series]:
        """The parameter vector and the daily log variances, which for `JumpSV` include the jumps'."""
        model, path, _ = carry[0]
        return model.to_vector(), log(model.observation(path).variance()) if isinstance(model, JumpSV) else path

    @property
    def collapsed(self) -> bool:
        """Whether `move_path` moves the path's parameters too, by a walk whose `root` then needs tuning."""
        return False

    def _sweep(
        self, key: PRNGKeyArray, position: GibbsPosition, target: Target, walk: Tuned, tails: Tuned
    ) -> tuple[GibbsPosition, GibbsInfo]:
        """One pass over any jumps, the path, its parameters, the errors' distribution and the mean."""
        keys = jax.random.split(key, 5)
        if isinstance(position.model, JumpSV):
            position, jumps = jump_step(jax.random.fold_in(key, 5), position, target)
            target = eqx.tree_at(lambda one: returns_of(one.y), target, returns_of(target.y) - jumps)
        root = walk.step_size * jnp.linalg.cholesky(walk.covariance)
        position, path_acceptance, walk_acceptance = self.move_path(keys[0], position, target, root)
        if not self.collapsed:
            position = centred_step(keys[1], position, target)
        if self.interweave:
            position = non_centred_step(keys[2], position, target)
        if isinstance(position.model.errors, StickBreaking):
            position, tail_acceptance = sticks_step(keys[3], position, target)
        else:
            position, tail_acceptance = tails_step(keys[3], position, target, tails.step_size)
        info = cast_like(GibbsInfo(path_acceptance, jnp.asarray(walk_acceptance), tail_acceptance), position.path)
        return mean_step(keys[4], position, target), info


def _untuned(target: Target) -> tuple[Tuned, Tuned]:
    """The first tunings of the walks on the path's parameters and on `nu`, about right for daily returns."""
    variance = jnp.minimum(30 / target.count, 0.3)
    scales = np.where(walks_plainly(target), 0.1, 1.0) if len(rows_of(target, STATE_PARAMETERS)) else np.ones(1)
    tails = begin_tuning(1.0, jnp.ones(1, variance.dtype))
    return begin_tuning(1.0, variance * jnp.diag(jnp.asarray(scales, variance.dtype))), tails


def _unit_precisions(model: SV, path: Series) -> Series | None:
    return jnp.ones_like(path) if isinstance(model.errors, StudentT | StickBreaking) else None


def _rough_position(key: PRNGKeyArray, model: SV, target: Target) -> GibbsPosition:
    """A path from the one-normal approximation. It must be a draw: given a smooth path, `sigma` would collapse."""
    shocks = Shocks.at(GibbsPosition(model, returns_of(target.y)), target.y)
    band = path_law(model, one_normal(log_squares(shocks), shocks.seen))
    path = model.mu + model.sigma * eliminate(band).sample(key)
    return GibbsPosition(model, path, _unit_precisions(model, path))
