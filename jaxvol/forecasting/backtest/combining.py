"""Combining several models' answers in a rolling study, with fixed weights or with weights that are learnt."""

from collections.abc import Sequence

import numpy as np

from jaxvol.forecasting.backtest.study import Answers
from jaxvol.forecasting.backtest.windows import Windows

# Learnt weights are shrunk towards equal ones, which count for so many outcomes.
_PRIOR_OUTCOMES = 20


def combined(members: Sequence[Answers], weights: np.ndarray) -> Answers:
    """The weighted means of the answers. `weights` broadcasts to `(window, horizon, member)`.

    A member that failed in a window leaves its weight to the others. The `vectors` are the weights a day ahead. A
    mixture's CRPS does not follow from its members', and is NaN.
    """
    statuses = np.stack([member.status for member in members], axis=1)
    weights = np.broadcast_to(weights, (*members[0].variance.shape, len(members))) * (statuses == "ok")[:, None]
    totals = weights.sum(axis=2, keepdims=True)
    weights = weights / np.where(totals > 0, totals, np.nan)

    def mean(parts: list) -> np.ndarray | None:
        if any(part is None for part in parts):
            return None
        values = np.stack(parts, axis=-1)
        shaped = np.expand_dims(weights, tuple(range(2, values.ndim - 1)))
        return np.sum(shaped * np.where(shaped > 0, values, 0), axis=-1)

    log_scores = np.stack([member.log_score for member in members], axis=-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        log_score = np.logaddexp.reduce(np.where(weights == 0, -np.inf, np.log(weights) + log_scores), axis=-1)
    fields = ("variance", "risk", "variance_sum", "realized", "realized_sum")
    means: dict = {name: mean([getattr(member, name) for member in members]) for name in fields}
    means["risk"][..., -1:] = np.nan
    first_failure = statuses[np.arange(len(statuses)), (statuses != "ok").argmax(axis=1)]
    status = np.where(np.all(totals > 0, axis=(1, 2)), "ok", first_failure).astype(object)
    return Answers(log_score=log_score, vectors=weights[:, 0], ess=np.full(len(status), np.nan), status=status, **means)


def learnt_weights(forecasts: np.ndarray, outcomes: np.ndarray, windows: Windows, horizons: np.ndarray) -> np.ndarray:
    """Weights for `forecasts` `(window, horizon, member)` of `outcomes` `(window, horizon)`. Each asset has its own.

    A window's weights use only the outcomes that were known at its origin.
    """
    weights = np.empty(forecasts.shape)
    for asset in np.unique(windows.asset):
        rows = np.flatnonzero(windows.asset == asset)
        known = windows.known[rows]
        for column, horizon in enumerate(horizons):
            settled = np.searchsorted(known + horizon, known, side="right")
            weights[rows, column] = _online_weights(forecasts[rows, column], outcomes[rows, column], settled)
    return weights


def _online_weights(forecasts: np.ndarray, outcomes: np.ndarray, settled: np.ndarray) -> np.ndarray:
    """Gaillard, Stoltz and van Erven's (2014) ML-Poly rule on the gradient of QLIKE, which has nothing to tune.

    A member's regret is what the combination would have gained by moving towards it. Its weight is its total regret,
    if that is positive, over the sum of the regrets' squares. At each origin the first `settled` outcomes are known.
    """
    members = forecasts.shape[1]
    weights = np.empty(forecasts.shape)
    usable = np.isfinite(outcomes) & np.isfinite(forecasts).all(axis=1)
    regrets = np.zeros(members)
    squares = np.zeros(members)
    absorbed = 0
    count = 0
    for origin, available in enumerate(settled.tolist()):
        for past in np.flatnonzero(usable[absorbed:available]) + absorbed:
            issued = weights[past] @ forecasts[past]
            regret = (issued - outcomes[past]) / issued**2 * (issued - forecasts[past])
            regrets += regret
            squares += regret**2
            count += 1
        absorbed = available
        merits = np.maximum(regrets, 0) / (1 + squares)
        learnt = merits / merits.sum() if merits.any() else np.full(members, 1 / members)
        weights[origin] = (count * learnt + _PRIOR_OUTCOMES / members) / (count + _PRIOR_OUTCOMES)
    return weights
