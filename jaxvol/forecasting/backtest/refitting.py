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
        # Origins with the same asset and the same end of the estimation sample share one fit.
        sample_ids = asset * study.returns.shape[1] + estimated
        _, distinct, fit_of_row = np.unique(sample_ids, return_index=True, return_inverse=True)
        fits = take(estimate(space, likelihood, study.series(rows[distinct], estimated[distinct])), fit_of_row)
        inputs = ForecastInputs(
            fits.vectors, study.series(rows, known), estimated - start, known - start, study.targets(rows)
        )
        forecast, resolved = forecast_batch(space.model, inputs, study.horizons, seed=seed)
        study.variance[rows] = forecast.variance
        study.log_score[rows] = forecast.log_score
        study.vectors[rows] = fits.vectors
        study.status[rows[~(fits.accurate & resolved)]] = "grid-error"
        study.status[rows[~(fits.converged & np.isfinite(forecast.variance).all(axis=1))]] = "not-converged"
        advance(len(rows))

    most = (2048 if isinstance(space.model, AbstractRecursive) else 64) * (16 if is_wide() else 1)
    study.fill(study.slabs(np.flatnonzero(study.status == "ok"), most), refit, advance)
