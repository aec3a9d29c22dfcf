"""A rolling study of one multivariate model. Each refit starts from the last, and the state is filtered in between."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvol.batching.journal import Stages, writing_to
from jaxvol.batching.running import Advance
from jaxvol.core.arrays import take
from jaxvol.core.observations import FEWEST_OBSERVATIONS
from jaxvol.core.padding import pad
from jaxvol.core.seeds import draw_seeds
from jaxvol.forecasting.levels import RiskMethod
from jaxvol.forecasting.multivariate import screening
from jaxvol.forecasting.multivariate.forecasts import forecast_covariances, path_count, portfolio_risk, tail_count
from jaxvol.forecasting.multivariate.futures import resampled_futures
from jaxvol.forecasting.multivariate.online import OnlineFilter, stack_of_one
from jaxvol.forecasting.multivariate.paths import filtered_paths
from jaxvol.forecasting.multivariate.portfolios import Portfolios, measures_of, next_day_measures
from jaxvol.forecasting.plausibility import unsupported_assets
from jaxvol.forecasting.screening import screen
from jaxvol.forecasting.tails import fewest_residuals
from jaxvol.inference.diagnostics.convergence import diagnose
from jaxvol.inference.mcmc.protocol import ChainSizes
from jaxvol.inference.mcmc.runner import init_chains
from jaxvol.inference.multivariate.chains import sample_assets
from jaxvol.inference.multivariate.estimate import Estimate, estimate_jointly, starting_models, typical_size
from jaxvol.inference.multivariate.samplers import kernel_for
from jaxvol.inference.multivariate.space import BlockSpace
from jaxvol.inference.multivariate.target import JointTarget

_CHAINS = 2
_LEAST_ESS = 10
_PATHS = 8192


class Refit(NamedTuple):
    """One estimation, on rows `start:estimated` of the `active` assets, which serves the next `origins` forecasts."""

    start: int
    estimated: int
    origins: int
    active: np.ndarray


class JointAnswers(NamedTuple):
    """The results of a multivariate rolling study. An asset that a window leaves out has NaN.

    Attributes
    ----------
    covariance
        The forecasts, `(origin, horizon, asset, asset)`.
    log_score
        The joint log predictive density of the assets' returns, `(origin, horizon)`.
    status
        For each origin, `"ok"` or what went wrong.
    ess
        For each origin, the effective sample size of its posterior. NaN for a point estimate.
    own_score
        The log predictive density of the portfolio's return, `(origin, horizon)`. The horizons of any further
        portfolios follow the first's.
    risk
        The portfolio's risk measures `(origin, horizon, 2, measure)`, of the day's and the cumulative return, likewise.
    """

    covariance: np.ndarray
    log_score: np.ndarray
    status: np.ndarray
    ess: np.ndarray
    own_score: np.ndarray
    risk: np.ndarray


class Job(NamedTuple):
    """What to study: a `model`, the names of its parameters that are `held` fixed, a `method`, and any priors."""

    model: Any
    held: tuple[str, ...]
    method: str
    prior: dict[str, Any]


def plan_refits(y: np.ndarray, window: int, steps: int, refit_every: int, expanding: bool) -> list[Refit]:
    """The estimations for the last `steps` origins of `y` `(time, asset)`, one every `refit_every` days.

    An asset takes part in one if it varies, and has returns for half a window.
    """
    refits = []
    for estimated in range(len(y) - steps, len(y), refit_every):
        start = 0 if expanding else estimated - window
        enough = np.isfinite(y[start:estimated]).sum(axis=0) >= max(FEWEST_OBSERVATIONS, window / 2)
        active = enough & (screen(y[start:estimated].T) == "ok")
        refits.append(Refit(start, estimated, min(refit_every, len(y) - estimated), active))
    return refits


@dataclasses.dataclass(frozen=True)
class RollingStudy:
    """The data and settings of a multivariate backtest, which `run` applies to one model.

    `y` is `(time, asset)`, and `horizons` begin with 1. `weights` are `(origin, portfolio, asset)`, and the
    portfolios' realised daily and cumulative returns are `outcomes`, `(origin, horizon, portfolio, 2)`. `levels` are
    their quantiles' probabilities, `zeros` is the policy for zero returns, and `draws` is about the size
    of each posterior sample.
    """

    y: np.ndarray
    refits: list[Refit]
    horizons: np.ndarray
    weights: np.ndarray
    outcomes: np.ndarray
    levels: np.ndarray
    zeros: str
    draws: int
    seed: int
    risk_method: RiskMethod = dataclasses.field(default_factory=RiskMethod)

    def run(self, job: Job, advance: Advance) -> JointAnswers:
        parts = []
        warm = None

        def refit(number: int, _: None) -> tuple[None, list[Any]]:
            with writing_to(None):
                answers, later = self._refit_and_forecast(job, number, warm)
            return None, [list(answers), later]

        # Stages gives back what earlier runs saved too, so a resumed study starts as warm as an unbroken one.
        stages = Stages(refit, None, len(self.refits), name="refits")
        for segment, (answers, later) in zip(self.refits, stages, strict=True):
            parts.append(answers)
            warm = later
            advance(segment.origins)
        return JointAnswers(*map(np.concatenate, zip(*parts, strict=True)))

    def _refit_and_forecast(self, job: Job, number: int, warm: Any) -> tuple[JointAnswers, Any]:
        """Estimate refit `number` and forecast from each of its origins. Also returns the next refit's warm start.

        `warm` is the previous refit's: its estimates, or its chains' last states, or None.
        """
        refit = self.refits[number]
        answers = self._blank_answers(refit)
        y = self._returns_for(job.model, refit)
        sample = y[: refit.estimated - refit.start]
        if fault := _sample_fault(job.model, sample):
            answers.status[:] = fault
            return answers, None

        if warm is not None and not np.array_equal(refit.active, self.refits[number - 1].active):
            warm = None  # it is for other assets
        model = job.model.sized(int(refit.active.sum()))
        model = model.with_lags_estimated(sample)
        y = model.unlagged(y)
        sample = y[: len(sample)]
        # Rows of NaN after the sample change nothing, and let expanding windows share one compiled shape.
        padded = pad(sample, max(other.estimated - other.start for other in self.refits))
        if job.method == "posterior":
            online, ess, warm = self._sample(job, model, padded, number, warm)
            answers.ess[:] = ess
            answers.status[:] = "ok" if ess >= _LEAST_ESS else "low-ess"
        else:
            estimate, warm = _maximise(job, model, padded, warm)
            online = OnlineFilter(stack_of_one(estimate.model), len(sample), self.seed)
            answers.status[:] = "ok" if estimate.converged else "not-converged"

        self._forecast(online, y, refit, answers, model)
        _flag_bad_forecasts(answers, y, refit)
        return answers, warm

    def _blank_answers(self, refit: Refit) -> JointAnswers:
        """The answers of a refit's origins before anything is known: NaN, with the status `"ok"`."""
        shape = (refit.origins, len(self.horizons))
        assets = len(refit.active)
        by_portfolio = (refit.origins, self.weights.shape[1] * len(self.horizons))
        measures = 2 * len(self.levels) + 2  # each level's quantile and tail mean, then the PIT and the CRPS
        return JointAnswers(
            covariance=np.full((*shape, assets, assets), np.nan),
            log_score=np.full(shape, np.nan),
            status=np.full(refit.origins, "ok", "U16"),
            ess=np.full(refit.origins, np.nan),
            own_score=np.full(by_portfolio, np.nan),
            risk=np.full((*by_portfolio, 2, measures), np.nan),
        )

    def _returns_for(self, model: Any, refit: Refit) -> np.ndarray:
        """The active assets' returns, from the window's start to the refit's last origin.

        The estimation sample alone decides which zeros count as missing.
        """
        y = self.y[refit.start : refit.estimated + refit.origins - 1, refit.active]
        drops, holidays = screening.zero_rules(model, y[: refit.estimated - refit.start], self.zeros)
        return screening.without_zeros(y, drops, holidays)

    def _sample(self, job: Job, model: Any, y: np.ndarray, number: int, warm: Any) -> tuple[OnlineFilter, float, Any]:
        """Sample a refit's posterior: a filter at its draws, the parameters' median ESS, and the next warm start."""
        refit = self.refits[number]
        kernel = kernel_for(model)
        space = BlockSpace.of(model, job.held, typical_size(y)).with_priors(job.prior)
        target = JointTarget.of(space, y, starting_models(model, y, job.held)[0])
        seed = np.array([self.seed, refit.estimated], np.uint32)
        warmup, thin = kernel.plan(model)[:2]
        chain_states = init_chains(kernel, target, seed, _CHAINS)
        if warm is not None:
            chain_states = jax.tree.unflatten(jax.tree.structure(chain_states), warm)
            warmup = max(20, warmup // 8)
            days = np.minimum(np.arange(len(y)) + refit.start - self.refits[number - 1].start, len(y) - 1)
            chain_states = chain_states._replace(path=jax.tree.map(lambda leaf: leaf[..., days], chain_states.path))
        sizes = ChainSizes(_CHAINS, max(8, self.draws // _CHAINS), warmup, thin)
        known = refit.estimated - refit.start
        chains, chain_states = sample_assets(kernel, target, chain_states, seed, sizes, known=known)
        vectors = chains.vectors[..., :: -(-chains.vectors.shape[2] // 40)]
        ess = float(np.median(np.nan_to_num(diagnose(vectors).ess_bulk)))
        online = OnlineFilter.of(target.space, np.vstack(list(chains.vectors)), known, self.seed)
        return online, ess, jax.tree.leaves(chain_states)

    def _forecast(self, online: OnlineFilter, y: np.ndarray, refit: Refit, found: JointAnswers, model: Any) -> None:
        """Filter through a refit's origins, and write the forecasts, scores and risk of each into `found`."""
        active = np.flatnonzero(refit.active)
        steps = self.horizons[-1]
        row = 0
        observed = np.vstack([self.y[refit.start :, active], np.full((steps, len(active)), np.nan)])
        future = model.unlagged(observed)[online.estimated :]
        from_lags = np.nan_to_num(observed[online.estimated :] - future)
        sums = self.risk_method.path_count(tail_count(self.levels, _PATHS), int(steps) * len(active))
        paths = (path_count(len(active), steps, 1, _PATHS), sums)
        places = self.horizons - 1
        offset = refit.estimated - self.refits[0].estimated
        past = None if self.risk_method.tails == "model" else self._past_days(online, y, observed)
        for days in online.days(y, online.estimated, len(y)):
            rows = row + np.arange(len(jax.tree.leaves(days)[0]))
            seeds = np.vstack(
                [draw_seeds(np.random.default_rng([self.seed, refit.estimated + int(one)]), 1) for one in rows]
            )
            targets = future[rows[:, None] + np.arange(steps)]
            row = rows[-1] + 1
            weights = self.weights[offset + rows]
            forecast = forecast_covariances(online.models, days.predicted, targets, seeds, weights[..., active], *paths)
            found.covariance[np.ix_(rows, np.arange(len(places)), active, active)] = forecast.covariance[:, places]
            found.log_score[rows] = np.where(np.isnan(targets).all(axis=2), np.nan, forecast.log_score)[:, places]
            for place, origin in enumerate(rows):
                covered = ~weights[place][:, ~refit.active].any(axis=1)
                one = take(forecast, place)
                if not (
                    covered.any() and np.all(one.variances[..., covered] > 0) and np.isfinite(one.covariance).all()
                ):
                    continue
                portfolios = Portfolios(weights[place][covered][:, active])
                shifts = portfolios.holdings @ from_lags[origin]
                outcomes = self.outcomes[offset + origin][:, covered] - shifts[:, None]
                risk, scores = portfolio_risk(one.of_portfolios(covered), places, self.levels, outcomes)
                if past is not None:
                    state = online.models, take(days.predicted, place)
                    latest = past[origin : origin + online.estimated]
                    risk = self._resampled_risk(portfolios, latest, state, one, outcomes, seeds[place])
                risk[..., :-2] += shifts[:, None, None]
                found.risk[origin].reshape(-1, len(places), *risk.shape[2:])[covered] = risk.swapaxes(0, 1)
                found.own_score[origin].reshape(-1, len(places))[covered] = scores.T

    def _past_days(self, online: OnlineFilter, y: np.ndarray, returns: np.ndarray) -> np.ndarray:
        """The days to resample, from the window's start on: its returns, or else their standardised residuals."""
        if self.risk_method.tails == "historical":
            return returns
        return (y - _centre(online.models)) / np.sqrt(filtered_paths(online, y, 0, dense=False)[0].variance)

    def _resampled_risk(
        self, portfolios: Portfolios, past: np.ndarray, state: tuple, forecast: Any, outcomes: np.ndarray, seed: Any
    ) -> np.ndarray:
        """One origin's table as `portfolio_risk` gives it, when the errors are whole `past` days."""
        tails = self.risk_method.tails
        is_pareto = tails == "evt"
        risk = np.full((*outcomes.shape, 2 * len(self.levels) + 2), np.nan)
        past = past[np.isfinite(past[:, portfolios.held]).all(axis=1)]
        if len(past) < fewest_residuals(tails):
            return risk
        variances = np.diagonal(forecast.covariance, axis1=1, axis2=2)
        centre = _centre(state[0])
        if len(variances) > 1:
            rng = np.random.default_rng(seed)
            paths = self.risk_method.paths or _PATHS
            if tails == "historical":
                returns = past[rng.integers(len(past), size=(paths, len(variances)))]
            else:
                returns = centre + resampled_futures(state[0], state[1], past, variances, paths, rng)
            drawn = portfolios.outcomes(returns)[:, self.horizons - 1].swapaxes(0, 1)
            risk = measures_of(drawn, self.levels, outcomes, pareto=is_pareto)
        scenarios = past if tails == "historical" else centre + np.sqrt(variances[0]) * past
        for number, gains in enumerate(portfolios.on_days(scenarios)):
            risk[0, number] = next_day_measures(gains, self.levels, outcomes[0, number, 0], pareto=is_pareto)
        return risk


def _centre(models: Any) -> Any:
    """The mean return, on average over a stack of models."""
    return np.mean(models.centre, axis=0) if np.ndim(models.centre) else 0.0


def _sample_fault(model: Any, sample: np.ndarray) -> str | None:
    """The status of a window on whose returns `(time, asset)` the model cannot be estimated, or None if it can."""
    if sample.shape[1] < model.fewest_assets or np.any(screen(sample.T) != "ok"):
        return "too-short"
    if screening.dependent_columns(model, sample):
        return "singular"
    return None


def _maximise(job: Job, model: Any, y: np.ndarray, warm: dict[str, Any] | None) -> tuple[Estimate, Any]:
    """A refit's point estimate, and the next warm start. A search that fails from `warm` is tried again without it."""
    estimate = estimate_jointly(model, job.method, y, job.held, warm or {})
    if warm and not estimate.converged:
        estimate = estimate_jointly(model, job.method, y, job.held, {})
    if not estimate.converged:
        return estimate, None
    return estimate, {name: estimate.model.value(name) for name in estimate.searched}


def _flag_bad_forecasts(answers: JointAnswers, y: np.ndarray, refit: Refit) -> None:
    """Change the status of each origin whose forecast is not finite, or is not supported by the returns up to it."""
    covariances = answers.covariance[:, :, refit.active][..., refit.active]
    for origin in np.flatnonzero(answers.status == "ok"):
        variances = np.diagonal(covariances[origin], axis1=1, axis2=2)
        known = y[: refit.estimated - refit.start + origin]
        if not np.isfinite(covariances[origin]).all():
            answers.status[origin] = "not-converged"
        elif unsupported_assets(variances, known):
            answers.status[origin] = "implausible"
