"""Small exact moves that the multivariate sweeps share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxvol.core import matrices
from jaxvol.core.constraints import Interval
from jaxvol.core.loops import for_accelerator
from jaxvol.core.seeds import key_from
from jaxvol.core.workarounds.elementary import log
from jaxvol.core.workarounds.threefry import normals, uniforms
from jaxvol.inference.multivariate.target import JointTarget


class Keys:
    """A mutable stream of random keys, and draws from it in `dtype`. Every call uses up a key.

    It stands in for `jax.random`, whose hashes XLA does not fuse with the arithmetic around them.
    """

    def __init__(self, key: PRNGKeyArray, dtype: Any):
        self._words = jax.random.key_data(key)
        self._used = 0
        self.dtype = dtype

    def key(self) -> PRNGKeyArray:
        """Threefry's streams are independent for any distinct keys, so counting serves. Split one before nesting."""
        self._used += 1
        return key_from(self._words + np.array([self._used, 0], np.uint32))

    def normal(self, *shape: int) -> Array:
        drawn = normals(self.key(), shape)
        return (settled(drawn) if len(shape) > 1 else drawn).astype(self.dtype)

    def uniform(self, *shape: int) -> Array:
        return uniforms(self.key(), shape).astype(self.dtype)

    def offsets(self, tries: int, *shape: int) -> Array:
        """Offsets from the current value to `tries` candidates, `(tries, *shape)`. The first offset is 0.

        The candidates are exchangeable normal draws about a common random centre, so choosing among them in proportion
        to their density is a reversible move (Tjelmeland, 2004).
        """
        normal = self.normal(tries, *shape)
        return normal - normal[0]

    def sizes(self, least: float, most: float, *shape: int) -> Array:
        """Step sizes that are uniform in the logarithm, which suit a wide range of posteriors with no tuning."""
        return least * (most / least) ** self.uniform(*shape)

    def choose(self, log_densities: Array) -> Array:
        """An index along the first axis, in proportion to the densities. NaN is never chosen over a number."""
        noisy = log_densities - log(-log(self.uniform(*log_densities.shape)))
        return jnp.argmax(jnp.where(jnp.isnan(noisy), -jnp.inf, noisy), axis=0)

    def leave(self, log_densities: Array) -> Array:
        """An index along the first axis, by a Metropolised Gibbs step from the current index, 0 (Liu, 1996).

        It preserves the same distribution as `choose`, but stays at 0 less often.
        """
        logs = jnp.where(jnp.isnan(log_densities), -jnp.inf, log_densities)
        weights = jnp.exp(logs - logs.max(axis=0))
        index = self.choose(logs.at[0].set(-jnp.inf))
        rest = weights[1:].sum(axis=0)
        accepted = self.uniform(*index.shape) * (rest - chosen(weights, index) + weights[0]) < rest
        return jnp.where(accepted, index, 0)

    def gamma(self, shapes: Array) -> Array:
        """Gamma draws with unit rate and shapes of at least 1, by Marsaglia and Tsang's (2000) rejection method."""
        key = self.key()
        peaks = shapes - 1 / 3

        def attempt(held: tuple[Array, Array]) -> tuple[Array, Array]:
            draws, attempts = held  # a draw is -1 until it is accepted
            normal_key, uniform_key = jax.random.split(jax.random.fold_in(key, attempts))
            normal = normals(normal_key, peaks.shape).astype(self.dtype)
            cube = (1 + normal * jax.lax.rsqrt(9 * peaks)) ** 3
            passed = log(uniforms(uniform_key, peaks.shape)) < normal**2 / 2 + peaks * (1 - cube + log(cube))
            return jnp.where((draws < 0) & passed, peaks * cube, draws), attempts + 1

        first = jnp.full_like(peaks, -1), jnp.zeros((), jnp.int32)
        return jax.lax.while_loop(lambda held: (held[0] < 0).any() & (held[1] < 30), attempt, first)[0]


def settled(values: Any) -> Any:
    """The same values, computed once and in their own shape.

    On a CPU, XLA repeats a hash inside each of its users, and does not vectorise what it fuses into a flattening. It
    ignores barriers, but fuses nothing across a branch. This one differs only if the first value is NaN.
    """
    if for_accelerator():
        return values
    sound = ~jnp.isnan(jax.tree.leaves(values)[0].ravel()[0])
    return jax.lax.cond(sound, lambda tree: tree, lambda tree: jax.tree.map(lambda leaf: leaf * jnp.nan, tree), values)


def chosen(candidates: Array, index: Array) -> Array:
    """For each entry, the candidate that `index` picks along the first axis."""
    return jnp.take_along_axis(candidates, index[None], axis=0)[0]


class NormalPrior(NamedTuple):
    """A normal prior for a conjugate draw. Each field is one number, or has one for every entry."""

    mean: Any
    variance: Any


class BlockPrior(NamedTuple):
    """A block's range and the prior of each entry, for Metropolis moves. A fixed block has neither."""

    bounds: Interval | None = None
    distribution: Any = None

    @staticmethod
    def of(target: JointTarget, name: str) -> "BlockPrior":
        return BlockPrior(target.space.free.get(name), target.prior(name))

    def moved(self, values: Array, offsets: Array) -> tuple[Array, Array]:
        """Candidates at these offsets on the unconstrained scale, and their log prior with its Jacobian.

        A fixed block's candidates all equal its values.
        """
        if self.bounds is None:
            return jnp.broadcast_to(values, offsets.shape), jnp.zeros_like(offsets)
        moved, log_jacobians = self.bounds.from_open(self.bounds.to_open(values) + offsets)
        # Rounding can reach a bound, such as a unit root, whose NaN would spread to the series that share its loop.
        inside = (moved > self.bounds.lower) & (moved < self.bounds.upper)
        candidates = jnp.where(inside, moved, values)
        return candidates, jnp.where(inside, log_jacobians + self.distribution.log_prob(moved), -jnp.inf)

    def draw(
        self, keys: Keys, values: Array, sizes: Any, log_likelihood: Callable[[Array], Array], tries: int
    ) -> Array:
        """Update each entry independently, by choosing among `tries` candidates that include its current value.

        `sizes` are step sizes on the unconstrained scale. `log_likelihood` maps values to one term for each entry.
        """
        if self.bounds is None:
            return values
        candidates, log_priors = self.moved(values, sizes * keys.offsets(tries, *values.shape))
        return chosen(candidates, keys.leave(log_priors + jax.vmap(log_likelihood)(candidates)))


def draw_blocks(
    keys: Keys, target: JointTarget, model: Any, name: str, size: Any, log_likelihood: Any, tries: int
) -> Any:
    """The model after a joint update of all of block `name`, chosen among `tries` candidates.

    `size` is the step size on the unconstrained scale, and `log_likelihood` maps a model to a scalar.
    """
    space = target.space.only(model, name)
    start = space.position_of(model)

    def candidate(offset: Array) -> tuple[Array, Array]:
        moved, log_jacobian = space.model_at(start + offset)
        return moved.value(name), log_jacobian + space.log_prior(moved) + log_likelihood(moved)

    values, densities = jax.vmap(candidate)(size * keys.offsets(tries, len(start)))
    return model.with_values({name: values[keys.leave(densities)]})


def draw_normal(precision: Array, shift: Array, normal: Array) -> Array:
    """A draw from `N(precision^-1 shift, precision^-1)`, made from the standard normal draws `normal`."""
    root = matrices.cholesky(precision)
    return matrices.solve_upper(root, matrices.solve_lower(root, shift) + normal)


def draw_regression(gram: Array, shift: Array, now: Array, free: Any, prior: NormalPrior, normal: Array) -> Array:
    """A conjugate normal draw of the coefficients of a weighted regression.

    `gram` is `X'WX`, and `shift` is `X'W` times the residuals at the current coefficients, `now`. Only the entries in
    the mask `free` move. `normal` holds a standard normal draw for each.
    """
    precision = matrices.masked(gram + jnp.diag(1 / prior.variance + 0 * now), free)
    return now + free * draw_normal(precision, free * (shift + (prior.mean - now) / prior.variance), normal)


def each_series(function: Callable[[Any], Any], items: Any) -> Any:
    """Map a scalar recursion over series. A CPU is faster with one tight loop for each."""
    return jax.vmap(function)(items) if for_accelerator() else jax.lax.map(function, items)
