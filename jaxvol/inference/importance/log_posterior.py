"""A posterior, evaluated exactly at batches of positions, for one window of data or for many."""

from typing import Any, NamedTuple, Self

import numpy as np

from jaxvol.batching.chunks import joined
from jaxvol.batching.running import run_batch
from jaxvol.core.loops import for_accelerator
from jaxvol.filters.grid.negligible import log_shares
from jaxvol.filters.protocol import Evaluate
from jaxvol.inference.space import Position
from jaxvol.inference.target import Target

_BATCH = 128
_SLAB = 1024
_ACCELERATOR_SLAB = 2**16


class Points(NamedTuple):
    """Parameter values, a row each, before any likelihood is run.

    Attributes
    ----------
    positions
        The unconstrained coordinates, `(draw, free)`.
    spreads
        The model's conditional scale for each of those coordinates, from `Space.spreads`.
    vectors
        All the model's parameters on their natural scale, `(draw, parameter)`.
    log_prior
        The log prior density of each position, with the Jacobian.
    """

    positions: np.ndarray
    spreads: np.ndarray
    vectors: np.ndarray
    log_prior: np.ndarray


class Draws(NamedTuple):
    """`Points` with their likelihoods. Checkpoints hold these, so the fields keep their order.

    Attributes
    ----------
    loglik
        The log-likelihoods, `(draw, window)`.
    resolved
        Whether the grid, if there is one, resolved each draw.
    kept
        Anything else that the evaluator returned.
    interpolated
        Whether the draw's values came from others', and not from the filter.
    """

    positions: np.ndarray
    spreads: np.ndarray
    vectors: np.ndarray
    log_prior: np.ndarray
    loglik: np.ndarray
    resolved: np.ndarray
    kept: Any
    interpolated: np.ndarray

    @staticmethod
    def from_saved(fields: list[Any]) -> "Draws":
        """A released checkpoint's draws lack the last field, and are all exact."""
        return Draws(*[*fields, np.zeros(len(fields[0]), bool)][: len(Draws._fields)])


class LogPosteriors:
    """The prior of a `target`, and the likelihood that `evaluate` gives.

    Attributes
    ----------
    evaluations
        How many times the filter has been run.
    """

    def __init__(self, target: Target, evaluate: Evaluate):
        self.target = target
        self.evaluator = evaluate
        self.evaluations = 0

    @property
    def batch_size(self) -> int:
        """How many draws it is worth evaluating before a proposal is fitted again."""
        return _BATCH

    @property
    def slab_size(self) -> int:
        """How many draws to evaluate between one save to a checkpoint and the next."""
        return _ACCELERATOR_SLAB if for_accelerator() else _SLAB

    @property
    def is_cheap(self) -> bool:
        """Whether further draws are likely to cost next to nothing."""
        return False

    def for_pilot(self) -> "LogPosteriors":
        """The posterior for draws that will only shape a proposal, and so need not be accurate."""
        return self

    def afresh(self) -> Self:
        """A copy that may learn from what it evaluates, while this one stays as it is."""
        return self

    def describe(self, positions: np.ndarray) -> Points:
        """A position so far out that its parameters round to a bound has no prior density."""
        spreads, vectors, log_prior = run_batch(_describe, positions, self.target, vectorize=True, chunk=2048)
        spreads = np.where(np.isfinite(spreads) & (spreads > 0), spreads, 1.0).astype(float)
        return Points(positions, spreads, vectors, np.where(np.isfinite(log_prior), log_prior, -np.inf).astype(float))

    def spreads(self, positions: np.ndarray) -> np.ndarray:
        return self.describe(positions).spreads

    def log_prior(self, positions: np.ndarray) -> np.ndarray:
        return self.describe(positions).log_prior

    def evaluate(self, points: Points, log_proposal: np.ndarray) -> Draws:
        """The points with their likelihoods. They were drawn with the density `log_proposal`."""
        return self.exactly(points, log_proposal)

    def extended(self, draws: Draws | None, points: Points, log_proposal: np.ndarray) -> Draws:
        """Any `draws` so far, followed by the evaluated `points`. `log_proposal` has a row for each of both."""
        new = self.evaluate(points, log_proposal[-len(points.log_prior) :])
        return new if draws is None else joined([draws, new])

    def exactly(self, points: Points, log_proposal: np.ndarray, log_rest: Any = -np.inf) -> Draws:
        """Run the filter. If the points are part of a batch, `log_rest` is the log of the weight of the rest."""

        def weigh(loglik: np.ndarray) -> np.ndarray:
            return log_shares(loglik + (points.log_prior - log_proposal)[:, None], log_rest)

        loglik, resolved, kept = self.evaluator(points.vectors, weigh)
        self.evaluations += len(loglik)
        loglik = np.where(np.isfinite(loglik), loglik, -np.inf).astype(float)
        return Draws(*points, loglik, resolved, kept, np.zeros(len(loglik), bool))


def _describe(position: Position, target: Target) -> tuple:
    model, log_prior = target.unpack(position)
    return target.space.spreads(model, target.count), model.to_vector(), log_prior
