"""Every registered model goes through `fit` or `sample`, `forecast`, save and load."""

import numpy as np
import pandas as pd
import pytest
from panels import panel

import jaxvol as jv
from jaxvol.batching import compiling
from jaxvol.models.base import AbstractLatent, has_grid
from jaxvol.models.registry import MODELS, MULTIVARIATE_STEMS
from jaxvol.verbs.multivariate.checks import methods_for

pytestmark = pytest.mark.filterwarnings("ignore::jaxvol.ConvergenceWarning")  # the runs are tiny on purpose

LENGTH = 60
FEW_DRAWS = {"chains": 1, "draws": 8, "warmup": 20, "thin": 1}


@pytest.fixture(autouse=True)
def least_compiling(monkeypatch):
    """Each program here runs once, on a few days."""
    monkeypatch.setattr(compiling, "_CPU_OPTIONS", compiling._CPU_OPTIONS | compiling._BRIEF_OPTIONS)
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
    volume = np.round(22 + 8 * np.abs(returns)) if model.side_columns else None
    if isinstance(model, AbstractLatent):
        result = jv.sample(model, returns, x=volume, method="grid" if has_grid(model) else "nuts", **FEW_DRAWS)
    else:
        result = jv.fit(model, returns)
    assert result.nobs == LENGTH
    check_forecast_survives_saving(result, np.mean(returns**2), tmp_path / "result")


@pytest.mark.parametrize("name", MULTIVARIATE_STEMS)
def test_several_assets(name, tmp_path):
    model = jv.models.named(name)
    returns = panel(LENGTH)
    result = jv.fit(model, returns) if methods_for("fit", model) else jv.sample(model, returns, **FEW_DRAWS)
    check_forecast_survives_saving(result, np.mean(returns.to_numpy() ** 2), tmp_path / "result")
