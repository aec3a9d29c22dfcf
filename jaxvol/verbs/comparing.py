"""`compare`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from jaxvol.batching.progress import progress_bar
from jaxvol.core.errors import DataError, ModelError, warn
from jaxvol.io.market import place
from jaxvol.io.measure_names import FURTHER
from jaxvol.io.panel import Panel
from jaxvol.models.protocols import AbstractModel
from jaxvol.results import Comparison, Filtered, Fit, Learned, Posterior
from jaxvol.results.base import AbstractResult
from jaxvol.results.multivariate.base import AbstractJointResult
from jaxvol.verbs.checks import check_seed, numbered
from jaxvol.verbs.multivariate.comparing import compare_jointly

_COLUMNS = ["parameters", "loglik", "aic", "bic", "dic", "effective_parameters", "log_evidence", "log_evidence_mcse"]
_MOST_ERROR = 0.2


def compare(
    results: Any, *, prior: Mapping[Any, float] | None = None, seed: int | None = None, progress: bool | None = None
) -> Comparison:
    """A table of the criteria that apply to each of several results on the same returns.

    A `Fit` gives `aic` and `bic`, a `Posterior` gives `dic` and `log_evidence`, and a `Learned` the evidence alone;
    the other cells are NaN. Lower is better, except for `loglik` and `log_evidence`. Where every model has an evidence,
    `probability` is its posterior probability. `pareto_k` judges the importance weights behind a posterior's criteria:
    above 0.7 they are drawn again, and then warned of.

    Parameters
    ----------
    results
        A mapping from names to results, or a list of results.
    prior
        Each model's prior weight, by name. By default they are equal.
    seed
        The seed of the random numbers. By default, 0.
    progress
        By default, in a terminal or a notebook, a call that lasts over two seconds says what it is doing. False
        silences that, and True shows it anywhere.

    Returns
    -------
    Comparison
        A row a model.

    Examples
    --------
    >>> returns = jv.datasets.sp500().returns.iloc[-500:]
    >>> jv.compare({name: jv.fit(name, returns) for name in ("garch", "garch-t")})["bic"].idxmin()
    'garch-t'
    """
    named = _named(results)
    seed = check_seed(seed)
    if any(isinstance(result, AbstractJointResult) for result in named.values()):
        return compare_jointly(named)
    _check_alike(named)
    log_prior = _log_prior(prior, list(named))
    first = next(iter(named.values()))
    notes = [f"{name}: {note}" for name, result in named.items() for note in result.notes]

    def table(asset: int) -> pd.DataFrame:
        rows = [_row(result, asset, seed) for result in named.values()]
        found = pd.DataFrame(rows, pd.Index(list(named), name="model", tupleize_cols=False), _COLUMNS)
        found = found.astype(float).astype({"parameters": int})
        evidence = found["log_evidence"].to_numpy()
        found["probability"] = np.nan if np.isnan(evidence).any() else softmax(evidence + log_prior)
        if any("pareto_k" in row for row in rows):
            found["pareto_k"] = [row.get("pareto_k", np.nan) for row in rows]
        for (name, result), row in zip(named.items(), rows, strict=True):
            if not isinstance(result, Posterior):
                continue
            if np.isnan(row["log_evidence_mcse"]):
                notes.append(f"{name}: there is no evidence, as the prior is improper or cannot be drawn from.")
            if row["log_evidence_mcse"] > _MOST_ERROR or row["heavy"]:
                notes.append(
                    f"{name}: the evidence and DIC rest on few effective draws (Pareto k {row['pareto_k']:.2f}), and "
                    "may be wrong. Sample with more draws, or compare by a backtest."
                )
                warn(notes[-1])
        return found

    with progress_bar(progress, "Comparing"):
        comparison = Comparison(first._stacked(table))
    comparison._results = named
    comparison._log_prior = log_prior
    comparison.notes = list(dict.fromkeys(notes))
    return comparison


def _row(result: AbstractResult, asset: int, seed: int) -> dict[str, Any]:
    """The criteria that this kind of result has, for one asset."""
    if isinstance(result, Fit):
        measures = {name: np.atleast_1d(getattr(result, name))[asset] for name in ("loglik", "aic", "bic")}
        return {"parameters": result._free.sum(), **measures}
    if isinstance(result, Posterior):
        criteria = result._criteria(asset, seed)
        return {
            "parameters": result._free.sum(),
            "dic": criteria.dic,
            "effective_parameters": criteria.effective,
            "log_evidence": criteria.log_evidence,
            "log_evidence_mcse": criteria.log_evidence_error,
            "pareto_k": criteria.pareto_k,
            "heavy": criteria.heavy,
        }
    if isinstance(result, Learned):
        evidence, error = result._evidence(asset)
        return {"parameters": len(result._space.free), "log_evidence": evidence[-1], "log_evidence_mcse": error[-1]}
    assert isinstance(result, Filtered)
    return {"parameters": 0, "loglik": result._each_loglik[asset]}


def _named(results: Any) -> dict[Any, Any]:
    """Results by name, from a mapping, a list or one of them."""
    listed = results if isinstance(results, list | tuple) else [results]
    for result in results.values() if isinstance(results, Mapping) else listed:
        if not isinstance(result, AbstractResult | AbstractJointResult):
            raise ModelError(f"compare takes results of fit, sample, learn or filter, not a {type(result).__name__}.")
    if not isinstance(results, Mapping):
        results = dict(zip(numbered([type(one.model).__name__.lower() for one in listed]), listed, strict=True))
    if not results:
        raise ModelError("compare needs at least one result.")
    return dict(results)


def _check_alike(named: dict[Any, AbstractResult]) -> None:
    """Refuse results whose likelihoods are not of the same data."""
    (name, first), *others = named.items()
    for other_name, other in others:
        pair = f"{name!r} and {other_name!r}"
        one = first._estimation
        two = other._estimation
        if (_quasi(first) is None) != (_quasi(other) is None):
            quasi = name if _quasi(other) is None else other_name
            raise ModelError(
                f"{pair} cannot be ranked: {quasi!r} has a quasi-likelihood of log y^2, not a likelihood of the "
                "returns. Fit it with method='ml'."
            )
        _check_same_coverage(pair, {name: first._template, other_name: other._template})
        _check_same_returns(pair, one.panel, two.panel)
        for measure in one.x.measures.keys() & two.x.measures.keys():
            values, compared = (side.panel.packed(side.x.measures[measure]) for side in (one, two))
            if not np.allclose(values, compared, rtol=1e-6, atol=0, equal_nan=True):
                raise DataError(f"{pair} were estimated on different data: their {measure} differs.")
        if np.any(one.counts != two.counts):
            raise DataError(
                f"{pair} were estimated on different data: one treated zero returns as missing. "
                "Give both zeros='missing'."
            )
        if _quasi(first) != _quasi(other):
            raise ModelError(f"{pair} cannot be ranked: their means or inlier transforms differ, and so their log y^2.")


def _check_same_coverage(pair: str, models: dict[Any, AbstractModel]) -> None:
    """Refuse two likelihoods that are densities of different things."""
    (name, one), (other_name, other) = models.items()
    unshared = set(one.measures).symmetric_difference(other.measures).difference(FURTHER)
    if unshared:
        measure = min(unshared)
        cause = f"the likelihood of {name if measure in one.measures else other_name!r} covers the {measure} too"
    elif one.scores_returns != other.scores_returns:
        cause = f"the likelihood of {other_name if one.scores_returns else name!r} leaves out the returns"
    elif one.scores_logs != other.scores_logs:
        cause = f"the likelihood of {name if one.scores_logs else other_name!r} is that of the measure's logarithm"
    elif one.unscored_days != other.unscored_days:
        cause = "they use different numbers of the first days only as lags"
    else:
        return
    raise ModelError(f"{pair} cannot be ranked: {cause}. A backtest compares them on the returns alone.")


def _check_same_returns(pair: str, one: Panel, two: Panel) -> None:
    """Each asset must have the same series in both, whatever other rows their panels had."""
    first = one.packed(one.values)
    second = two.packed(two.values)
    if first.shape != second.shape:
        sizes = " and ".join("{1:,} returns of {0} asset(s)".format(*values.shape) for values in (first, second))
        raise DataError(f"{pair} were estimated on different data: {sizes}.")
    # float32 copies of one series still count as the same.
    differ = np.argwhere(~np.isclose(first, second, rtol=1e-6, atol=0, equal_nan=True))
    if len(differ):
        asset, step = differ[0]
        when = place(one.calendar(asset), min(step, one.length(asset) - 1))
        raise DataError(f"{pair} were estimated on different data, from {when} on.")


def _quasi(result: AbstractResult) -> tuple | None:
    """What defines the log squares that a quasi-likelihood describes; None for a likelihood of the returns."""
    likelihood = result._likelihood if isinstance(result, Fit) else result._filter
    if not likelihood.is_quasi:
        return None
    size = len(result._template.mean.names)
    means = [np.trim_zeros(result._vectors(asset)[0, :size], "b") for asset in range(len(result.assets))]
    return likelihood, [[f"{value:.6g}" for value in mean] for mean in means]


def _log_prior(prior: Any, names: list[Any]) -> np.ndarray:
    """The logarithm of each model's prior weight, not normalised."""
    if prior is None:
        return np.zeros(len(names))
    try:
        weights = np.array([prior[name] for name in names], float)
        if len(prior) == len(names) and np.all((weights > 0) & np.isfinite(weights)):
            return np.log(weights)
    except (KeyError, IndexError, TypeError, ValueError):
        pass
    raise ModelError(f"prior must map each of {', '.join(map(repr, names))} to a positive weight, not {prior!r}.")
