"""A rolling study by point estimates. Each window sees only its own past, so there is exactly no look-ahead."""

import numpy as np

from jaxvol.batching.running import Advance
from jaxvol.core.arrays import take
from jaxvol.core.loops import for_accelerator
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.forecasting.backtest.study import Answers, Study, WindowForecasts
from jaxvol.forecasting.variance import ForecastInputs, forecast_batch
from jaxvol.inference.optimise.estimate import estimate
from jaxvol.inference.space import Space
from jaxvol.models.recursive import AbstractRecursive


def refit_windows(study: Study, space: Space, likelihood: AbstractFilter, seed: int, advance: Advance) -> Answers:
    """Fit each distinct estimation window once, and forecast from every origin that uses it."""

    def refit(rows: np.ndarray, advance: Advance) -> WindowForecasts:
        asset, start, estimated, known = take(study.windows, rows)
        # Origins with the same asset and the same end of the estimation sample share one fit.
        sample_ids = asset * study.returns.shape[1] + estimated
        _, distinct, fit_of_row = np.unique(sample_ids, return_index=True, return_inverse=True)
        fits = take(estimate(space, likelihood, study.series(rows[distinct], estimated[distinct])), fit_of_row)
        inputs = ForecastInputs(
            fits.vectors, study.series(rows, known), estimated - start, known - start, study.targets(rows)
        )
        forecast, resolved = forecast_batch(space.model, inputs, study.horizons, seed=seed)
        found = study.blank(rows)
        found.variance[:] = forecast.variance
        found.log_score[:] = forecast.log_score
        found.vectors[:] = fits.vectors
        found.status[~(fits.accurate & resolved)] = "grid-error"
        found.status[~(fits.converged & np.isfinite(forecast.variance).all(axis=1))] = "not-converged"
        advance(len(rows))
        return found

    most = (2048 if isinstance(space.model, AbstractRecursive) else 64) * (16 if for_accelerator() else 1)
    return study.run(study.slabs(np.flatnonzero(study.status == "ok"), most), refit, advance)
