"""The univariate SV block, over many series: a normal mixture proposes, and a Metropolis step makes it exact."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxvol.core.distributions.log_chi_square import MIXTURES
from jaxvol.core.workarounds.elementary import log
from jaxvol.core.workarounds.threefry import uniforms
from jaxvol.inference.gibbs.autoregressions import (
    AutoregressionPriors,
    Autoregressions,
    Coupling,
    SeriesBatch,
    draw_autoregressions,
)
from jaxvol.inference.multivariate.moves import Keys, settled

_COMPONENTS = list(zip(*MIXTURES[10], strict=True))
_OFFSET = 1e-8


def draw_volatilities(
    keys: Keys,
    now: Autoregressions,
    squares: SeriesBatch,
    seen: Any,
    priors: AutoregressionPriors,
    coupling: Coupling | None = None,
) -> tuple[Autoregressions, Array]:
    """New log variances and AR(1) parameters for each series, and which series accepted their proposal.

    `squares` are the squared shocks, `(series, time)`, and `seen` masks the observed days. Each day draws a component
    of the ten-normal mixture for the log of a chi-square, which makes the model linear and Gaussian.

    The mixture's arithmetic is in float32, on shocks of unit size. Its rounding is far below any Monte Carlo error.
    """
    mean_square = jnp.maximum(squares.mean(axis=1, keepdims=True), jnp.finfo(squares.dtype).tiny)
    ratios = (squares / mean_square).astype(jnp.float32)
    level = log(mean_square)
    log_squares = log(ratios + _OFFSET)

    def weigh(path: SeriesBatch) -> tuple[list[Array], Array]:
        """The components' running totals, and each series' exact log density less the mixture's."""
        path = (path - level).astype(jnp.float32)
        # Beside the widest component, none can overflow and the sum cannot underflow.
        widest = _log_component(log_squares - path, *_COMPONENTS[-1])
        totals = [jnp.ones_like(path)]
        for component in _COMPONENTS[:-1]:
            totals.append(totals[-1] + jnp.exp(_log_component(log_squares - path, *component) - widest))
        excess = (log_squares - path - ratios * jnp.exp(-path)) / 2 - widest - log(totals[-1])
        return totals, jnp.sum(excess, axis=1, where=seen)

    totals, log_weight = weigh(now.path)
    threshold = totals[-1] * settled(uniforms(keys.key(), log_squares.shape))
    _, mean, variance = _COMPONENTS[-1]
    means = jnp.full_like(log_squares, mean)
    slopes = jnp.full_like(log_squares, variance**-0.5)
    # A chain of choices vectorises, where looking the component up in a table would not.
    for total, (_, mean, variance) in zip(totals, _COMPONENTS[:-1], strict=False):
        means = jnp.where(threshold > total, mean, means)
        slopes = jnp.where(threshold > total, variance**-0.5, slopes)
    slopes, gaps = settled((jnp.where(seen, slopes, 0), log_squares - means))
    slopes = slopes.astype(level.dtype)
    proposed = draw_autoregressions(keys, now, slopes, slopes * (gaps + level), priors, coupling)
    moved = log(keys.uniform(len(log_squares))) < weigh(proposed.path)[1] - log_weight
    return jax.tree.map(lambda new, old: jnp.where(moved, new.T, old.T).T, proposed, now), moved


def _log_component(gaps: Array, weight: float, mean: float, variance: float) -> Array:
    return math.log(weight / math.sqrt(variance)) - (gaps - mean) ** 2 * (0.5 / variance)
