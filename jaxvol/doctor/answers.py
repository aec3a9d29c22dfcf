"""Known answers, by plain float64 NumPy and SciPy that share no code with the kernels."""

import numpy as np
from scipy import optimize, signal, stats


def garch_loglik(y: np.ndarray, omega: float, alpha: float, beta: float) -> float:
    presample = np.mean(y**2)
    drive = omega + alpha * np.r_[presample, y[:-1] ** 2]
    variance = signal.lfilter([1.0], [1.0, -beta], drive, zi=[beta * presample])[0]
    return float(-0.5 * np.sum(np.log(2 * np.pi * variance) + y**2 / variance))


def garch_maximum(y: np.ndarray) -> float:
    def loss(logs: np.ndarray) -> float:
        return -garch_loglik(y, *np.exp(logs))

    options = {"xatol": 1e-8, "fatol": 1e-10, "maxfev": 5000}
    return -optimize.minimize(loss, np.log([0.05, 0.1, 0.85]), method="Nelder-Mead", options=options).fun


def ar_covariance(length: int, phi: float, sigma: float) -> np.ndarray:
    times = np.arange(length)
    return sigma**2 / (1 - phi**2) * phi ** np.abs(times[:, None] - times)


def sv_loglik(y: np.ndarray, phi: float, sigma: float) -> float:
    """For `mu = 0`, on one fine and wide grid."""
    spread = sigma / np.sqrt(1 - phi**2)
    nodes, step = np.linspace(-12 * spread, 12 * spread, 401, retstep=True)
    moves = stats.norm.pdf(nodes, phi * nodes[:, None], sigma) * step
    weights = stats.norm.pdf(nodes, 0, spread) * step
    total = 0.0
    for density in stats.norm.pdf(y[:, None], 0, np.exp(nodes / 2)):
        joint = weights * density
        total = total + np.log(joint.sum())
        weights = joint @ moves / joint.sum()
    return total
