"""Keeping what is wanted of the sampled paths, so that memory need not grow as draws times length."""

import numpy as np

from jaxvol.core.errors import ModelError, one_of, whole_number

_SUMMARY_PATHS = 1000
_SUMMARY_CELLS = 2**24
MOST_CELLS = 2**31


class PathStore:
    """Running moments of every draw's log variance and variance, and the paths that `choice` asks for.

    `"summary"` keeps an evenly thinned set of bounded size, for quantiles. `"all"` keeps all, a number `k` every
    `k`-th, and `"last"` each chain's last. Paths are held in float32.
    """

    def __init__(self, choice: str | int, chains: int, draws: int, length: int):
        if isinstance(choice, str):
            room = max(1, min(_SUMMARY_PATHS, max(100, _SUMMARY_CELLS // length)) // chains)
            every = {"summary": -(-draws // room), "all": 1, "last": draws}[
                one_of("paths", choice, ["summary", "all", "last"])
            ]
        else:
            every = min(whole_number("paths", choice, 1), draws)
        # Counted back from the end, so that the last draw is always among them.
        self.kept = np.arange(draws - 1, -1, -every)[::-1]
        if chains * len(self.kept) * length > MOST_CELLS:
            raise ModelError(
                f"paths={choice!r} would hold over {4 * MOST_CELLS // 2**30} GiB. Thin them, as with paths=100."
            )
        self.paths = np.empty((chains, len(self.kept), length), np.float32)
        self._sums, self._origin, self._count = np.zeros((3, length)), np.zeros(length), 0

    def add(self, first: int, paths: np.ndarray) -> None:
        """Take in draws `(chain, draw, time)`, the first of which is draw number `first`."""
        rows = np.flatnonzero((self.kept >= first) & (self.kept < first + paths.shape[1]))
        self.paths[:, rows] = paths[:, self.kept[rows] - first]
        if not self._count:
            self._origin = paths[0, 0].astype(float)
        for chain in paths:
            offsets = chain - self._origin
            self._sums += offsets.sum(axis=0), np.einsum("dt,dt->t", offsets, offsets), np.exp(offsets).sum(axis=0)
            self._count += len(chain)

    def moments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean and standard deviation of the log variance, and the mean of the variance."""
        mean, square, growth = self._sums / self._count
        return self._origin + mean, np.sqrt(np.maximum(square - mean**2, 0)), np.exp(self._origin) * growth
