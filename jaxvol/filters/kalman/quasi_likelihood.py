"""The Kalman quasi-likelihood of Harvey, Ruiz and Shephard (1994): treat `log shock^2` as Gaussian."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp

from jaxvol.core.arrays import Series, cast_like, observed_mean, split_missing
from jaxvol.core.errors import ModelError
from jaxvol.core.loops import for_accelerator
from jaxvol.core.observations import Data
from jaxvol.core.workarounds.elementary import log
from jaxvol.filters.kalman.general import KalmanResult
from jaxvol.filters.kalman.scalar import ScalarSystem, scalar_kalman_filter, scalar_kalman_smoother
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.models.protocols import AbstractLogLinear, AbstractModel

_FULLER = 0.02


class Kalman(AbstractFilter):
    """The Gaussian likelihood of the log squared shocks. It is not a likelihood of the returns.

    A zero shock has no logarithm, so Fuller's inlier transform takes `log(u^2 + c) - c / (u^2 + c)`.

    Parameters
    ----------
    inlier
        `c` as a share of the mean squared shock. By default it is 0.02 if a shock is zero, and else 0.

    Examples
    --------
    >>> jv.filters.Kalman().smooth(jv.SV(), jnp.array([0.5, -1.0, 2.0])).smoothed.mean.shape
    (3,)
    """

    inlier: float | None = eqx.field(default=None, static=True)
    is_smooth_in_mean: ClassVar[bool] = False
    is_quasi: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if self.inlier is not None and not 0 <= self.inlier < 1:
            raise ModelError(f"inlier must be at least 0 and below 1, not {self.inlier}.")

    def accepts(self, model: AbstractModel) -> bool:
        return isinstance(model, AbstractLogLinear) and model.is_log_linear and not model.measures

    def pads_cheaply(self, model: AbstractModel) -> bool:
        return True

    def terms(self, model: AbstractModel, y: Data) -> Series:
        return scalar_kalman_filter(*self._problem(model, y), parallel=for_accelerator()).terms

    def smooth(self, model: AbstractModel, y: Data) -> KalmanResult:
        """The best linear estimates of the log variance, with their mean squared errors."""
        return scalar_kalman_smoother(*self._problem(model, y), parallel=for_accelerator())

    def _problem(self, model: AbstractModel, y: Data) -> tuple[ScalarSystem, Series]:
        """The linear system, and its observations: the log squared shocks after Fuller's transform, NaN if missing."""
        assert isinstance(model, AbstractLogLinear)
        y = model.named_series(y)
        model = cast_like(model, y)
        shocks, seen = split_missing(model.mean.shocks(y))
        share = jnp.any(seen & (shocks == 0)) * _FULLER if self.inlier is None else self.inlier
        offset = share * observed_mean(shocks**2, seen)
        lifted = jnp.where(seen, shocks**2 + offset, 1)
        system = ScalarSystem(*model.log_square_form())
        log_squares = log(lifted) - offset / jnp.where(lifted > 0, lifted, 1)
        return system, jnp.where(seen, log_squares, jnp.nan)
