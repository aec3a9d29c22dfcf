"""What real price files do to returns, planted at random."""

import numpy as np

KINDS = ("outlier", "bad-tick", "break", "gap", "stale")


def plant(y, kind, first, last, rng):
    """A copy of `y` with a fault of this kind within `first:last`. A break rescales all of that range."""
    dirty = np.array(y)
    size = np.std(y) * 10 ** rng.uniform(1, 3) * rng.choice([-1, 1])
    run = rng.integers(5, 13)
    at = rng.integers(first, last - run + 1)
    if kind == "outlier":
        dirty[at] = size
    elif kind == "bad-tick":
        dirty[at : at + 2] = size, -size
    elif kind == "break":
        dirty[first:last] *= 10 ** (rng.uniform(1, 2.5) * rng.choice([-1, 1]))
    elif kind == "gap":
        dirty[at : at + run] = np.nan
    else:
        dirty[at : at + run] = 0
    return dirty
