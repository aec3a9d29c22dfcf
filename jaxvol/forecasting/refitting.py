"""A rolling study by point estimates. Each window sees only its own past, so there is exactly no look-ahead."""

from collections.abc import Callable

import numpy as np

from jaxvol.core.arrays import take
from jaxvol.filters.base import AbstractFilter
from jaxvol.forecasting.ahead import Question, forecast_batch
from jaxvol.forecasting.windows import Study
from jaxvol.inference.estimate import estimate
from jaxvol.inference.space import Space
from jaxvol.models.base import AbstractRecursive


def refit_windows(
    study: Study, space: Space, likelihood: AbstractFilter, seed: int, advance: Callable[[int], None]
) -> None:
    """Fit each distinct estimation window once, and forecast from every origin that uses it."""
    cheap = isinstance(space.model, AbstractRecursive)
    for rows in study.slabs(np.flatnonzero(study.status == "ok"), most=4096 if cheap else 64):
        asset, start, estimated, known = take(study.windows, rows)
        _, leaders, shared = np.unique(
            asset * study.returns.shape[1] + estimated, return_index=True, return_inverse=True
        )
        fits = take(estimate(space, likelihood, study.series(rows[leaders], estimated[leaders])), shared)
        questions = Question(
            fits.vectors, study.series(rows, known), estimated - start, known - start, study.targets(rows)
        )
        outlook, resolved = forecast_batch(space.model, questions, study.horizons, seed=seed)
        study.variance[rows], study.log_score[rows], study.vectors[rows] = *outlook, fits.vectors
        study.status[rows[~(fits.accurate & resolved)]] = "grid-error"
        study.status[rows[~(fits.converged & np.isfinite(outlook.variance).all(axis=1))]] = "not-converged"
        advance(len(rows))
