"""The verbs on a `Combination`: finding its members, and running the verb on each."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxvol.core.choices import is_named
from jaxvol.core.errors import ModelError
from jaxvol.io.panel import as_panel
from jaxvol.io.realized import as_market, own_column, own_range, realized_for
from jaxvol.models.combination import LEARNT, RECOMMENDED, Combination, checked_weights
from jaxvol.models.protocols import AbstractModel
from jaxvol.models.registry import COMBINED, named
from jaxvol.results.backtest.result import Backtest
from jaxvol.results.combined import Combined
from jaxvol.verbs.checks import check_model, check_models, for_each_model
from jaxvol.verbs.exogenous import shares_of
from jaxvol.verbs.inputs import holds_no_returns, is_measure, read_inputs

_HELD = {
    "measure": "a realized measure and no returns",
    "realized": "a realized measure",
    "range": "highs and lows",
    "returns": "returns alone",
}


class Members(NamedTuple):
    """A combination's models by name, their weights or None if those are learnt, and a note on any choice of them."""

    models: dict[Any, AbstractModel]
    weights: np.ndarray | None
    notes: list[str]


def combination_of(model: Any) -> Combination | None:
    """The combination that this is or names, if any."""
    if is_named(model, COMBINED):
        return Combination()
    return model if isinstance(model, Combination) else None


def members_of(combination: Combination, y: Any, realized: Any) -> Members:
    """By default they are those recommended for the best that the data hold."""
    notes = []
    given = combination.models
    if given is None:
        held = _best_held(y, realized)
        given = RECOMMENDED[held]
        notes.append(f"The data hold {_HELD[held]}, so the recommended combination is of {', '.join(given)}.")
    models = check_models("A Combination", given)
    if combination.mean is not None:
        for name, member in zip(models, given.values() if isinstance(given, Mapping) else given, strict=True):
            if isinstance(member, str) and models[name].scores_returns:
                models[name] = check_model(named(member, mean=combination.mean))
    return Members(models, checked_weights(combination.weights, list(models)), notes)


def _best_held(y: Any, realized: Any) -> str:
    y = as_market(y)
    if holds_no_returns(y) or is_measure(y):
        return "measure"
    panel = as_panel(y)
    measure = own_column(panel) or own_range(panel) if realized is None else realized_for(realized, panel)
    if measure is None:
        return "returns"
    return "realized" if measure.estimator is None else "range"


def combine_results(
    verb: Callable[..., Any], combination: Combination, arguments: Mapping[str, Any], for_each: Callable[..., Any] = map
) -> Combined:
    """Run a verb on each member, with the verb's own `arguments`. `prior` and `fixed` go to those that can use them.

    `for_each` takes the members as `map` does. By default that is in turn, so that warnings point at the user's line.
    """
    taken = inspect.signature(verb).parameters
    options = {name: value for name, value in arguments.items() if name in taken and name != "model"}
    y, x, realized = (options.pop(name, None) for name in ("y", "x", "realized"))
    models, weights, notes = members_of(combination, y, realized)
    if weights is None:
        raise ModelError("Weights are learnt from a backtest's earlier forecasts. Here give them, or leave them equal.")
    for option in ("start", "checkpoint"):
        if options.get(option) is not None:
            raise ModelError(f"A Combination takes no {option}=, which belongs to one model.")
    inputs = read_inputs(models.values(), y, realized, x)
    shares = shares_of(models, inputs.x)
    parts = {option: for_each_model(option, options[option], models) for option in options.keys() & {"prior", "fixed"}}
    names = list(models)

    def run(place: int) -> Any:
        member_inputs = inputs._replace(x=shares[names[place]], notes=[[] for _ in inputs.notes])
        member_options = options | {option: by_member[place] for option, by_member in parts.items()}
        return verb(models[names[place]], member_inputs, **member_options)

    members = dict(zip(names, for_each(run, range(len(names))), strict=True))
    return Combined(members, weights, [*notes, *inputs.all_notes])


class Race(NamedTuple):
    """The entries of a backtest, with each combination taken apart.

    Attributes
    ----------
    models
        Every model that must be run, by name. A member that is not an entry itself is named `entry/member`.
    combinations
        For each entry that is a combination, its members under those names.
    entry_of
        For each of the `models`, the entry for which it is run.
    """

    models: dict[Any, AbstractModel]
    combinations: dict[Any, Members]
    entry_of: dict[Any, Any]

    @staticmethod
    def of(entries: Mapping[Any, Any], y: Any, realized: Any, has_own_options: Callable[[Any], bool]) -> "Race":
        """A member that is also an entry is run once, unless either entry `has_own_options`."""
        singles = {name: model for name, model in entries.items() if not combination_of(model)}
        models = check_models("backtest", singles) if singles else {}
        entry_of = {name: name for name in models}
        combinations = {}
        for entry, model in entries.items():
            if not (combination := combination_of(model)):
                continue
            members = members_of(combination, y, realized)
            renamed = {}
            for member, model in members.models.items():
                twins = (name for name in singles if name not in renamed and _are_same(models[name], model))
                name = next((name for name in twins if not has_own_options(name) and not has_own_options(entry)), None)
                if name is None:
                    name = f"{entry}/{member}"
                    if name in entries:
                        raise ModelError(f"{name!r} is the name of a member of {entry!r}. Choose another.")
                    models[name] = model
                    entry_of[name] = entry
                renamed[name] = model
            combinations[entry] = members._replace(models=renamed)
        return Race(models, combinations, entry_of)

    def for_models(self, option: Any) -> Any:
        """An option that may be a mapping from the entries' names, with each combination's part for its members."""
        if not isinstance(option, Mapping):
            return option
        kept = {key: value for key, value in option.items() if key not in self.combinations}
        return kept | {name: option[entry] for name, entry in self.entry_of.items() if entry in option}

    def finished(self, study: Backtest, entries: Sequence[Any]) -> Backtest:
        """The study of the `models`, as one of the `entries`: with their combinations, and without the mere members."""
        for entry, members in self.combinations.items():
            study = study.combine(
                entry, list(members.models), weights=LEARNT if members.weights is None else members.weights
            )
            study._names[entry] = tuple(name.removeprefix(f"{entry}/") for name in study._names[entry])
        return study._only(entries)


def _are_same(one: AbstractModel, other: AbstractModel) -> bool:
    return repr(one) == repr(other) and one.params == other.params
