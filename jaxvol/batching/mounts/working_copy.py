"""A local copy of an SQLite database whose home is on a mount, and its publication there as whole, closed files.

Google Drive may never upload a file that is held open. A bucket has no locks and no random writes, and its renaming may
not be atomic. So the mount is asked only to write a file from start to end. Each publication writes two, one after the
other: a spare and the file itself. Whenever the machine dies, at least one of them is whole.
"""

import contextlib
import errno
import os
import shutil
import tempfile
import threading
import time
import warnings
from pathlib import Path

from jaxvol.batching.mounts.claim import Claim, ClaimedError
from jaxvol.batching.mounts.detection import journal_of

_PAUSE_SECONDS = 30.0
# The pause is also at least this many times as long as the last publication took, which bounds their cost.
_PAUSE_RATIO = 10
_MOST_FAILURES = 3
_HEADER_BYTES = 100


def spare_of(path: Path) -> Path:
    """The second copy of a published database. It is there while a run lasts, and after one has died."""
    home = path.resolve()
    return home.with_name(f"{home.name}.spare")


class WorkingCopy:
    """Claims the database at `home`, and copies it, if there is one, to the path `local`.

    Nothing at `home` changes before `start_publishing`. From then on a thread publishes any change, as does `close`.

    Parameters
    ----------
    application
        The `application_id` of our databases. A file without it is never taken for a half-written one of ours.
    writing
        The lock that is held while the local database is written.
    """

    def __init__(self, home: Path, application: int, writing: contextlib.AbstractContextManager):
        self._home = home.resolve()
        self._spare = spare_of(home)
        self._writing = writing
        # The first is the next to be overwritten, and is never the only whole copy.
        self._targets = [self._spare, self._home]
        self._changes = 0
        self._published_changes = 0
        self._failures: list[Exception] = []
        self._closing = threading.Event()
        self._publisher: threading.Thread | None = None

        self._claim = Claim(self._home)
        with contextlib.ExitStack() as undo:
            undo.callback(self._claim.release)
            if self._claim.ended_process is not None:
                _remove_folders_of(self._claim.ended_process)
            self._folder = Path(tempfile.mkdtemp(prefix=_folder_prefix(os.getpid())))
            undo.callback(shutil.rmtree, self._folder, ignore_errors=True)
            self.local = self._folder / "checkpoint"
            self._fetch(application)
            undo.pop_all()

    def start_publishing(self) -> None:
        self._publisher = threading.Thread(target=self._keep_publishing, name="jaxvol-publisher", daemon=True)
        self._publisher.start()

    def note_change(self) -> None:
        """Say that the local database has been written. This raises if changes no longer reach the mount."""
        self._changes += 1
        failures = list(self._failures)
        if failures and (len(failures) >= _MOST_FAILURES or isinstance(failures[-1], ClaimedError)):
            raise failures[-1]

    def close(self) -> None:
        """Publish what is left, and tidy up. A failure only warns, since the run's result may be in hand."""
        self._closing.set()
        try:
            if self._publisher is not None:
                self._publisher.join()
                self._publish()
                self._claim.check()
                with contextlib.suppress(OSError):
                    self._spare.unlink()
        except (OSError, ClaimedError) as error:
            warnings.warn(
                f"The checkpoint {str(self._home)!r} could not be brought up to date ({error}). "
                f"This run's copy is kept as {str(self.local)!r}.",
                RuntimeWarning,
                stacklevel=2,
            )
        else:
            shutil.rmtree(self._folder, ignore_errors=True)
        finally:
            self._claim.release()

    def _fetch(self, application: int) -> None:
        """Copy the file at home, or its spare if a run died while writing it. To delete the file is to start again."""
        if not self._home.exists():
            return
        has_whole_spare = self._spare.exists() and not _is_cut_short(self._spare, application)
        if has_whole_spare and _is_cut_short(self._home, application):
            shutil.copyfile(self._spare, self.local)
            self._targets = [self._home, self._spare]
            self._changes += 1
            return
        shutil.copyfile(self._home, self.local)
        # A run that worked on the file itself may have died in the middle of a save, which SQLite will now undo.
        if journal_of(self._home).exists():
            shutil.copyfile(journal_of(self._home), journal_of(self.local))

    def _keep_publishing(self) -> None:
        pause = _PAUSE_SECONDS
        while not self._closing.wait(pause):
            began = time.monotonic()
            try:
                self._publish()
                self._failures = []
            except (OSError, ClaimedError) as error:
                self._failures.append(error)
            pause = max(_PAUSE_SECONDS, _PAUSE_RATIO * (time.monotonic() - began))

    def _publish(self) -> None:
        """Saves wait only for a local snapshot, and not for the mount."""
        snapshot = self._folder / "snapshot"
        with self._writing:
            changes = self._changes
            if changes == self._published_changes:
                return
            shutil.copyfile(self.local, snapshot)
        for target in list(self._targets):
            self._claim.check()
            _write_whole(snapshot, target)
            self._targets.reverse()
        self._published_changes = changes
        snapshot.unlink()


def _write_whole(source: Path, target: Path) -> None:
    with source.open("rb") as content, target.open("wb") as file:
        if journal_of(target).exists():  # it belongs to the old content, and SQLite would apply it to the new
            journal_of(target).unlink()
        shutil.copyfileobj(content, file)
        file.flush()
        try:
            os.fsync(file.fileno())
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some mounts upload on closing, and only then
                raise


def _is_cut_short(path: Path, application: int) -> bool:
    """Whether the file is only the beginning of one of our databases, whose header gives its length."""
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    if len(header) < _HEADER_BYTES:
        return b"SQLite format 3\0".startswith(header[:16])
    page_bytes = int.from_bytes(header[16:18])
    pages = int.from_bytes(header[28:32])
    return int.from_bytes(header[68:72]) == application and path.stat().st_size < pages * page_bytes


def _folder_prefix(process: int) -> str:
    return f"jaxvol-checkpoint-{process}-"


def _remove_folders_of(process: int) -> None:
    """Free the local disk of the working copies that a killed process left."""
    for folder in Path(tempfile.gettempdir()).glob(f"{_folder_prefix(process)}*"):
        shutil.rmtree(folder, ignore_errors=True)
