"""What the steps of a factor SV sweep pass to one another. Every array has time last."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxvol.core import matrices
from jaxvol.core.arrays import dot
from jaxvol.inference.gibbs.autoregressions import Autoregressions, SeriesBatch
from jaxvol.inference.multivariate.kernel import repeated_daily
from jaxvol.models.multivariate.factor_state import FactorState


class SweepState(NamedTuple):
    """The working state of a factor SV sweep: `returns = mean + loadings @ factors + idiosyncratic shocks`.

    Attributes
    ----------
    model
        The current parameters.
    path
        The latent states. For a Wishart process, `path.common` is its path's unconstrained coordinates.
    returns, seen
        The returns, `(asset, time)`, with 0 where they are missing, and the mask of those that are observed.
    factors
        `(factor, time)`. They are drawn afresh in each sweep, and are None until then.
    """

    model: Any
    path: FactorState
    returns: SeriesBatch
    seen: SeriesBatch
    factors: Any = None

    def with_values(self, **values: Any) -> "SweepState":
        return self._replace(model=self.model.with_values(values))

    def with_path(self, **parts: Any) -> "SweepState":
        return self._replace(path=self.path._replace(**parts))

    @property
    def length(self) -> int:
        return self.returns.shape[1]

    @property
    def shocks(self) -> SeriesBatch:
        """The returns less their mean, and 0 where they are missing."""
        return jnp.where(self.seen, (self.returns.T - self.model.centre).T, 0)

    @property
    def residuals(self) -> SeriesBatch:
        """The idiosyncratic shocks, with any jumps: what the factors leave unexplained."""
        if self.path.loadings is None:
            common = matrices.product(self.model.loadings, self.factors)
        else:
            common = jnp.sum(self.path.loadings * self.factors, axis=1)
        return jnp.where(self.seen, self.shocks - common, 0)

    @property
    def own_logs(self) -> SeriesBatch:
        """The idiosyncratic log variances, `(asset, time)`."""
        return repeated_daily(self.model.mu, self.length) if self.path.h is None else self.path.h

    @property
    def jump_variances(self) -> Any:
        return 0 if self.path.jump is None else self.path.jump * self.model.jump_sd[:, None] ** 2

    @property
    def calm_variances(self) -> SeriesBatch:
        """The idiosyncratic variances without jumps, given any mixing precisions of t errors."""
        return jnp.exp(self.own_logs) / (1 if self.path.precision is None else self.path.precision)

    @property
    def weights(self) -> SeriesBatch:
        """The idiosyncratic precisions, with the jumps' sizes integrated out. They are 0 on missing days."""
        return jnp.where(self.seen, 1 / (self.calm_variances + self.jump_variances), 0)

    @property
    def regime_levels(self) -> Any:
        return 0 if self.path.regime is None else jnp.take_along_axis(self.model.levels, self.path.regime, axis=1)

    @property
    def factor_logs(self) -> SeriesBatch:
        """The factors' log variances, `(factor, time)`, with any regimes' levels."""
        return self.commons.path + self.regime_levels

    @property
    def commons(self) -> Autoregressions:
        """The factors' log variances, without the regimes' levels."""
        model = self.model
        level = model.factor_mu if model.has_units else jnp.zeros_like(model.factor_phi)
        return Autoregressions(level, model.factor_phi, model.factor_sigma, level[:, None] + self.path.common)

    def factor_law(self, weights: SeriesBatch) -> tuple[Array, Array]:
        """The factors' normal full conditional, if the idiosyncratic precisions are `weights`.

        Returns `precision`, `(factor, factor, time)`, and `shift`, `(factor, time)`. Each day's factors have log
        density `shift . f - f' precision f / 2`. Zero weights give their prior.
        """
        loadings = self.path.loadings
        rank = self.model.rank
        if loadings is None:
            loadings = self.model.loadings
            pairs = (loadings[:, None] * loadings[..., None]).reshape(len(loadings), -1)
            precision = dot(pairs.T, weights).reshape(rank, rank, -1)
            shift = dot(loadings.T, weights * self.shocks)
        else:
            weighted = loadings * weights[:, None]
            precision = jnp.sum(weighted[:, None] * loadings[:, :, None], axis=0)
            shift = jnp.sum(weighted * self.shocks[:, None], axis=0)
        if self.model.dynamics == "wishart":
            return precision + jnp.moveaxis(self.model.wishart.unfold(self.path.common.T)[0], 0, -1), shift
        return precision + jnp.eye(rank, dtype=shift.dtype)[..., None] * jnp.exp(-self.factor_logs), shift


def each_day(function: Any, *arrays: Array) -> Any:
    """Map a function over the last axis, time, of its arguments and results."""
    return jax.vmap(function, -1, -1)(*arrays)
