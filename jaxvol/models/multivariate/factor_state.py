"""The state of factor stochastic volatility."""

from typing import Any, NamedTuple

from jaxtyping import Array

from jaxvol.core.matrices import scaled


class FactorState(NamedTuple):
    """One day. A part that the model lacks is None.

    `common` is the factors' log variances about their levels, or a Wishart process's state. `precision` divides an
    asset's own variance under t errors.
    """

    common: Any
    h: Any = None
    regime: Any = None
    loadings: Any = None
    precision: Any = None
    jump: Any = None

    def relabelled(self, order: Array, signs: Array) -> "FactorState":
        """For a stack of days. A Wishart process's factors keep their order."""
        return self._replace(
            common=self.common[:, order] if self.common.ndim == 2 else scaled(self.common, signs),
            regime=None if self.regime is None else self.regime[:, order],
            loadings=None if self.loadings is None else self.loadings[..., order] * signs,
        )
