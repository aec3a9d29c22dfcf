"""The short names of multivariate models."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

from jaxvol.core.errors import ModelError
from jaxvol.core.laws import StudentT
from jaxvol.models.multivariate.base import AbstractMultivariate
from jaxvol.models.multivariate.bekk import BEKK, DiagonalVech
from jaxvol.models.multivariate.cholesky import CholeskySV
from jaxvol.models.multivariate.conditional import CCC, DCC
from jaxvol.models.multivariate.correlated import CommonFactorSV, CorrelatedSV
from jaxvol.models.multivariate.factor_arch import OGARCH, FactorARCH, LatentFactorARCH
from jaxvol.models.multivariate.factor_sv import FactorSV
from jaxvol.models.multivariate.observed import MultivariateEWMA
from jaxvol.models.multivariate.uhlig import UhligWishart
from jaxvol.models.multivariate.wishart import WishartAR, WishartSV

STEMS: dict[str, Callable[..., AbstractMultivariate]] = {
    "factor-sv": FactorSV,
    "ccc": CCC,
    "dcc": DCC,
    "bekk-scalar": partial(BEKK, kind="scalar"),
    "bekk": BEKK,
    "bekk-full": partial(BEKK, kind="full"),
    "vech": DiagonalVech,
    "ogarch": OGARCH,
    "factor-arch": FactorARCH,
    "latent-factor-arch": LatentFactorARCH,
    "mewma": MultivariateEWMA,
    "correlated-sv": CorrelatedSV,
    "common-factor-sv": CommonFactorSV,
    "cholesky-sv": CholeskySV,
    "uhlig": UhligWishart,
    "wishart-sv": WishartSV,
    "wishart-ar": WishartAR,
    "wishart-ar-precision": partial(WishartAR, of="precision"),
}
FAMILIES: tuple[Any, ...] = tuple(dict.fromkeys(getattr(make, "func", make) for make in STEMS.values()))
NAMING = f"{', '.join(STEMS)}; then any number of factors, and -t, as in 'factor-sv3-t'"


def find(name: Any, mean: Any) -> AbstractMultivariate | None:
    found = isinstance(name, str) and re.fullmatch(f"({'|'.join(STEMS)})([0-9]{{1,4}})?(-t)?", name)
    if not found:
        return None
    stem, factors, tails = found.groups()
    options: dict[str, Any] = {"factors": int(factors)} if factors else {}
    options |= {"errors": StudentT()} if tails else {}
    for option in options.keys() - vars(STEMS[stem]()).keys():
        raise ModelError(f"{stem} does not take {'-t' if option == 'errors' else 'a number of factors'}.")
    return STEMS[stem](mean=mean, **options)
