"""A combination of several models' forecasts."""

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxvol.core.choices import is_named
from jaxvol.core.errors import ModelError

LEARNT = "learnt"
# The members of the recommended combination, by the best that the data hold. They were chosen on data before 2016.
RECOMMENDED = {
    "measure": ("har-log", "mem-symmetric"),
    "realized": ("har-log-leverage", "heavy-t", "realized-egarch-t"),
    "range": ("har-log-leverage", "realized-egarch-t", "gjr-t"),
    "returns": ("gjr-t", "tgarch-t", "component-garch-t"),
}


@dataclasses.dataclass(frozen=True)
class Combination:
    """A weighted mean of several models' forecasts, for `fit`, `sample`, `filter` and `backtest`.

    Each member is estimated by itself. Variances, quantiles, VaR and ES are weighted means of the members', and the log
    score is that of their mixture.

    Parameters
    ----------
    models
        A mapping from names to univariate models, or a list of models or short names. By default the recommended
        members for the best that the data hold: a realized measure, else highs and lows, else returns alone. That
        default has the short name `"combined"`.
    weights
        A weight for each member, in their order or by name. They are scaled to sum to 1, and by default are equal. In a
        backtest, `"learnt"` finds them from the forecasts whose outcomes were known at each origin.
    mean
        The conditional mean of the members that are given by short names and take one.

    Examples
    --------
    >>> fit = jv.fit(jv.Combination(["garch", "gjr"], weights=[1, 3]), jv.datasets.sp500().returns.iloc[-500:])
    >>> fit.weights.tolist()
    [0.25, 0.75]
    """

    models: Any = None
    weights: Any = None
    mean: Any = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.models is None:
            if not (self.weights is None or is_named(self.weights, "equal") or is_named(self.weights, LEARNT)):
                raise ModelError("The recommended members depend on the data, so weights for them need models= too.")
        elif not isinstance(self.models, Mapping | list | tuple) or not self.models:
            raise ModelError(f"A Combination needs a list or a mapping of models, not {self.models!r}.")
        elif not isinstance(self.weights, Mapping):
            checked_weights(self.weights, range(len(self.models)))


def checked_weights(weights: Any, names: Sequence[Any]) -> np.ndarray | None:
    """The weights of the members with these names, summing to 1, or None if they are to be learnt."""
    if is_named(weights, LEARNT) or is_named(weights, "learned"):
        return None
    if weights is None or is_named(weights, "equal"):
        return np.full(len(names), 1 / len(names))
    values = weights
    if hasattr(weights, "keys"):
        if set(weights.keys()) != set(names):
            raise ModelError(f"weights must name each of {', '.join(map(repr, names))}, and nothing else.")
        values = [weights[name] for name in names]
    is_list = np.iterable(values) and all(isinstance(value, numbers.Real) for value in values)
    if not is_list or len(values) != len(names) or not (min(values) >= 0 and 0 < sum(values) < np.inf):
        raise ModelError(
            f"weights must be 'equal', 'learnt', or {len(names)} numbers that are not negative, not {weights!r}."
        )
    return np.asarray(values, float) / sum(values)
