"""What a reader must know before using a forecast, in words and with a remedy.

Each function gives a sentence about `subject`, an asset's or a model's name, or None if there is nothing to say.
"""

import numpy as np

from jaxvol.forecasting import plausibility

CARRIED_REMEDY = (
    "Use more returns, a prior that keeps the volatility of volatility low, or maximum likelihood. "
    "Quantiles and VaR are not affected."
)
UNSUPPORTED_REMEDY = "Look for bad or stale prices, or use more returns, a shorter horizon or a simpler model."
TAIL_REMEDY = "Look for bad prices, or hold nu higher, as with fixed={'nu': 4}. VaR is not affected."
FUTURE_VARIANCE_REGRESSORS = (
    "beyond one step takes x to be at its mean over the estimation sample, from the next day on"
)
FUTURE_VARIANCE_REMEDY = "Use the one-step forecast, or pass a fit the values that you expect as forecast(x=)."

# A regressor matters to a forecast if it moves the variance by this share, or the mean by this many deviations.
_MATERIAL = 0.05
_RECENT_ROWS = 20


def absurd_variance(subject: str, variances: np.ndarray, returns: np.ndarray) -> str | None:
    """About the mean of `variances`, `(draw, horizon)`: that a few draws carry it, or that it is unsupported."""
    mean = variances.mean(axis=0)
    carried = plausibility.is_carried(variances)
    if carried.any():
        step = carried.argmax()
        return (
            f"{subject} has a forecast that one or a few posterior draws carry, from horizon {step + 1} on: the mean "
            f"variance is {mean[step]:.3g}, and the median {np.median(variances[:, step]):.3g}. Another seed may give "
            f"quite another number. {CARRIED_REMEDY}"
        )
    return unsupported_variance(subject, mean, returns)


def unsupported_variance(subject: str, variance: np.ndarray, returns: np.ndarray) -> str | None:
    """About a forecast, by horizon, that is far outside what the `returns` behind it could support."""
    unsupported = plausibility.is_unsupported(variance, returns)
    if not unsupported.any():
        return None
    step = unsupported.argmax()
    return (
        f"{subject} has a forecast far outside what its returns could support: the variance at horizon {step + 1} is "
        f"{variance[step]:.3g}, and their mean square is {np.nanmean(returns**2):.3g}. {UNSUPPORTED_REMEDY}"
    )


def unseen_tail(subject: str, tail_index: float, count: int) -> str | None:
    """About errors whose variance comes mostly from returns larger than any in a sample of `count`."""
    if not plausibility.rests_on_unseen_tail(tail_index, count):
        return None
    return (
        f"{subject} has errors with only {tail_index:.2f} degrees of freedom, so most of its forecast variance comes "
        f"from returns larger than any in the data. {TAIL_REMEDY}"
    )


def assumed_variance_regressors(subject: str, given: float, at_mean: float) -> tuple[str, bool]:
    """About GARCHX beyond one step, and whether it matters: the next variance is `given`, or `at_mean` with x there."""
    matters = abs(at_mean / given - 1) > _MATERIAL
    note = f"{subject}'s forecast {FUTURE_VARIANCE_REGRESSORS}."
    if matters:
        note += f" The last x is far from that: at its mean the next variance would be {at_mean:.3g}, not {given:.3g}."
    return f"{note} {FUTURE_VARIANCE_REMEDY}", bool(matters)


def assumed_mean_regressors(subject: str, effects: np.ndarray, volatility: float) -> tuple[str, bool]:
    """About a regression mean, and whether it matters. `effects` is what the regressors added to each return."""
    recent = effects[-_RECENT_ROWS:]
    # A regressor that changes sign at random is as well forecast by 0 as by anything.
    lasting = abs(recent.mean()) - 3 * recent.std() / np.sqrt(len(recent))
    usual = abs(effects.mean()) - 3 * effects.std() / np.sqrt(len(effects))
    matters = max(lasting, usual) > _MATERIAL * volatility
    note = f"{subject}'s future returns are placed as if the mean's regressors were 0."
    if matters:
        note += f" Lately they added {recent.mean():.3g} to each return, so quantiles and VaR may be off by that much."
    return f"{note} Pass the values that you expect as forecast(x=).", bool(matters)
