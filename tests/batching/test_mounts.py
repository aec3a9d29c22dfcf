"""Checkpoints in a folder that stands for a mounted bucket."""

import contextlib
import errno
import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest
import scenarios

import jaxvol as jv
from jaxvol.batching.checkpoint import Checkpoint
from jaxvol.batching.mounts import claim, detection, working_copy

JOB = {"verb": "sample"}
SAVED = Path(__file__).parent / "saved"


@pytest.fixture
def path(tmp_path, monkeypatch):
    """A path in a folder that the table of mounts lists as gcsfuse, and where SQLite can open nothing."""
    mount = tmp_path / "my bucket"
    mount.mkdir()
    (tmp_path / "local").mkdir()
    listed = str(mount.resolve()).replace(" ", r"\040")
    (tmp_path / "mounts").write_text(f"/dev/sda / ext4 rw 0 0\nbucket {listed} fuse.gcsfuse rw 0 0\n")
    monkeypatch.setattr(detection, "_MOUNT_TABLE", tmp_path / "mounts")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "local"))
    connect = sqlite3.connect

    def refusing(database, **options):
        if Path(database).parent == mount:
            raise sqlite3.OperationalError("disk I/O error")
        return connect(database, **options)

    monkeypatch.setattr(sqlite3, "connect", refusing)
    return mount / "run.ckpt"


def opened(path):
    return contextlib.closing(Checkpoint(path, JOB))


def save(path, **entries):
    with opened(path) as file:
        file.save(entries)


def load(path, key):
    with opened(path) as file:
        return file.load(key)


def leftovers(path):
    """What is on the mount beside the checkpoint, and in the local folder for temporary files."""
    return [one.name for one in (*path.parent.iterdir(), *Path(tempfile.tempdir).iterdir()) if one != path]


def wait_for(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.parametrize(
    ("kind", "remote"),
    {
        "fuse.drive": True,
        "fuse": True,
        "nfs4": True,
        "xfs": False,
        "fuseblk": False,
        "fuse.fuse-overlayfs": False,
    }.items(),
)
def test_the_deepest_mount_decides(kind, remote, path):
    detection._MOUNT_TABLE.write_text(f"a / ext4 rw 0 0\nb /a\\040b {kind} rw 0 0\nc /a\\040b/c tmpfs rw 0 0\n")
    assert detection.is_remote(Path("/a b/d/run.ckpt")) == remote
    assert not detection.is_remote(Path("/a b/c/run.ckpt")) and not detection.is_remote(Path("/a bc/run.ckpt"))


@pytest.mark.parametrize("listed", [True, False])
def test_a_run_that_fails_leaves_one_ordinary_checkpoint(listed, path, tmp_path):
    if not listed:
        detection._MOUNT_TABLE.unlink()
    with pytest.raises(KeyboardInterrupt), opened(path) as file:
        file.save({"entry": [1]})
        raise KeyboardInterrupt
    assert load(path, "entry") == [1] and leftovers(path) == []
    assert load(shutil.copy(path, tmp_path), "entry") == [1]


@pytest.mark.slow
def test_an_old_format_is_converted_and_resumed(path):
    shutil.copy(SAVED / "backtest-1.ckpt", path)
    study = jv.backtest(["garch"] * 2, scenarios.panel(1, 504), checkpoint=path)
    np.testing.assert_allclose(study.params[:4], np.load(SAVED / "expected-1.npz")["backtest"], rtol=1e-9)
    assert int.from_bytes(path.read_bytes()[60:64]) == 2


def test_saves_between_publications_do_not_touch_the_mount(path):
    with opened(path) as file:
        file.save({"entry": [1]})
        assert [one.name for one in path.parent.iterdir()] == ["run.ckpt.lock"]


RUN_UNTIL_KILLED = """
import sys, tempfile
from pathlib import Path
from jaxvol.batching.checkpoint import Checkpoint
from jaxvol.batching.mounts import detection, working_copy
path, detection._MOUNT_TABLE, tempfile.tempdir = Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3]
working_copy._PAUSE_SECONDS = 0.01
file = Checkpoint(path, {"verb": "sample"})
file.save({"entry": [1]})
sys.stdin.read()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Only on Linux does a killed run's claim lapse at once")
def test_a_live_run_keeps_others_out_and_a_killed_one_is_resumed(path):
    words = [sys.executable, "-c", RUN_UNTIL_KILLED, path, detection._MOUNT_TABLE, tempfile.tempdir]
    spare = working_copy.spare_of(path)
    with subprocess.Popen(words, stdin=subprocess.PIPE) as process:
        try:
            wait_for(lambda: path.exists() and path.stat().st_size == spare.stat().st_size)
            with pytest.raises(jv.DataError, match="in use by another run"):
                load(path, "entry")
        finally:
            process.kill()
    assert load(path, "entry") == [1] and leftovers(path) == []


def cut_short(monkeypatch, write, length):
    """From the numbered write on, counting from 0, the mount takes only `length` bytes of a file, and fails."""
    write_whole = working_copy._write_whole
    targets = []

    def failing(source, target):
        targets.append(target)
        if len(targets) <= write:
            return write_whole(source, target)
        target.write_bytes(source.read_bytes()[:length])
        raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr(working_copy, "_write_whole", failing)
    return targets


@pytest.mark.parametrize("length", [0, 20, 4096, -1])
@pytest.mark.parametrize(("write", "survivor"), [(0, 1), (1, 2)])
def test_a_whole_copy_survives_a_write_that_is_cut_short_and_then_another(write, survivor, length, path, monkeypatch):
    save(path, entry=[1])
    for value, failing_write in [(2, write), (3, 0)]:
        with monkeypatch.context() as patch, pytest.warns(RuntimeWarning, match="could not be brought up to date"):
            cut_short(patch, failing_write, length)
            save(path, entry=[value])
    assert load(path, "entry") == [survivor]
    assert list(path.parent.iterdir()) == [path] and load(path, "entry") == [survivor]


def test_a_mount_that_keeps_failing_stops_the_run_and_the_local_copy_is_kept(path, monkeypatch):
    monkeypatch.setattr(working_copy, "_PAUSE_SECONDS", 0.001)
    attempts = cut_short(monkeypatch, 0, 0)
    with pytest.warns(RuntimeWarning, match="kept as") as warned, opened(path) as file:
        file.save({"entry": [1]})
        wait_for(lambda: len(attempts) > working_copy._MOST_FAILURES)
        with pytest.raises(jv.DataError, match="Input/output error"):
            file.save({"entry": [2]})
    assert load(str(warned[0].message).split("'")[-2], "entry") == [2]


def test_a_spare_neither_revives_a_deleted_checkpoint_nor_replaces_another_file(path):
    save(path, entry=[1])
    path.rename(working_copy.spare_of(path))
    path.write_text("date,close\n")
    with pytest.raises(jv.DataError, match="not a checkpoint"):
        load(path, "entry")
    assert path.read_text() == "date,close\n"
    path.unlink()
    assert load(path, "entry") is None


def test_another_job_is_refused_and_leaves_no_trace(path):
    save(path, entry=[1])
    before = path.read_bytes()
    with pytest.raises(jv.ModelError, match="belongs to 'sample'"):
        Checkpoint(path, {"verb": "learn"})
    assert path.read_bytes() == before and leftovers(path) == []


def test_a_save_in_place_that_never_finished_is_undone(path, tmp_path):
    plain = tmp_path / "plain.ckpt"
    save(plain, entry=[1])
    with contextlib.closing(sqlite3.connect(plain, isolation_level=None)) as database:
        database.executescript("PRAGMA cache_size = 1; BEGIN; UPDATE entries SET content = zeroblob(500000)")
        shutil.copy(plain, path)
        shutil.copy(detection.journal_of(plain), detection.journal_of(path))
    save(path, other=[2])
    assert [load(path, "entry"), load(path, "other")] == [[1], [2]] and leftovers(path) == []


ELSEWHERE = "another machine\n1\ntoken\n"


def test_another_machines_claim_holds_until_it_lapses(path):
    lock = path.with_name("run.ckpt.lock")
    lock.write_text(ELSEWHERE)
    with pytest.raises(jv.DataError, match=r"in use by another run.*delete .*run\.ckpt\.lock"):
        save(path, entry=[1])
    os.utime(lock, (time.time() - 181,) * 2)
    save(path, entry=[1])
    assert load(path, "entry") == [1]


def test_a_claim_is_renewed(path, monkeypatch):
    monkeypatch.setattr(claim, "_RENEWAL_SECONDS", 0.01)
    lock = path.with_name("run.ckpt.lock")
    with opened(path):
        os.utime(lock, (0, 0))
        wait_for(lambda: lock.stat().st_mtime > 0)


def test_a_run_whose_claim_was_taken_over_stops_writing(path, monkeypatch):
    monkeypatch.setattr(working_copy, "_PAUSE_SECONDS", 0.001)
    lock = path.with_name("run.ckpt.lock")
    with pytest.warns(RuntimeWarning, match="taken it over"), opened(path) as file:
        lock.write_text(ELSEWHERE)
        with pytest.raises(jv.DataError, match="in use by another run"):
            wait_for(lambda: file.save({"entry": [1]}))
    assert not path.exists() and lock.read_text() == ELSEWHERE
