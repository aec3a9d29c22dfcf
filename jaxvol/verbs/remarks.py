"""What a backtest warns of, once its windows are answered."""

from collections import Counter

import numpy as np

from jaxvol.core.errors import DataError
from jaxvol.forecasting.backtest.study import Answers, Study
from jaxvol.forecasting.plausibility import rests_on_unseen_tail, tail_indices
from jaxvol.forecasting.realized import REPLACED
from jaxvol.models.protocols import AbstractModel
from jaxvol.results import forecast_warnings

# What a status means and what to do about it, where its name does not say.
_ADVICE = {
    "implausible": f"the forecast is far outside what the window could support. {forecast_warnings.UNSUPPORTED_REMEDY}",
    "one-draw": f"one or a few posterior draws carry the forecast. {forecast_warnings.CARRIED_REMEDY}",
    "heavy-weights": "the importance weights have a Pareto k above 0.7. Raise ess, or use jv.sample on the window.",
    "no-measure": "the window has too few days with a realized measure or a range.",
    "work-limit": "the window needs too large a grid. Look for bad prices, or use t errors or jv.sample on the window.",
}


def check_some_window(statuses: list[np.ndarray], *, hopeless: set[str]) -> None:
    """Refuse a study in which every window of every model has one of the `hopeless` statuses."""
    found = {status for of_model in statuses for status in of_model}
    if found <= hopeless:
        causes = " or ".join(sorted(found)).replace("-", " ")
        raise DataError(f"No window can be estimated: every one is {causes}.")


def failed_windows(name: str, statuses: np.ndarray, consequence: str) -> str | None:
    """How many of a model's windows failed and why, if any did."""
    failures = Counter(statuses[statuses != "ok"].tolist())
    if not failures:
        return None
    causes = ", ".join(f"{count:,} {status}" for status, count in failures.most_common())
    sentences = [f"{name}: {failures.total():,} of {len(statuses):,} windows failed ({causes}), {consequence}."]
    sentences += [f"Under {status!r}, {_ADVICE[status]}" for status in failures if status in _ADVICE]
    return " ".join(sentences)


def study_remarks(
    name: str, model: AbstractModel, study: Study, answers: Answers, zeros: str, replaced: int
) -> list[str]:
    """Everything that a reader of one model's rolling forecasts should know. So many were `replaced` by a mean."""
    sound = answers.status == "ok"
    remarks = [failed_windows(name, answers.status, "and no model is scored on them")]

    def about(flags: np.ndarray, text: str) -> None:
        if count := np.sum(flags & sound):
            remarks.append(f"{name}: {count:,} of {len(sound):,} windows have {text}")

    if zeros == "auto":
        stale = "many exactly zero returns, or nearly so,"
        about(study.drops_zeros, f"{stale} which were treated as missing.")
        about(study.keeps_stale, f"{stale} as stale prices give. They pull the variance down: try zeros='missing'.")
    lengths = study.windows.estimated - study.windows.start
    about(
        rests_on_unseen_tail(tail_indices(model, answers.vectors), lengths),
        "errors with barely 2 degrees of freedom, so most of the forecast variance comes from returns larger than any "
        f"in the window. {forecast_warnings.TAIL_REMEDY}",
    )
    if model.mean.regressors and study.horizons[-1] > 1 and study.risk is not None:
        remarks.append(
            f"{name}: risk beyond one step takes the mean's regressors on those days as known at the origin."
        )
    if replaced:
        remarks.append(f"{name}: in {replaced:,} of {len(sound):,} windows {REPLACED}")
    if model.variance_regressors and not model.reads_slow_series and study.horizons[-1] > 1:
        assumption = forecast_warnings.FUTURE_VARIANCE_REGRESSORS
        remarks.append(f"{name}: a forecast {assumption}. {forecast_warnings.FUTURE_VARIANCE_REMEDY}")
    return [remark for remark in remarks if remark]
