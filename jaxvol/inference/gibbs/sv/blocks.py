"""Shephard and Pitt's (1997) sampler, which updates random stretches of the path between knots."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core.arrays import Series
from jaxvol.core.errors import whole_number
from jaxvol.filters.banded import Band, Eliminated, earlier, eliminate
from jaxvol.inference.gibbs.sv.conditionals import GibbsPosition, Shocks
from jaxvol.inference.gibbs.sv.linearised import Linearised, log_squares, one_normal, path_law
from jaxvol.inference.gibbs.sv.sweep import AbstractGibbs
from jaxvol.inference.mcmc.moves import accept
from jaxvol.inference.mcmc.protocol import Plan
from jaxvol.inference.target import Target
from jaxvol.models.protocols import AbstractModel

_NEWTON_STEPS = 3


class RandomBlocks(AbstractGibbs):
    """Hold a knot about every `length` days, drawn anew each sweep, and propose each stretch from its Laplace fit.

    Given the knots the stretches are independent, so one pass proposes them all, and each is accepted on its own.

    Parameters
    ----------
    length
        The mean number of days between knots.
    interweave
        Whether each sweep also draws the parameters given the standardised path.

    Examples
    --------
    >>> jv.inference.RandomBlocks(length=100).accepts(jv.SV())
    True
    """

    length: int = eqx.field(default=40, static=True)
    interweave: bool = eqx.field(default=False, static=True)

    def __check_init__(self) -> None:
        whole_number("length", self.length, 2)

    def plan(self, model: AbstractModel) -> Plan:
        return Plan(warmup=2000, thin=20)

    def move_path(self, key: PRNGKeyArray, position: GibbsPosition, target: Target, root: Array) -> tuple:
        knot_key, draw_key, accept_key = jax.random.split(key, 3)
        model = position.model
        path = position.path
        shocks = Shocks.at(position, target.y)
        count = -(-len(path) // self.length)
        places = jnp.arange(count) * self.length + jax.random.randint(knot_key, (count,), 0, self.length)
        knots = jnp.zeros(len(path), bool).at[places].set(True, mode="drop")
        standard = (path - model.mu) / model.sigma
        zeros = jnp.zeros_like(path)
        prior = path_law(model, Linearised(zeros, zeros, zeros, zeros))

        def between_knots(precision: Series, shift: Series) -> Eliminated:
            """The path given the knots, when each day adds `shift (h - mu) - precision (h - mu)^2 / 2`."""
            held = jnp.where(knots, standard, 0)
            from_knots = prior.below * earlier(held) + jnp.roll(prior.below * held, -1)
            diagonal = jnp.where(knots, 1, prior.diagonal + model.sigma**2 * precision)
            below = jnp.where(knots | earlier(knots), 0, prior.below)
            return eliminate(
                Band(diagonal, below, jnp.where(knots, standard, prior.shift + model.sigma * shift - from_knots))
            )

        def expand(_: Array, fit: tuple[Series, Series]) -> tuple[Series, Series]:
            """One Newton step: each day's `precision` and `shift`, expanded about the last fit's mode."""
            offset = model.sigma * between_knots(*fit).mean()
            curvature = shocks.values**2 * jnp.exp(-model.mu - offset) / 2
            return curvature, curvature * (1 + offset) - shocks.seen.astype(path.dtype) / 2

        # The search must not begin from the stretch's present values, or the proposal would depend on them.
        rough = one_normal(log_squares(shocks), shocks.seen)
        fit = jax.lax.fori_loop(
            0, _NEWTON_STEPS, expand, (rough.precision, rough.precision * (rough.observed - model.mu))
        )
        proposal = jnp.where(knots, path, model.mu + model.sigma * between_knots(*fit).sample(draw_key))

        def log_weight(at: Series) -> Series:
            """Each day's exact log-likelihood less its quadratic approximation."""
            offset = at - model.mu
            return -0.5 * (shocks.seen * at + shocks.values**2 * jnp.exp(-at)) - offset * (fit[1] - fit[0] * offset / 2)

        stretch = jnp.cumsum(knots)
        log_ratio = jax.ops.segment_sum(
            log_weight(proposal) - log_weight(path), stretch, count + 1, indices_are_sorted=True
        )
        moved = accept(accept_key, log_ratio)[stretch]
        return position._replace(path=jnp.where(moved, proposal, path)), moved.mean(dtype=path.dtype), 1.0
