"""The options that say how a long run is carried out, whatever its models."""

import os
from typing import Any, NamedTuple

from jaxvol.batching.placement import Placement


class RunOptions(NamedTuple):
    """What `sample` and `backtest` pass on: their arguments of these names, and the `placement` on the devices."""

    seed: int
    zeros: str
    dtype: Any
    placement: Placement
    checkpoint: str | os.PathLike | None
    progress: bool | None
