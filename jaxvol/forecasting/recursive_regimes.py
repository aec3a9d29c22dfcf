"""The regimes' probabilities under a recursive switching model."""

from typing import Any

import numpy as np
from jaxtyping import Array

from jaxvol.batching.running import run_batch
from jaxvol.core.arrays import cast_like
from jaxvol.core.observations import Data
from jaxvol.filters.recursion import recursive_states, shock_density
from jaxvol.models.recursive import AbstractRecursive


def regime_probabilities(
    model: AbstractRecursive, vectors: np.ndarray, y: Data, estimated: int, known: int
) -> np.ndarray:
    """The predicted, filtered and smoothed probabilities `(kind, time, regime)`, averaged over the `vectors`."""
    found = run_batch(_predicted, vectors, model, y, estimated, vectorize=False, chunk=8)
    predicted, log_densities = (values[:, :known].astype(float) for values in found[:2])
    chances = found[2].astype(float)
    log_densities = np.nan_to_num(log_densities)  # a missing day favours no regime
    filtered = predicted * np.exp(log_densities - log_densities.max(axis=-1, keepdims=True))
    filtered /= filtered.sum(axis=-1, keepdims=True)
    # Kim's (1994) smoother. It is exact here, since the regimes' variances do not depend on the path of the chain.
    smoothed = filtered.copy()
    for time in range(known - 2, -1, -1):
        smoothed[:, time] *= np.einsum("dij,dj->di", chances, smoothed[:, time + 1] / predicted[:, time + 1])
    return np.stack([predicted, filtered, smoothed]).mean(axis=1)


def _predicted(vector: Array, model: Any, y: Data, estimated: Array) -> tuple[Array, Array, Array]:
    """By day and regime, the predicted probability and the shock's log density; and the transition matrix."""
    model = cast_like(model.from_vector(vector), y)
    probabilities, variances = model.regimes(recursive_states(model, y, estimated))
    return probabilities, shock_density(model, model.observed(y)[:, None], variances), model.chances()
