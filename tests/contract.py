"""Each registered model at the values for which its contract is tested, and the series that it reads."""

import numpy as np
import pandas as pd

import jaxvol as jv
from jaxvol.io.slow_series import slow_regressors
from jaxvol.models import Observations
from jaxvol.models.protocols import grid_scales


def contract_model(name):
    made = jv.models.named(name)
    if made.scores_returns:
        made = jv.models.named(name, mean=jv.ConstantMean(0.1))
    values = {}
    if isinstance(made, jv.models.AbstractLatent):
        values |= {"rho": -0.5}
    if isinstance(getattr(made, "model", made) if isinstance(made, jv.RealizedSV) else made, jv.SV):
        values |= {"phi": 0.8, "sigma": 0.4}
    if grid_scales(made) > 1:  # as for SV, a state that forgets within the tests' short series
        values |= {"phi[1]": 0.8, "phi[2]": 0.4, "sigma[1]": 0.3, "sigma[2]": 0.4}
    return made.replace({key: value for key, value in (values | {"skew": -0.2}).items() if key in made.names})


def slow_series(days):
    """A new value every fifth day, and NaN between."""
    return np.where(np.arange(days) % 5 == 0, np.sin(np.arange(days) / 7), np.nan)


def observed_with(model, returns):
    """The returns, together with plausible values of whatever else the model reads."""
    if not model.side_columns:
        return returns
    days = np.arange(len(returns))
    realized = 0.25 + 0.1 * np.sin(days) + 0.5 * returns**2
    measures = {
        "volume": np.round(22 + 8 * np.abs(np.nan_to_num(returns))),
        "realized": realized,
        "rq": realized**2 * (1 + 0.3 * np.cos(days)),
        "rv_down": realized * (0.5 - 0.2 * np.tanh(returns)),
    }
    regressors = None
    if model.reads_slow_series:
        regressors = slow_regressors(slow_series(len(days)), pd.RangeIndex(len(days)), model.regressor_count)
    return Observations(returns, regressors, {name: measures[name] for name in model.measures})


def verb_arguments(data):
    """What `observed_with` gives, as `y` and `x`."""
    if not isinstance(data, Observations):
        return {"y": data}
    return {"y": data.returns, "x": data.measures if data.regressors is None else slow_series(len(data))}
