"""Forecasts from equally likely parameters and states: covariances, log scores, and portfolios' risk."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxvol.batching.running import run_batch
from jaxvol.core.arrays import StaticSize, cast_like, dot, take
from jaxvol.core.distributions.elliptical import LowRank, VectorLaw
from jaxvol.core.seeds import key_from
from jaxvol.core.workarounds.elementary import logsumexp
from jaxvol.forecasting.risk_measures import NODES, from_density, from_draws
from jaxvol.models.multivariate.recursive import AbstractJointRecursive

_MOST_MIXED = 4096
_IN_TAIL = 100
_MOST_SUMS = 2**26


class CovarianceForecast(NamedTuple):
    """A forecast of several assets' returns. With no portfolios, only the covariance is sure to be there.

    Attributes
    ----------
    covariance
        `(origin, horizon, asset, asset)`: the expected covariance of that day's returns.
    log_score
        `(origin, horizon)`: the log predictive density of the target, or 0 if that is wholly missing.
    variances, sums
        `(origin, horizon, path, portfolio)`: the conditional variance of a portfolio's return, and its cumulative
        return.
    centres
        `(origin, path, portfolio)`: a portfolio's mean return.
    nu
        `(origin, path)`: the degrees of freedom of t errors, or None.
    """

    covariance: Any
    log_score: Any
    variances: Any
    sums: Any
    centres: Any
    nu: Any

    def of_portfolios(self, chosen: np.ndarray) -> "CovarianceForecast":
        return self._replace(
            variances=self.variances[..., chosen], sums=self.sums[..., chosen], centres=self.centres[..., chosen]
        )


def path_count(assets: int, horizon: int, portfolios: int, most: int) -> int:
    """As many simulated paths as are quick for a problem of this size, up to `most`."""
    return int(np.clip(min(2**22 // assets**2, 2**24 // (horizon * max(portfolios, 1))), 512, most))


def tail_count(levels: np.ndarray, most: int) -> int:
    """Enough paths, up to `most`, for a hundred of them to pass each of these quantiles."""
    return min(round(_IN_TAIL / np.minimum(levels, 1 - levels).min()), most) if len(levels) else 0


def forecast_covariances(
    models: Any, states: Any, targets: np.ndarray, seeds: np.ndarray, weights: np.ndarray, paths: int, sums: int = 0
) -> CovarianceForecast:
    """Forecast from each origin, by simulating every pair of a model and a state onwards.

    `states` are `(origin, model, draw, ...)` for the first horizon, `targets` are `(origin, horizon, asset)`, and
    `weights` are `(origin, portfolio, asset)`. Beyond one step, states are copied to make up about `paths` paths. The
    simulation is then repeated until there are `sums` draws of each cumulative return, if memory allows.
    """
    held = int(np.prod(jax.tree.leaves(states)[0].shape[1:3]))
    steps = targets.shape[1]
    copies = StaticSize(max(1, paths // held) if steps > 1 else 1)

    def run(targets: np.ndarray, number: int) -> CovarianceForecast:
        items = states, targets, seeds ^ np.array([0, number << 8], np.uint32), weights
        return run_batch(_from_origin, items, models, copies, vectorize=False, chunk=8)

    found = run(targets, 0)
    portfolios = weights.shape[1]
    if steps == 1 or not portfolios:
        return found
    rounds = -(-min(sums, _MOST_SUMS // (steps * portfolios)) // found.sums.shape[2])
    further = (run(np.full_like(targets, np.nan), number).sums for number in range(1, rounds))
    return found._replace(sums=np.concatenate([found.sums, *further], axis=2))


def mean_covariance(distributions: VectorLaw) -> Any:
    """The mean of the covariance matrices of a stack of distributions."""
    if not isinstance(distributions, LowRank):
        return distributions.covariance.mean(axis=0)
    loadings = jnp.moveaxis(distributions.loadings, 1, 0).reshape(distributions.idiosyncratic.shape[1], -1)
    common = dot(loadings, loadings.T) / len(distributions.idiosyncratic)
    return common + jnp.diag(distributions.idiosyncratic.mean(axis=0))


def over_all(function: Any, models: Any, *arguments: Any) -> Any:
    """`function(model, *arguments)` for each model and each of its draws."""
    return jax.vmap(lambda model, *draws: jax.vmap(lambda *one: function(model, *one))(*draws))(models, *arguments)


def draws_merged(tree: Any) -> Any:
    """Merge the first two axes, `(model, draw)`, of every leaf."""
    return jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[0] * leaf.shape[1], *leaf.shape[2:]), tree)


def mean_density(models: Any, states: Any, returns: Any) -> Any:
    """The log predictive density of one day's `returns`: an equal mixture over the models and their states."""
    logs = over_all(lambda model, state: model.law(state).log_prob(returns - model.centre), models, states)
    return logsumexp(jnp.where(jnp.isnan(logs), -jnp.inf, logs)) - float(np.log(logs.size))


def _from_origin(item: tuple, models: Any, copies: StaticSize) -> CovarianceForecast:
    states, targets, seed, weights = item
    return forecast_from_origin(models, states, targets, key_from(seed), weights, copies)


def forecast_from_origin(
    models: Any, first: Any, targets: Any, key: Any, weights: Any, copies: StaticSize
) -> CovarianceForecast:
    """The forecast from one origin, whose `first` states are `(model, draw, ...)`. Each has `copies` paths."""
    models = cast_like(models, targets)
    states = jax.tree.map(lambda leaf: jnp.repeat(leaf, copies.value, 1), first)
    shape = jax.tree.leaves(states)[0].shape[:2]

    def one(model: Any, state: Any, key: Any) -> tuple:
        distribution = model.law(state)
        keys = jax.random.split(key)
        shock = distribution.sample(keys[0])
        centres = jnp.sum(weights * model.centre, axis=1)
        returns = centres + jnp.sum(weights * shock, axis=1) if len(targets) > 1 else centres
        return model.advance(keys[1], state, shock), (
            model.moments(state),
            distribution.along(weights),
            returns,
            centres,
            distribution.nu,
        )

    def step(states: Any, day: tuple) -> tuple:
        key, target = day
        following, found = over_all(one, models, states, jax.random.split(key, shape))
        moments, *rest = draws_merged(found)
        score = jax.lax.cond(
            jnp.isnan(target).all(), lambda: jnp.zeros((), targets.dtype), lambda: mean_density(models, states, target)
        )
        return following, CovarianceForecast(mean_covariance(moments), score, *rest)

    exact = None
    if isinstance(models, AbstractJointRecursive):
        exact = jax.vmap(lambda model, states: model.expected_covariances(take(states, 0), len(targets)))(models, first)
    if exact is not None and not len(weights):
        return CovarianceForecast(exact.mean(axis=0), log_score=None, variances=None, sums=None, centres=None, nu=None)
    days = jax.random.split(key, len(targets)), targets
    if len(targets) == 1:  # with no loop, the compiler drops the simulation
        found = jax.tree.map(lambda leaf: leaf[None], step(states, take(days, 0))[1])
    else:
        found = jax.lax.scan(step, states, days)[1]
    found = found if exact is None else found._replace(covariance=exact.mean(axis=0))
    return found._replace(sums=jnp.cumsum(found.sums, axis=0), centres=found.centres[0], nu=take(found.nu, 0))


def portfolio_risk(
    one: CovarianceForecast, places: np.ndarray, levels: np.ndarray, actual: np.ndarray
) -> tuple[np.ndarray, ...]:
    """For one origin's horizons at `places`, a table `(horizon, portfolio, 2, measure)` and each outcome's log score.

    `actual` is `(horizon, portfolio, 2)`: what came of the return and of the sum.
    """
    rows = slice(None, None, -(-len(one.centres) // _MOST_MIXED))
    tables = []
    scores = []
    centres = one.centres[rows].astype(float)
    nu = None if one.nu is None else one.nu[rows, None].astype(float)
    for place, outcomes in zip(places, actual, strict=True):
        sizes = np.sqrt(one.variances[place, rows].astype(float))
        centre = centres.mean(axis=0)
        scale = 0.25 * np.median(sizes, axis=0)
        points = np.column_stack([centre[:, None] + scale[:, None] * np.sinh(NODES), outcomes[:, 0]])
        logs = np.array([_mixture(*portfolio, nu) for portfolio in zip(points, centres.T, sizes.T, strict=True)])
        single = from_density(logs[:, :-1], centre, scale, levels, outcomes[:, 0]).stacked()
        total = from_draws(one.sums[place].T, levels, outcomes[:, 1]).stacked() if place else single
        tables.append(np.stack([single, total], axis=1))
        scores.append(logs[:, -1])
    return np.array(tables), np.array(scores)


def _mixture(points: np.ndarray, centres: np.ndarray, sizes: np.ndarray, nu: np.ndarray | None) -> np.ndarray:
    """The log density at `points` of an equal mixture of normals, or of t's, whose standard deviations are `sizes`."""
    gaps = points - centres[:, None]
    sizes = sizes[:, None]
    if nu is None:
        logs = -((gaps / sizes) ** 2) / 2 - np.log(sizes * np.sqrt(2 * np.pi))
    else:
        from scipy import stats  # slow to import

        logs = stats.t.logpdf(gaps, nu, scale=sizes * np.sqrt(1 - 2 / nu))
    return special.logsumexp(logs, axis=0) - np.log(len(logs))


def least_variance(covariance: np.ndarray) -> np.ndarray:
    """The weights that sum to 1 and have the least variance, short sales allowed."""
    weights = np.linalg.solve(covariance, np.ones(len(covariance)))
    return weights / weights.sum()
