"""The result of `backtest`."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.forecasting.losses import score
from jaxvol.forecasting.windows import Study
from jaxvol.io.panel import Panel
from jaxvol.results.proxies import resolve_proxy


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """Out-of-sample forecasts from several models, and their scores. `methods` says how each model was estimated."""

    methods: dict[str, str]
    notes: list[str]
    _panel: Panel
    _studies: dict[str, Study]
    _names: dict[str, tuple[str, ...]]
    _horizons: np.ndarray
    _proxy: Any

    @functools.cached_property
    def forecasts(self) -> pd.DataFrame:
        """A row for each model, asset, origin and horizon.

        `variance` is the forecast for the return at `target`, `actual` that return, and `log_score` its predictive
        log density. `target` is missing past the end of the data. `ess` is a Bayesian window's effective number of
        draws. `status` is `"ok"`, or why the row is not scored: `"too-short"`, `"constant"`, `"not-converged"`,
        `"low-ess"` or `"grid-error"`.
        """
        panel, count, tables = self._panel, len(self._horizons), []
        for name, study in self._studies.items():
            columns = np.searchsorted(study.horizons, self._horizons)
            asset, known = np.repeat(study.windows.asset, count), np.repeat(study.windows.known, count)
            horizon = np.tile(self._horizons, len(study.status))
            target = known + horizon - 1
            beyond = target >= len(panel.index)
            labels = panel.index.astype("Int64") if beyond.any() and panel.index.dtype.kind in "iu" else panel.index
            table = {
                "model": name,
                "asset": panel.assets[asset],
                "origin": panel.index[known - 1],
                "target": labels[np.where(beyond, 0, target)].where(~beyond) if beyond.any() else labels[target],
                "horizon": horizon,
                "variance": study.variance[:, columns].ravel(),
                "status": np.repeat(study.status, count),
                "actual": study.targets(np.arange(len(study.status)))[:, columns].ravel(),
                "log_score": study.log_score[:, columns].ravel(),
                "ess": np.repeat(study.ess, count),
            }
            tables.append(pd.DataFrame(table))
        return pd.concat(tables, ignore_index=True)

    @property
    def params(self) -> pd.DataFrame:
        """The estimates or posterior means behind each forecast, by model, asset and origin."""
        tables = []
        for name, study in self._studies.items():
            keys = [
                [name] * len(study.status),
                self._panel.assets[study.windows.asset],
                self._panel.index[study.windows.known - 1],
            ]
            index = pd.MultiIndex.from_arrays(keys, names=["model", "asset", "origin"])
            tables.append(pd.DataFrame(study.vectors, index, self._names[name]))
        return pd.concat(tables)

    def scores(self, proxy: Any = None) -> pd.DataFrame:
        """A row a model, and an asset or horizon where there are several: `mse`, `rmse`, `mae`, `qlike`, `log_score`.

        `proxy` is `"squared"` returns, `"parkinson"`, or a series of variances in the squared units of the returns;
        by default the one given to `backtest`. A higher log score is better, and it does not use the proxy. All models
        are scored on the same `n` forecasts: those that are sound for every one of them.
        """
        name, values = resolve_proxy(self._proxy if proxy is None else proxy, self._panel)
        first = next(iter(self._studies.values()))
        shape = len(self._panel.assets), -1
        sound = np.all([study.status == "ok" for study in self._studies.values()], axis=0)
        padded = np.pad(values, ((0, 0), (0, 1)), constant_values=np.nan)
        actual = first.targets(np.arange(len(sound)))
        rows = []
        for model, study in self._studies.items():
            for asset, own in zip(self._panel.assets, np.arange(len(sound)).reshape(shape), strict=True):
                for horizon, column in zip(
                    self._horizons, np.searchsorted(study.horizons, self._horizons), strict=True
                ):
                    times = np.minimum(first.windows.known[own] + horizon - 1, values.shape[1])
                    realised = padded[first.windows.asset[own], times]
                    used = sound[own] & np.isfinite(realised) & np.isfinite(actual[own, column])
                    losses = score(
                        study.variance[own, column][used], realised[used], study.log_score[own, column][used]
                    )
                    rows.append(
                        {
                            "model": model,
                            "asset": asset,
                            "horizon": horizon,
                            **losses,
                            "n": used.sum(),
                            "proxy": name,
                        }
                    )
        single = ["asset"] * (len(self._panel.assets) == 1) + ["horizon"] * (len(self._horizons) == 1)
        table = pd.DataFrame(rows).drop(columns=single)
        table = table.set_index([key for key in ("model", "asset", "horizon") if key not in single])
        table.attrs["proxy"] = name
        return table

    def __repr__(self) -> str:
        body = self.scores().to_string(float_format="{:.4g}".format, max_rows=40)
        return "\n".join(["Backtest", body, *(f"Note: {note}" for note in self.notes)])
