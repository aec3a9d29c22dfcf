"""The result of `learn`."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import logsumexp, ndtri

from jaxvol.batching.compiling import Program
from jaxvol.core.arrays import cast_like
from jaxvol.core.errors import warn
from jaxvol.core.observations import returns_of
from jaxvol.core.padding import padded_horizons
from jaxvol.core.seeds import key_from
from jaxvol.core.workarounds.elementary import log
from jaxvol.filters.particle.base import has_collapsed
from jaxvol.filters.particle.cloud import Cloud
from jaxvol.forecasting.particles import simulate_ahead
from jaxvol.inference.sequential.protocol import AbstractLearner
from jaxvol.inference.sequential.runner import SCORES, Population, Record, feed, merged
from jaxvol.inference.space import Space
from jaxvol.results.abilities import AbstractBayesian
from jaxvol.results.base import check_level
from jaxvol.results.notes import report

# Runs whose means scatter by this share of the posterior's standard deviation have each lost much of it.
_MOST_SCATTER = 0.8
_MOST_EVIDENCE_ERROR = 0.75


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Learned(AbstractBayesian):
    """The posterior of parameters and volatility after every observation, and the running evidence.

    Examples
    --------
    >>> returns = jv.datasets.sp500().returns.iloc[-100:]
    >>> learned = jv.learn("sv", returns.iloc[:90], prior={"mu": jv.priors.Normal(0, 1)})
    >>> len(learned.update(returns).parameters())
    100
    """

    method: str
    _learner: AbstractLearner
    _space: Space
    _each_population: list[Population]
    _each_record: list[Record]

    def update(self, new_data: Any, *, x: Any = None, realized: Any = None) -> Self:
        """Carry on learning through later returns.

        Parameters
        ----------
        new_data
            The later returns. Dated rows that the result holds already are skipped, so a file that has grown may be
            passed whole.
        x
            The new rows' regressors or measures, in the form that the verb took.
        realized
            Their realized measure, likewise. By default the new data's own, or their range if one was used before.

        Returns
        -------
        Learned
            What one run over all the data gives. This result is unchanged.
        """
        sample = self._sample.extended(new_data, x, realized)
        assets = range(len(self.assets))
        notes = [list(asset_notes) for asset_notes in self._each_notes]
        report(notes, sample.warnings_since(self._sample))
        rows = [sample.series[asset][self._sample.known(asset) : sample.known(asset)] for asset in assets]
        with sample.scope("Learning"):
            populations, added = zip(
                *feed(self._learner, [self._space] * len(rows), self._each_population, rows), strict=True
            )
        records = jax.tree.map(lambda *parts: np.concatenate(parts), list(self._each_record), list(added))
        result = dataclasses.replace(
            self, _sample=sample, _each_notes=notes, _each_population=list(populations), _each_record=records
        )
        result._warn_if_unconverged()
        return result

    @property
    def notes(self) -> list[str]:
        """Anything that a reader of this result should know, including every warning that was raised."""
        return super().notes + [
            message for asset in range(len(self.assets)) for message in self._convergence_warnings(asset)
        ]

    @property
    def converged(self) -> Any:
        """Whether the independent runs agree, and the weights never collapsed."""
        return self._by_asset(
            np.array([not self._convergence_warnings(asset) for asset in range(len(self.assets))]), "converged"
        )

    @property
    def log_evidence(self) -> pd.Series | pd.DataFrame:
        """The log density of the returns up to each date, with parameters and state integrated out."""
        return self._side_by_side(lambda asset: self._dated(asset, self._evidence(asset)[0]))

    @property
    def log_evidence_error(self) -> pd.Series | pd.DataFrame:
        """Its Monte Carlo standard error, from the spread of the runs."""
        return self._side_by_side(lambda asset: self._dated(asset, self._evidence(asset)[1]))

    @property
    def ess(self) -> pd.Series | pd.DataFrame:
        """The effective number of particles after each observation, over all runs."""
        return self._side_by_side(lambda asset: self._dated(asset, self._each_record[asset].ess.sum(axis=1)))

    def parameters(self, *, level: float = 0.9) -> pd.DataFrame:
        """The parameters' posterior as of each date.

        Parameters
        ----------
        level
            The probability that the central band holds.

        Returns
        -------
        pandas.DataFrame
            A row a day. Under each free parameter are its `mean`, `sd`, `lower`, `median` and `upper`.
        """
        ends = (1 - check_level(level)) / 2, 0.5, (1 + level) / 2

        def table(asset: int) -> pd.DataFrame:
            mean, sd, quantiles = self._each_record[asset].parameters
            parts = {"mean": mean, "sd": sd}
            parts |= dict(zip(("lower", "median", "upper"), (_between(quantiles, end) for end in ends), strict=True))
            columns = {
                (name, part): self._dated(asset, values[:, index])
                for index, name in enumerate(self._space.names)
                for part, values in parts.items()
            }
            return pd.DataFrame(columns).rename_axis(columns=["parameter", None])

        return self._stacked(table)

    def volatility(self, kind: str = "filtered", *, level: float = 0.9, annualise: Any = None) -> pd.DataFrame:
        """Each day's conditional variance and volatility.

        Under wide priors the first days' mean is huge or infinite.

        Parameters
        ----------
        kind
            Which returns are used: the earlier ones (`"predicted"`), those up to the day (`"filtered"`) or all
            (`"smoothed"`). The first two use only what was known of the parameters then.
        level
            The probability that the central band holds.
        annualise
            The number of periods in a year, or True to judge that from the dates. It adds the `annualised` volatility.

        Returns
        -------
        pandas.DataFrame
            As for a posterior. `"predicted"` and `"filtered"` add the volatility's `median`.
        """
        table = super().volatility(kind, level=level, annualise=annualise)
        if kind != "smoothed":
            medians = self._stacked(
                lambda asset: self._dated(asset, self._band(asset, kind, 0.0)[1]).to_frame("median")
            )
            table.insert(table.shape[1] - 1, "median", medians["median"].to_numpy() ** 0.5)
        return table

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """The last particles, equally weighted: `(run, particle)`, or `(run, particle, asset)`. They are dependent."""
        draws = np.stack([self._resampled(asset) for asset in range(len(self.assets))], axis=2)
        draws = draws[:, :, 0] if len(self.assets) == 1 else draws
        return {name: draws[..., index] for index, name in enumerate(self._template.names)}

    def summary(self) -> pd.DataFrame:
        """Summarise the last posterior.

        Returns
        -------
        pandas.DataFrame
            A row a free parameter: its moments and quantiles, and its mean's Monte Carlo error.
        """

        def table(asset: int) -> pd.DataFrame:
            mean, sd, quantiles = (part[-1] for part in self._each_record[asset].parameters)
            points = {name: _between(quantiles, end) for name, end in (("q5", 0.05), ("median", 0.5), ("q95", 0.95))}
            columns = {"mean": mean, "sd": sd, **points, "mcse": self._scatter(asset) / self._learner.runs**0.5}
            return pd.DataFrame(columns, pd.Index(self._space.names, name="parameter"))

        return self._stacked(table)

    @property
    def _means(self) -> np.ndarray:
        return self._filled(np.array([record.parameters.mean[-1] for record in self._each_record]))

    def _filled(self, free: np.ndarray) -> np.ndarray:
        """Whole parameter vectors, from the `free` parameters' values along the last axis."""
        vectors = np.tile(np.array(list(self._space.model.params.values()), float), (*free.shape[:-1], 1))
        vectors[..., self._space.free] = free
        return vectors

    def _resampled(self, asset: int) -> np.ndarray:
        """Equally weighted parameter vectors, `(run, particle, parameter)`, by systematic resampling."""
        clouds = self._each_population[asset].clouds
        size = self._learner.size
        points = (np.arange(size) + 0.5) / size
        picks = [np.searchsorted(np.cumsum(weights[:-1], dtype=float), points) for weights in clouds.weights]
        return self._filled(np.take_along_axis(np.stack(clouds.particles.values, -1), np.array(picks)[..., None], 1))

    def _vectors(self, asset: int) -> np.ndarray:
        return self._resampled(asset).reshape(-1, len(self._template.names))

    def _band(self, asset: int, kind: str, level: float = 0.9) -> tuple[np.ndarray, ...]:
        if kind == "smoothed":
            return super()._band(asset, kind, level)
        mean, _, quantiles = getattr(self._each_record[asset], kind)
        logs = np.log(np.maximum(quantiles, np.finfo(float).tiny))
        return mean, *(np.exp(_between(logs, end)) for end in ((1 - level) / 2, (1 + level) / 2))

    def _expected(self, asset: int, horizon: int) -> np.ndarray:
        with self._sample.scope("Forecasting"):
            horizons = padded_horizons(horizon, cheaply=False)
            return np.asarray(_ahead(self._space, self._each_population[asset], horizons), float)[None, :horizon]

    def _evidence(self, asset: int) -> tuple[np.ndarray, np.ndarray]:
        """The running log evidence, and its Monte Carlo standard error."""
        running = np.cumsum(self._each_record[asset].terms, axis=0)
        runs = self._learner.runs
        with np.errstate(invalid="ignore"):
            # The runs' logs are nearer normal than the evidences themselves, whose spread hides the rare large one.
            error = running.std(axis=1, ddof=1) / runs**0.5 if runs > 1 else np.full(len(running), np.nan)
        return logsumexp(running, axis=1) - np.log(runs), error

    def _scatter(self, asset: int) -> np.ndarray:
        """The standard deviation, between the independent runs, of each parameter's last posterior mean."""
        clouds = self._each_population[asset].clouds
        means = np.sum(clouds.weights * np.array(clouds.particles.values, float), axis=-1)
        return means.std(axis=1, ddof=1) if self._learner.runs > 1 else np.full(len(means), np.nan)

    def _convergence_warnings(self, asset: int) -> list[str]:
        record = self._each_record[asset]
        subject = self._sample.panel.name(asset)
        messages = []
        # A run in which no particle could explain a return has an ESS of 0, which the others would hide in the mean.
        has_lost_a_run = np.any(record.ess == 0, axis=1)
        collapsed = np.flatnonzero(has_lost_a_run | has_collapsed(record.ess.mean(axis=1), self._learner.size))
        if len(collapsed):
            when = self._sample.place(asset, collapsed[0])
            messages.append(f"{subject} made the weights collapse on {len(collapsed):,} day(s), first at {when}.")
        lost = self._scatter(asset) > _MOST_SCATTER * record.parameters.sd[-1]
        if lost.any():
            messages.append(f"{subject} has runs that disagree about {', '.join(np.array(self._space.names)[lost])}.")
        elif (error := self._evidence(asset)[1][-1]) > _MOST_EVIDENCE_ERROR:
            messages.append(f"{subject} has a log evidence that is uncertain by {error:.1f}.")
        return [f"{message} Use more particles, tighter priors, or jv.sample." for message in messages]

    def _warn_if_unconverged(self) -> None:
        """Raise the first of the convergence warnings. `notes` has them all."""
        messages = [message for asset in range(len(self.assets)) for message in self._convergence_warnings(asset)]
        if messages:
            warn(messages[0])

    def _overview(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        heading = (
            f"{type(self._template).__name__} learnt by {self.method!r} with {self._learner.particles:,} particles"
        )
        return heading, self.summary(), self.notes


def _between(quantiles: np.ndarray, level: float) -> np.ndarray:
    """Interpolate in normal scores. Beyond the last that is kept, about 1 in 1,500, it gives that one."""
    at = np.interp(ndtri(level), SCORES, np.arange(len(SCORES)))
    below = min(int(at), len(SCORES) - 2)
    share = np.clip(at - below, 1e-12, 1 - 1e-12)  # an infinite variance times 0 would be NaN
    return (1 - share) * quantiles[..., below] + share * quantiles[..., below + 1]


@Program
def _ahead(space: Space, population: Population, horizons: Any) -> Any:
    """The expected variance at each horizon, by simulating on from the last particles of all the runs."""
    particles, weights = merged(population.clouds)
    models: Any = jax.vmap(cast_like(space, weights).with_free)(particles.values)
    previous = jax.vmap(lambda model: returns_of(model.observed(population.previous[None]))[0])(models)
    key = jax.random.fold_in(key_from(population.seed[::-1]), population.time)
    unknown = jnp.full(len(horizons), jnp.nan, weights.dtype)
    return simulate_ahead(key, models, Cloud(particles.state, log(weights), weights), previous, unknown)[0]
