"""The short names of models, shared by the command line, `backtest` and the contract tests.

The table names classes by text, so that a name can be listed and checked without importing JAX or any model.
"""

import pkgutil
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxvol.core.errors import ModelError

if TYPE_CHECKING:
    from jaxvol.models.means import AbstractMean


class Stem(NamedTuple):
    """The model that a name begins with: its class as `module:name`, its options, and any class that wraps it."""

    family: str
    options: Mapping[str, Any] = {}
    wrapper: str | None = None

    def __call__(self, **options: Any) -> Any:
        model = _model_class(self.family)(**self.options, **options)
        return model if self.wrapper is None else _model_class(self.wrapper)(model)


def _model_class(path: str) -> Any:
    return pkgutil.resolve_name(f"jaxvol.models.{path}")


STEMS = {
    "sv": Stem("sv.standard:SV"),
    "sv-random-walk": Stem("sv.random_walk:RandomWalkSV"),
    "sv-jump": Stem("sv.jump:JumpSV"),
    "sv-switching": Stem("sv.switching:SwitchingSV"),
    "sv-smooth": Stem("sv.smooth_transition:SmoothTransitionSV"),
    "sv-smooth2": Stem("sv.smooth_transition:SmoothTransitionSV", {"order": 2}),
    "sv-ar2": Stem("sv.multiscale:MultiScaleSV", {"scales": 1, "p": 2}),
    "sv-arma": Stem("sv.multiscale:MultiScaleSV", {"scales": 1, "q": 1}),
    "sv-multiscale": Stem("sv.multiscale:MultiScaleSV"),
    "sv-long-memory": Stem("sv.long_memory:LongMemorySV"),
    "sv-dirichlet": Stem("sv.dirichlet:DirichletSV"),
    "sv-volume": Stem("sv.standard:SV", wrapper="sv.volume:VolumeSV"),
    "sv-volume-switching": Stem("sv.switching:SwitchingSV", wrapper="sv.volume:VolumeSV"),
    "garch": Stem("garch.standard:GARCH"),
    "arch": Stem("garch.standard:ARCH"),
    "igarch": Stem("garch.integrated:IGARCH"),
    "ewma": Stem("garch.integrated:EWMA"),
    "gjr": Stem("garch.asymmetric:GJR"),
    "tgarch": Stem("garch.asymmetric:TGARCH"),
    "egarch": Stem("garch.egarch:EGARCH"),
    "aparch": Stem("garch.asymmetric:APARCH"),
    "figarch": Stem("garch.figarch:FIGARCH"),
    "component-garch": Stem("garch.component:ComponentGARCH"),
    "garch-midas": Stem("garch.midas:GARCHMIDAS"),
    "switching-garch": Stem("garch.switching:SwitchingGARCH"),
    "har": Stem("realized.har:HAR"),
    "har-log": Stem("realized.har:HAR", {"logs": True}),
    "har-log-leverage": Stem("realized.har:HAR", {"logs": True, "leverage": True}),
    "harq": Stem("realized.har:HAR", {"quarticity": True}),
    "shar": Stem("realized.har:HAR", {"semivariances": True}),
    "mem": Stem("realized.mem:MEM"),
    "mem-symmetric": Stem("realized.mem:MEM", {"asymmetric": False}),
    "heavy": Stem("realized.heavy:HEAVY"),
    "realized-garch": Stem("realized.garch:RealizedGARCH"),
    "realized-egarch": Stem("realized.garch:RealizedEGARCH"),
    "realized-sv": Stem("realized.sv:RealizedSV"),
    "realized-sv-multiscale": Stem("realized.sv:RealizedSV", {"scales": 2}),
}
MULTIVARIATE_STEMS = {
    "factor-sv": Stem("multivariate.factor_sv:FactorSV"),
    "ccc": Stem("multivariate.conditional_correlation:CCC"),
    "dcc": Stem("multivariate.conditional_correlation:DCC"),
    "bekk-scalar": Stem("multivariate.bekk:BEKK", {"kind": "scalar"}),
    "adcc": Stem("multivariate.conditional_correlation:DCC", {"asymmetric": True}),
    "cdcc": Stem("multivariate.conditional_correlation:DCC", {"corrected": True}),
    "bekk": Stem("multivariate.bekk:BEKK"),
    "bekk-full": Stem("multivariate.bekk:BEKK", {"kind": "full"}),
    "vech": Stem("multivariate.bekk:DiagonalVech"),
    "ogarch": Stem("multivariate.factor_arch:OGARCH"),
    "factor-arch": Stem("multivariate.factor_arch:FactorARCH"),
    "latent-factor-arch": Stem("multivariate.factor_arch:LatentFactorARCH"),
    "mewma": Stem("multivariate.recursive:MultivariateEWMA"),
    "correlated-sv": Stem("multivariate.correlated_sv:CorrelatedSV"),
    "common-factor-sv": Stem("multivariate.correlated_sv:CommonFactorSV"),
    "cholesky-sv": Stem("multivariate.cholesky:CholeskySV"),
    "uhlig": Stem("multivariate.uhlig:UhligWishart"),
    "wishart-sv": Stem("multivariate.wishart:WishartSV"),
    "wishart-ar": Stem("multivariate.wishart:WishartAR"),
    "wishart-ar-precision": Stem("multivariate.wishart:WishartAR", {"of": "precision"}),
}
COMBINED = "combined"
# These describe a realized measure alone, or find the errors' distribution for themselves.
_WITHOUT_ERRORS = (
    "har",
    "har-log",
    "har-log-leverage",
    "harq",
    "shar",
    "mem",
    "mem-symmetric",
    "sv-dirichlet",
    COMBINED,
)
_ERRORS = ("-t", "-skewt", "-ged")
_LEVERAGES = {"-leverage": "lagged", "-contemporaneous": "contemporaneous"}
# The longest come first, so that a stem's own last word is not read as an ending.
_STEM_PATTERN = "|".join(sorted([*STEMS, COMBINED], key=len, reverse=True))
_UNIVARIATE_NAME = re.compile(f"({_STEM_PATTERN})({'|'.join(_ERRORS)})?({'|'.join(_LEVERAGES)})?")
_MULTIVARIATE_NAME = re.compile(f"({'|'.join(MULTIVARIATE_STEMS)})([0-9]{{1,4}})?(-t)?")
NAMING = (
    f"{', '.join(STEMS)}; then -t, -skewt or -ged for the errors, "
    "and for SV -leverage or -contemporaneous, as in 'sv-t-leverage'; "
    f"or {COMBINED}, the recommended combination; "
    f"or for several assets together {', '.join(MULTIVARIATE_STEMS)}; "
    "then any number of factors, and -t, as in 'factor-sv3-t'"
)

# Every family, and every error distribution and kind of leverage with the first of each protocol.
MODELS = (
    *STEMS,
    *(stem + errors for stem in ("sv", "garch") for errors in _ERRORS),
    *("sv-leverage", "sv-t-leverage", "sv-contemporaneous", "sv-jump-t-leverage", "sv-jump-contemporaneous"),
    *("sv-switching-leverage", "sv-multiscale-leverage", "sv-multiscale-contemporaneous", "gjr-skewt", "egarch-t"),
    "realized-sv-t-leverage",
)


def named(name: str, *, mean: "AbstractMean | None" = None) -> Any:
    """The model with a short name, such as `"sv-t"` or `"dcc"`.

    Parameters
    ----------
    name
        The family, and then any ending for its errors and its leverage.
    mean
        The conditional mean. By default, `jv.ZeroMean()`.

    Returns
    -------
    model
        At its default values.

    Examples
    --------
    >>> jv.models.named("sv-t-leverage").names
    ('mu', 'phi', 'sigma', 'nu', 'rho')
    """
    parts = read_name(name).groups()
    return _multivariate(*parts, mean=mean) if names_multivariate(name) else _univariate(*parts, mean=mean)


def read_name(name: Any) -> re.Match[str]:
    """A short name's stem and its two endings."""
    found = isinstance(name, str) and (_UNIVARIATE_NAME.fullmatch(name) or _MULTIVARIATE_NAME.fullmatch(name))
    if not found:
        raise ModelError(f"The model's name must be one of {NAMING}. It is not {name!r}.")
    return found


def names_multivariate(name: Any) -> bool:
    return isinstance(name, str) and bool(_MULTIVARIATE_NAME.fullmatch(name))


def _univariate(stem: str, errors: str | None, leverage: str | None, *, mean: Any) -> Any:
    if (leverage and "sv" not in stem.split("-")) or (stem in _WITHOUT_ERRORS and (errors or leverage)):
        raise ModelError(f"{stem} does not take {leverage or errors}.")
    if stem == COMBINED:
        return _model_class("combination:Combination")(mean=mean)
    options: dict[str, Any] = {}
    if errors:
        options["errors"] = _error_distribution(errors)
    if leverage:
        options["leverage"] = _LEVERAGES[leverage]
    return STEMS[stem](mean=mean, **options)


def _multivariate(stem: str, factors: str | None, errors: str | None, *, mean: Any) -> Any:
    fields = vars(MULTIVARIATE_STEMS[stem]())
    options: dict[str, Any] = {}
    if factors:
        if "factors" not in fields:
            raise ModelError(f"{stem} does not take a number of factors.")
        options["factors"] = int(factors)
    if errors:
        if "errors" not in fields:
            raise ModelError(f"{stem} does not take -t.")
        options["errors"] = _error_distribution(errors)
    return MULTIVARIATE_STEMS[stem](mean=mean, **options)


def _error_distribution(ending: str) -> Any:
    from jaxvol.core.distributions.skew_t_and_ged import GED, SkewT
    from jaxvol.core.distributions.standardised import StudentT

    return {"-t": StudentT, "-skewt": SkewT, "-ged": GED}[ending]()
