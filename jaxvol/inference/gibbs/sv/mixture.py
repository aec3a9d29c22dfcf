"""Samplers that draw the whole path at once, by taking `log g^2` to be normal or a mixture of normals.

`g` is the day's standard normal error, so that `log shock^2 = h + log g^2` is linear in the log variance `h`.
"""

import functools
import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxvol.core.arrays import Scalar, Series, select
from jaxvol.core.distributions.log_chi_square import MIXTURES
from jaxvol.core.distributions.standardised import StudentT
from jaxvol.core.errors import ModelError
from jaxvol.core.workarounds.elementary import log
from jaxvol.filters.banded import eliminate
from jaxvol.inference.gibbs.sv.conditionals import (
    STATE_PARAMETERS,
    GibbsPosition,
    ParameterBlock,
    Shocks,
    couplings,
    innovations,
    to_shock,
    walks_plainly,
)
from jaxvol.inference.gibbs.sv.linearised import Linearised, log_evidence, log_squares, one_normal, path_law
from jaxvol.inference.gibbs.sv.sweep import AbstractGibbs
from jaxvol.inference.mcmc.moves import accept, random_walk
from jaxvol.inference.mcmc.protocol import Plan
from jaxvol.inference.target import Target
from jaxvol.models.protocols import AbstractModel
from jaxvol.models.sv.jump import JumpSV
from jaxvol.models.sv.standard import SV

_WALK_STEPS = 5


class _ComponentWeights(NamedTuple):
    """The components' relative densities on each day, and the log of the exact density over the mixture's."""

    weights: Float[Array, "component time"]
    log_correction: Scalar


class Mixture(AbstractGibbs):
    """The auxiliary mixture sampler.

    Given each day's component the model is linear and Gaussian. The parameters move with the path integrated out, and
    then the path is drawn.

    Parameters
    ----------
    components
        The number of normals that stand in for the log of a squared error, 10 or 7.
    correct
        Whether that pair of moves is only a proposal. A Metropolis step then removes the mixture's error, so the
        sampler is exact.
    interweave
        Whether to draw the parameters given the path instead, in both its forms.

    Examples
    --------
    >>> returns = jv.datasets.sp500().returns.iloc[-100:, 0].to_numpy()
    >>> sweep = jv.inference.Mixture().algorithm(jv.SV(), returns)
    >>> state, info = jax.jit(sweep.step)(jax.random.key(1), jax.jit(sweep.init)(jv.SV()))
    >>> state.position.path.shape
    (100,)
    """

    components: int = eqx.field(default=10, static=True)
    correct: bool = eqx.field(default=True, static=True)
    interweave: bool = eqx.field(default=False, static=True)

    def __check_init__(self) -> None:
        if self.components not in MIXTURES:
            raise ModelError(f"components must be 7 or 10, not {self.components!r}.")

    @property
    def is_general(self) -> bool:
        return True

    @property
    def collapsed(self) -> bool:
        return not self.interweave

    def plan(self, model: AbstractModel) -> Plan:
        plain = isinstance(model, SV) and set(model.names) <= {"mu", "phi", "sigma", *model.mean.names}
        if plain:
            return Plan(warmup=500, thin=2)
        return Plan(warmup=500, thin=4 if isinstance(model, SV) else 8)

    def outruns_grid(self, model: AbstractModel) -> bool:
        """Jumps, t errors and leverage together make every entry of the grid's transition a sum of 18 normals."""
        dense = isinstance(model, JumpSV) and model.leverage is not None and isinstance(model.errors, StudentT)
        return dense and self.accepts(model)

    def caveat(self) -> str | None:
        return None if self.correct else "Without its correction, the mixture sampler is an approximation."

    def move_path(self, key: PRNGKeyArray, position: GibbsPosition, target: Target, root: Array) -> tuple:
        pick_key, walk_key, path_key, accept_key = jax.random.split(key, 4)
        model = position.model
        shocks = Shocks.at(position, target.y)
        log_squared_shocks = log_squares(shocks)
        current = self._weigh(model, position.path, shocks, log_squared_shocks)
        days = self._pick(pick_key, current.weights, shocks, log_squared_shocks)
        block = ParameterBlock(target, model, STATE_PARAMETERS)
        walk_acceptance = jnp.ones(())
        if self.collapsed and len(block.rows):
            log_density = block.posterior(functools.partial(log_evidence, days=days))
            on_own_scale = walks_plainly(target)

            def coordinates(point: Array) -> Array:
                return jnp.where(on_own_scale, log(point), point)

            def at_point(point: Array) -> Scalar:
                return log_density(coordinates(point)) - jnp.sum(coordinates(point), where=on_own_scale)

            start = jnp.where(on_own_scale, jnp.exp(block.start), block.start)
            found, walk_acceptance = random_walk(walk_key, at_point, start, root, _WALK_STEPS)
            model = block.unpack(coordinates(found))[0]
        path = model.mu + model.sigma * eliminate(path_law(model, days)).sample(path_key)
        proposal = GibbsPosition(model, path, position.precisions)
        if not self.correct:
            return proposal, 1.0, walk_acceptance
        # The move so far is reversible for the mixture model given the components, so only this ratio remains.
        proposed = self._weigh(model, path, shocks, log_squared_shocks)
        accepted = accept(accept_key, proposed.log_correction - current.log_correction)
        return select(accepted, proposal, position), accepted, walk_acceptance

    def _table(self) -> Float[np.ndarray, "4 component"]:
        """Each component's weight, mean, variance and mean of `|g|`, as rows."""
        # Within a component, |g| = exp(log g^2 / 2) is replaced by its best linear predictor, of this mean.
        weight, mean, variance = map(np.array, MIXTURES[self.components])
        return np.stack([weight, mean, variance, np.exp(mean / 2 + variance / 8)])

    def _pick(self, key: PRNGKeyArray, weights: Array, shocks: Shocks, logs: Series) -> Linearised:
        """Draw each day's component, and return the linear Gaussian observations that those give."""
        *cumulative, total = itertools.accumulate(weights)
        uniform = total * jax.random.uniform(key, logs.shape, logs.dtype)
        picks = sum((uniform > below).astype(jnp.int32) for below in cumulative)
        _, mean, variance, size = (jnp.asarray(row, logs.dtype)[picks] for row in self._table())
        level = jnp.sign(shocks.values) * size
        return Linearised(logs - mean, shocks.seen / variance, level, level / 2)

    def _weigh(self, model: SV, path: Series, shocks: Shocks, logs: Series) -> _ComponentWeights:
        """The components' weights at this path, and its Metropolis correction. `logs` are log squared shocks."""
        noise = logs - path
        normal = shocks.values * jnp.exp(-path / 2)
        exact = 0.5 * (noise - normal**2)
        if model.rho is not None:
            slopes, variances = couplings(model, shocks.seen)
            slopes, inverse, moves = (to_shock(model, one) for one in (slopes, 1 / variances, innovations(model, path)))
            exact -= 0.5 * inverse * (moves - slopes * normal) ** 2
        weight, mean, variance, size = self._table()[..., None].astype(logs.dtype)
        parts = np.log(weight / np.sqrt(variance)) - (noise - mean) ** 2 * (0.5 / variance)
        if model.rho is not None:
            parts -= 0.5 * inverse * (moves - slopes * jnp.sign(normal) * size * (1 + (noise - mean) / 2)) ** 2
        # The mixture is near the exact density except far to the right, where its widest component takes over.
        scale = jnp.maximum(exact, parts[np.argmax(variance)])
        weights = jnp.exp(parts - scale)
        return _ComponentWeights(weights, jnp.sum(exact - scale - log(sum(weights)), where=shocks.seen))


class NormalFFBS(AbstractGibbs):
    """FFBS with `log g^2` taken to be one normal. It is an approximation, and not a close one.

    Parameters
    ----------
    interweave
        Whether each sweep also draws the parameters given the standardised path.

    Examples
    --------
    >>> jv.inference.NormalFFBS().caveat() is None
    False
    """

    interweave: bool = eqx.field(default=False, static=True)

    def plan(self, model: AbstractModel) -> Plan:
        return Plan(warmup=2000, thin=20)

    def caveat(self) -> str:
        return "normal-ffbs is an approximation: it treats log y^2 as Gaussian, so this is not the SV posterior."

    def move_path(self, key: PRNGKeyArray, position: GibbsPosition, target: Target, root: Array) -> tuple:
        model = position.model
        shocks = Shocks.at(position, target.y)
        band = path_law(model, one_normal(log_squares(shocks), shocks.seen))
        return position._replace(path=model.mu + model.sigma * eliminate(band).sample(key)), 1.0, 1.0
