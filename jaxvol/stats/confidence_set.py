"""The model confidence set of Hansen, Lunde and Nason (2011): the models that cannot be told from the best.

Each pair of models has a t statistic for the gap between their mean losses. While the largest is beyond chance, the
model that it counts against is dropped. A stationary bootstrap, which resamples blocks of rows, says what chance is.

The published procedure takes each gap's standard error from the bootstrap, and treats it as known. Where losses overlap
a sample holds few blocks, so that error is both noisy and too small, and good models are dropped too often. There each
resample gets a standard error of its own, made in the same way as the sample's, so the bootstrap has the same faults.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxvol.batching.machine import check_memory
from jaxvol.core.errors import DataError, whole_number
from jaxvol.stats.common import FEWEST, complete

_CELLS_AT_ONCE = 2**20


def model_confidence_set(
    losses: Any, *, block: int | None = None, draws: int = 5000, seed: int = 0, horizon: int = 1
) -> np.ndarray:
    """A p-value for each model. The 90% set of best models has those at or above 0.1.

    Parameters
    ----------
    losses
        A table with a row a period and a column a model.
    block
        The mean length of the bootstrap's blocks. By default it is the cube root of the number of rows, or if that is
        longer, about twice the span over which the losses overlap.
    draws, seed
        The number of resamples, and their seed.
    horizon
        The steps ahead of forecasts that were made every period. The span of the overlap is this, or what the losses'
        own autocorrelation shows if that is more.

    Returns
    -------
    The p-values of the range statistic. They are NaN if there are fewer than ten rows, or than two blocks.

    Examples
    --------
    >>> losses = np.random.default_rng(0).normal([0, 1, 2], size=(250, 3))
    >>> jv.stats.model_confidence_set(losses) >= 0.1
    array([ True, False, False])
    """
    if np.ndim(losses) != 2 or not np.shape(losses)[1]:
        raise DataError("losses must be a table with a row a period and a column a model.")
    losses = np.array(complete(*np.asarray(losses).T))
    models, count = losses.shape
    draws = whole_number("draws", draws, 100, 10**6)
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    span = max(whole_number("horizon", horizon, 1), _apparent_span(losses))
    usual = round(count ** (1 / 3))
    block = max(usual, 2 * span - 1) if block is None else whole_number("block", block, 1)
    if count < max(FEWEST, 2 * block):
        return np.full(models, np.nan)
    check_memory(3 * 8 * draws * models**2, "These resamples", "Use fewer draws or models.")

    means = losses.mean(axis=1)
    centred = losses - means[:, None]
    resamples = _resamples(rng, centred, draws, block)
    # Identical models have no gap and no error, which must make a statistic of 0.
    least_error = 1e-12 * np.abs(losses).mean() + 1e-300
    if span == 1 and block <= usual:
        gaps = np.concatenate([_gaps(piece.mean(axis=-1)) for piece in resamples])
        errors = np.sqrt(np.mean(gaps**2, axis=0)) + least_error
        null = gaps / errors
    else:
        errors = _cosine_errors(centred, block) + least_error
        null = np.concatenate(
            [_gaps(piece.mean(axis=-1)) / (_cosine_errors(piece, block) + least_error) for piece in resamples]
        )
    return _eliminate(_gaps(means) / errors, null)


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


def _eliminate(statistics: np.ndarray, null: np.ndarray) -> np.ndarray:
    """Drop the worst model until one is left. `statistics` is `(model, other)`, and `null` has one such a resample."""
    left = list(range(len(statistics)))
    pvalues = np.ones(len(left))
    reached = 0.0
    while len(left) > 1:
        rows, columns = np.ix_(left, left)
        worst = statistics[rows, columns].max(axis=1)
        by_chance = null[:, rows, columns].max(axis=(1, 2))
        reached = max(reached, float(np.mean(by_chance >= worst.max())))
        pvalues[left.pop(int(worst.argmax()))] = reached
    return pvalues
