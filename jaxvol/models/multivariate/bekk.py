"""Multivariate GARCH whose state is the covariance itself."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvol.core.constraints import REAL
from jaxvol.core.distributions.elliptical import Dense
from jaxvol.core.errors import one_of
from jaxvol.core.matrices import product, scaled, second_moments
from jaxvol.models.multivariate.blocks import UNIT, Block, covariance_block, option, values_field
from jaxvol.models.multivariate.protocols import USE_COMPOSITE, AssetLimit
from jaxvol.models.multivariate.recursive import AbstractTailed, expected_outer, mean_outer


class BEKK(AbstractTailed):
    """`H_t = omega + a u u' a' + b H_{t-1} b'`, where `a` and `b` are `"scalar"`, `"diagonal"` or `"full"`.

    The scalar kind has `omega = (1 - a^2 - b^2) target`, and estimates `target` by the sample covariance. The full kind
    is not held to be stationary: see `persistence`.

    Parameters
    ----------
    kind
        `"scalar"`, `"diagonal"` or `"full"`: the form of `a` and `b`.
    mean
        `jv.ZeroMean()`, the default, or `jv.ConstantMean()`, which gives each asset its own.
    assets
        The number of assets. It is needed only to simulate a model that is given no array.
    errors
        `jv.Normal()`, the default, or `jv.StudentT()`, whose degrees of freedom all assets share.
    omega
        The intercept, a covariance matrix. The scalar kind has none.
    target
        The scalar kind's unconditional covariance.
    a
        The weights of yesterday's shocks.
    b
        The weights of yesterday's covariance.

    Examples
    --------
    >>> round(jv.BEKK("scalar", a=0.3, b=0.9, assets=2).persistence(), 6)
    0.9
    """

    kind: str = option("diagonal", kw_only=False)
    omega: Array = values_field()
    target: Array = values_field()
    a: Array = values_field()
    b: Array = values_field()

    def asset_limit(self, method: str) -> AssetLimit | None:
        return AssetLimit({"scalar": 100, "diagonal": 10, "full": 4}[self.kind], USE_COMPOSITE)

    def remarks(self) -> list[str]:
        if self.persistence() > 1 - 1e-4:
            return ["The persistence is at or above 1, so the covariance may not be stationary."]
        return []

    def check_options(self) -> None:
        one_of("kind", self.kind, ["scalar", "diagonal", "full"])

    def own_blocks(self, assets: int) -> dict[str, Block]:
        level = {"target": covariance_block()} if self.kind == "scalar" else {"omega": covariance_block(0.035)}
        if self.kind == "full":
            a, b = (Block("aa", size * np.eye(assets), REAL) for size in (0.25, 0.95))
        else:
            axes = "" if self.kind == "scalar" else "a"
            a = Block(axes, 0.25, UNIT, sums_with="b", power=2)
            b = Block(axes, 0.95, UNIT, sums_with="a", power=2)
        return level | {"a": a, "b": b} | self.tail_block()

    def measured(self, shocks: np.ndarray) -> dict[str, Any]:
        return {"target": second_moments(shocks)} if self.kind == "scalar" else {}

    def starts(self, shocks: np.ndarray) -> list[dict[str, Any]]:
        shape = np.eye(self.size) if self.kind == "full" else 1.0
        found = []
        for news, room in ((0.1 / self.size, 0.01), (0.02 / self.size, 0.003), (0.1, 0.1)):
            weights = {"a": shape * news**0.5, "b": shape * (1 - news - room) ** 0.5}
            found.append(weights | ({} if self.kind == "scalar" else {"omega": room * second_moments(shocks)}))
        return found

    def _following(self, outer: Array, state: Array) -> Array:
        """The next day's covariance, from today's outer product of shocks and today's covariance."""
        if self.kind == "scalar":
            return self.target + self.a**2 * (outer - self.target) + self.b**2 * (state - self.target)
        if self.kind == "diagonal":
            return self.omega + scaled(outer, self.a) + scaled(state, self.b)
        total = product(product(self.a, outer), self.a.T) + product(product(self.b, state), self.b.T)
        return self.omega + (total + total.T) / 2

    def init(self, shocks: Array) -> Array:
        presample = mean_outer(shocks)
        return self._following(presample, presample)

    def steady_state(self) -> Array:
        return self.target if self.kind == "scalar" else 20 * self.omega

    def law(self, state: Array) -> Dense:
        return self.dense(state)

    def update(self, state: Array, shock: Array) -> Array:
        return self._following(expected_outer(state, shock), state)

    def persistence(self) -> float:
        """The slowest rate at which the expected covariance forgets a shock. It is stationary if that is below 1."""
        a, b = (np.asarray(self.params[name]) for name in "ab")
        if self.kind != "full":
            return float(np.max(a**2 + b**2))
        return float(np.abs(np.linalg.eigvals(np.kron(a, a) + np.kron(b, b))).max())


class DiagonalVech(AbstractTailed):
    """A GARCH(1,1) for each entry: `H_t = floor * (1 - beta) + alpha * u u' + beta * H_{t-1}`, entry by entry.

    `H` is `floor` plus a weighted sum of past outer products, so it is positive definite because `floor` is, and
    `alpha` and `beta` are semi-definite. `fit(method="flexible")` estimates it pair by pair.

    Parameters
    ----------
    mean
        `jv.ZeroMean()`, the default, or `jv.ConstantMean()`, which gives each asset its own.
    assets
        The number of assets. It is needed only to simulate a model that is given no array.
    errors
        `jv.Normal()`, the default, or `jv.StudentT()`, whose degrees of freedom all assets share.
    floor
        The covariance after a long spell of zero returns.
    alpha
        Each entry's weight of yesterday's outer product.
    beta
        Each entry's weight of yesterday's covariance.

    Examples
    --------
    >>> jv.DiagonalVech(assets=3).params["alpha"].shape
    (3, 3)
    """

    floor: Array = values_field()
    alpha: Array = values_field()
    beta: Array = values_field()
    estimators: ClassVar[tuple[str, ...]] = ("flexible",)

    def asset_limit(self, method: str) -> AssetLimit | None:
        return AssetLimit(5, "Use method='flexible'") if method == "ml" else AssetLimit(100, USE_COMPOSITE)

    def own_blocks(self, assets: int) -> dict[str, Block]:
        return {
            "floor": covariance_block(0.5),
            "alpha": Block("aa", 0.05, UNIT, "singular", sums_with="beta"),
            "beta": Block("aa", 0.9, UNIT, "singular", sums_with="alpha"),
        } | self.tail_block()

    def starts(self, shocks: np.ndarray) -> list[dict[str, Any]]:
        shape = 0.99 + 0.01 * np.eye(self.size)
        return [
            {"floor": second_moments(shocks) * (1 - news / (1 - decay)), "alpha": news * shape, "beta": decay * shape}
            for news, decay in ((0.05, 0.93), (0.02, 0.97), (0.1, 0.8))
        ]

    def init(self, shocks: Array) -> Array:
        """As after an endless run of shocks with the sample's covariance."""
        return self.floor + self.alpha * mean_outer(shocks) / (1 - self.beta)

    def steady_state(self) -> Array:
        return self.floor

    def law(self, state: Array) -> Dense:
        return self.dense(state)

    def update(self, state: Array, shock: Array) -> Array:
        return self.floor + self.alpha * expected_outer(state, shock) + self.beta * jnp.subtract(state, self.floor)
