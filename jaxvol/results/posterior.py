"""The result of `sample`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.core.errors import ModelError
from jaxvol.inference.diagnostics.convergence import Diagnostics
from jaxvol.inference.diagnostics.stationarity import geweke, heidelberger_welch, long_run_variance
from jaxvol.inference.importance.evidence import Criteria, criteria
from jaxvol.inference.mcmc.storage import PathStore
from jaxvol.inference.posterior import Run
from jaxvol.inference.space import Space
from jaxvol.results.abilities import AbstractBayesian, AbstractEstimate
from jaxvol.results.assets import thin

# With fewer paths than this, bands come from the grid filter at the parameter draws.
_FEWEST_PATHS = 100


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior(AbstractEstimate, AbstractBayesian):
    """Posterior draws. Volatilities and forecasts average over them, and so carry parameter uncertainty.

    Examples
    --------
    >>> posterior = jv.sample("sv", jv.datasets.sp500().returns.iloc[-500:])
    >>> list(posterior.summary().index)
    ['mu', 'phi', 'sigma']
    """

    _free: np.ndarray
    _each_draws: np.ndarray
    _each_diagnostics: Sequence[Diagnostics]
    _each_converged: np.ndarray
    _each_run: Sequence[Run]
    _space: Space

    def _vectors(self, asset: int) -> np.ndarray:
        return self._each_draws[asset].reshape(-1, len(self._free))

    def _band(self, asset: int, kind: str, level: float = 0.9) -> tuple[np.ndarray, ...]:
        store = self._each_run[asset].paths
        if kind != "smoothed" or self._before_updates or store is None or store.paths[..., 0].size < _FEWEST_PATHS:
            return super()._band(asset, kind, level)
        ends = np.quantile(store.paths, [(1 - level) / 2, (1 + level) / 2], axis=(0, 1))
        return store.moments()[2], *np.exp(ends.astype(float))

    @property
    def method(self) -> str:
        """The method that made the draws."""
        return ", ".join(dict.fromkeys(run.info["method"] for run in self._each_run))

    @property
    def paths(self) -> np.ndarray:
        """The log variance paths that were kept, `(chain, kept, time)` or `(chain, kept, time, asset)`, in float32."""
        stores = [self._store(asset).paths for asset in range(len(self.assets))]
        if len(stores) == 1 and not self._sample.offsets[0]:
            return stores[0]
        # Several assets share the panel's rows. One has those of its own calendar, as its tables do.
        panel = self._estimation.panel if len(stores) > 1 else self._estimation.panel.alone(0)
        kept = min(store.shape[1] for store in stores)
        paths = np.full((len(stores[0]), kept, len(panel.index), len(stores)), np.nan, stores[0].dtype)
        for asset, (store, offset) in enumerate(zip(stores, self._sample.offsets, strict=True)):
            paths[..., asset][..., panel.rows(asset)[offset:]] = store[:, -kept:]
        return paths[..., 0] if len(stores) == 1 else paths

    def log_variance(self) -> pd.DataFrame:
        """The sampled log variance, over every draw, whichever paths were kept.

        Returns
        -------
        pandas.DataFrame
            A row a day, with the posterior `mean` and `sd`.
        """

        def table(asset: int) -> pd.DataFrame:
            mean, sd, _ = self._store(asset).moments()
            columns = {"mean": mean, "sd": sd}
            return pd.DataFrame({name: self._dated(asset, values) for name, values in columns.items()})

        return self._stacked(table)

    def diagnostics(self) -> pd.DataFrame:
        """Each chain's own convergence diagnostics.

        The inefficiency factor is the number of kept draws that are worth one independent draw.

        Returns
        -------
        pandas.DataFrame
            A row a parameter and chain: its `inefficiency` factor, Geweke's Z, and Heidelberger and Welch's tests.
        """

        def table(asset: int) -> pd.DataFrame:
            rows = {}
            for index in np.flatnonzero(self._free):
                for number, chain in enumerate(self._each_draws[asset, :, :, index]):
                    factor = long_run_variance(chain) / chain.var(ddof=1) if np.ptp(chain) else np.nan
                    row = {"inefficiency": factor, "geweke": geweke(chain)} | heidelberger_welch(chain)._asdict()
                    rows[self._template.names[index], number] = row
            return pd.DataFrame(rows.values(), pd.MultiIndex.from_tuples(rows, names=["parameter", "chain"]))

        return self._stacked(table)

    def _criteria(self, asset: int, seed: int) -> Criteria:
        y = self._estimation.series[asset]
        rng = np.random.default_rng([seed, asset])
        with self._sample.scope("Estimating the evidence"):
            return criteria(self._space, self._filter, y, thin(self._vectors(asset), 8192), rng)

    def _store(self, asset: int) -> PathStore:
        store = self._each_run[asset].paths
        if store is None:
            raise ModelError(f"Method {self.method!r} samples no path. Use .volatility(), or sample SV by 'mixture'.")
        return store

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """Each parameter's draws, `(chain, draw)`, or `(chain, draw, asset)`. A fixed parameter's are constant."""
        draws = self._each_draws[0] if len(self.assets) == 1 else np.moveaxis(self._each_draws, 0, 2)
        return {name: draws[..., index].copy() for index, name in enumerate(self._template.names)}

    @property
    def converged(self) -> Any:
        """Whether R-hat, the effective sample sizes and the method's own checks are all satisfactory."""
        return self._by_asset(self._each_converged, "converged")

    @property
    def info(self) -> pd.Series | pd.DataFrame:
        """The run: its `method`, `warmup`, `thin`, `acceptance` rate, and what else its method reports."""
        table = pd.DataFrame([run.info for run in self._each_run], self._sample.panel.assets)
        return table.iloc[0] if len(table) == 1 else table

    def summary(self) -> pd.DataFrame:
        """Summarise the draws.

        Returns
        -------
        pandas.DataFrame
            A row a free parameter: moments, quantiles, Monte Carlo error, effective sample sizes and R-hat.
        """
        names = pd.Index(self._template.names, name="parameter")[self._free]
        return self._stacked(
            lambda asset: draws_table(self._vectors(asset)[:, self._free], self._each_diagnostics[asset], names)
        )

    def to_arviz(self) -> Any:
        """Hand the free parameters' draws to ArviZ, which must be installed.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            The first before ArviZ 1, and the second from then on.
        """
        draws = {name: values for (name, values), free in zip(self.draws.items(), self._free, strict=True) if free}
        if len(self.assets) == 1:
            return arviz_data(draws, self._each_run[0].stats, {})
        return arviz_data(draws, {}, {"coords": {"asset": self.assets}, "dims": {name: ["asset"] for name in draws}})

    @property
    def _means(self) -> np.ndarray:
        return np.where(self._free, self._each_draws.mean(axis=(1, 2)), self._each_draws[:, 0, 0])

    def _overview(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        chains, draws = self._each_draws.shape[1:3]
        heading = (
            f"Posterior of {type(self._template).__name__} by {self.method!r}: {chains} chain(s) of {draws:,} draws"
        )
        return heading, self.summary(), self.notes


def draws_table(draws: np.ndarray, diagnostics: Diagnostics, names: pd.Index) -> pd.DataFrame:
    """The table of `summary`, for draws `(draw, parameter)`."""
    rhat, bulk, tail, mcse = diagnostics
    quantiles = dict(zip(("q5", "median", "q95"), np.quantile(draws, [0.05, 0.5, 0.95], axis=0), strict=True))
    moments = {"mean": draws.mean(axis=0), "sd": draws.std(axis=0, ddof=1)}
    return pd.DataFrame(moments | quantiles | {"mcse": mcse, "ess_bulk": bulk, "ess_tail": tail, "rhat": rhat}, names)


def arviz_data(draws: dict[str, np.ndarray], stats: dict[str, np.ndarray], labels: dict[str, Any]) -> Any:
    """ArviZ's container for the draws and the sampler's `stats`. `labels` holds any `coords` and `dims`."""
    try:
        import arviz
    except ImportError:
        raise ImportError("to_arviz needs ArviZ: pip install arviz") from None
    groups = {"posterior": draws}
    if stats:
        groups["sample_stats"] = {"acceptance_rate": stats["acceptance"]}
        if "divergent" in stats:
            groups["sample_stats"]["diverging"] = stats["divergent"] > 0
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **labels)
    return arviz.from_dict(groups, **labels)
