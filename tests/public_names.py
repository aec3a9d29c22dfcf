"""The public interface: names, their arguments, the models' short names, and the command line's flags.

Run as a script with a release's source tree on the path, this records that release's:
`PYTHONPATH=<release> python tests/public_names.py tests/released/<version>`.
"""

import dataclasses
import inspect
import json
import re
import sys
from inspect import Parameter
from pathlib import Path

import typer

import jaxvol as jv
from jaxvol.cli.commands import app
from jaxvol.models.registry import MODELS, MULTIVARIATE_STEMS

PACKAGES = ("datasets", "filters", "inference", "models", "plots", "priors", "stats")
# The pages use these words for other things than the members of the same name.
_HOMONYMS = {"entries", "power"}
_PLAIN = (type(None), bool, int, float, str, tuple)


def members(kind):
    """The public attributes of a class's instances. One that is a field may not exist on the class itself."""
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    return {name for name in (*dir(kind), *fields, *getattr(kind, "_metadata", ())) if not name.startswith("_")}


def find(path):
    """What a dotted path from `jv` names. A field gives None, and a name that has gone raises `AttributeError`."""
    found = jv
    for name in path.split(".")[1:]:
        is_member = inspect.isclass(found) and name in members(found)
        found = getattr(found, name, None) if is_member else getattr(found, name)
    return found


def arguments(function):
    """As in a `def`, without types: `["y", "lags=10", "*", "seed=None"]`. None for what is not called."""
    if not callable(function) or (inspect.isclass(function) and issubclass(function, BaseException)):
        return None
    listed = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is Parameter.KEYWORD_ONLY and not any(one.startswith("*") for one in listed):
            listed.append("*")
        stars = {Parameter.VAR_POSITIONAL: "*", Parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
        listed.append(stars + parameter.name + _default(parameter.default))
    return listed


def _default(value):
    if value is Parameter.empty:
        return ""
    return f"={value!r}" if isinstance(value, _PLAIN) else "=..."


def breaks(before, now):
    """Why a call that was written for the arguments `before` could fail or change under those `now`."""
    if now is None:
        return ["it can no longer be called"]
    by_position = _positional(before)
    faults = [f"{one} has gone or changed" for one in before if one != "*" and not _is_kept(one, now)]
    if _names(_positional(now))[: len(by_position)] != _names(by_position):
        faults.append("the order has changed")
    required = [one for one in now if "=" not in one and not one.startswith("*")]
    return faults + [f"{one} is new and required" for one in required if one not in _names(before)]


def _is_kept(argument, now):
    """One that was required may have gained a default. `progress` now shows by default, but only to a person."""
    if argument == "progress=False":
        return "progress=None" in now
    return argument in now or argument in _names(now)


def _names(listed):
    return [one.partition("=")[0] for one in listed]


def _positional(listed):
    starred = [place for place, one in enumerate(listed) if one.startswith("*")]
    return listed[: min(starred, default=len(listed))]


def flags():
    """Each way to write an option, after its command, with whether it takes a value."""
    root = typer.main.get_command(app)
    found = {}
    for name, command in {"": root, **root.commands}.items():
        for option in command.params:
            for spelling in (*option.opts, *option.secondary_opts):
                found[f"{name} {spelling}".strip()] = not getattr(option, "is_flag", False)
    return found


def _documented_words():
    pages = (Path(jv.__file__).parents[1] / "docs").glob("*.md")
    text = "\n".join(page.read_text() for page in pages if page.name != "architecture.md")
    spans = re.findall(r"```.*?```|`[^`]+`", text, re.DOTALL)
    return {word for span in spans for word in re.findall(r"(?:`|\.|def )(\w+)", span)} - _HOMONYMS


def _public_paths():
    """A class's members are public if the package defines them and the user's pages or its constructor name them."""
    documented = _documented_words()
    for package in ("jv", *(f"jv.{name}" for name in PACKAGES)):
        for name in find(package).__all__:
            yield f"{package}.{name}"
            kind = find(f"{package}.{name}")
            if not inspect.isclass(kind) or (package != "jv" and name in jv.__all__ and kind is getattr(jv, name)):
                continue
            foreign = [base for base in kind.__mro__ if not base.__module__.startswith("jaxvol")]
            inherited = {member for base in foreign for member in dir(base)}
            given = _names(_public_arguments(kind) or [])
            for member in sorted(members(kind) - inherited):
                if member in documented or member in given:
                    yield f"{package}.{name}.{member}"


def _public_arguments(found):
    """Only the verbs make results, so a result's constructor is private."""
    is_result = inspect.isclass(found) and found.__module__.startswith("jaxvol.results")
    return None if is_result else arguments(found)


def write(folder):
    tables = {
        "names": {path: _public_arguments(find(path)) for path in _public_paths()},
        "short-names": {name: type(jv.models.named(name)).__name__ for name in (*MODELS, *MULTIVARIATE_STEMS)},
        "flags": flags(),
    }
    for title, table in tables.items():
        lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in table.items()]
        (folder / f"{title}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
