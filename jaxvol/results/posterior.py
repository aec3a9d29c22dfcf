"""The result of `sample`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.inference.diagnostics import Diagnostics
from jaxvol.results.base import AbstractResult


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior(AbstractResult):
    """Posterior draws. Volatilities and forecasts average over them, and so carry parameter uncertainty."""

    method: str
    _free: np.ndarray
    _each_draws: np.ndarray
    _each_diagnostics: Sequence[Diagnostics]
    _each_converged: np.ndarray
    _each_info: Sequence[dict[str, Any]]

    def _vectors(self, asset: int) -> np.ndarray:
        return self._each_draws[asset].reshape(-1, len(self._free))

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """Each parameter's draws, `(chain, draw)`, or `(chain, draw, asset)`. A fixed parameter's are constant."""
        draws = self._each_draws[0] if len(self.assets) == 1 else np.moveaxis(self._each_draws, 0, 2)
        return {name: draws[..., index].copy() for index, name in enumerate(self._template.names)}

    @property
    def params(self) -> pd.Series | pd.DataFrame:
        """The posterior means."""
        return self._by_parameter(self._means)

    @property
    def model(self) -> Any:
        """The model at the posterior means."""
        return self._model(self._means)

    @property
    def converged(self) -> Any:
        """Whether R-hat, the effective sample sizes and the method's own checks are all satisfactory."""
        return self._by_asset(self._each_converged, "converged")

    @property
    def info(self) -> pd.Series | pd.DataFrame:
        """What the method reports about its run, such as its acceptance rate."""
        table = pd.DataFrame(list(self._each_info), self._sample.panel.assets)
        return table.iloc[0] if len(table) == 1 else table

    def summary(self) -> pd.DataFrame:
        """A row a free parameter: moments, quantiles, Monte Carlo error, effective sample sizes and R-hat."""
        names = pd.Index(self._template.names, name="parameter")[self._free]

        def table(asset: int) -> pd.DataFrame:
            draws, (rhat, bulk, tail, mcse) = (
                self._vectors(asset)[:, self._free],
                self._each_diagnostics[asset],
            )
            quantiles = dict(zip(("q5", "median", "q95"), np.quantile(draws, [0.05, 0.5, 0.95], axis=0), strict=True))
            moments = {"mean": draws.mean(axis=0), "sd": draws.std(axis=0, ddof=1)}
            return pd.DataFrame(
                moments | quantiles | {"mcse": mcse, "ess_bulk": bulk, "ess_tail": tail, "rhat": rhat}, names
            )

        return self._stacked(table)

    def to_arviz(self) -> Any:
        """The free parameters' draws, as ArviZ's `InferenceData` (before version 1) or `DataTree`."""
        try:
            import arviz
        except ImportError:
            raise ImportError("to_arviz needs ArviZ: pip install arviz") from None
        draws = {name: values for (name, values), free in zip(self.draws.items(), self._free, strict=True) if free}
        labels = (
            {"coords": {"asset": self.assets}, "dims": {name: ["asset"] for name in draws}}
            if len(self.assets) > 1
            else {}
        )
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=draws, **labels)
        return arviz.from_dict({"posterior": draws}, **labels)

    @property
    def _means(self) -> np.ndarray:
        return np.where(self._free, self._each_draws.mean(axis=(1, 2)), self._each_draws[:, 0, 0])

    def __repr__(self) -> str:
        chains, draws = self._each_draws.shape[1:3]
        heading = (
            f"Posterior of {type(self._template).__name__} by {self.method!r}: {chains} chain(s) of {draws:,} draws"
        )
        return self._text(heading, self.summary())
