"""The result of `simulate`."""

import dataclasses
from typing import Any

import numpy as np

from jaxvol.results.showing import Savable


@dataclasses.dataclass(frozen=True, eq=False)
class Simulation(Savable):
    """Simulated `returns`, their conditional `variance`, and a latent model's `state`.

    Arrays have time first, and a second axis if several paths were asked for. Predictive draws also
    hold the `params` behind each path. `simulate` gives a model's `measures` by name, and any `volume` by itself too.

    A multivariate model adds an asset axis last, and each day's `covariance`. A state in parts is a dictionary.
    """

    returns: np.ndarray
    variance: np.ndarray
    state: Any
    params: dict[str, np.ndarray] | None = None
    volume: np.ndarray | None = None
    covariance: np.ndarray | None = None
    measures: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

    @property
    def log_variance(self) -> np.ndarray:
        """For SV, the state `h`."""
        return np.log(self.variance)

    @property
    def volatility(self) -> np.ndarray:
        return np.sqrt(self.variance)
