"""The result of estimating a `Combination`."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.core.errors import ModelError, whole_number
from jaxvol.io.exogenous import share_of
from jaxvol.models.combination import Combination
from jaxvol.results.sample import Sample
from jaxvol.results.showing import AbstractShown
from jaxvol.results.simulation import Simulation


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Combined(AbstractShown):
    """Several models' results, whose variances, quantiles, VaR and ES are averaged.

    `members` holds each one's own result, by name.

    Examples
    --------
    >>> fit = jv.fit(jv.Combination(["garch", "gjr"]), jv.datasets.sp500().returns.iloc[-500:])
    >>> list(fit.members), list(fit.forecast(5).columns)
    (['garch', 'gjr'], ['variance', 'volatility'])
    """

    members: dict[Any, Any]
    _weights: np.ndarray
    _notes: list[str]

    def __getitem__(self, asset: Any) -> "Combined":
        """The result for one asset, by its column's name."""
        return dataclasses.replace(self, members={name: member[asset] for name, member in self.members.items()})

    @property
    def weights(self) -> pd.Series:
        """Each member's weight."""
        return pd.Series(self._weights, pd.Index(list(self.members), name="model", tupleize_cols=False), name="weight")

    @property
    def model(self) -> Combination:
        """The combination of the members at their estimates."""
        return Combination({name: member.model for name, member in self.members.items()}, self._weights.tolist())

    @property
    def method(self) -> str:
        """How the members were estimated."""
        return " and ".join(dict.fromkeys(member.method for member in self.members.values()))

    @property
    def assets(self) -> list[Any]:
        """The columns' names."""
        return self._first.assets

    @property
    def nobs(self) -> Any:
        """The number of returns that were observed."""
        return self._first.nobs

    @property
    def converged(self) -> Any:
        """Whether every member's estimation converged."""
        flags = [getattr(member, "converged", True) for member in self.members.values()]
        each = np.all(np.broadcast_arrays(*flags, np.ones(len(self.assets), bool)), axis=0)
        return self._first._by_asset(each, "converged")

    @property
    def notes(self) -> list[str]:
        """What was combined, and every member's notes."""
        of_members = [f"{name}: {note}" for name, member in self.members.items() for note in member.notes]
        return self._notes + of_members

    @property
    def params(self) -> pd.Series | pd.DataFrame:
        """The members' estimates or posterior means, by model and parameter."""
        tables = {name: member.params for name, member in self._estimated().items()}
        return pd.concat(tables, axis=int(len(self.assets) > 1), names=["model"])

    def summary(self) -> pd.DataFrame:
        """The members' summaries.

        Returns
        -------
        pandas.DataFrame
            Each member's table, under its name.
        """
        return pd.concat({name: member.summary() for name, member in self._estimated().items()}, names=["model"])

    def forecast(self, horizon: int = 1, **options: Any) -> pd.DataFrame:
        """Forecast the variance, and if asked the risk, of each of the next returns.

        Parameters
        ----------
        horizon
            How many steps ahead to go.
        options
            The other options of `Fit.forecast`.

        Returns
        -------
        pandas.DataFrame
            As from `Fit.forecast`.
        """
        x = options.pop("x", None)
        if x is not None:
            options["mean"] = True
        return self._mean(
            lambda member: member.forecast(horizon, x=x if member._template.regressor_count else None, **options)
        )

    def predictive(self, horizon: int | None = None, *, paths: int = 1000, seed: int = 0) -> Simulation:
        """Simulate futures from today's state. Each path is a member's, and they have as many as their weights say.

        Parameters
        ----------
        horizon, paths, seed
            As in `Fit.predictive`.

        Returns
        -------
        Simulation
            The returns and their variances, a column a path.
        """
        rng = np.random.default_rng(whole_number("seed", seed, 0))
        counts = np.diff(np.round(np.cumsum(self._weights) * whole_number("paths", paths, 1)), prepend=0).astype(int)
        pairs = zip(self.members.values(), counts.tolist(), strict=True)
        parts = [
            member.predictive(horizon, paths=count, seed=int(rng.integers(2**31))) for member, count in pairs if count
        ]
        order = rng.permutation(paths)
        returns, variance = (
            np.hstack([getattr(part, name) for part in parts])[:, order] for name in ("returns", "variance")
        )
        return Simulation(returns, variance, None)

    def volatility(self, kind: str = "smoothed", **options: Any) -> pd.DataFrame:
        """Each day's conditional variance and volatility.

        Parameters
        ----------
        kind
            Which returns are used, as in `Fit.volatility`.
        options
            Its other options.

        Returns
        -------
        pandas.DataFrame
            As from `Fit.volatility`. The band's ends are the means of the members'.
        """
        return self._mean(lambda member: member.volatility(kind, **options))

    def update(self, new_data: Any, *, x: Any = None, realized: Any = None) -> "Combined":
        """Take in later returns, with no refitting.

        Parameters
        ----------
        new_data, x, realized
            As in `Fit.update`.

        Returns
        -------
        Combined
            A copy whose members have all been updated.
        """
        members = {
            name: member.update(new_data, x=share_of(x, name, member._template), realized=realized)
            for name, member in self._estimated().items()
        }
        return dataclasses.replace(self, members=members)

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw the returns and their volatility.

        Parameters
        ----------
        ax
            The matplotlib axes to draw on. By default, new ones.
        options
            The other options of `jv.plots.volatility`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        from jaxvol.plots import volatility

        return volatility(self, ax=ax, **options)

    @property
    def _first(self) -> Any:
        return next(iter(self.members.values()))

    @property
    def _sample(self) -> Sample:
        return self._first._sample

    def _estimated(self) -> dict[Any, Any]:
        if not hasattr(self._first, "update"):
            raise ModelError("These members were filtered at their own parameters. Use jv.fit or jv.sample for that.")
        return self.members

    def _mean(self, table_of: Callable[[Any], pd.DataFrame]) -> pd.DataFrame:
        """The weighted mean of the members' tables, in which a volatility is averaged as its square."""
        tables = [table_of(member) for member in self.members.values()]
        numbers = tables[0].columns.difference(["origin", "target"], sort=False)
        powers = np.where(numbers.isin(["volatility", "annualised"]), 2, 1)
        pairs = zip(self._weights, tables, strict=True)
        total: Any = sum(weight * table[numbers] ** powers for weight, table in pairs if weight)
        return tables[0].assign(**total ** (1 / powers))

    def _overview(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        return "Combination", self.weights.to_frame(), self.notes
