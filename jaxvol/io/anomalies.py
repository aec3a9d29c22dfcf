"""Pointing out likely splits, bad ticks and stale prices. Nothing is altered."""

import numpy as np
import pandas as pd

from jaxvol.io.market import place

_RATIOS = np.array([1.5, 2, 3, 4, 5, 6, 7, 8, 10, 15, 20, 25, 30, 40, 50, 100, 1000])
_JUMP = 8
_STALE_RUN = 5
_EXAMPLES = 3


def anomalies(returns: pd.DataFrame, *, from_prices: bool) -> list[str]:
    """A note for each kind that was found. Only returns made from prices have a known unit, and so a split's ratio."""
    found: dict[str, list[tuple[float, str]]] = {"split": [], "tick": [], "stale": []}
    counts = dict.fromkeys(found, 0)
    for name, column in zip(returns.columns, returns.to_numpy().T, strict=True):
        rows = np.flatnonzero(np.isfinite(column))
        for kind, (where, sizes) in _examine(column[rows], from_prices).items():
            counts[kind] += len(where)
            for worst in np.argsort(-np.abs(sizes))[:_EXAMPLES]:
                size = sizes[worst]
                subject = f"{str(name)[:40]!r} " if returns.shape[1] > 1 else ""
                what = f"{size:,} unchanged from" if kind == "stale" else f"{_move(size, from_prices)} at"
                found[kind].append((abs(size), f"{subject}{what} {place(returns.index, rows[where[worst]])}"))
    meanings = {
        "split": "move(s) look like a split or a change of unit, which adjusted prices would not have",
        "tick": "jump(s) are undone at once, like a bad tick",
        "stale": f"run(s) of {_STALE_RUN} or more zero returns look like stale prices",
    }
    notes = []
    for kind, examples in found.items():
        if not examples:
            continue
        listed = [text for _, text in sorted(examples, reverse=True)[:_EXAMPLES]]
        if counts[kind] > _EXAMPLES:
            listed.append("and more")
        notes.append(f"{counts[kind]:,} {meanings[kind]}: {'; '.join(listed)}. They were left as they are.")
    return notes


def _move(size: float, from_prices: bool) -> str:
    return f"x{np.exp(min(size / 100, 700)):.3g}" if from_prices else f"{size:+.3g}"


def _examine(returns: np.ndarray, from_prices: bool) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    edges = np.flatnonzero(np.diff(returns == 0, prepend=False, append=False))
    starts = edges[::2]
    lengths = edges[1::2] - edges[::2]
    found = {"stale": (starts[lengths >= _STALE_RUN], lengths[lengths >= _STALE_RUN])}
    sizes = np.abs(returns)
    moving = sizes[:: max(1, len(sizes) // 5000)]
    if np.count_nonzero(moving) < 10:
        return found
    usual = 1.48 * np.median(moving[moving > 0])
    large = np.flatnonzero(sizes > _JUMP * usual)
    if not len(large):
        return found
    # A crisis has large moves side by side too, so a jump must also dwarf its neighbours.
    around = np.pad(sizes, 11, mode="reflect")[large[:, None] + 11 + np.r_[-10:0, 2:12]]
    jumps = large[sizes[large] > _JUMP * 1.48 * np.median(around, axis=1)]
    following = np.append(returns, np.nan)[jumps + 1]
    ticks = jumps[np.abs(returns[jumps] + following) < 0.2 * sizes[jumps]]
    found["tick"] = ticks, returns[ticks]
    if from_prices:
        lasting = np.setdiff1d(jumps, np.r_[ticks, ticks + 1])
        miss = np.abs(sizes[lasting, None] - 100 * np.log(_RATIOS)).min(axis=1)
        splits = lasting[miss < min(3.5 * usual, 12.0)]
        found["split"] = splits, returns[splits]
    return found
