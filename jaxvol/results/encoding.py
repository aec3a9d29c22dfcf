"""Results as JSON values and arrays, and back. Only the classes named here, or by the caller, are ever built."""

import dataclasses
import datetime
import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxvol import filters, inference, priors
from jaxvol.batching.placement import Placement
from jaxvol.core import constraints, laws
from jaxvol.core.dirichlet_law import StickBreaking
from jaxvol.core.errors import ModelError
from jaxvol.core.shaped_laws import GED, SkewT
from jaxvol.filters.particle.cloud import Cloud
from jaxvol.filters.particle.summaries import Marginal
from jaxvol.forecasting.multivariate.rolling import JointAnswers
from jaxvol.forecasting.risk import Levels
from jaxvol.forecasting.windows import Answers, Windows
from jaxvol.inference.learning.base import Member
from jaxvol.inference.learning.runner import Population, Record
from jaxvol.inference.learning.sufficient import Sums
from jaxvol.inference.multivariate.chart import Chart
from jaxvol.inference.multivariate.estimate import Estimate
from jaxvol.inference.multivariate.runner import Chains, History, Sizes
from jaxvol.inference.posterior import Run
from jaxvol.inference.storage import PathStore
from jaxvol.io import MarketData
from jaxvol.io.panel import Panel
from jaxvol.models import ARMean, ConstantMean, RegressionMean, VolatilityInMean, ZeroMean
from jaxvol.models.multivariate.cholesky import CholeskyState
from jaxvol.models.multivariate.factor_state import FactorState
from jaxvol.models.multivariate.registry import FAMILIES as JOINT_FAMILIES
from jaxvol.models.registry import FAMILIES
from jaxvol.priors.joint import Relative
from jaxvol.priors.scalar import FromFunction, OnSquare
from jaxvol.results import Backtest, Comparison, Filtered, Fit, Learned, Posterior, Simulation, tables
from jaxvol.results import multivariate as joint
from jaxvol.results.multivariate.data import JointSample
from jaxvol.results.proxies import Proxy
from jaxvol.results.sample import Sample

_JOINT = (joint.MultivariateBacktest, joint.MultivariateFiltered, joint.MultivariateFit, joint.MultivariatePosterior)
RESULTS = (Backtest, Comparison, Filtered, Fit, Learned, Posterior, Simulation, *_JOINT)
_GROUPS: dict[str, tuple[type, ...]] = {
    "": (*RESULTS, MarketData, Panel, Sample, Proxy, Levels, Answers, Windows),
    "errors.": (StickBreaking,),
    "models.": (
        *FAMILIES,
        ARMean,
        VolatilityInMean,
        ConstantMean,
        RegressionMean,
        ZeroMean,
        laws.Normal,
        laws.StudentT,
        laws.UnscaledT,
        SkewT,
        GED,
    ),
    "ranges.": (constraints.Interval, constraints.Share, constraints.Limited),
    "priors.": (*(getattr(priors, name) for name in priors.__all__), OnSquare, FromFunction, Relative),
    "filters.": (filters.Grid, filters.Kalman, filters.Laplace, filters.Recursion, filters.GMM),
    "particles.": (
        filters.Auxiliary,
        filters.Bootstrap,
        filters.Guided,
        filters.MixtureKalman,
        filters.Twisted,
        Cloud,
        Marginal,
    ),
    "inference.": (inference.Space, inference.Diagnostics, Run, PathStore),
    "multivariate.": (
        *JOINT_FAMILIES,
        *(CholeskyState, FactorState, JointSample, JointAnswers, Chart, Estimate, Chains, History, Sizes),
    ),
    "learning.": (inference.LiuWest, inference.ParticleLearning, inference.Storvik, Member, Population, Record, Sums),
}
# These names and their fields are the file format: renaming either needs a new format and a migration.
_CLASSES = {prefix + kind.__name__: kind for prefix, kinds in _GROUPS.items() for kind in kinds}
_NAMES = {kind: name for name, kind in _CLASSES.items()}
_OWN = "own."


def _fields(kind: Any) -> list[str]:
    if kind is PathStore:
        return ["every", "kept", "paths", "sums", "_count"]
    if kind is Comparison:
        return Comparison._metadata
    return list(kind._fields) if issubclass(kind, tuple) else [field.name for field in dataclasses.fields(kind)]


def _absent(value: Any) -> Any:
    raise ModelError("This needs a prior that was given as a function, and a saved result holds no code.")


def encode(value: Any) -> Any:
    kind = type(value)
    if kind in (type(None), bool, int, str) or (kind is float and math.isfinite(value)):
        return value
    if kind is list:
        return list(map(encode, value))
    if kind is FromFunction:
        return {"type": _NAMES[kind], "fields": {}}
    if kind in _NAMES or hasattr(kind, "_fields") or (dataclasses.is_dataclass(kind) and kind is not Placement):
        names = [name for name in _fields(kind) if (name != "_paths" or not isinstance(value, RESULTS))]
        fields = {name.lstrip("_"): encode(getattr(value, name)) for name in names}
        fields |= {"table": encode(pd.DataFrame(value))} if kind is Comparison else {}
        return {"type": _NAMES.get(kind, _OWN + kind.__name__), "fields": fields}
    if isinstance(value, np.ndarray | jax.Array) and value.dtype != object:
        return np.asarray(value)
    name, content = _plain(value)
    return {"type": name, "value": content}


def _plain(value: Any) -> tuple[str, Any]:
    if isinstance(value, Placement):
        return "placement", None
    if isinstance(value, np.generic):
        return "scalar", np.asarray(value)
    if isinstance(value, float):
        return "float", repr(value)
    if isinstance(value, np.dtype):
        return "dtype", value.name
    if isinstance(value, tuple):
        return "tuple", encode(list(value))
    if isinstance(value, Mapping):
        return "mapping", [encode(list(pair)) for pair in value.items()]
    if isinstance(value, np.ndarray | pd.Index | pd.DataFrame | datetime.date | pd.Period) or value is pd.NaT:
        name, content = tables.dismantle(value)
        return name, encode(content)
    raise ModelError(f"A result that holds a {type(value).__name__} cannot be saved: the file takes no code.")


def decode(node: Any, own: Mapping[str, type], placement: Placement) -> Any:
    """A node that is not as `encode` writes it raises whatever it happens to, for the caller to report."""
    inner = functools.partial(decode, own=own, placement=placement)
    if isinstance(node, list):
        return list(map(inner, node))
    if not isinstance(node, dict):
        return node
    name = node["type"]
    if "fields" not in node:
        plain: dict[str, Any] = {"float": float, "dtype": np.dtype, "tuple": tuple, "mapping": dict}
        plain |= {"scalar": lambda array: array[()], "placement": lambda _: placement}
        return (plain.get(name) or functools.partial(tables.assemble, name))(inner(node["value"]))
    if name.startswith(_OWN) and name.removeprefix(_OWN) not in own:
        raise MissingClass(name.removeprefix(_OWN))
    kind = own[name.removeprefix(_OWN)] if name.startswith(_OWN) else _CLASSES[name]
    return _build(kind, {key: inner(item) for key, item in node["fields"].items()})


class MissingClass(Exception):
    """The file holds an instance of one of the user's own classes."""


def _build(kind: Any, saved: dict[str, Any]) -> Any:
    if kind is FromFunction:
        return FromFunction(_absent)
    if issubclass(kind, tuple):
        return kind(**saved)
    built = Comparison(saved.pop("table")) if kind is Comparison else object.__new__(kind)
    declared = {field.name: field for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else {}
    for name in _fields(kind):
        field: Any = declared.get(name)
        if name.lstrip("_") in saved or field.default is field.default_factory:
            value = saved.pop(name.lstrip("_"))
        else:  # a class may gain a field that has a default
            value = field.default_factory() if field.default is dataclasses.MISSING else field.default
        object.__setattr__(built, name, value)
    if saved:
        raise KeyError(next(iter(saved)))
    return built
