"""The result of `sample` for a multivariate model."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxvol.batching.running import run_batch
from jaxvol.core.arrays import StaticSize, take
from jaxvol.core.seeds import draw_seeds, key_from
from jaxvol.forecasting.multivariate.online import OnlineFilter, moved_on
from jaxvol.inference.diagnostics.convergence import Diagnostics
from jaxvol.inference.mcmc.protocol import ChainSizes
from jaxvol.inference.multivariate.chains import History, JointChains
from jaxvol.inference.multivariate.space import BlockSpace
from jaxvol.results.assets import thin
from jaxvol.results.multivariate.base import AbstractJointResult
from jaxvol.results.multivariate.fit import listed_values
from jaxvol.results.posterior import arviz_data, draws_table

_EXACT_DRAWS = 32


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MultivariatePosterior(AbstractJointResult):
    """Posterior draws. `converged` says whether R-hat and the effective sample sizes are satisfactory.

    Examples
    --------
    >>> returns = jv.simulate(jv.MultivariateEWMA(assets=2, decay=0.97), 300).returns
    >>> jv.sample("uhlig", returns).draws["nu"].shape
    (4, 1000)
    """

    method: str
    converged: bool
    _space: BlockSpace
    _sizes: ChainSizes
    _chains: JointChains
    _diagnostics: Diagnostics

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """Each block's draws, `(chain, draw, ...)`. A fixed one's are constant."""
        return self._space.arrays(self._chains.vectors)

    @property
    def model(self) -> Any:
        """The model at the posterior means."""
        return self._space.models(self._vectors.mean(axis=0))

    @property
    def params(self) -> pd.Series:
        """The posterior means by name."""
        return listed_values(self.model, self.assets)

    @property
    def info(self) -> pd.Series:
        """The run: its `method`, `warmup`, `thin`, `acceptance` rate, and any `divergences`."""
        stats = self._chains.stats
        found = {"method": self.method, "warmup": self._sizes.warmup, "thin": self._sizes.thin}
        found["acceptance"] = float(stats["acceptance"].mean())
        if "divergent" in stats:
            found["divergences"] = round(float(stats["divergent"].sum()) * self._sizes.thin)
        return pd.Series(found)

    def summary(self) -> pd.DataFrame:
        """Summarise the draws.

        Returns
        -------
        pandas.DataFrame
            A row a free parameter: moments, quantiles, Monte Carlo error, effective sample sizes and R-hat.
        """
        return draws_table(
            self._vectors, self._diagnostics, pd.Index(self._space.labels(self.assets), name="parameter")
        )

    def to_arviz(self) -> Any:
        """Hand the free parameters' draws to ArviZ, which must be installed.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            The first before ArviZ 1, and the second from then on.
        """
        words = {"a": "asset", "f": "factor", "r": "gap"}
        dims: dict[str, list[str]] = {}
        for name, block, _ in self._space.parts():
            dims[name] = []
            for axis in block.axes:
                is_repeat = words[axis] in dims[name]
                dims[name].append(f"{words[axis]}_2" if is_repeat else words[axis])
        used = {dim for axes in dims.values() for dim in axes}
        coords = {dim: self.assets for dim in used if dim.startswith("asset")}
        draws = {name: values for name, values in self.draws.items() if name in dims}
        return arviz_data(draws, self._chains.stats, {"coords": coords, "dims": dims})

    @property
    def _vectors(self) -> np.ndarray:
        return self._chains.vectors.reshape(-1, self._chains.vectors.shape[-1])

    @property
    def _online_filter(self) -> OnlineFilter:
        return OnlineFilter.of(self._space, self._vectors, self._sample.estimated, self._seed)

    def _exact_models(self) -> Any:
        return self._space.models(thin(self._vectors, _EXACT_DRAWS))

    def _history(self) -> tuple[History, Any]:
        assert self._chains.history is not None
        return self._chains.history, self._space.models(self._vectors[self._chains.history.rows])

    def _next_states(self, count: int, seed: int) -> tuple[Any, Any]:
        y = self._sample.y
        if self._chains.states is None:
            online = self._online_filter._replace(models=self._exact_models())
            return online.models, self._kept("next", lambda: next(online.days(y, len(y), len(y))).predicted)
        if self._sample.estimated < len(y):
            return super()._next_states(count, seed)
        rows = thin(np.arange(len(self._chains.rows)), count)
        models = self._space.models(self._vectors[self._chains.rows[rows]])
        items = models, take(self._chains.states, rows), draw_seeds(np.random.default_rng(seed), len(rows))
        states = run_batch(_successors, items, StaticSize(count // len(rows)), vectorize=True, chunk=256)
        return models, take(states, None)

    def _overview(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        heading = f"Posterior of {type(self.model).__name__} for {len(self.assets)} assets by {self.method!r}: "
        return heading + f"{self._sizes.chains} chain(s) of {self._sizes.draws:,} draws", self.summary(), self.notes


def _successors(item: tuple, copies: StaticSize) -> Any:
    """So many independent draws of the next day's state, from one model and its last state."""
    model, state, seed = item
    return moved_on(key_from(seed), model, jax.tree.map(lambda leaf: leaf[None], state), copies.value)
