"""A rolling study by point estimates. Each window sees only its own past, so there is exactly no look-ahead."""

import numpy as np

from jaxvol.batching.running import Advance
from jaxvol.core.arrays import take
from jaxvol.core.loops import is_wide
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.forecasting.backtest.study import Study
from jaxvol.forecasting.variance import ForecastInputs, forecast_batch
from jaxvol.inference.optimise.estimate import estimate
from jaxvol.inference.space import Space
from jaxvol.models.recursive import AbstractRecursive


def refit_windows(study: Study, space: Space, likelihood: AbstractFilter, seed: int, advance: Advance) -> None:
    """Fit each distinct estimation window once, and forecast from every origin that uses it."""

    def refit(rows: np.ndarray, advance: Advance) -> None:
        asset, start, estimated, known = take(study.windows, rows)
        _, leaders, shared = np.unique(
            asset * study.returns.shape[1] + estimated, return_index=True, return_inverse=True
        )
        fits = take(estimate(space, likelihood, study.series(rows[leaders], estimated[leaders])), shared)
        inputs = ForecastInputs(
            fits.vectors, study.series(rows, known), estimated - start, known - start, study.targets(rows)
        )
        forecast, resolved = forecast_batch(space.model, inputs, study.horizons, seed=seed)
        study.variance[rows], study.log_score[rows], study.vectors[rows] = *forecast, fits.vectors
        study.status[rows[~(fits.accurate & resolved)]] = "grid-error"
        study.status[rows[~(fits.converged & np.isfinite(forecast.variance).all(axis=1))]] = "not-converged"
        advance(len(rows))

    most = (2048 if isinstance(space.model, AbstractRecursive) else 64) * (16 if is_wide() else 1)
    study.fill(study.slabs(np.flatnonzero(study.status == "ok"), most), refit, advance)
