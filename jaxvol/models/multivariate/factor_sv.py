"""Factor stochastic volatility."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxvol import priors
from jaxvol.core import matrices
from jaxvol.core.arrays import Scalar
from jaxvol.core.constraints import CORRELATION
from jaxvol.core.discrete import undifferentiated
from jaxvol.core.distributions.elliptical import LowRank
from jaxvol.core.distributions.standardised import StudentT
from jaxvol.core.errors import ModelError, one_of, whole_number
from jaxvol.core.workarounds.elementary import log
from jaxvol.models.multivariate.blocks import (
    ABOVE_ZERO,
    UNIT,
    Block,
    correlation_block,
    loadings_block,
    option,
    values_field,
)
from jaxvol.models.multivariate.factor_arch import factor_count, rough_loadings
from jaxvol.models.multivariate.factor_state import FactorState
from jaxvol.models.multivariate.latent import AbstractJointLatent, autoregress, volatility_priors
from jaxvol.models.multivariate.protocols import changed, joint_errors
from jaxvol.models.multivariate.uhlig import degrees_block
from jaxvol.models.multivariate.wishart import WishartSV

_WISHART = WishartSV()


class FactorSV(AbstractJointLatent):
    """Factor SV: `y_t = loadings f_t + u_t`, where each factor, and each asset's own shock, is an independent SV.

    Parameters
    ----------
    factors
        The number of factors. By default, as many as the loadings have columns, or 1.
    mean
        `jv.ZeroMean()`, the default, or `jv.ConstantMean()`, which gives each asset its own.
    assets
        The number of assets. It is needed only to simulate a model that is given no array.
    idiosyncratic
        `"sv"`, or `"constant"` for idiosyncratic shocks of constant variance.
    identification
        `"none"`, under which signs and order are fixed after sampling; `"lower"`, with zeros above the diagonal;
        `"unit-lower"`, which also has ones on it, and frees the levels `factor_mu`; or `"unit-band"`, which has ones on
        it and zeros only just above. The default is `"none"`, or under a Wishart process `"lower"`.
    dynamics
        The factors' log variances are `"independent"`, `"correlated"` or `"switching"`, or their covariance is a
        `"wishart"` process.
    regimes
        The number of levels among which a factor switches.
    jumps
        Whether the own shocks have jumps.
    time_varying
        Whether each loading is an AR(1) about its entry in `loadings`.
    errors
        `jv.Normal()`, the default, or `jv.StudentT()` for idiosyncratic shocks with degrees of freedom by asset.
    loadings
        How each factor moves each asset, `(asset, factor)`.
    mu
        The level of the log variance of each asset's own shock.
    phi
        Its persistence.
    sigma
        The standard deviation of its innovations.
    factor_mu
        The level of each factor's log variance, where the diagonal loadings are 1.
    factor_phi
        The persistence of each factor's log variance.
    factor_sigma
        The standard deviation of its innovations.
    factor_correlation
        The correlation matrix of those innovations.
    gaps
        How much higher each next regime's level is, by factor.
    stay
        Each factor's daily chance of keeping its regime.
    wishart_d
        The persistence of the Wishart process.
    wishart_nu
        Its degrees of freedom.
    jump_rate
        Each asset's daily chance of a jump.
    jump_sd
        The standard deviation of its jumps.
    loading_phi
        The persistence of each loading.
    loading_sigma
        The standard deviation of its innovations.

    Examples
    --------
    >>> jv.FactorSV(2, assets=10).params["loadings"].shape
    (10, 2)
    """

    factors: int | None = option(None, kw_only=False)
    idiosyncratic: str = option("sv")
    identification: str | None = option(None)
    dynamics: str = option("independent")
    regimes: int = option(2)
    jumps: bool = option(False)
    time_varying: bool = option(False)
    errors: Any = eqx.field(default=None, converter=joint_errors, kw_only=True)
    loadings: Array = values_field()
    mu: Array = values_field()
    phi: Array = values_field()
    sigma: Array = values_field()
    factor_mu: Array = values_field()
    factor_phi: Array = values_field()
    factor_sigma: Array = values_field()
    factor_correlation: Array = values_field()
    gaps: Array = values_field()
    stay: Array = values_field()
    wishart_d: Array = values_field()
    wishart_nu: Array = values_field()
    jump_rate: Array = values_field()
    jump_sd: Array = values_field()
    loading_phi: Array = values_field()
    loading_sigma: Array = values_field()
    has_factors: ClassVar[bool] = True
    is_low_rank: ClassVar[bool] = True
    # Where the factors almost explain an asset, its own volatility is barely seen.
    loose_blocks: ClassVar[tuple[str, ...]] = ("phi", "sigma")

    def __post_init__(self) -> None:
        self.factors = factor_count(self.factors, self.loadings)
        self.identification = self.identification or ("lower" if self.dynamics == "wishart" else "none")

    def check_options(self) -> None:
        one_of("idiosyncratic", self.idiosyncratic, ["sv", "constant"])
        one_of("identification", self.identification, ["none", "lower", "unit-lower", "unit-band"])
        one_of("dynamics", self.dynamics, ["independent", "correlated", "switching", "wishart"])
        whole_number("regimes", self.regimes, 2, 10)
        if self.dynamics in ("correlated", "wishart") and self.rank < 2:
            raise ModelError(f"dynamics={self.dynamics!r} needs at least two factors.")
        if self.dynamics == "wishart" and (self.identification != "lower" or self.time_varying):
            raise ModelError("dynamics='wishart' needs constant loadings and identification='lower'.")

    @property
    def rank(self) -> int:
        """The number of factors."""
        return self.factors or 1

    @property
    def has_units(self) -> bool:
        """Whether the diagonal loadings are fixed at 1, which frees the factors' levels `factor_mu`."""
        return self.identification in ("unit-lower", "unit-band")

    @property
    def has_tails(self) -> bool:
        return isinstance(self.errors, StudentT)

    def axis_sizes(self) -> dict[str, int]:
        return {"f": self.rank, "r": self.regimes - 1}

    def pattern(self, assets: int) -> np.ndarray:
        """The mask of the loadings that the identification does not fix at 0, `(asset, factor)`."""
        above = np.arange(self.rank) - np.arange(assets)[:, None]
        return above != 1 if self.identification == "unit-band" else (above <= 0) | (self.identification == "none")

    def own_blocks(self, assets: int) -> dict[str, Block]:
        pattern = self.pattern(assets)
        ones = np.eye(assets, self.rank, dtype=bool) & self.has_units
        usual = np.where(ones, 1, loadings_block(assets, self.rank, triangular=False).default * pattern)
        blocks = {"loadings": Block("af", usual, free=pattern & ~ones, in_units=not self.has_units)}
        blocks["mu"] = Block("a", -1.0)
        if self.idiosyncratic == "sv":
            blocks |= {"phi": Block("a", 0.9, CORRELATION), "sigma": Block("a", 0.3, ABOVE_ZERO)}
        if self.has_units:
            blocks["factor_mu"] = Block("f", 0.0)
        if self.dynamics == "wishart":
            blocks |= {"wishart_d": Block("", 0.9, CORRELATION), "wishart_nu": degrees_block(self.rank)}
        else:
            blocks |= {"factor_phi": Block("f", 0.95, CORRELATION), "factor_sigma": Block("f", 0.25, ABOVE_ZERO)}
        if self.dynamics == "correlated":
            blocks["factor_correlation"] = correlation_block("ff", 0.5)
        if self.dynamics == "switching":
            blocks |= {"gaps": Block("fr", 1.5, ABOVE_ZERO), "stay": Block("f", 0.99, UNIT)}
        if self.jumps:
            blocks |= {"jump_rate": Block("a", 0.01, UNIT), "jump_sd": Block("a", 3.0, ABOVE_ZERO)}
        if self.time_varying:
            blocks["loading_phi"] = Block("af", 0.98 * (pattern & ~ones), CORRELATION, free=pattern & ~ones)
            blocks["loading_sigma"] = Block("af", 0.03 * (pattern & ~ones), ABOVE_ZERO, free=pattern & ~ones)
        return blocks | self.tail_block("a")

    def starts(self, shocks: np.ndarray) -> list[dict[str, Any]]:
        # The largest returns would otherwise claim a factor of their own.
        limit = 6 * np.nanmean(np.abs(shocks), axis=0)
        covariance = matrices.second_moments(np.clip(shocks, -limit, limit))
        triangular = self.identification != "none"
        loadings, unexplained = rough_loadings(covariance, self.rank, triangular=triangular)
        size = np.sqrt(np.diag(covariance))
        leaders = np.diag(loadings)
        start = {
            "loadings": loadings,
            "mu": np.log(unexplained) - 0.3,
            "jump_sd": 3 * size,
            "loading_sigma": 0.01 * size.mean(),
        }
        if self.has_units:
            start |= {"loadings": loadings / leaders, "factor_mu": 2 * np.log(leaders), "loading_sigma": 0.01}
        return [{name: value for name, value in start.items() if name in self.blocks()}]

    def default_priors(self, scale: float) -> dict[str, Any]:
        usual = volatility_priors(scale)
        size = 1.0 if self.has_units else scale
        specific = {
            "loadings": priors.Normal(0.0, 2 * size),
            "factor_mu": usual["mu"],
            "factor_phi": usual["phi"],
            "factor_sigma": usual["sigma"],
            "factor_correlation": priors.LKJ(2.0),
            "gaps": priors.Gamma(6.0, 4.0),
            "stay": priors.Beta(200.0, 2.0),
            "wishart_d": usual["phi"],
            "wishart_nu": priors.Exponential(0.01),
            "jump_rate": priors.Beta(2.0, 100.0),
            "jump_sd": priors.LogNormal(np.log(3 * scale), 0.7),
            "loading_phi": priors.Beta(100.0, 1.5),
            "loading_sigma": priors.HalfNormal(0.03 * size),
        }
        return super().default_priors(scale) | usual | specific

    @property
    def wishart(self) -> WishartSV:
        """The Wishart process of the factors' precision matrix, under `dynamics="wishart"`."""
        level = jnp.eye(self.rank, dtype=self.wishart_d.dtype)
        return changed(_WISHART, assets=self.rank, level=level, d=self.wishart_d, nu=self.wishart_nu)

    @property
    def levels(self) -> Array:
        """Each factor's log variance in each regime, above its calmest."""
        return jnp.pad(jnp.cumsum(self.gaps, axis=-1), ((0, 0), (1, 0)))

    def factor_root(self, state: FactorState) -> Array:
        """A square root of the factors' covariance: a matrix for a Wishart process, and otherwise its diagonal."""
        if self.dynamics == "wishart":
            return matrices.solve_upper(matrices.cholesky(state.common), matrices.identity_like(state.common))
        level = self.factor_mu if self.has_units else 0
        if state.regime is not None:
            level = level + self.levels[np.arange(self.rank), state.regime]
        return jnp.exp((level + state.common) / 2)

    def moments(self, state: FactorState) -> LowRank:
        return self._law(state, 1, self.jump_rate)

    def law(self, state: FactorState) -> LowRank:
        return self._law(state, 1 if state.precision is None else state.precision, state.jump)

    def _law(self, state: FactorState, precision: Any, jumping: Any) -> LowRank:
        """The shocks' distribution, given the t errors' mixing `precision`, and the jumps' indicators or rates."""
        root = self.factor_root(state)
        loadings = self.loadings if state.loadings is None else state.loadings
        idiosyncratic = jnp.exp(self.mu if state.h is None else state.h) / precision
        idiosyncratic = idiosyncratic + jumping * self.jump_sd**2 if self.jumps else idiosyncratic
        return LowRank(loadings * root if root.ndim == 1 else matrices.product(loadings, root), idiosyncratic)

    def relabelled(self, states: FactorState, order: Array, signs: Array) -> FactorState:
        return states.relabelled(order, signs)

    def initial(self, key: PRNGKeyArray) -> FactorState:
        return self.advance(key, FactorState(None), self.mu)

    def advance(self, key: PRNGKeyArray, state: FactorState, shock: Array) -> FactorState:
        keys = jax.random.split(key, 6)
        dtype = self.mu.dtype
        new = {}
        if self.dynamics == "wishart":
            if state.common is None:
                new["common"] = self.wishart.initial(keys[0])
            else:
                new["common"] = self.wishart.advance(keys[0], state.common, shock)
        else:
            root = matrices.cholesky(self.factor_correlation) if self.dynamics == "correlated" else None
            new["common"] = autoregress(keys[0], state.common, 0, self.factor_phi, self.factor_sigma, root)
        if self.idiosyncratic == "sv":
            new["h"] = autoregress(keys[1], state.h, self.mu, self.phi, self.sigma)
        if self.dynamics == "switching":
            chance, choice = jax.random.uniform(keys[2], (2, self.rank), dtype)
            if state.regime is None:
                new["regime"] = (choice * self.regimes).astype(jnp.int32)
            else:
                leaves = chance > undifferentiated(self.stay, "stay")
                step = leaves * (1 + (choice * (self.regimes - 1)).astype(jnp.int32))
                new["regime"] = (state.regime + step) % self.regimes
        if self.time_varying:
            new["loadings"] = autoregress(keys[3], state.loadings, self.loadings, self.loading_phi, self.loading_sigma)
        if self.has_tails:
            new["precision"] = jax.random.chisquare(keys[4], self.errors.nu, dtype=dtype) / (self.errors.nu - 2)
        if self.jumps:
            rate = undifferentiated(self.jump_rate, "jump_rate")
            new["jump"] = jax.random.uniform(keys[5], self.mu.shape, dtype) < rate
        return FactorState(**new)

    def with_chances_held(self) -> "FactorSV":
        stay, jump_rate = jax.lax.stop_gradient((self.stay, self.jump_rate))
        return changed(self, stay=stay, jump_rate=jump_rate)

    def log_chance(self, before: FactorState | None, state: FactorState) -> Scalar | float:
        total: Scalar | float = 0.0
        if self.dynamics == "switching" and before is not None:
            total += log(jnp.where(state.regime == before.regime, self.stay, 1 - self.stay)).sum()
        if state.jump is not None:
            total += log(jnp.where(state.jump, self.jump_rate, 1 - self.jump_rate)).sum()
        return total
