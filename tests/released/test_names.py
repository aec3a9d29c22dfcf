"""Whatever was written against a release's public names still runs. `tests/public_names.py` recorded them."""

import json
from pathlib import Path

import pytest
from public_names import arguments, breaks, find, flags

import jaxvol as jv


def recorded(title):
    return json.loads((Path(__file__).parent / f"0.1.0/{title}.json").read_text())


def test_every_name_is_there_and_takes_the_arguments_it_took():
    faults = {}
    for path, before in recorded("names").items():
        try:
            now = find(path)
        except AttributeError:
            faults[path] = ["it has gone"]
        else:
            faults[path] = [] if before is None else breaks(before, arguments(now))
    assert {path: found for path, found in faults.items() if found} == {}


def test_every_short_name_gives_the_model_it_gave():
    for name, kind in recorded("short-names").items():
        assert isinstance(jv.models.named(name), getattr(jv, kind)), name


def test_every_command_takes_the_flags_it_took():
    assert recorded("flags").items() - flags().items() == set()


@pytest.mark.parametrize(
    ("changed", "is_broken"),
    [
        (lambda y, lags=10, *, seed=None: 0, False),
        (lambda y=None, lags=10, new=1, seed=None, *, newer=2: 0, False),
        (lambda y, new=1, lags=10, *, seed=None: 0, True),
        (lambda y, *, lags=10, seed=None: 0, True),
        (lambda x, lags=10, *, seed=None: 0, True),
        (lambda y, lags=5, *, seed=None: 0, True),
        (lambda y, lags, *, seed=None: 0, True),
        (lambda y, lags=10: 0, True),
        (lambda y, lags=10, *, seed=None, new: 0, True),
        (3, True),
    ],
)
def test_additions_pass_and_other_changes_do_not(changed, is_broken):
    assert bool(breaks(["y", "lags=10", "*", "seed=None"], arguments(changed))) == is_broken
