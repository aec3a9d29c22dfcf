"""The result of `compare`."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import ndtr, softmax

from jaxvol.core.errors import ModelError, one_of
from jaxvol.inference.sequential.runner import SCORES
from jaxvol.results.base import check_level
from jaxvol.results.learned import Learned
from jaxvol.results.showing import Savable

_HALVINGS = 40


class Comparison(Savable, pd.DataFrame):
    """A table with a row a model. If every result came from `learn`, its methods follow the evidence through time.

    Examples
    --------
    >>> returns = jv.datasets.sp500().returns.iloc[-500:]
    >>> jv.compare({name: jv.fit(name, returns) for name in ("garch", "garch-t")})["parameters"].tolist()
    [3, 4]
    """

    _metadata: ClassVar[list[str]] = ["_results", "_log_prior", "notes"]
    _results: Mapping[Any, Any]
    _log_prior: np.ndarray
    notes: list[str]

    def log_bayes_factors(self, against: Any = None) -> pd.DataFrame:
        """Each model's log evidence less that of one of them, as of each date.

        Parameters
        ----------
        against
            The name of that one. By default, the first.

        Returns
        -------
        pandas.DataFrame
            A row a day and a column a model.
        """
        names = list(self._results)
        if against is not None and against not in names:
            raise ModelError(f"against must be one of {', '.join(map(repr, names))}, not {against!r}.")
        column = 0 if against is None else names.index(against)
        return self._over_time(lambda evidence: evidence - evidence[:, [column]])

    def probabilities(self) -> pd.DataFrame:
        """Each model's posterior probability as of each date.

        Returns
        -------
        pandas.DataFrame
            A row a day and a column a model.
        """
        return self._over_time(lambda evidence: softmax(evidence + self._log_prior, axis=1))

    def volatility(self, kind: str = "filtered", *, level: float = 0.9) -> pd.DataFrame:
        """The models' variances, averaged by the probabilities known at the time.

        Parameters
        ----------
        kind
            `"filtered"` or `"predicted"`.
        level
            The probability that the central band holds.

        Returns
        -------
        pandas.DataFrame
            A row a day: the `variance`, its root `volatility`, and the volatility's `lower`, `median` and `upper`
            quantiles under the mixture of the models.
        """
        kind = one_of("kind", kind, ["filtered", "predicted"])
        first = self._learners()[0]
        ends = {"lower": (1 - check_level(level)) / 2, "median": 0.5, "upper": (1 + level) / 2}

        def table(asset: int) -> pd.DataFrame:
            evidence = self._evidence(asset)
            evidence = evidence if kind == "filtered" else np.vstack([np.zeros_like(evidence[:1]), evidence[:-1]])
            chances = softmax(evidence + self._log_prior, axis=1)
            distributions = [getattr(result._each_record[asset], kind) for result in self._learners()]
            means, quantiles = (
                np.stack([distribution[part] for distribution in distributions], axis=1) for part in (0, 2)
            )
            variance = np.sum(chances * np.where(chances > 0, means, 0), axis=1)
            columns = {"volatility": variance**0.5, "variance": variance}
            columns |= {name: _mixture_quantile(chances, quantiles, end) ** 0.5 for name, end in ends.items()}
            return pd.DataFrame({name: first._dated(asset, values) for name, values in columns.items()})

        return first._stacked(table)

    def forecast(self, horizon: int = 1) -> pd.DataFrame:
        """The models' variance forecasts, averaged by their last probabilities. Posteriors serve here too.

        Parameters
        ----------
        horizon
            How many steps ahead to go.

        Returns
        -------
        pandas.DataFrame
            A row a horizon, with the `variance` and its root, `volatility`.
        """
        if "probability" not in self or self["probability"].isna().any():
            raise ModelError("Averaging needs every model's evidence, which results of jv.sample and jv.learn have.")
        variance = 0.0
        for name, result in self._results.items():
            of_model = result.forecast(horizon)["variance"]
            several = of_model.index.nlevels > 1
            chance = self["probability"].xs(name, level="model") if several else self.loc[name, "probability"]
            variance += of_model.mul(chance, level="asset") if several else of_model * chance
        return pd.DataFrame({"variance": variance, "volatility": variance**0.5})

    def _learners(self) -> list[Learned]:
        for name, result in self._results.items():
            if not isinstance(result, Learned):
                raise ModelError(f"Evidence over time needs results of jv.learn, and {name!r} is not one.")
        return list(self._results.values())

    def _evidence(self, asset: int) -> np.ndarray:
        return np.stack([result._evidence(asset)[0] for result in self._learners()], axis=1)

    def _over_time(self, function: Any) -> pd.DataFrame:
        first = self._learners()[0]

        def table(asset: int) -> pd.DataFrame:
            columns = [first._dated(asset, column) for column in function(self._evidence(asset)).T]
            return pd.concat(columns, axis=1, keys=list(self._results), names=["model"])

        return first._stacked(table)


def _mixture_quantile(chances: np.ndarray, quantiles: np.ndarray, level: float) -> np.ndarray:
    """By bisection on the log variance. `quantiles` is `(time, model, score)`, and is linear between its scores."""
    logs = np.clip(np.log(np.maximum(quantiles, 1e-300)), -690, 690)
    lower = logs.min(axis=(1, 2))
    upper = logs.max(axis=(1, 2))
    for _ in range(_HALVINGS):
        middle = (lower + upper) / 2
        passed = np.sum(logs <= middle[:, None, None], axis=2, keepdims=True)
        before = np.clip(passed - 1, 0, len(SCORES) - 2)
        left, right = (np.take_along_axis(logs, before + step, 2)[..., 0] for step in (0, 1))
        share = np.clip((middle[:, None] - left) / np.maximum(right - left, 1e-12), -10, 10)
        below = np.sum(chances * ndtr(SCORES[before[..., 0]] + share * (SCORES[1] - SCORES[0])), axis=1) < level
        lower = np.where(below, middle, lower)
        upper = np.where(below, upper, middle)
    return np.where(upper > 689, np.inf, np.exp(upper))
