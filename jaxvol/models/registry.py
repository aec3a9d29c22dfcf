"""The short names of models, shared by the command line, `backtest` and the contract tests."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

from jaxvol.core.errors import ModelError
from jaxvol.core.laws import StudentT
from jaxvol.core.shaped_laws import GED, SkewT
from jaxvol.models.asymmetric import APARCH, GJR, TGARCH
from jaxvol.models.base import AbstractModel
from jaxvol.models.dirichlet import DirichletSV
from jaxvol.models.egarch import EGARCH
from jaxvol.models.figarch import FIGARCH
from jaxvol.models.garch import ARCH, GARCH
from jaxvol.models.garchx import GARCHX
from jaxvol.models.integrated import EWMA, IGARCH
from jaxvol.models.jump import JumpSV
from jaxvol.models.long_memory import LongMemorySV
from jaxvol.models.means import AbstractMean
from jaxvol.models.multiscale import MultiScaleSV
from jaxvol.models.multivariate import registry as multivariate
from jaxvol.models.smooth import SmoothTransitionSV
from jaxvol.models.sv import SV
from jaxvol.models.switching import SwitchingSV
from jaxvol.models.volume import VolumeSV
from jaxvol.models.walk import RandomWalkSV

_RECURSIVE = (GARCH, ARCH, IGARCH, EWMA, GJR, TGARCH, EGARCH, APARCH, FIGARCH)
_LATENT = (SV, RandomWalkSV, JumpSV, SwitchingSV, SmoothTransitionSV, MultiScaleSV, LongMemorySV, DirichletSV, VolumeSV)
FAMILIES = (*_LATENT, *_RECURSIVE, GARCHX)
STEMS: dict[str, Callable[..., AbstractModel]] = {
    "sv": SV,
    "sv-random-walk": RandomWalkSV,
    "sv-jump": JumpSV,
    "sv-switching": SwitchingSV,
    "sv-smooth": SmoothTransitionSV,
    "sv-smooth2": partial(SmoothTransitionSV, 2),
    "sv-ar2": partial(MultiScaleSV, 1, p=2),
    "sv-arma": partial(MultiScaleSV, 1, q=1),
    "sv-multiscale": MultiScaleSV,
    "sv-long-memory": LongMemorySV,
    "sv-dirichlet": DirichletSV,
    "sv-volume": lambda **options: VolumeSV(SV(**options)),
    "sv-volume-switching": lambda **options: VolumeSV(SwitchingSV(**options)),
    **{family.__name__.lower(): family for family in _RECURSIVE},
}
_LAWS = {"-t": StudentT(), "-skewt": SkewT(), "-ged": GED()}
_LEVERAGES = {"-leverage": "lagged", "-contemporaneous": "contemporaneous"}
NAMING = (
    f"{', '.join(STEMS)}; then -t, -skewt or -ged for the errors, "
    "and for SV -leverage or -contemporaneous, as in 'sv-t-leverage'; "
    f"or for several assets together {multivariate.NAMING}"
)

# Every family, and every law and kind of leverage with the first of each protocol.
MODELS = (
    *STEMS,
    *(stem + law for stem in ("sv", "garch") for law in _LAWS),
    *("sv-leverage", "sv-t-leverage", "sv-contemporaneous", "sv-jump-t-leverage", "sv-jump-contemporaneous"),
    *("sv-switching-leverage", "sv-multiscale-leverage", "sv-multiscale-contemporaneous", "gjr-skewt", "egarch-t"),
)


def named(name: str, *, mean: AbstractMean | None = None) -> Any:
    """The model with a short name, such as `"sv-t"` or `"dcc"`."""
    if joint := multivariate.find(name, mean):
        return joint
    found = isinstance(name, str) and re.fullmatch(
        f"({'|'.join(STEMS)})({'|'.join(_LAWS)})?({'|'.join(_LEVERAGES)})?", name
    )
    if not found:
        raise ModelError(f"The model's name must be one of {NAMING}. It is not {name!r}.")
    stem, law, leverage = found.groups()
    if (leverage and not stem.startswith("sv")) or (stem == "sv-dirichlet" and name != stem):
        raise ModelError(f"{stem} does not take {leverage or law}.")
    options: dict[str, Any] = {"errors": _LAWS[law]} if law else {}
    return STEMS[stem](mean=mean, **options | ({"leverage": _LEVERAGES[leverage]} if leverage else {}))
