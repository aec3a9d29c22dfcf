"""Nothing that goes wrong with the folder of compiled programs costs more than a compilation."""

import errno
import os
import threading

import jax
import numpy as np
import pytest

import jaxvol as jv
from jaxvol.batching import compiling
from jaxvol.batching.cache import store
from jaxvol.core import matrices
from jaxvol.inference.target import build_target

KEY = "a" * 64
MATRIX = np.array([[4.0, 2.0], [2.0, 5.0]], np.float32)
FACTOR = np.array([[2.0, 0.0], [1.0, 2.0]])

on_posix = pytest.mark.skipif(not hasattr(os, "getuid"), reason="this system has no owners and modes")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXVOL_CACHE_DIR", str(tmp_path))
    return store.private_folder()


@pytest.fixture
def compiles(monkeypatch):
    """A function that runs a program as a new process would, checks its answer, and says whether it was compiled."""
    compiled = []
    compile_ = compiling._compile

    def counted(*arguments):
        compiled.append(True)
        return compile_(*arguments)

    def run():
        compiled.clear()
        np.testing.assert_allclose(compiling.Program(matrices.cholesky)(MATRIX), FACTOR)
        return bool(compiled)

    monkeypatch.setattr(compiling, "_compile", counted)
    return run


def test_a_program_is_compiled_once(folder, compiles):
    assert [compiles(), compiles()] == [True, False]
    assert store.usage(folder).programs == 1


def test_a_loaded_program_gives_back_whole_modules(folder):
    space = jv.inference.Space.for_sampling(jv.SV())
    targets = []
    for _ in range(2):
        build_target.forget()
        targets.append(build_target(space, jv.filters.Grid(), np.arange(5.0)))
    assert store.usage(folder).programs == 1
    assert jax.tree.structure(targets[0]) == jax.tree.structure(targets[1])
    assert targets[1].count == 5


@pytest.mark.parametrize(
    "damage",
    [lambda old: b"", lambda old: old[: len(old) // 2], lambda old: old[:-1] + bytes([old[-1] ^ 1])],
    ids=["empty", "cut", "one bit"],
)
def test_a_damaged_entry_is_compiled_again_and_replaced(folder, compiles, damage):
    compiles()
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


def test_an_entry_with_a_right_checksum_that_cannot_be_loaded_is_compiled_again(folder, compiles):
    compiles()
    (path,) = folder.iterdir()
    store.write(folder, path.stem, b"not a program")
    assert [compiles(), compiles()] == [True, False]


def test_an_entry_under_another_name_is_refused(folder):
    store.write(folder, KEY, b"code")
    (folder / f"{KEY}.program").rename(folder / f"{'b' * 64}.program")
    assert store.read(folder, "b" * 64) is None


def test_a_home_that_cannot_be_written_costs_a_compilation(tmp_path, monkeypatch, compiles):
    (tmp_path / "home").write_text("A file stands where the folder should be made.")
    monkeypatch.setenv("JAXVOL_CACHE_DIR", str(tmp_path / "home/cache"))
    assert [compiles(), compiles()] == [True, True]
    assert "cannot be made" in store.problem()


@pytest.mark.parametrize("failing", ["tempfile.mkstemp", "os.replace"])
def test_a_full_disk_costs_a_compilation_and_leaves_nothing(folder, monkeypatch, compiles, failing):
    def full(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(failing, full)
    assert [compiles(), compiles()] == [True, True]
    assert not list(folder.iterdir())


def test_an_empty_variable_turns_the_cache_off(monkeypatch, compiles):
    monkeypatch.setenv("JAXVOL_CACHE_DIR", "")
    assert [compiles(), compiles()] == [True, True]


@on_posix
@pytest.mark.parametrize("opened", ["folder", "file"])
def test_nothing_is_loaded_that_another_user_could_have_written(folder, compiles, opened):
    compiles()
    (path,) = folder.iterdir()
    (folder if opened == "folder" else path).chmod(0o777)
    assert compiles()


def test_the_least_recently_used_go_first_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 3500)
    (folder / "notes.txt").write_text("mine" * 1000)
    keys = [str(digit) * 64 for digit in range(4)]
    for age, key in enumerate(keys[:3]):
        store.write(folder, key, bytes(1000))
        os.utime(folder / f"{key}.program", (age, age))
    store.read(folder, keys[0])
    store.write(folder, keys[3], bytes(1000))
    assert [store.read(folder, key) is not None for key in keys] == [True, False, True, True]
    assert (folder / "notes.txt").exists()


def test_a_reader_never_sees_half_of_what_is_being_written(folder):
    contents = [bytes([value]) * 2**18 for value in range(2)]
    store.write(folder, KEY, contents[0])

    def keep_writing(content):
        for _ in range(50):
            store.write(folder, KEY, content)

    writers = [threading.Thread(target=keep_writing, args=[content]) for content in contents]
    for writer in writers:
        writer.start()
    seen = {store.read(folder, KEY) for _ in range(200)}
    for writer in writers:
        writer.join()
    assert seen <= set(contents)


def test_the_cache_changes_none_of_the_settings_of_jax(folder, compiles):
    before = dict(jax.config.values)
    compiles()
    compiles()
    assert jax.config.values == before
