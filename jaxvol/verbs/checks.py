"""The checks that every verb makes on its model, data and seed before any tracing."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxvol.batching.placement import Placement
from jaxvol.core.arrays import is_traced
from jaxvol.core.choices import ZERO_POLICIES
from jaxvol.core.errors import DataError, ModelError, one_of, warn, whole_number
from jaxvol.core.parameters import array_name
from jaxvol.core.precision import resolve_dtype
from jaxvol.core.submodules import with_static_functions
from jaxvol.forecasting import screening
from jaxvol.io.panel import Panel, as_panel, looks_like_prices
from jaxvol.io.trading_days import calendar_note, with_calendars
from jaxvol.models.multivariate.protocols import AbstractMultivariate
from jaxvol.models.protocols import AbstractLatent, AbstractModel
from jaxvol.models.registry import named
from jaxvol.models.structure import check_structure
from jaxvol.results.notes import report as report
from jaxvol.results.sample import Sample
from jaxvol.verbs.exogenous import exogenous_for

_SMALLEST = {"float64": 1e-30, "float32": 1e-8}


def check_model(model: Any) -> AbstractModel:
    """A single, valid model, or the one with this short name."""
    model = named(model) if isinstance(model, str) else model
    if isinstance(model, AbstractMultivariate):
        raise ModelError(
            f"{type(model).__name__} is a multivariate model, and this takes only univariate ones. "
            "Use it with fit, sample, filter, loglik or simulate, or in a backtest of multivariate models alone."
        )
    if not isinstance(model, AbstractModel):
        found = (
            f"the class {model.__name__}: add the brackets" if isinstance(model, type) else f"a {type(model).__name__}"
        )
        raise ModelError(f"Expected a model such as jv.SV() or jv.GARCH(), not {found}.")
    model = with_static_functions(model)
    for entry in model.entries():
        if batch := np.shape(entry.array)[: np.ndim(entry.array) - len(entry.place)]:
            raise ModelError(
                f"{entry.name} must be one number, not an array of shape {batch}. For many models use vmap."
            )
    if sum(np.size(leaf) for leaf in jax.tree.leaves(model)) != len(model.names):
        raise ModelError(
            f"{type(model).__name__} has a field that is not a parameter. "
            "Declare it with jv.models.parameter, or as a constant with equinox.field(static=True)."
        )
    model.check()
    check_structure(model)
    return model if is_traced(model) else model.from_vector(np.array(list(model.params.values()), float))


def check_models(verb: str, models: Any) -> dict[Any, AbstractModel]:
    return {name: check_model(model) for name, model in by_name(verb, models).items()}


def by_name(verb: str, models: Any) -> dict[Any, Any]:
    """Models by name, from a mapping, a list or one of them."""
    if not isinstance(models, Mapping):
        listed = models if isinstance(models, list | tuple) else [models]
        stems = [given if isinstance(given, str) else type(given).__name__.lower() for given in listed]
        models = dict(zip(numbered(stems), listed, strict=True))
    if not models:
        raise ModelError(f"{verb} needs at least one model.")
    return {name: named(model) if isinstance(model, str) else model for name, model in models.items()}


def numbered(stems: list[str]) -> list[str]:
    """Distinct names: `sv`, `sv-2` and so on."""
    return [f"{stem}-{count + 1}" if (count := stems[:place].count(stem)) else stem for place, stem in enumerate(stems)]


def for_each_model(option: str, given: Any, models: Mapping[Any, AbstractModel]) -> list[dict[str, Any]]:
    """The part of `prior` or `fixed` that each model can use. A key that none can use is refused."""
    if given is not None and not isinstance(given, Mapping):
        raise ModelError(f"{option} must be a mapping from the parameters' names, not {given!r}.")
    parts = []
    for model in models.values():
        known = {form for name in model.names for form in (name, array_name(name))}
        if option == "prior":
            known |= {f"{name}2" for name in model.names} | {
                "state" if isinstance(model, AbstractLatent) else "weights"
            }
        parts.append({key: value for key, value in (given or {}).items() if key in known})
    for key in sorted(set(given or {}).difference(*parts), key=str)[:1]:
        raise ModelError(f"{option} names {key!r}, which no model here can use.")
    return parts


def check_maximisable(model: AbstractModel) -> None:
    if model.unidentified():
        raise ModelError(
            f"{type(model).__name__} rests on its prior, and has no likelihood to maximise. Use jv.sample."
        )


def check_seed(seed: Any) -> int:
    return 0 if seed is None else whole_number("seed", seed, 0, 2**32 - 1)


def check_returns(panel: Panel, dtype: np.dtype) -> list[list[str]]:
    """Refuse prices, and sizes that the precision cannot hold. Returns each asset's notes."""
    notes = [calendar_note(panel, asset) for asset in range(len(panel.assets))]
    for asset, series in enumerate(panel.values):
        if looks_like_prices(series) and np.nanmin(series) < np.nanmax(series):
            message = f"{panel.name(asset)} looks like prices, not returns: it is always positive and changes little."
            if panel.market is None:
                raise DataError(f"{message} Pass 100 * np.diff(np.log(prices)), or read the file with jv.read.")
            notes[asset].append(message)
            warn(message)
        size = np.fmax.reduce(np.abs(series))
        smallest = _SMALLEST[dtype.name]
        if size > 0 and not smallest <= size <= 1 / smallest:
            raise DataError(
                f"{panel.name(asset)} has returns of size {size:g}, beyond what {dtype.name} can model. Rescale it."
            )
    return notes


def prepare(
    model: AbstractModel, y: Any, zeros: str, dtype: Any, placement: Placement, *, estimating: bool, x: Any = None
) -> tuple[Sample, list[list[str]]]:
    """The data as the filters take them, and each asset's notes."""
    panel = with_calendars(as_panel(y))
    dtype = resolve_dtype(dtype, placement.platform)
    notes = check_returns(panel, dtype)
    returns = panel.packed(panel.values)
    policy = one_of("zeros", zeros, ZERO_POLICIES)
    drop = screening.drops_zeros(returns, policy, isinstance(model, AbstractLatent))
    values = screening.without_zeros(panel.values, drop)
    for version, aside in ((panel.values, ""), (values, " apart from its zeros")):
        for asset, (status, count) in enumerate(
            zip(screening.screen(version), np.isfinite(version).sum(axis=1), strict=True)
        ):
            if count == 0:
                raise DataError(f"{panel.name(asset)} is empty{aside}: every value is missing.")
            if estimating and status == "too-short":
                raise DataError(
                    f"{panel.name(asset)} is too short: it has {count} returns{aside}, "
                    f"and estimation needs at least {screening.FEWEST_OBSERVATIONS}."
                )
            if (estimating and status == "constant") or not np.nan_to_num(version[asset]).any():
                raise DataError(f"{panel.name(asset)} is constant{aside}, so it has no volatility to model.")
    for asset in np.flatnonzero(screening.is_stale(returns) & (zeros != "missing")).tolist():
        count = screening.is_zero(panel.values[asset]).sum()
        total = np.isfinite(panel.values[asset]).sum()
        nearly = count - np.sum(panel.values[asset] == 0)
        action = (
            "They were treated as missing, since they make this model's likelihood unbounded"
            if drop[asset]
            else "They were kept, and pull the variance down"
        )
        message = f"{panel.name(asset)} has {count:,} exactly zero returns in {total:,}, as stale prices give"
        if nearly:
            message += f", if {nearly:,} that are nearly zero are counted too"
        message += f". {action}."
        notes[asset].append(f"{message} Choose with zeros='keep' or 'missing'.")
        if zeros == "auto" or isinstance(model, AbstractLatent):
            warn(notes[asset][-1])
    exogenous = exogenous_for(model, x, panel, values, estimating=estimating)
    return Sample.of(panel, drop, dtype, exogenous, placement), notes
