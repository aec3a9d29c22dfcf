"""Covariance matrices that follow Wishart processes."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxvol import priors
from jaxvol.core import matrices
from jaxvol.core.arrays import Scalar, Series, dot, split_missing
from jaxvol.core.constraints import CORRELATION
from jaxvol.core.distributions.elliptical import Dense, elliptical
from jaxvol.core.errors import ModelError, one_of, whole_number
from jaxvol.core.matrices import cholesky, identity_like, inverse, product, second_moments, solve_lower
from jaxvol.core.spectral import Spectrum
from jaxvol.core.workarounds.elementary import gammaln, log
from jaxvol.models.multivariate.blocks import Block, covariance_block, option, values_field
from jaxvol.models.multivariate.latent import AbstractSmooth, Guide, Path, centred_normals
from jaxvol.models.multivariate.protocols import USE_FACTOR_SV, AssetLimit
from jaxvol.models.multivariate.uhlig import degrees_block, draw_bartlett


class WishartSV(AbstractSmooth):
    """Philipov and Glickman's model: the precision `P_t` is Wishart with `nu` degrees of freedom.

    With `level = L L'` and `X = L' P L`, the mean of `X_t` is `X_{t-1}^d`, and `X_0` is the identity. So `level` is
    a typical covariance and `d` the persistence. The state is `X`, which is free of the returns' units.

    Parameters
    ----------
    mean
        `jv.ZeroMean()`, the default, or `jv.ConstantMean()`, which gives each asset its own.
    assets
        The number of assets. It is needed only to simulate a model that is given no array.
    level
        A typical covariance matrix.
    d
        The persistence.
    nu
        The degrees of freedom. The more there are, the smaller the daily changes.

    Examples
    --------
    >>> list(jv.WishartSV(assets=2).params)
    ['level', 'd', 'nu']
    """

    level: Array = values_field()
    d: Array = values_field()
    nu: Array = values_field()

    def asset_limit(self, method: str) -> AssetLimit | None:
        return AssetLimit(4, USE_FACTOR_SV, most=64)

    def own_blocks(self, assets: int) -> dict[str, Block]:
        return {"level": covariance_block(), "d": Block("", 0.9, CORRELATION), "nu": degrees_block(assets)}

    def starts(self, shocks: np.ndarray) -> list[dict[str, Any]]:
        return [{"level": 0.5 * second_moments(shocks), "d": 0.9, "nu": 10.0 * self.size + 20}]

    def default_priors(self, scale: float) -> dict[str, Any]:
        specific = {"level": priors.LogNormal(2 * math.log(scale), 3.0), "d": priors.Beta(10.0, 3.0)}
        return super().default_priors(scale) | specific | {"nu": priors.Exponential(0.01)}

    def law(self, state: Array) -> Dense:
        half = solve_lower(cholesky(state), cholesky(self.level).T)
        return Dense(product(half.T, half))

    def log_probs(self, states: Array, shocks: Array, *, gaps: bool = True) -> Series:
        if gaps:
            return super().log_probs(states, shocks)
        values, seen = split_missing(shocks)
        root = cholesky(self.level)
        log_dets = matrices.log_det(root) - jax.vmap(lambda state: matrices.log_det(cholesky(state)))(states)
        white = solve_lower(root, values.T).T
        distances = jnp.sum(states * white[:, None] * white[..., None], axis=(1, 2))
        return jnp.where(seen[:, 0], elliptical(log_dets, distances, self.size, None), 0)

    def initial(self, key: PRNGKeyArray) -> Array:
        factor = draw_bartlett(key, self.nu, self.size)
        return product(factor, factor.T) / self.nu

    def advance(self, key: PRNGKeyArray, state: Array, shock: Array) -> Array:
        half = product(Spectrum.of(state).power(self.d / 2), draw_bartlett(key, self.nu, self.size))
        return product(half, half.T) / self.nu

    @property
    def basis(self) -> Any:
        """Orthonormal symmetric matrices, flattened. The path is `log X` in these, and is close to an AR(1)."""
        left, right = np.triu_indices(self.size)
        halves = np.eye(self.size)[left, :, None] * np.eye(self.size)[right, None]
        whole = (halves + halves.mT).reshape(len(left), -1)
        return whole / np.linalg.norm(whole, axis=1, keepdims=True)

    def unfold(self, path: Path) -> tuple[Array, Scalar]:
        """The states `X`, `(time, asset, asset)`, and the log density of the path of `log X` in `basis`."""

        def day(logarithm: Array) -> tuple[Array, Array, Scalar, Scalar]:
            spectrum = Spectrum.of(logarithm)
            return spectrum.exp(), spectrum.exp(-self.d), spectrum.values.sum(), spectrum.exp_log_jacobian()

        size = self.size
        half_nu = self.nu / 2
        logarithms = dot(path, self.basis.astype(path.dtype)).reshape(-1, size, size)
        states, scales, log_dets, log_jacobians = jax.vmap(day)(logarithms)
        scales = jnp.roll(scales, 1, axis=0).at[0].set(identity_like(scales))
        previous_log_dets = jnp.append(0, log_dets[:-1])
        constant = size * half_nu * (log(half_nu) - 1) - gammaln(half_nu - jnp.arange(size, dtype=path.dtype) / 2).sum()
        misfits = log_dets - self.d * previous_log_dets + size - jnp.sum(scales * states, axis=(1, 2))
        return states, jnp.sum(constant + half_nu * misfits + log_jacobians - (size + 1) / 2 * log_dets)

    def guide(self, usual: Array) -> Guide:
        half = solve_lower(cholesky(usual), cholesky(self.level))
        unit = identity_like(half)
        ones = jnp.ones(len(self.basis), half.dtype)
        # A bounded stand-in for the logarithm of the state that would give the usual covariance.
        aim = 2 * unit - 4 * inverse(product(half.T, half) + unit)
        score = aim / 2 - (1 - self.d) * (self.size + 1) / 4 * unit
        spread = jnp.sqrt(2 / (self.nu - (self.size + 1) / 2))
        return Guide(self.d * ones, spread * ones, ones / 2, dot(self.basis.astype(half.dtype), score.ravel()))


class WishartAR(AbstractSmooth):
    """The Wishart autoregression: `X X' / degrees` is the `"covariance"` or the `"precision"`, as `of` says.

    Each of the `degrees` columns of `X` is a stationary `x_t = Phi x_{t-1} + N(0, innovations)`. `Phi` has `phi` on its
    diagonal, and with `spillovers` the entries of `cross` elsewhere. `degrees` is `2 assets + 4` unless given.

    Parameters
    ----------
    of
        `"covariance"` or `"precision"`.
    mean
        `jv.ZeroMean()`, the default, or `jv.ConstantMean()`, which gives each asset its own.
    assets
        The number of assets. It is needed only to simulate a model that is given no array.
    degrees
        The number of columns of `X`.
    spillovers
        Whether `Phi` has entries off its diagonal.
    innovations
        The covariance of a column's innovations.
    phi
        The diagonal of `Phi`.
    cross
        Its other entries.

    Examples
    --------
    >>> list(jv.WishartAR("precision", assets=2).params)
    ['innovations', 'phi']
    """

    of: str = option("covariance", kw_only=False)
    degrees: int | None = option(None)
    spillovers: bool = option(False)
    innovations: Array = values_field()
    phi: Array = values_field()
    cross: Array = values_field()

    def asset_limit(self, method: str) -> AssetLimit | None:
        return AssetLimit(4, USE_FACTOR_SV, most=64)

    def check_options(self) -> None:
        one_of("of", self.of, ["covariance", "precision"])

    def own_blocks(self, assets: int) -> dict[str, Block]:
        cross = {"cross": Block("aa", np.zeros((assets, assets)), free=~np.eye(assets, dtype=bool))}
        blocks = {"innovations": covariance_block(0.05), "phi": Block("a", 0.975, CORRELATION)}
        return blocks | cross if self.spillovers else blocks

    def check(self) -> None:
        whole_number(f"With {self.size} assets, degrees", self._columns, self.size + 2 * (self.of == "precision"), 1000)
        if self.spillovers and np.abs(np.linalg.eigvals(np.diag(self.phi) + self.cross)).max() >= 1:
            raise ModelError("phi and cross must leave every eigenvalue of Phi inside the unit circle.")

    def starts(self, shocks: np.ndarray) -> list[dict[str, Any]]:
        level = second_moments(shocks)
        return [{"innovations": 0.05 * (level if self.of == "covariance" else np.linalg.inv(level)), "phi": 0.975}]

    def default_priors(self, scale: float) -> dict[str, Any]:
        size = priors.LogNormal((2 if self.of == "covariance" else -2) * math.log(scale) - 3, 3.0)
        specific = {"innovations": size, "phi": priors.Beta(20.0, 1.5), "cross": priors.Normal(0.0, 0.05)}
        return super().default_priors(scale) | specific

    @property
    def _columns(self) -> int:
        return 2 * self.size + 4 if self.degrees is None else self.degrees

    def _carried(self, state: Array) -> Array:
        """`Phi @ state`: the next state's mean."""
        return self.phi[:, None] * state + (product(self.cross, state) if self.spillovers else 0)

    @property
    def _stationary(self) -> Array:
        """Each column's covariance. With spillovers it is summed by doubling, and is NaN if that does not settle."""
        if not self.spillovers:
            return self.innovations / (1 - jnp.outer(self.phi, self.phi))

        def double(_: Any, held: tuple[Array, Array]) -> tuple[Array, Array]:
            partial_sum, power = held
            return partial_sum + product(product(power, partial_sum), power.T), product(power, power)

        total, left = jax.lax.fori_loop(0, 20, double, (self.innovations, jnp.diag(self.phi) + self.cross))
        return jnp.where(jnp.abs(left).max() < 1e-3, total, jnp.nan)

    def law(self, state: Array) -> Dense:
        matrix = jnp.sum(state[:, None] * state, axis=-1) / self._columns
        return Dense(matrix if self.of == "covariance" else inverse(matrix))

    def _moves(self, key: PRNGKeyArray, covariance: Array) -> Array:
        """A matrix shaped like `X`, whose columns are independent normal draws with this covariance."""
        return product(cholesky(covariance), jax.random.normal(key, (self.size, self._columns), self.phi.dtype))

    def initial(self, key: PRNGKeyArray) -> Array:
        return self._moves(key, self._stationary)

    def advance(self, key: PRNGKeyArray, state: Array, shock: Array) -> Array:
        return self._carried(state) + self._moves(key, self.innovations)

    def unfold(self, path: Path) -> tuple[Array, Scalar]:
        """The path is `X` over the Cholesky factor of `innovations`."""
        root = cholesky(self.innovations)
        white = path.reshape(len(path), self.size, self._columns)
        slopes = solve_lower(root, self._carried(root))
        moves = white[1:] - jax.vmap(product, (None, 0))(slopes, white[:-1])
        first = centred_normals(solve_lower(root, solve_lower(root, self._stationary).T), white[0].T)
        return jax.vmap(product, (None, 0))(root, white), first - 0.5 * jnp.sum(moves**2)

    def guide(self, usual: Array) -> Guide:
        decay = jnp.repeat(self.phi, self._columns)
        return Guide(decay, jnp.ones_like(decay), jnp.zeros_like(decay), jnp.zeros_like(decay))
