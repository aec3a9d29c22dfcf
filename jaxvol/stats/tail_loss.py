"""A loss that judges a value at risk and an expected shortfall together."""

from typing import Any

import numpy as np

from jaxvol.core.errors import DataError, ModelError, share


def fissler_ziegel(returns: Any, var: Any, es: Any, level: float) -> np.ndarray:
    """Each period's joint loss of a VaR and an ES forecast. The true pair has the least mean, which ES alone lacks.

    It is Patton, Ziegel and Chen's (2019) FZ0 form of Fissler and Ziegel's loss, whose differences are free of units:

        max(-return - VaR, 0) / (level ES) + VaR / ES + log ES - 1

    Parameters
    ----------
    returns
        The returns that came.
    var, es
        The forecasts, as losses: positive numbers.
    level
        Their tail probability, such as 0.025.

    Returns
    -------
    numpy.ndarray
        The losses, which are NaN where a value is missing or the ES is not above zero.

    Examples
    --------
    >>> jv.stats.fissler_ziegel([0.5, -3.0], [2.0, 2.0], [2.5, 2.5], 0.025).round(3).tolist()
    [0.716, 16.716]
    """
    if not 0 < share("level", level) <= 0.5:
        raise ModelError(f"level must be a tail probability, as 0.025 for 97.5%, not {level!r}.")
    try:
        returns, var, es = np.broadcast_arrays(*(np.asarray(values, float) for values in (returns, var, es)))
    except (TypeError, ValueError):
        raise DataError("The loss takes returns, VaR and ES as numbers, in series of one length.") from None
    if np.any(es < 0) and not np.any(es > 0):
        raise DataError("VaR and ES are losses here, so they are positive. Change their signs.")
    es = np.where(es > 0, es, np.nan)
    return np.maximum(-returns - var, 0) / (level * es) + var / es + np.log(es) - 1
