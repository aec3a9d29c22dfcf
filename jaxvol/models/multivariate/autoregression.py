"""A vector autoregressive mean, for the multivariate models."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxvol.core.arrays import namespace
from jaxvol.core.errors import DataError, ModelError, whole_number
from jaxvol.core.parameters import as_parameter

_MOST_LAGS = 25


class VARMean(eqx.Module):
    """`y_t = const + ar[0] y_{t-1} + ... + ar[p - 1] y_{t-p} + u_t`, for several assets together.

    `fit`, `sample` and `backtest` estimate `ar` first, by least squares, and then take it as known. A lagged return
    that is missing, or from before the sample, counts as 0.

    Parameters
    ----------
    p
        The number of lags. By default, as many as `ar` has matrices, or 1.
    const
        Each asset's intercept.
    ar
        The matrices `(lag, asset, lagged asset)`. By default they are 0.

    Examples
    --------
    >>> jv.DCC(mean=jv.VARMean(2)).mean.lags
    2
    """

    const: Any
    ar: Any
    lags: int = eqx.field(static=True)

    def __init__(self, p: int | None = None, *, const: ArrayLike = 0.0, ar: Any = None):
        self.const = as_parameter("const", const)
        self.ar = None if ar is None else as_parameter("ar", ar)
        if self.ar is not None:
            self.ar = self.ar[None] if self.ar.ndim == 2 else self.ar
            if self.ar.ndim != 3 or self.ar.shape[1] != self.ar.shape[2] or p not in (None, len(self.ar)):
                raise ModelError(f"ar must be one square matrix for each lag, not an array of shape {np.shape(ar)}.")
            p = len(self.ar)
        self.lags = whole_number("p", 1 if p is None else p, 1, _MOST_LAGS)

    def estimated(self, y: np.ndarray) -> "VARMean":
        """With `ar` at the least-squares estimate from the returns `(time, asset)`. Each asset uses its own days."""
        assets = y.shape[1]
        design = np.hstack([np.ones((len(y), 1)), *self._lagged(y)])[self.lags :]
        seen = np.isfinite(y[self.lags :])
        if seen.sum(axis=0).min() < 2 * design.shape[1]:
            raise DataError(
                f"A VARMean({self.lags}) of {assets} assets needs at least {2 * design.shape[1] + self.lags:,} returns "
                "of each. Use fewer lags or assets, or jv.ConstantMean()."
            )
        columns = zip(y[self.lags :].T, seen.T, strict=True)
        rows = np.array([np.linalg.lstsq(design[used], returns[used])[0][1:] for returns, used in columns])
        return VARMean(const=self.const, ar=rows.reshape(assets, self.lags, assets).swapaxes(0, 1))

    def _lagged(self, y: Any) -> list[Any]:
        xp = namespace(y)
        past = xp.pad(xp.where(xp.isnan(y), 0, y), ((self.lags, 0), (0, 0)))
        return [past[self.lags - lag :][: len(y)] for lag in range(1, self.lags + 1)]

    def from_lags(self, y: Any) -> Any:
        """What the earlier returns add to each day's mean, `(time, asset)`."""
        if self.ar is None:
            return namespace(y).zeros_like(y)
        if self.ar.shape[1] != y.shape[1]:
            raise DataError(f"This VARMean is for {self.ar.shape[1]} assets, and the data have {y.shape[1]}.")
        return sum(past @ matrix.T.astype(y.dtype) for past, matrix in zip(self._lagged(y), self.ar, strict=True))

    def returns(self, unlagged: Float[Array, "time asset"], past: Any = None) -> Float[Array, "time asset"]:
        """The returns that follow any `past` ones, given each day's intercept plus its shock."""
        if self.ar is None:
            return unlagged
        ar = jnp.asarray(self.ar, unlagged.dtype)
        recent = jnp.zeros(ar.shape[:2], ar.dtype)
        if past is not None:
            recent = jnp.concatenate([jnp.nan_to_num(jnp.asarray(past[::-1], ar.dtype)), recent])[: self.lags]

        def step(recent: Array, today: Array) -> tuple[Array, Array]:
            returns = today + jnp.sum(ar * recent[:, None], axis=(0, 2))
            return jnp.concatenate([returns[None], recent[:-1]]), returns

        return jax.lax.scan(step, recent, unlagged)[1]

    def carried(self, covariances: np.ndarray) -> np.ndarray:
        """The covariances of the next returns `(horizon, asset, asset)`, from those of their shocks."""
        if self.ar is None:
            return covariances
        assets = covariances.shape[1]
        step = np.eye(assets * self.lags, k=-assets)
        step[:assets] = np.hstack(list(self.ar))
        state = np.zeros_like(step)
        found = []
        for covariance in covariances:
            state = step @ state @ step.T
            state[:assets, :assets] += covariance
            found.append(state[:assets, :assets].copy())
        return np.array(found)
