"""The short names of models, shared by the command line, `backtest` and the contract tests."""

from collections.abc import Callable
from functools import partial

from jaxvol.core.errors import ModelError
from jaxvol.core.laws import StudentT
from jaxvol.core.shaped_laws import GED, SkewT
from jaxvol.models.asymmetric import APARCH, GJR, TGARCH
from jaxvol.models.base import AbstractModel
from jaxvol.models.egarch import EGARCH
from jaxvol.models.figarch import FIGARCH
from jaxvol.models.garch import ARCH, GARCH
from jaxvol.models.integrated import EWMA, IGARCH
from jaxvol.models.means import AbstractMean
from jaxvol.models.sv import SV

FAMILIES = (SV, GARCH, ARCH, IGARCH, EWMA, GJR, TGARCH, EGARCH, APARCH, FIGARCH)
_LAWS = {"": None, "-t": StudentT(), "-skewt": SkewT(), "-ged": GED()}
_LEVERAGED: dict[str, Callable[..., AbstractModel]] = {
    "sv-leverage": partial(SV, leverage="lagged"),
    "sv-t-leverage": partial(SV, errors=StudentT(), leverage="lagged"),
    "sv-contemporaneous": partial(SV, leverage="contemporaneous"),
}
MODELS: dict[str, Callable[..., AbstractModel]] = {
    family.__name__.lower() + ending: partial(family, errors=law) for family in FAMILIES for ending, law in _LAWS.items()
}
MODELS |= _LEVERAGED
NAMING = (
    f"{', '.join(family.__name__.lower() for family in FAMILIES)}, each alone or with -t, -skewt or -ged, "
    f"as 'sv-t'; or {', '.join(_LEVERAGED)}"
)


def named(name: str, *, mean: AbstractMean | None = None) -> AbstractModel:
    """The model with a short name, such as `"sv-t"`."""
    if not isinstance(name, str) or name not in MODELS:
        raise ModelError(f"The model's name must be one of {NAMING}. It is not {name!r}.")
    return MODELS[name](mean=mean)
