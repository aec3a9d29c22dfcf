"""`compare` for multivariate results."""

from typing import Any

import numpy as np
import pandas as pd

from jaxvol.core.errors import DataError, ModelError
from jaxvol.results import Comparison, MultivariateFiltered, MultivariateFit


def compare_jointly(named: dict[Any, Any]) -> Comparison:
    """`compare`, for multivariate fits and filters by name."""
    first_name, first = next(iter(named.items()))
    rows = []
    for name, result in named.items():
        if not isinstance(result, MultivariateFit | MultivariateFiltered):
            raise ModelError(
                f"{name!r} cannot be ranked: among multivariate models, compare takes only their fits and filters. "
                "A backtest compares any of them, by the log score."
            )
        one, two = (one_result._sample.y[: one_result._sample.estimated] for one_result in (first, result))
        if one.shape != two.shape or not np.allclose(one, two, rtol=1e-6, atol=0, equal_nan=True):
            raise DataError(
                f"{first_name!r} and {name!r} were estimated on different data, or treated zeros differently."
            )
        if len({one_result.method in ("qml", "kalman") for one_result in (first, result)}) > 1:
            raise ModelError(f"{first_name!r} and {name!r} cannot be ranked: one has a quasi-likelihood of log y^2.")
        criteria = {"parameters": 0, "loglik": result.loglik, "aic": np.nan, "bic": np.nan}
        if isinstance(result, MultivariateFit):
            criteria |= {"parameters": result._count, "aic": result.aic, "bic": result.bic}
        rows.append(criteria)
    comparison = Comparison(pd.DataFrame(rows, pd.Index(list(named), name="model", tupleize_cols=False)))
    comparison._results = named
    comparison._log_prior = np.zeros(len(named))
    comparison.notes = [f"{name}: {note}" for name, result in named.items() for note in result.notes]
    return comparison
