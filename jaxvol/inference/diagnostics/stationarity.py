"""Single-chain tests of convergence, with the conventions of R's coda."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special


class HeidelbergerWelch(NamedTuple):
    """Whether a chain is stationary from draw `start` on, and whether the mean's 95% half-width is then small."""

    stationary: bool
    start: float
    p_value: float
    precise: bool
    mean: float
    halfwidth: float


def long_run_variance(chain: np.ndarray) -> float:
    """The spectral density at zero, from the Yule-Walker autoregression with the least AIC."""
    from scipy import linalg  # slow to import

    count = len(chain)
    centred = chain - chain.mean()
    if not np.ptp(chain):
        return 0.0
    most = min(count - 2, int(10 * math.log10(count)))
    covariances = np.array([centred[lag:] @ centred[: count - lag] for lag in range(most + 1)]) / count
    fits = [np.zeros(0)] + [
        linalg.solve_toeplitz(covariances[:order], covariances[1 : order + 1]) for order in range(1, most + 1)
    ]
    errors = np.array([covariances[0] - fit @ covariances[1 : len(fit) + 1] for fit in fits])
    order = int(np.argmin(count * np.log(errors) + 2 * np.arange(most + 1)))
    return float(errors[order] * count / (count - order - 1) / (1 - fits[order].sum()) ** 2)


def geweke(chain: np.ndarray, first: float = 0.1, last: float = 0.5) -> float:
    """Geweke's (1992) Z for the difference between the means of the `first` and `last` parts of a chain.

    Parameters
    ----------
    chain
        One chain's draws of one quantity.
    first
        The share of the chain in its first part.
    last
        The share in its last part.

    Returns
    -------
    float
        A standard normal, if the chain is stationary.

    Examples
    --------
    >>> drifting = np.random.default_rng(0).normal(size=1000) + np.linspace(0, 2, 1000)
    >>> jv.inference.geweke(drifting) < -3
    True
    """
    chain = np.asarray(chain, float)
    span = len(chain) - 1
    early = chain[: math.ceil(1 + first * span)]
    late = chain[math.floor(len(chain) - last * span) - 1 :]
    variance = long_run_variance(early) / len(early) + long_run_variance(late) / len(late)
    return float((early.mean() - late.mean()) / math.sqrt(variance)) if variance else math.nan


def heidelberger_welch(chain: np.ndarray, accuracy: float = 0.1, level: float = 0.05) -> HeidelbergerWelch:
    """Heidelberger and Welch's (1983) tests.

    Tenths of the chain are dropped until a Cramer-von Mises test at `level` accepts the rest, or half is gone. The
    half-width must then be at most `accuracy` times the mean, which a mean near zero cannot meet.

    Parameters
    ----------
    chain
        One chain's draws of one quantity.
    accuracy
        The half-width that is allowed, as a share of the mean.
    level
        The size of the test of stationarity.

    Returns
    -------
    named tuple
        Whether the chain is `stationary`, from which `start`, and whether its `mean` is then `precise`.

    Examples
    --------
    >>> bool(jv.inference.heidelberger_welch(np.random.default_rng(0).normal(10, 1, size=1000)).precise)
    True
    """
    chain = np.asarray(chain, float)
    count = len(chain)
    p_value = math.nan
    scale = long_run_variance(chain[math.ceil(count / 2) - 1 :])
    for start in (math.ceil(tenth * count / 10) for tenth in range(5) if scale and 1 + tenth * count / 10 <= count / 2):
        rest = chain[start:]
        bridge = np.cumsum(rest - rest.mean())
        p_value = 1 - _cramer_von_mises(float(np.mean(bridge**2)) / (len(rest) * scale))
        if p_value > level:
            mean = float(rest.mean())
            halfwidth = 1.96 * math.sqrt(long_run_variance(rest) / len(rest))
            return HeidelbergerWelch(True, start, p_value, halfwidth <= accuracy * abs(mean), mean, halfwidth)
    return HeidelbergerWelch(False, math.nan, p_value, False, math.nan, math.nan)


def _cramer_von_mises(statistic: float) -> float:
    """The distribution of a Brownian bridge's integrated square, by Anderson and Darling's series. It is 1 past 8."""
    if statistic > 8:
        return 1.0
    terms = np.arange(30)
    argument = (4 * terms + 1) ** 2 / (16 * statistic)
    weights = special.gamma(terms + 0.5) / special.gamma(terms + 1) * np.sqrt(4 * terms + 1)
    series = float(weights @ (np.exp(-argument) * special.kv(0.25, argument)))
    return min(1.0, series / (math.pi**1.5 * math.sqrt(statistic)))
