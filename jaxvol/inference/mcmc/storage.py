"""Keeping what is wanted of the sampled paths, so that memory need not grow as draws times length."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.core.errors import ModelError, one_of, whole_number

_SUMMARY_PATHS = 1000
_SUMMARY_CELLS = 2**24
MOST_CELLS = 2**31


class PathLog(NamedTuple):
    """One round of one chain, on the device: the paths to keep, and sums over all draws.

    The sums are of offsets from the round's first path, so that float32 loses nothing.
    """

    kept: Any
    origin: Any
    sums: Any

    @staticmethod
    def empty(slots: int, length: int, dtype: Any) -> "PathLog":
        return PathLog(jnp.zeros((slots, length), jnp.float32), jnp.zeros(length, dtype), jnp.zeros((3, length), dtype))

    def add(self, path: Any, slot: Any, *, first: Any) -> "PathLog":
        """Take in a draw. A `slot` past the last does not keep it."""
        path = jax.lax.reduce_precision(path, 8, 23)  # as it is kept; XLA may skip a cast there and back
        origin = jnp.where(first, path, self.origin)
        sums = self.sums + jnp.stack([path - origin, (path - origin) ** 2, jnp.exp(path - origin)])
        return PathLog(self.kept.at[slot].set(path.astype(jnp.float32), mode="drop"), origin, sums)

    def condensed(self, draws: int, kept: int) -> tuple[np.ndarray, np.ndarray]:
        """From every chain's log: the `kept` paths, and the sums of the log variance, its square and the variance."""
        origin = self.origin.astype(float)
        offsets, squares, growth = np.moveaxis(self.sums, 1, 0)
        sums = offsets + draws * origin, squares + origin * (2 * offsets + draws * origin), np.exp(origin) * growth
        return self.kept[:, :kept], np.stack([part.sum(axis=0) for part in sums])


class PathStore:
    """Running moments of every draw's log variance and variance, and the paths that `choice` asks for.

    `"summary"` keeps an evenly thinned set of bounded size, for quantiles. `"all"` keeps all, a number `k` every
    `k`-th, and `"last"` each chain's last. Paths are held in float32.
    """

    def __init__(self, choice: str | int, chains: int, draws: int, length: int):
        if isinstance(choice, str):
            room = max(1, min(_SUMMARY_PATHS, max(100, _SUMMARY_CELLS // length)) // chains)
            strides = {"summary": -(-draws // room), "all": 1, "last": draws}
            every = strides[one_of("paths", choice, ["summary", "all", "last"])]
        else:
            every = min(whole_number("paths", choice, 1), draws)
        self.every = every
        # Counted back from the end, so that the last draw is always among them.
        self.kept = np.arange(draws - 1, -1, -every)[::-1]
        if chains * len(self.kept) * length > MOST_CELLS:
            raise ModelError(
                f"paths={choice!r} would hold over {4 * MOST_CELLS // 2**30} GiB. Thin them, as with paths=100."
            )
        self.paths = np.empty((chains, len(self.kept), length), np.float32)
        self.sums = np.zeros((3, length))
        self._count = chains * draws

    def rows(self, first: int, count: int) -> slice:
        """The places, among those kept, of `count` draws from number `first`."""
        return slice(*np.searchsorted(self.kept, [first, first + count]))

    def add(self, first: int, count: int, paths: np.ndarray, sums: np.ndarray) -> None:
        """Take in a condensed log of those draws."""
        self.paths[:, self.rows(first, count)] = paths
        self.sums += sums

    def moments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean and standard deviation of the log variance, and the mean of the variance."""
        mean, square, variance = self.sums / self._count
        return mean, np.sqrt(np.maximum(square - mean**2, 0)), variance
