"""The stationary bootstrap of several models' losses, which the tests of many forecasts share."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxvol.batching.machine import check_memory
from jaxvol.core.errors import DataError, whole_number
from jaxvol.stats.common import FEWEST, complete

_CELLS_AT_ONCE = 2**20


class Bootstrap(NamedTuple):
    """The `losses` as `(model, time)`, the mean length of a `block`, and whether the losses `overlap`."""

    losses: np.ndarray
    block: int
    overlap: bool
    draws: int
    seed: int

    @staticmethod
    def of(losses: Any, block: int | None, draws: int, seed: int, horizon: int) -> "Bootstrap":
        """From a test's arguments, as `model_confidence_set` describes them."""
        if np.ndim(losses) != 2 or not np.shape(losses)[1]:
            raise DataError("losses must be a table with a row a period and a column a model.")
        losses = np.array(complete(*np.asarray(losses).T))
        draws = whole_number("draws", draws, 100, 10**6)
        seed = whole_number("seed", seed, 0)
        span = max(whole_number("horizon", horizon, 1), _apparent_span(losses))
        usual = round(losses.shape[1] ** (1 / 3))
        block = max(usual, 2 * span - 1) if block is None else whole_number("block", block, 1)
        return Bootstrap(losses, block, span > 1 or block > usual, draws, seed)

    @property
    def is_too_short(self) -> bool:
        return self.losses.shape[1] < max(FEWEST, 2 * self.block)

    def studentised_gaps(self) -> tuple[np.ndarray, np.ndarray]:
        """Each model's mean loss less each other's, over its standard error, `(model, other)`; and the same for each
        resample, about the sample's own gaps.

        The published procedures take each gap's standard error from the bootstrap, and treat it as known. Where losses
        overlap a sample holds few blocks, so that error is both noisy and too small, and tests reject too often. There
        each resample gets a standard error of its own, made as the sample's is, so the bootstrap has the same faults.
        """
        check_memory(3 * 8 * self.draws * len(self.losses) ** 2, "These resamples", "Use fewer draws or models.")
        means = self.losses.mean(axis=1)
        centred = self.losses - means[:, None]
        resamples = _resamples(np.random.default_rng(self.seed), centred, self.draws, self.block)
        # Identical models have no gap and no error, which must make a statistic of 0.
        least_error = 1e-12 * np.abs(self.losses).mean() + 1e-300
        if not self.overlap:
            gaps = np.concatenate([_gaps(piece.mean(axis=-1)) for piece in resamples])
            errors = np.sqrt(np.mean(gaps**2, axis=0)) + least_error
            return _gaps(means) / errors, gaps / errors
        null = [_gaps(piece.mean(axis=-1)) / (_cosine_errors(piece, self.block) + least_error) for piece in resamples]
        return _gaps(means) / (_cosine_errors(centred, self.block) + least_error), np.concatenate(null)


def _gaps(values: np.ndarray) -> np.ndarray:
    """From `(..., model)`, each model's value less each other's: `(..., model, other)`."""
    return values[..., :, None] - values[..., None, :]


def _apparent_span(losses: np.ndarray) -> int:
    """The length of a moving sum with the first autocorrelation, `1 - 1 / length`, of the most persistent model's lead.

    It is kept to a sixth of the rows, which leaves enough blocks for a test.
    """
    count = losses.shape[1]
    if count < FEWEST:
        return 1
    leads = losses - losses.mean(axis=0)
    steps = np.mean(np.diff(leads) ** 2, axis=1)
    moving = steps > 0
    spans = 2 * leads[moving].var(axis=1) / steps[moving]
    return min(round(spans.max(initial=1)), count // 6)


def _resamples(rng: np.random.Generator, losses: np.ndarray, draws: int, block: int) -> Iterator[np.ndarray]:
    """Stationary-bootstrap copies of `(model, time)` losses, in pieces of `(draw, model, time)`."""
    count = losses.shape[1]
    times = np.arange(count)
    for piece in np.array_split(np.arange(draws), min(draws, -(-draws * count // _CELLS_AT_ONCE))):
        starts_block = rng.random((len(piece), count)) < 1 / block
        began = np.maximum.accumulate(np.where(starts_block, times, 0), axis=1)
        first_rows = np.take_along_axis(rng.integers(count, size=began.shape), began, axis=1)
        yield losses[:, (first_rows + times - began) % count].swapaxes(0, 1)


def _cosine_errors(losses: np.ndarray, block: int) -> np.ndarray:
    """From `(..., model, time)`, the standard error of each pair's gap in mean loss.

    A series' weight on a cosine wave that is much slower than its memory varies as its mean does, and independently. So
    the weights on the waves that take three blocks or more serve as replicates of the mean.
    """
    from scipy.fft import dct  # slow to import

    count = losses.shape[-1]
    waves = max(2, 2 * count // (3 * block))
    weights = dct(losses, norm="ortho")[..., 1 : waves + 1]
    squares = [np.mean((weights[..., [model], :] - weights) ** 2, axis=-1) for model in range(losses.shape[-2])]
    return np.sqrt(np.stack(squares, axis=-2) / count)
