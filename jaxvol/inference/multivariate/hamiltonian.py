"""Hamiltonian Monte Carlo on a smooth model's parameters together with its whole latent path.

The path is reparameterised as white noise, which `colour` maps to an AR(1) that approximates its posterior (the model's
`Guide`). That keeps the steps long, whether the data say much about the path or little.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core.arrays import Scalar, cast_like, dot
from jaxvol.core.workarounds.elementary import log
from jaxvol.inference.mcmc.adaptation import Phase, Tuned, begin_tuning, tune
from jaxvol.inference.mcmc.protocol import Plan
from jaxvol.inference.multivariate.kernel import AbstractKernel, ChainState, scattered
from jaxvol.inference.multivariate.target import JointTarget
from jaxvol.models.multivariate.latent import AbstractSmooth, Guide, Path
from jaxvol.models.multivariate.recursive import mean_outer

_AIM = 0.8  # the target acceptance rate
_DEPTH = 7  # the most doublings of a NUTS trajectory
_MOST_DENSE = 16  # the most parameters that get a dense mass matrix


def _recursion(guide: Guide) -> tuple[Array, Array, Array, Array]:
    """The AR(1) that has the guide's posterior: its centre, slope, and the sd of its steps and of its start."""
    decay, spread, information, score = guide
    information = information + 1e-6 / spread**2
    low, high = ((1 + sign * decay) ** 2 + spread**2 * information for sign in (-1, 1))
    shrink = 2 / (jnp.sqrt(low) + jnp.sqrt(high))
    slope = decay * shrink**2
    return score * spread**2 / low, slope, spread * shrink, spread * (low * high) ** -0.25


def colour(guide: Guide, noise: Path) -> tuple[Path, Scalar]:
    """The path that this white noise drives, both `(time, coordinate)`, and the log-Jacobian of that map."""
    centre, slope, step, first = _recursion(guide)
    moves = (noise * step).at[0].set(noise[0] * first)
    path = jax.lax.scan(lambda last, move: (slope * last + move,) * 2, jnp.zeros_like(centre), moves)[1]
    return centre + path, jnp.sum((len(noise) - 1) * log(step) + log(first))


def whiten(guide: Guide, path: Path) -> Path:
    """The white noise that drives this path: the inverse of `colour`."""
    centre, slope, step, first = _recursion(guide)
    gaps = path - centre
    return jnp.concatenate([gaps[:1] / first, (gaps[1:] - slope * gaps[:-1]) / step])


def first_tuning(size: int, dtype: Any) -> Tuned:
    """A few parameters get a dense metric. The warm-up is too short to learn one for many."""
    variances = jnp.full(size, 0.01, dtype)
    return begin_tuning(0.05, jnp.diag(variances) if 1 < size <= _MOST_DENSE else variances)


def leap(
    key: PRNGKeyArray,
    log_density: Callable[[tuple[Array, Path]], Scalar],
    start: tuple[Array, Path],
    tuned: Tuned,
    phase: Phase,
    steps: int | None,
) -> tuple[tuple[Array, Path], Tuned, dict[str, Any]]:
    """One HMC or NUTS transition of `start`, which is the parameters' coordinates and the path's white noise.

    HMC takes a random number of leapfrog steps between `steps // 2` and `steps`. With `steps=None` NUTS chooses. The
    parameters are preconditioned by the tuned covariance, and the noise has unit mass. Returns the new pair, the
    updated tuning, and the `acceptance` and `divergent` statistics.
    """
    import blackjax

    key, length_key = jax.random.split(key)
    dense = tuned.covariance.ndim == 2
    root = jnp.linalg.cholesky(tuned.covariance) if dense else jnp.sqrt(tuned.covariance)

    def placed(at: tuple[Array, Path]) -> tuple[Array, Path]:
        return start[0] + (dot(root, at[0]) if dense else root * at[0]), at[1]

    def standardised(at: tuple[Array, Path]) -> Scalar:
        return log_density(placed(at))

    state = blackjax.hmc.init((jnp.zeros_like(start[0]), start[1]), standardised)
    arguments = key, state, standardised, tuned.step_size, jnp.ones(start[0].size + start[1].size, root.dtype)
    if steps is None:
        state, info = blackjax.nuts.build_kernel()(*arguments, _DEPTH)
    else:
        length = jax.random.randint(length_key, (), steps // 2, steps + 1, jnp.int32)
        state, info = blackjax.hmc.build_kernel()(*arguments, length)
    reached = placed(state.position)
    acceptance = jnp.nan_to_num(info.acceptance_rate)
    stats = {"acceptance": acceptance, "divergent": info.is_divergent}
    return reached, tune(tuned, phase, reached[0], acceptance, _AIM), stats


class Hamiltonian(AbstractKernel):
    """For a smooth model, or one with an exact likelihood and so no path."""

    nuts: bool = eqx.field(default=False, static=True)

    def accepts(self, model: Any) -> bool:
        return isinstance(model, AbstractSmooth) or model.has_exact_posterior

    def plan(self, model: Any) -> Plan:
        return Plan(warmup=400 if isinstance(model, AbstractSmooth) else 200, thin=1)

    def init_near(self, key: PRNGKeyArray, model: Any, target: JointTarget) -> ChainState:
        model_key, path_key = jax.random.split(key)
        y = target.y
        usual = self._usual(target)
        model = scattered(model_key, target.space.only(model, *target.space.names), model)
        path = jnp.zeros((len(y), 0), y.dtype)
        if isinstance(model, AbstractSmooth):
            guide = model.guide(usual)
            path = colour(guide, jax.random.normal(path_key, (len(y), len(guide.decay)), y.dtype))[0]
        return ChainState(model, path.T, first_tuning(len(target.space.position_of(model)), y.dtype))

    def step(self, key: PRNGKeyArray, state: ChainState, target: JointTarget, phase: Phase) -> tuple[ChainState, dict]:
        space = target.space.only(state.model, *target.space.names)
        usual = self._usual(target)
        smooth = isinstance(state.model, AbstractSmooth)

        def log_density(at: tuple[Array, Path]) -> Scalar:
            model, total = space.model_at(at[0])
            total = total + space.log_prior(model)
            shocks = target.y - model.centre
            if not smooth:
                return total + model.terms(shocks).sum()
            path, log_jacobian = colour(model.guide(usual), at[1])
            states, path_density = model.unfold(path)
            return total + log_jacobian + path_density + model.log_probs(states, shocks, gaps=target.gaps).sum()

        noise = whiten(state.model.guide(usual), state.path.T) if smooth else state.path.T
        start = (space.position_of(state.model), noise)
        hmc_steps = 40 if smooth else 4
        steps = None if self.nuts else hmc_steps
        (point, noise), tuned, stats = leap(key, log_density, start, state.extra, phase, steps)
        model = space.model_at(point)[0]
        new_path = colour(model.guide(usual), noise)[0] if smooth else noise
        return ChainState(model, new_path.T, tuned), stats

    def states(self, state: ChainState) -> Any:
        return state.model.unfold(state.path.T)[0] if isinstance(state.model, AbstractSmooth) else None

    @staticmethod
    def _usual(target: JointTarget) -> Array:
        """The returns' mean outer product, with a ridge to keep it positive definite, for the guide."""
        usual = mean_outer(target.y)
        return usual + jnp.diag(0.01 * jnp.diagonal(usual) + 1e-6 * cast_like(target.space.scale, usual) ** 2)
