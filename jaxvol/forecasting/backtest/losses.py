"""The losses of a variance forecast against a proxy."""

import math

import numpy as np


def qlike(variance: np.ndarray, proxy: np.ndarray) -> np.ndarray:
    """`r - log r - 1` for `r = proxy / variance`: free of units, and 0 for a perfect forecast (Patton, 2011).

    Where the proxy is 0 its logarithm is undefined. That term is the same for every model, so it is replaced by the
    log of the mean proxy, which leaves differences between models exactly as they are.
    """
    level = np.mean(proxy) if np.any(proxy > 0) else 1.0
    return proxy / variance - np.log(np.where(proxy > 0, proxy, level) / variance) - 1


def score(variance: np.ndarray, proxy: np.ndarray, log_score: np.ndarray) -> dict[str, float]:
    """Mean losses, where lower is better, and the mean predictive log score, where higher is."""
    if not len(variance):
        return dict.fromkeys(("mse", "rmse", "mae", "qlike", "log_score"), math.nan)
    mse = float(np.mean((variance - proxy) ** 2))
    return {
        "mse": mse,
        "rmse": math.sqrt(mse),
        "mae": float(np.mean(np.abs(variance - proxy))),
        "qlike": float(np.mean(qlike(variance, proxy))),
        "log_score": float(np.mean(log_score)),
    }
