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
from jaxvol.core.workarounds.elementary import expm1, log
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.models.protocols import AbstractModel
from jaxvol.models.sv.standard import is_basic_sv

# Days that are further apart than this count as independent.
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
    matches_moments: ClassVar[bool] = True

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
        """This filter with the weights that are optimal if `model` is true, for the days on which `y` is observed.

        They come from the covariance of the sample moments, each relative to its expected value. That is the
        cross-covariance of two moments' daily values, summed over all the pairs of days on which both are seen.
        """
        farthest = min(len(y), _FARTHEST)
        _, seen = self._products(model, y)
        seen = seen.astype(y.dtype)
        counts = seen.sum(axis=1)
        # A day's weight in its moment's mean, times the root of the sample size.
        day_weights = seen * jnp.sqrt(counts.max()) / jnp.maximum(counts, 1)[:, None]

        cross_covariances = self._cross_covariances(model, farthest)
        covariance = jnp.sum(cross_covariances * _overlaps(day_weights, farthest), axis=2)
        covariance += jnp.diag(counts == 0)  # a moment that is never seen must not make it singular
        whitener = solve_triangular(jnp.linalg.cholesky(covariance), jnp.eye(self.moments, dtype=y.dtype), lower=True)
        return GMM(self.lags, weights=jax.lax.stop_gradient((self._expected(model), whitener)))

    def _cross_covariances(self, model: Any, farthest: int) -> Array:
        """The covariance of two moments' daily values over the product of their means, `(moment, moment, offset)`.

        The offset between their dates runs from `-farthest` to `farthest`. For values `a` and `b`, the logarithm of
        `E[ab] / (E[a] E[b])` is a sum over the pairs of one factor from each. So the arrays here have the axes
        `(moment a, moment b, offset, factor of a, factor of b)`.
        """
        of_a = np.s_[:, None, None, :, None]
        of_b = np.s_[None, :, None, None, :]
        factor_axes = (3, 4)
        present, lags = self._layout()
        offsets = jnp.arange(-farthest, farthest + 1, dtype=jnp.int32)
        days_apart = jnp.abs(lags[of_a] - lags[of_b] + offsets[:, None, None])

        # A factor holds `exp(h / 4)`, so each pair adds a sixteenth of the log variance's autocovariance.
        both_present = present[of_a] & present[of_b]
        autocorrelations = jnp.sum(both_present * model.phi**days_apart, axis=factor_axes)
        from_volatility = autocorrelations * model.sigma**2 / (1 - model.phi**2) / 16

        # Factors of one date also share an error `e`. Each holds `|e|^(halves / 2)`, and the two factors of the second
        # moment count as a single `|e|`.
        halves = np.array([[1, 0], [2, 0], *[[1, 1]] * len(self.lags)])
        error_moments = [sum(model.errors.half_moments(jnp.full_like(model.mu, half / 2))) for half in range(5)]
        log_moments = log(jnp.stack(error_moments))
        if_same_day = log_moments[halves[of_a] + halves[of_b]] - log_moments[halves[of_a]] - log_moments[halves[of_b]]
        from_errors = jnp.sum((days_apart == 0) * if_same_day, axis=factor_axes)
        return expm1(from_volatility + from_errors)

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


def _overlaps(rows: Array, farthest: int) -> Array:
    """The sum over `t` of `rows[i, t] rows[j, t + k]`, by `i`, `j` and `k` from `-farthest` to `farthest`."""
    size = 1 << (rows.shape[1] + farthest).bit_length()
    # One row at a time, since a batched transform waits on XLA's threads as LAPACK does.
    spectra = jax.lax.map(lambda row: jnp.fft.rfft(row, size), rows)

    def pair(left: Array, right: Array) -> Array:
        return jnp.roll(jnp.fft.irfft(left.conj() * right, size), farthest)[: 2 * farthest + 1]

    return jax.lax.map(lambda left: jax.lax.map(lambda right: pair(left, right), spectra), spectra)
