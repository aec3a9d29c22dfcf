"""A Bayesian rolling study, for models whose windows cannot share one importance sample (a pool).

A recursive model's presample values differ from window to window, and a particle filter has no backward messages. So
each window has its own pool, which starts from the previous window's proposal.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

from jaxvol.batching.journal import section
from jaxvol.batching.running import Advance, run_batch
from jaxvol.core.arrays import repeated, take
from jaxvol.core.observations import Data, returns_of
from jaxvol.core.seeds import draw_seeds, key_from
from jaxvol.filters.particle.proposals import Bootstrap
from jaxvol.filters.protocol import Evaluate, Evaluated, Weigh
from jaxvol.filters.recursion import Recursion
from jaxvol.forecasting.backtest.risk import representative_draws
from jaxvol.forecasting.backtest.study import Answers, Study, WindowForecasts
from jaxvol.forecasting.particles import look_ahead_by_particles
from jaxvol.forecasting.plausibility import is_carried
from jaxvol.forecasting.variance import ForecastInputs, VarianceForecast, forecast_batch
from jaxvol.inference.diagnostics.convergence import diagnose
from jaxvol.inference.gibbs.sv.mixture import Mixture
from jaxvol.inference.importance.log_posterior import LogPosteriors
from jaxvol.inference.importance.pool import Pool
from jaxvol.inference.mcmc.stepping import Stepping
from jaxvol.inference.particle_likelihood import tune_particles
from jaxvol.inference.posterior import PosteriorJob, Request
from jaxvol.inference.space import Space
from jaxvol.inference.target import build_target
from jaxvol.models.protocols import AbstractModel
from jaxvol.models.recursive import AbstractRecursive

# The noise in the log-likelihood at which the number of particles is aimed.
_NOISE = 0.7
# After this many windows a pool starts afresh, so that stretches can run side by side.
_RELAY = 32


def sample_windows(study: Study, space: Space, ess: int, seed: int, advance: Advance) -> Answers:
    """Sample each distinct estimation window's posterior, and forecast from every origin that uses it.

    `ess` is the effective sample size wanted of each. `advance` is told how many origins are done.
    """
    rows = np.flatnonzero(study.status == "ok")
    new_asset = np.diff(study.windows.asset[rows], prepend=-1) != 0
    firsts = np.flatnonzero(new_asset | (np.diff(study.windows.estimated[rows], prepend=-1) != 0))
    by_asset = np.split(firsts, np.flatnonzero(new_asset[firsts])[1:])
    groups = np.split(rows, np.concatenate([asset_firsts[::_RELAY] for asset_firsts in by_asset]))[1:]
    solve = _by_gibbs if space.model.unidentified() else _relay
    return study.run(groups, lambda group, advance: solve(study, space, group, ess, seed, advance), advance)


def _by_gibbs(study: Study, space: Space, rows: np.ndarray, ess: int, seed: int, advance: Advance) -> WindowForecasts:
    """A Gibbs run for each window, since importance sampling fails on a mixture's many unidentified parameters."""
    judged = [space.model.names.index(name) for name in space.names if name not in space.model.unidentified()]
    found = study.blank(rows)
    for places in _by_estimation_window(study, rows):
        sharing = rows[places]
        asset, start, estimated, _ = take(study.windows, sharing[0])
        y = study.series(sharing[:1], estimated[None])[0]
        rng = np.random.default_rng([seed, int(asset), int(estimated)])
        # A rolling window keeps its length, and an expanding one is padded, so that few shapes are compiled.
        length = min(len(y), -(-int(estimated - start) // 50) * 50)
        request = Request(2, max(3 * ess, 100), None, None, "last", False)
        with section(f"window-{sharing[0]}"):
            chains = Stepping(Mixture()).run(PosteriorJob(space, y, length, rng, request, lambda share: None)).vectors
        size = diagnose(chains[..., judged]).ess_bulk.min() if judged else chains[..., 0].size
        vectors = chains.reshape(-1, chains.shape[-1])
        job = _Exact(study, space.model, sharing, seed)
        weights = np.full(len(vectors), 1 / len(vectors))
        found.put(places, _averaged(job, vectors, None, weights, "ok" if size >= ess else "low-ess"))
        found.ess[places] = size
        advance(len(sharing))
    return found


def _by_estimation_window(study: Study, rows: np.ndarray) -> list[np.ndarray]:
    """The places in `rows`, which are one asset's, in groups whose origins share their parameters."""
    return np.split(np.arange(len(rows)), np.flatnonzero(np.diff(study.windows.estimated[rows])) + 1)


def _averaged(job: Any, vectors: np.ndarray, kept: Any, weights: np.ndarray, status: str) -> WindowForecasts:
    """The weighted average of the draws' forecasts from each of the job's origins. `status` is that of the draws.

    `job` is an `_Exact` or a `_Particles`, and `kept` is what its evaluator returned beside each draw's likelihood.
    """
    found = job.study.blank(job.rows)
    found.vectors[:] = weights @ vectors
    found.status[:] = status
    for place in range(len(job.rows)):
        forecast = job.forecast(vectors, kept, place)
        found.variance[place] = weights @ forecast.variance
        found.log_score[place] = logsumexp(forecast.log_score, b=weights[:, None], axis=0)
        if status == "ok" and is_carried(forecast.variance, weights[:, None]).any():
            found.status[place] = "one-draw"
        if job.study.risk:
            found.predictive[place] = representative_draws(vectors, weights, forecast.variance[:, 0])
    return found


def _relay(study: Study, space: Space, rows: np.ndarray, ess: int, seed: int, advance: Advance) -> WindowForecasts:
    """Importance sampling for successive windows of one asset, each of which hands its proposal to the next."""
    proposal = None
    method: Any = None if isinstance(space.model, AbstractRecursive) else Bootstrap(256)
    found = study.blank(rows)
    for places in _by_estimation_window(study, rows):
        sharing = rows[places]
        asset, _, estimated, _ = take(study.windows, sharing[0])
        y = study.series(sharing[:1], estimated[None])[0]
        rng = np.random.default_rng([seed, int(asset), int(estimated)])
        job = (
            _Exact(study, space.model, sharing, seed)
            if method is None
            else _Particles(study, space.model, sharing, rng)
        )
        likelihood = Recursion() if method is None else method
        posterior = LogPosteriors(build_target(space, likelihood, y), job.evaluator(likelihood, y))
        pool = Pool(posterior, rng, proposal)
        if method is not None:
            pool.grow(effective=20, most=1024)
            method, _ = tune_particles(space.model, method, y, pool.centre(), rng, _NOISE)
            posterior.evaluator = job.evaluator(method, y)
        pool.converge(effective=ess, most=30 * ess + 2048)
        proposal = pool.proposal_for(0)
        used = pool.weights[:, 0] > 1e-9
        draws = take(pool.draws, used)
        found.put(places, _averaged(job, draws.vectors, draws.kept, pool.weights[used, 0], pool.statuses(ess)[0]))
        found.ess[places] = pool.effective_sizes()[0]
        found.pareto_k[places] = pool.pareto_k()[0]
        advance(len(sharing))
    return found


class _Exact(NamedTuple):
    """The likelihood and the forecasts for the `rows` of a study that share an estimation window."""

    study: Study
    model: AbstractModel
    rows: np.ndarray
    seed: int

    def evaluator(self, likelihood: Any, y: Data) -> Evaluate:
        return likelihood.batched(self.model).evaluator(y)

    def forecast(self, vectors: np.ndarray, kept: Any, place: int) -> VarianceForecast:
        study = self.study
        row = self.rows[[place]]
        _, start, estimated, known = take(study.windows, row)
        shared = study.series(row, known), estimated - start, known - start, study.targets(row)
        inputs = ForecastInputs(vectors, *repeated(take(shared, 0), len(vectors)))
        return forecast_batch(self.model, inputs, study.horizons, seed=self.seed)[0]


class _Particles(NamedTuple):
    """As `_Exact`, by particles. One run of the filter gives both a draw's weight and its forecasts.

    The noise of the likelihood's estimate then cancels between the two.
    """

    study: Study
    model: AbstractModel
    rows: np.ndarray
    rng: np.random.Generator

    def evaluator(self, likelihood: Any, y: Data) -> Evaluate:
        # A power of two of origins, so that few shapes are compiled.
        study = self.study
        count = 2 ** (len(self.rows) - 1).bit_length()
        rows = self.rows[np.minimum(np.arange(count), len(self.rows) - 1)]
        _, start, estimated, known = take(study.windows, rows)
        y = study.series(rows[-1:], known[-1:])[0]
        steps = np.arange(study.horizons[-1])
        shared = likelihood, self.model, (estimated - start)[0], y, known - start, study.horizons, steps

        def evaluate(vectors: np.ndarray, weigh: Weigh | None) -> Evaluated:
            items = vectors, draw_seeds(self.rng, len(vectors))
            loglik, forecast = run_batch(_sweep, items, *shared, study.targets(rows), vectorize=False, chunk=16)
            return Evaluated(loglik[:, None], np.ones(len(vectors), bool), forecast)

        return evaluate

    def forecast(self, vectors: np.ndarray, kept: Any, place: int) -> VarianceForecast:
        return take(kept, np.s_[:, place])


def _sweep(item: tuple, method: Bootstrap, model: AbstractModel, estimated: Any, y: Any, *origins: Any) -> tuple:
    """For an item `(vector, seed)`: the log-likelihood of `y[:estimated]`, and the forecasts from each origin."""
    vector, seed = item
    terms, forecast = look_ahead_by_particles(method, model.from_vector(vector), key_from(seed), y, *origins)
    in_sample = (jnp.arange(len(y)) < estimated) & ~jnp.isnan(returns_of(y))
    return jnp.sum(terms, where=in_sample), VarianceForecast(*forecast)
