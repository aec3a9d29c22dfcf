"""Warm-up adaptation of a step size and a metric, in Stan's windows, one step at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.core.arrays import Scalar, select


class Phase(NamedTuple):
    """What a step does: adapt the step size, feed the metric's window, close that window, or end the warm-up."""

    adapting: Any
    collecting: Any
    closing: Any
    final: Any


def schedule(warmup: int, length: int) -> Phase:
    """The phase of each of `length` steps."""
    # The package first: threads that each begin with one of its modules can be handed another's half-run import.
    import blackjax

    stages = np.zeros((length, 2), bool)
    if warmup:
        with jax.ensure_compile_time_eval():
            stages[:warmup] = np.asarray(blackjax.adaptation.staged_adaptation.build_schedule(warmup), bool)
    steps = np.arange(length)
    return Phase(steps < warmup, stages[:, 0], stages[:, 1], steps == warmup - 1)


class Tuned(NamedTuple):
    """The step size and the covariance (or its diagonal) now in use, and the running estimates behind them."""

    step_size: Scalar
    covariance: Array
    averaging: Any
    window: Any


def begin_tuning(step_size: float, covariance: Array) -> Tuned:
    """The tuning before any warm-up. A vector for `covariance` asks for a diagonal metric."""
    averaging, window = _adapters(covariance, 0.5)
    size = jnp.asarray(step_size, covariance.dtype)
    tuned = Tuned(size, covariance, averaging[0](size), window[0](len(covariance)))
    # Python numbers and weak types would change the compiled signature after the first chunk.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), tuned)


def tune(tuned: Tuned, phase: Phase, position: Array, acceptance: Scalar, aim: float) -> Tuned:
    """Learn from one step. After the warm-up nothing changes, so the chain is then Markov."""
    (restart, update, final), (clear, collect, estimate) = _adapters(tuned.covariance, aim)

    def adapt() -> Tuned:
        averaging = update(tuned.averaging, acceptance)
        window = select(phase.collecting, collect(tuned.window, position), tuned.window)
        open_window = Tuned(jnp.exp(averaging.log_step_size), tuned.covariance, averaging, window)
        covariance, count, _ = estimate(window)
        # Shrinking towards the last estimate, not a constant, keeps it free of the coordinates' scales.
        covariance = (count * covariance + 0.5 * tuned.covariance) / (count + 0.5)
        closed = Tuned(final(averaging), covariance, restart(final(averaging)), clear(len(covariance)))
        result = select(phase.closing, closed, open_window)
        result = result._replace(step_size=jnp.where(phase.final, final(averaging), result.step_size))
        return jax.tree.map(lambda new, old: new.astype(old.dtype), result, tuned)

    return jax.lax.cond(phase.adapting, adapt, lambda: tuned)


def _adapters(covariance: Array, aim: float) -> tuple[Any, Any]:
    """blackjax's dual averaging towards the acceptance rate `aim`, and its Welford covariance estimator.

    Each is a triple of functions: to begin, to update, and to give the estimate.
    """
    import blackjax

    step_size = blackjax.adaptation.step_size.dual_averaging_adaptation(aim)
    metric = blackjax.adaptation.mass_matrix.welford_algorithm(covariance.ndim == 1)
    return step_size, metric
