"""Convergence diagnostics for draws shaped `(chain, draw, ...)`, after Vehtari and others (2021)."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvol.core.precision import on_host


class Diagnostics(NamedTuple):
    """Rank-normalised split R-hat, bulk and tail effective sample sizes, and the Monte Carlo error of the mean."""

    rhat: np.ndarray
    ess_bulk: np.ndarray
    ess_tail: np.ndarray
    mcse: np.ndarray


def diagnose(draws: np.ndarray) -> Diagnostics:
    """The diagnostics of each quantity. One that never moves has NaN."""
    chains, length = draws.shape[:2]
    columns = np.asarray(draws, float).reshape(chains, length, -1)
    spread = columns.std(axis=(0, 1), ddof=1)
    table = np.full((4, columns.shape[-1]), np.nan)
    with on_host():
        # A column at a time, so that models of any size share one compiled program.
        for index in np.flatnonzero(np.ptp(columns, axis=(0, 1)) > 0):
            column = columns[..., index]
            table[:, index] = _diagnose((column - column.mean()) / spread[index])
    with np.errstate(divide="ignore"):  # a few draws that barely move can have no effective size at all
        table[3] = spread / np.sqrt(table[3])
    return Diagnostics(*table.reshape(4, *draws.shape[2:]))


@jax.jit
def _diagnose(draws: Any) -> tuple:
    from blackjax import diagnostics  # half a second to import, which a backtest need not pay

    half = draws.shape[1] // 2
    halves = draws[:, : 2 * half].reshape(-1, half)
    return (
        diagnostics.rhat(draws),
        diagnostics.ess_bulk(draws),
        diagnostics.ess_tail(draws),
        diagnostics.effective_sample_size(halves),
    )
