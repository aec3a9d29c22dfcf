"""Every registered model goes through `fit` or `sample`, `forecast`, save and load."""

import numpy as np
import pandas as pd
import pytest
from contract import observed_with, verb_arguments
from panels import panel

import jaxvol as jv
from jaxvol.batching import compiling
from jaxvol.models.protocols import AbstractLatent, has_grid
from jaxvol.models.registry import MODELS, MULTIVARIATE_STEMS
from jaxvol.verbs.multivariate.methods import methods_for

pytestmark = pytest.mark.filterwarnings("ignore::jaxvol.ConvergenceWarning")  # the runs are tiny on purpose

LENGTH = 60
FEW_DRAWS = {"chains": 1, "draws": 8, "warmup": 20, "thin": 1}


@pytest.fixture(autouse=True)
def least_compiling(name, monkeypatch):
    """Each program here runs once, on a few days. Only the Wishart models' particles repay any effort."""
    if not name.startswith("wishart"):
        brief = compiling._CPU_OPTIONS["brief"]
        monkeypatch.setattr(compiling, "_CPU_OPTIONS", dict.fromkeys(compiling._CPU_OPTIONS, brief))
    yield
    compiling.forget_programs()


def check_forecast_survives_saving(result, mean_square, path):
    forecast = result.forecast(2)
    assert np.all(np.abs(np.log(forecast["variance"] / mean_square)) < np.log(10))
    result.save(path)
    loaded = jv.load(path)
    assert loaded.params.equals(result.params)
    pd.testing.assert_frame_equal(loaded.forecast(2), forecast)


@pytest.mark.parametrize("name", MODELS)
def test_one_asset(name, y, tmp_path):
    model = jv.models.named(name)
    returns = y[:LENGTH]
    data = verb_arguments(observed_with(model, returns))
    if not isinstance(model, AbstractLatent):
        result = jv.fit(model, **data)
    elif has_grid(model) and not model.unidentified():
        # So few days leave the other parameters free to wander to where a grid needs very many nodes.
        result = jv.fit(model, **data, fixed={name: model.params[name] for name in model.names[1:]})
    else:
        result = jv.sample(model, returns, method="nuts", **FEW_DRAWS)
    assert result.nobs == LENGTH
    check_forecast_survives_saving(result, np.mean(returns**2), tmp_path / "result")


@pytest.mark.parametrize("name", MULTIVARIATE_STEMS)
def test_several_assets(name, tmp_path):
    model = jv.models.named(name)
    returns = panel(LENGTH)
    if methods_for("fit", model):
        result = jv.fit(model, returns)
    else:
        result = jv.sample(model, returns.iloc[-20:, :2], **FEW_DRAWS)
    check_forecast_survives_saving(result, np.mean(returns.to_numpy() ** 2), tmp_path / "result")
