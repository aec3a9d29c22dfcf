"""The short names of models, shared by the command line, `backtest` and the contract tests."""

from collections.abc import Callable
from functools import partial

from jaxvol.core.errors import one_of
from jaxvol.core.laws import StudentT
from jaxvol.models.base import AbstractModel
from jaxvol.models.garch import GARCH
from jaxvol.models.means import AbstractMean
from jaxvol.models.sv import SV

MODELS: dict[str, Callable[..., AbstractModel]] = {
    "sv": SV,
    "sv-t": partial(SV, errors=StudentT()),
    "sv-leverage": partial(SV, leverage="lagged"),
    "sv-t-leverage": partial(SV, errors=StudentT(), leverage="lagged"),
    "sv-contemporaneous": partial(SV, leverage="contemporaneous"),
    "garch": GARCH,
    "garch-t": partial(GARCH, errors=StudentT()),
}


def named(name: str, *, mean: AbstractMean | None = None) -> AbstractModel:
    """The model with a short name, such as `"sv-t"`."""
    return MODELS[one_of("The model's name", name, MODELS)](mean=mean)
