"""The generalised method of moments for SV, with the optimal weights that the model itself implies."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from jaxvol.core.arrays import Series, cast_like, dot, observed_mean, split_missing
from jaxvol.core.distributions.skew_t_and_ged import GED
from jaxvol.core.distributions.standardised import Normal, StudentT
from jaxvol.core.errors import ModelError, whole_number
from jaxvol.core.observations import Data
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.models.protocols import AbstractModel
from jaxvol.models.sv.standard import is_basic_sv

_FARTHEST = 2000


class GMM(AbstractFilter):
    """Matches the means of `|u_t|^(1/2)`, `|u_t|`, and `|u_t u_{t-j}|^(1/2)` at each of the `lags`.

    Such low powers need only a finite variance, and zeros do them no harm. The weights are the inverse of the moments'
    covariance, which has a closed form. `loglik` is minus half of Hansen's J.

    Parameters
    ----------
    lags
        From 2 to 50 different lags.
    weights
        The moments' means, and the inverse root of their relative covariance. By default, those of the model in hand.

    Examples
    --------
    >>> jv.filters.GMM(lags=[1, 2, 5]).moments
    5
    """

    lags: tuple[int, ...] = eqx.field(default=(1, 2, 3, 5, 7, 10, 14, 19, 25, 32), static=True, converter=tuple)
    weights: Any = eqx.field(default=None, kw_only=True)
    is_smooth_in_mean: ClassVar[bool] = False

    def __check_init__(self) -> None:
        if not 2 <= len({whole_number("A lag", lag, 1, 250) for lag in self.lags}) == len(self.lags) <= 50:
            raise ModelError(f"GMM needs from 2 to 50 different lags, not {self.lags}.")

    def accepts(self, model: AbstractModel) -> bool:
        plain = is_basic_sv(model) and not model.mean.in_mean
        return plain and isinstance(getattr(model, "errors", None), Normal | StudentT | GED)

    @property
    def moments(self) -> int:
        return len(self.lags) + 2

    def _layout(self) -> tuple[np.ndarray, np.ndarray]:
        """Each moment has up to two factors `|u|^(1/2)`. By `(moment, factor)`: whether it is there, and its lag."""
        lags = np.array([[0, 0], [0, 0], *([0, lag] for lag in self.lags)], np.int32)
        return np.array([[True, False], *[[True, True]] * (len(lags) - 1)]), lags

    def _expected(self, model: Any) -> Array:
        """The moments' expected values under `model`: the errors' part times the lognormal volatility's."""
        present, lags = self._layout()
        variance = model.sigma**2 / (1 - model.phi**2)
        root, size = (sum(model.errors.half_moments(jnp.full_like(model.mu, power))) for power in (0.5, 1.0))
        errors = jnp.stack([root, size, *[root**2] * len(self.lags)])
        paired = jnp.exp(model.mu / 2 + variance * (1 + model.phi ** lags[:, 1]) / 16)
        return errors * jnp.where(present[:, 1], paired, jnp.exp(model.mu / 4 + variance / 32))

    def weighted(self, model: Any, y: Data) -> "GMM":
        """This filter with the weights that are optimal if `model` is true, for the days on which `y` is observed."""
        present, lags = self._layout()
        reach = min(len(y), _FARTHEST)
        seen = self._products(model, y)[1].astype(y.dtype)
        # By two moments, the offset between their dates, and a factor of each.
        offsets = jnp.arange(-reach, reach + 1, dtype=jnp.int32)
        gaps = jnp.abs(lags[:, None, None, :, None] - lags[None, :, None, None, :] + offsets[:, None, None])
        both = present[:, None, None, :, None] & present[None, :, None, None, :]
        shared = jnp.sum(both * model.phi**gaps, axis=(3, 4)) * model.sigma**2 / (1 - model.phi**2) / 16
        # Factors of one date share an error. The second moment's two are a single factor `|u|`.
        halves = np.array([[1, 0], [2, 0], *[[1, 1]] * len(self.lags)])
        logs = jnp.log(
            jnp.stack([sum(model.errors.half_moments(jnp.full_like(model.mu, half / 2))) for half in range(5)])
        )
        left = halves[:, None, None, :, None]
        right = halves[None, :, None, None, :]
        shared += jnp.sum((gaps == 0) * (logs[left + right] - logs[left] - logs[right]), axis=(3, 4))
        counts = seen.sum(axis=1)
        shares = seen * jnp.sqrt(counts.max()) / jnp.maximum(counts, 1)[:, None]
        covariance = jnp.sum(jnp.expm1(shared) * _overlaps(shares, reach), axis=2) + jnp.diag(counts == 0)
        whitener = solve_triangular(jnp.linalg.cholesky(covariance), jnp.eye(self.moments, dtype=y.dtype), lower=True)
        return GMM(self.lags, weights=jax.lax.stop_gradient((self._expected(model), whitener)))

    def terms(self, model: AbstractModel, y: Data) -> Series:
        """One term a moment, not a day: minus half the square of each whitened gap between sample and model."""
        y = model.named_series(y)
        model = cast_like(model, y)
        level, whitener = self.weights or self.weighted(model, y).weights
        products, seen = self._products(model, y)
        means = jax.vmap(observed_mean)(products, seen)
        counts = seen.sum(axis=1)
        gaps = jnp.sqrt(counts.astype(y.dtype).max()) * jnp.where(counts > 0, means - self._expected(model), 0) / level
        return -0.5 * dot(whitener, gaps) ** 2

    def _products(self, model: AbstractModel, y: Data) -> tuple[Array, Array]:
        """By moment and day, its value and whether it is seen."""
        roots = jnp.sqrt(jnp.abs(jax.lax.stop_gradient(model.mean.shocks(y))))
        earlier = (jnp.pad(roots, (lag, 0), constant_values=np.nan)[: len(roots)] for lag in self.lags)
        return split_missing(jnp.stack([roots, roots**2, *(roots * lagged for lagged in earlier)]))


def _overlaps(rows: Array, reach: int) -> Array:
    """The sum over `t` of `rows[i, t] rows[j, t + k]`, by `i`, `j` and `k` from `-reach` to `reach`."""
    size = 1 << (rows.shape[1] + reach).bit_length()
    # One row at a time, since a batched transform waits on XLA's threads as LAPACK does.
    spectra = jax.lax.map(lambda row: jnp.fft.rfft(row, size), rows)

    def pair(left: Array, right: Array) -> Array:
        return jnp.roll(jnp.fft.irfft(left.conj() * right, size), reach)[: 2 * reach + 1]

    return jax.lax.map(lambda left: jax.lax.map(lambda right: pair(left, right), spectra), spectra)
