"""The state of factor stochastic volatility."""

from typing import Any, NamedTuple

from jaxtyping import Array

from jaxvol.core.matrices import scaled


class FactorState(NamedTuple):
    """One day's latent state, or a stack of them. A part that the model lacks is None.

    Attributes
    ----------
    common
        The factors' log variances about their levels, or a Wishart process's state.
    h
        The assets' idiosyncratic log variances.
    regime
        Each factor's regime.
    loadings
        The day's loadings, if they vary over time.
    precision
        Under t errors, the gamma mixing variable that divides each asset's idiosyncratic variance.
    jump
        Whether each asset jumps.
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
