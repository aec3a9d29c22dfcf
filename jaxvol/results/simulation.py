"""The result of `simulate`."""

import dataclasses
from typing import Any

import numpy as np

from jaxvol.results.showing import Savable


@dataclasses.dataclass(frozen=True, eq=False)
class Simulation(Savable):
    """Simulated series. Arrays have time first, and a second axis if several paths were asked for.

    A multivariate model adds an asset axis last.

    Attributes
    ----------
    returns
        The returns.
    variance
        Their conditional variances.
    state
        A latent model's state. A multivariate state in parts is a dictionary.
    params
        For predictive draws, the parameters behind each path.
    volume
        The volume, if it is one of the `measures`.
    covariance
        For a multivariate model, each day's covariance.
    measures
        From `simulate`, the model's measures by name.

    Examples
    --------
    >>> jv.simulate(jv.GARCH(), 250, paths=3).volatility.shape
    (250, 3)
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
        """The root of `variance`."""
        return np.sqrt(self.variance)
