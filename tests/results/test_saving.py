import json
import os
import pickle

import numpy as np
import pandas as pd
import pytest
from custom import Linear
from hypothesis import given
from hypothesis import strategies as st
from kept import FAMILIES, FOLDER, KINDS, forecast, held, make, numbers

import jaxvol as jv
from jaxvol.batching.packing import unpack
from jaxvol.results.saving import FORMAT

FIT = FOLDER / "1/fit.npz"
RELEASED = FOLDER / "0.1.0"
QUICK = ("gjr-skewt", "sv-ml", "dcc-t")


@pytest.fixture(scope="module")
def again(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "result"

    def saved_and_loaded(result, **options):
        result.save(path)
        return jv.load(path, **options)

    return saved_and_loaded


def edited(tmp_path, change):
    members = dict(np.load(FIT))
    outline = json.loads(members["outline"].tobytes())
    change(outline, members)
    np.savez(tmp_path / "edited.npz", **members | {"outline": np.frombuffer(json.dumps(outline).encode(), np.uint8)})
    return tmp_path / "edited.npz"


@pytest.mark.parametrize("version", sorted(folder.name for folder in FOLDER.iterdir()))
@pytest.mark.parametrize("kind", KINDS)
def test_a_file_of_every_release_opens_whole_and_saves_again(again, kind, version):
    result, expected = jv.load(FOLDER / f"{version}/{kind}.npz"), np.load(FOLDER / f"{version}/expected.npz")[kind]
    found = numbers(kind, result)
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-8)
    np.testing.assert_array_equal(numbers(kind, again(result)), found)


def released(name):
    return jv.load(RELEASED / f"{name}.npz")


def expected_of(name):
    with np.load(RELEASED / "expected.npz") as expected:
        return expected[name]


def assert_holds(now, before):
    """Every field of one file's outline is in another's, which may have more."""
    if isinstance(before, dict):
        for key, value in before.items():
            assert_holds(now[key], value)
    elif isinstance(before, list):
        for pair in zip(now, before, strict=True):
            assert_holds(*pair)
    elif isinstance(before, str) and before == "str":
        # The type of text labels, which pandas 2 calls `object`.
        assert now == str(pd.Index(["text"]).dtype)
    else:
        np.testing.assert_array_equal(now, before, strict=True)


@pytest.mark.parametrize("name", [*KINDS, *FAMILIES])
def test_nothing_in_a_released_file_is_lost_by_opening_it(name, tmp_path):
    released(name).save(tmp_path / "again")
    before = unpack((RELEASED / f"{name}.npz").read_bytes())
    assert_holds(unpack((tmp_path / "again").read_bytes())["result"], before["result"])


@pytest.mark.parametrize("name", FAMILIES)
def test_a_released_result_of_each_family_has_its_numbers(name):
    np.testing.assert_allclose(held(released(name)), expected_of(name), rtol=1e-12)


def test_the_released_files_hold_every_model():
    kinds = {type(released(name).model).__name__ for name in FAMILIES}
    short_names = json.loads((FOLDER.parents[1] / "released/0.1.0/short-names.json").read_text())
    assert set(short_names.values()) - kinds == set()


@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in FAMILIES]
)
@pytest.mark.filterwarnings("ignore::jaxvol.ConvergenceWarning")  # they are tiny on purpose
def test_a_released_result_of_each_family_forecasts_and_updates(name):
    result = released(name)
    np.testing.assert_allclose(forecast(result), expected_of(f"{name}.forecast"), rtol=FAMILIES[name].tolerance)
    if hasattr(result, "update"):
        options = {"x": np.ones(2)} if name in ("garchx", "regression-mean") else {}
        updated = result.update(np.random.default_rng(0).normal(size=(2, len(result.assets))), **options)
        assert len(updated.residuals()) == len(result.residuals()) + 2
        assert np.all(forecast(updated) > 0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore::jaxvol.ConvergenceWarning")  # the learner has few particles
def test_a_new_result_comes_back_the_same(again, kind):
    result = make(kind)
    loaded = again(result)
    assert type(loaded) is type(result) and repr(loaded) == repr(result)
    np.testing.assert_array_equal(numbers(kind, loaded), numbers(kind, result))
    if kind in ("fit", "posterior", "learned"):
        new = np.ones((2, len(result.assets)))
        pd.testing.assert_frame_equal(loaded.update(new).forecast(2), result.update(new).forecast(2))


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-03-01", periods=500, freq="h", tz="Europe/Berlin", name="when"),
        pd.period_range("1970-01", periods=500, freq="M"),
        pd.Index(3 * np.arange(500)),
        pd.Index([f"row {number}" for number in range(500)]),
    ],
)
def test_labels_come_back(again, y, index):
    result = jv.filter("garch", pd.DataFrame({"Åäö <b>": y, 7: -y}, index))
    pd.testing.assert_frame_equal(again(result).predicted, result.predicted)


def test_a_class_of_ones_own_is_asked_for_and_never_imported(again, y):
    result = jv.filter(Linear(phi=0.3), y[:20], particles=64)
    with pytest.raises(jv.ModelError, match=r"classes=\[Linear\]"):
        again(result)
    assert again(result, classes=[Linear]).model.params == result.model.params


@given(st.integers(0, FIT.stat().st_size - 1), st.booleans())
def test_damage_is_named_or_harmless(tmp_path_factory, place, cut):
    content, path = bytearray(FIT.read_bytes()), tmp_path_factory.getbasetemp() / "damaged.npz"
    content[place] ^= 0x55
    path.write_bytes(content[:place] if cut else content)
    try:
        loaded = jv.load(path)
    except jv.DataError as error:
        assert "damaged" in str(error)
    else:
        assert not cut and loaded.params.equals(jv.load(FIT).params)


def test_newer_foreign_and_missing_files_are_named(tmp_path):
    with pytest.raises(jv.DataError, match=f"format {FORMAT + 1}, from a newer jaxvol"):
        jv.load(edited(tmp_path, lambda outline, _: outline.update(format=FORMAT + 1)))
    with pytest.raises(jv.DataError, match="not a result"):
        jv.load(FOLDER / "1/expected.npz")
    with pytest.raises(jv.DataError, match="No such file"):
        jv.load(tmp_path / "absent")


def test_loading_runs_no_code(tmp_path):
    class Maker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    (tmp_path / "pickled").write_bytes(pickle.dumps(Maker()))
    changes = [
        lambda _, members: members.update({"0": np.array([Maker()])}),
        lambda outline, _: outline["result"].update(type="os.mkdir", fields={"path": str(tmp_path / "ran")}),
    ]
    for change in [None, *changes]:
        with pytest.raises(jv.DataError, match="not a result"):
            jv.load(edited(tmp_path, change) if change else tmp_path / "pickled")
    assert not (tmp_path / "ran").exists()


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path, result = tmp_path / "result.npz", jv.load(FIT)
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(jv.DataError, match="No space"):
        result.save(path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
