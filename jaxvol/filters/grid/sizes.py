"""How many nodes each item of a batch gets. Every size is a compiled program, so the sizes come from short lists.

Fixed sizes make an item's result depend on that item alone. Adaptive sizes make a whole batch cheapest, counting what
it costs to compile, which is what a sampler wants. A job marks the adaptive sizes that it has compiled in an array,
`opened`. The choice never looks at the cache on disk, or the same seed would not give the same numbers.
"""

from typing import Any

import numpy as np

from jaxvol.filters.grid.settings import MOST_NODES

# Enough for all but stray draws, and the rare series whose state moves very far in very small steps.
AMPLE_NODES = 128

_FIXED = np.array([64, AMPLE_NODES, 384, MOST_NODES])
# Checkpoints hold `opened`, which has an entry for each of these.
_ADAPTIVE = np.array([24, 32, 40, 48, 64, AMPLE_NODES, 384, MOST_NODES])
# Most jobs on a grid that does not move use these, so they are likely to be cached, and count as compiled.
_USUAL = (48, 64, AMPLE_NODES)
# These gain too little on their neighbours for any one batch to repay them.
_FOR_LONG_JOBS = (24, 40)
# With two time scales the work grows with the cube of the size, so each axis has a closer list of its own.
_SLOW = np.array([48, 64, 96, AMPLE_NODES, 192, 256, 384, 640, MOST_NODES])
_FAST = np.array([16, 32, 48, 64, 96, 128, 192, 256])
# A further size is compiled only if it saves a batch this much work, in rough nanoseconds.
_WORTH_COMPILING = 3e8


def opened_at_first(*, long_job: bool = False) -> np.ndarray:
    """A job's initial `opened`: no size is marked, but for a job so long that it repays compiling every small one."""
    return (_ADAPTIVE <= AMPLE_NODES) & long_job


def largest_open(opened: np.ndarray) -> int:
    """The most nodes that the job has begun to use, or `AMPLE_NODES` if that is more."""
    return int(_ADAPTIVE[opened].max(initial=AMPLE_NODES))


def open_larger(opened: np.ndarray, size: int) -> int:
    """Mark the next size above this one, and return it."""
    place = np.searchsorted(_ADAPTIVE, size, side="right")
    opened[place] = True
    return int(_ADAPTIVE[place])


def fixed_sizes(needed: np.ndarray) -> np.ndarray:
    """The least fixed size that each item fits in."""
    return _FIXED[np.searchsorted(_FIXED, needed)]


def scale_sizes(needed: np.ndarray, most_nodes: int, *, one_size: bool) -> np.ndarray:
    """The sizes of the slow and the fast axis, `(item, axis)`. The fast one has at most half of `most_nodes`.

    With `one_size` each axis gets what its most demanding item needs, short of the large sizes.
    """
    if one_size:
        needed = np.maximum(needed, np.minimum(needed.max(axis=0), [AMPLE_NODES, AMPLE_NODES // 2]))
    slow, fast = np.minimum(needed, [most_nodes, min(most_nodes // 2, _FAST[-1])]).T
    return np.c_[_SLOW[np.searchsorted(_SLOW, slow)], _FAST[np.searchsorted(_FAST, fast)]]


def adaptive_sizes(needed: np.ndarray, steps: int, opened: np.ndarray, *, moving: bool) -> np.ndarray:
    """The sizes that cover `needed` at the least cost, by dynamic programming over the largest size used."""
    # A plan is its cost, the number of items that it covers, and its sizes.
    plans: list[tuple[float, int, list[int]]] = [(0.0, 0, [])]
    for size, is_open in zip(_ADAPTIVE.tolist(), opened, strict=True):
        if size in _FOR_LONG_JOBS and not (is_open or moving):
            continue
        covered = int(np.sum(needed <= size))
        chunk = chunk_for(size)
        chunk_cost = chunk * steps * step_cost(size, exponentials=moving)
        opening = 0 if is_open or (size in _USUAL and not moving) else _WORTH_COMPILING
        plans.append(
            min(
                (cost + opening + -(-(covered - done) // chunk) * chunk_cost, covered, [*sizes, size])
                for cost, done, sizes in plans
            )
        )
    best = np.array(min(plan for plan in plans if plan[1] == len(needed))[2])
    opened |= np.isin(_ADAPTIVE, best)
    return best[np.searchsorted(best, needed)]


def chunk_for(size: int, fast_size: int | None = None) -> int:
    """How many items a CPU takes at once, so that their transition matrices and tables stay in its cache."""
    if fast_size is not None:
        return 4 if size * fast_size <= AMPLE_NODES * 32 else 1
    return 16 if size <= 64 else 4 if size <= AMPLE_NODES else 1


def nodes_when_widened(most_nodes: int) -> int:
    """The limit for a wider or finer grid, given that for the first one."""
    return min(3 * most_nodes, MOST_NODES)


def step_cost(size: Any, fast_size: Any = None, *, exponentials: bool) -> Any:
    """Rough nanoseconds for one step on `size` nodes, with a stored matrix or with an exponential for each pair.

    With a second time scale of `fast_size` nodes, the step is two matrix products.
    """
    if fast_size is not None:
        return size * fast_size * (2 + (5 if exponentials else 0.04) * (size + fast_size))
    return 5 * size + (5 if exponentials else 0.15) * size**2


def usual_step_cost(model: Any) -> float:
    """`step_cost` for a typical draw of a sampler. A grid that moves with the state needs fewer nodes."""
    if model.grid_scales > 1:
        return step_cost(64, 32, exponentials=False)
    moving = model.grid_form().parts[0].has_feedback
    return model.grid_regimes * step_cost(24 if moving else 48, exponentials=moving)
