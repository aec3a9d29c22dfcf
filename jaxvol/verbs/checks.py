"""The checks that every verb makes on its model, data and seed before any tracing."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxvol.batching.placement import Placement
from jaxvol.core.arrays import is_traced
from jaxvol.core.choices import ZERO_POLICIES
from jaxvol.core.errors import DataError, ModelError, one_of, warn, whole_number
from jaxvol.core.observations import FEWEST_OBSERVATIONS
from jaxvol.core.parameters import array_name
from jaxvol.core.precision import resolve_dtype
from jaxvol.core.submodules import with_static_functions
from jaxvol.forecasting import screening
from jaxvol.io.panel import Panel, looks_like_prices
from jaxvol.io.trading_days import calendar_note
from jaxvol.models.combination import Combination
from jaxvol.models.multivariate.protocols import AbstractMultivariate
from jaxvol.models.protocols import AbstractLatent, AbstractModel
from jaxvol.models.registry import named
from jaxvol.models.structure import check_structure
from jaxvol.results.notes import report as report
from jaxvol.results.sample import Sample
from jaxvol.verbs.exogenous import exogenous_for
from jaxvol.verbs.inputs import Inputs

_SMALLEST = {"float64": 1e-30, "float32": 1e-8}


def check_model(model: Any) -> AbstractModel:
    """A single, valid model, or the one with this short name."""
    model = named(model) if isinstance(model, str) else model
    if isinstance(model, AbstractMultivariate):
        raise ModelError(
            f"{type(model).__name__} is a multivariate model, and this takes only univariate ones. "
            "Use it with fit, sample, filter, loglik or simulate, or in a backtest of multivariate models alone."
        )
    if isinstance(model, Combination):
        raise ModelError(
            "A Combination averages forecasts, and is no model of the returns. "
            "Use it with fit, sample, filter, backtest or report, and not inside another."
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
    """Valid univariate models by name."""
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
        known = {form for name in model.names for form in (name, array_name(name), name.partition(".")[0])}
        if option == "prior":
            known |= {f"{name}2" for name in model.names}  # a prior on the square, such as sigma2
            known.add("state" if isinstance(model, AbstractLatent) else "weights")
        parts.append({key: value for key, value in (given or {}).items() if key in known})
    check_known_keys(option, given or {}, parts)
    return parts


def check_known_keys(option: str, given: Mapping[str, Any], used: list[Any]) -> None:
    """Refuse a key of an option such as `prior` that is among no model's `used` keys."""
    unused = sorted(set(given).difference(*used), key=str)
    if unused:
        raise ModelError(f"{option} names {unused[0]!r}, which no model here can use.")


def methods_by_model(method: Any, models: Mapping[Any, Any]) -> dict[Any, Any]:
    """Each model's method, from one for them all or from a mapping that names some of them."""
    if not isinstance(method, Mapping):
        return dict.fromkeys(models, method)
    for name in method:
        one_of("A name in method", name, models)
    return {name: method.get(name, "auto") for name in models}


def check_maximisable(model: AbstractModel) -> None:
    """Refuse a model whose likelihood alone does not identify its parameters."""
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
        if panel.has_returns and looks_like_prices(series) and np.nanmin(series) < np.nanmax(series):
            message = f"{panel.name(asset)} looks like prices, not returns: it is always positive and changes little."
            if panel.market is None:
                raise DataError(f"{message} Pass 100 * np.diff(np.log(prices), axis=0), or read the file with jv.read.")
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
    model: AbstractModel, inputs: Inputs, zeros: str, dtype: Any, placement: Placement, *, estimating: bool
) -> tuple[Sample, list[list[str]]]:
    """The data as the filters take them, and each asset's notes."""
    panel = inputs.panel
    dtype = resolve_dtype(dtype, placement.platform)
    notes = [[*read, *found] for read, found in zip(inputs.notes, check_returns(panel, dtype), strict=True)]
    returns = panel.packed(panel.values)
    policy = one_of("zeros", zeros, ZERO_POLICIES)
    drop = screening.drops_zeros(returns, policy, isinstance(model, AbstractLatent))
    values = screening.without_zeros(panel.values, drop)
    _check_series(panel, panel.values, "", estimating=estimating)
    _check_series(panel, values, " apart from its zeros", estimating=estimating)
    for asset in np.flatnonzero(screening.is_stale(returns) & (zeros != "missing")).tolist():
        message = _stale_note(panel, asset, dropped=drop[asset])
        notes[asset].append(message)
        if zeros == "auto" or isinstance(model, AbstractLatent):
            warn(message)
    exogenous = exogenous_for(model, inputs._replace(notes=notes), values, estimating=estimating)
    return Sample.of(panel, drop, dtype, exogenous, placement, inputs.realized), notes


def _check_series(panel: Panel, values: np.ndarray, aside: str, *, estimating: bool) -> None:
    """Refuse an asset whose `values` are empty, constant or, for estimation, too few. `aside` qualifies the message."""
    for asset, status in enumerate(screening.screen(values)):
        count = np.isfinite(values[asset]).sum()
        if count == 0:
            raise DataError(f"{panel.name(asset)} is empty{aside}: every value is missing.")
        if estimating and status == "too-short":
            raise DataError(
                f"{panel.name(asset)} is too short: it has {count} returns{aside}, "
                f"and estimation needs at least {FEWEST_OBSERVATIONS}."
            )
        if (estimating and status == "constant") or not np.nan_to_num(values[asset]).any():
            raise DataError(f"{panel.name(asset)} is constant{aside}, so it has no volatility to model.")


def _stale_note(panel: Panel, asset: int, *, dropped: bool) -> str:
    """What to say of an asset with many zero returns, which were either `dropped` or kept."""
    returns = panel.values[asset]
    count = screening.is_zero(returns).sum()
    total = np.isfinite(returns).sum()
    nearly = count - np.sum(returns == 0)
    message = f"{panel.name(asset)} has {count:,} exactly zero returns in {total:,}, as stale prices give"
    if nearly:
        message += f", if {nearly:,} that are nearly zero are counted too"
    if dropped:
        action = "They were treated as missing, since they make this model's likelihood unbounded"
    else:
        action = "They were kept, and pull the variance down"
    return f"{message}. {action}. Choose with zeros='keep' or 'missing'."
