"""The checkpoint file: an SQLite database of packed entries, so that every save is whole or absent."""

import contextlib
import os
import sqlite3
import threading
import weakref
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from jaxvol.batching.mounts.claim import ClaimedError
from jaxvol.batching.mounts.detection import is_remote, sqlite_works_in
from jaxvol.batching.mounts.working_copy import WorkingCopy, spare_of
from jaxvol.batching.packing import pack, unpack
from jaxvol.batching.upgrading import key_in_format_2
from jaxvol.core.errors import DataError, ModelError

FORMAT = 2
_APPLICATION = int.from_bytes(b"jvck")
_PART_BYTES = 2**26
JOB = "job"

# Closing any descriptor of a file drops all of a process's POSIX locks on it. So a file that this process holds is
# refused before it is opened again, and files are opened one at a time.
_HELD: "weakref.WeakSet[Checkpoint]" = weakref.WeakSet()
_OPENING = threading.Lock()


class Checkpoint:
    """Entries by key, for one `job`: a mapping of its settings. A file that holds another job is refused, untouched.

    The file appears at the first save, and is locked until `close`. One of an earlier format is converted in place.
    On a mounted drive or bucket, saves go to a local `WorkingCopy`, which is published to the path from time to time.
    """

    def __init__(self, path: Any, job: Mapping[str, Any]):
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise ModelError(f"checkpoint must be the path of a file, not {path!r}.")
        self._path = Path(path).expanduser()
        self._job = dict(job)
        self._lock = threading.RLock()
        self._database: sqlite3.Connection | None = None
        self._working_copy: WorkingCopy | None = None
        self._begun = False
        try:
            with _OPENING, self._translated():
                self._open()
                if self._working_copy is not None:
                    self._working_copy.start_publishing()
                _HELD.add(self)
        except BaseException:
            self.close()
            raise

    def load(self, key: str) -> Any:
        """The entry, or None if there is none."""
        with self._lock, self._translated():
            if not self._begun:
                return None
            parts = (
                self._connect().execute("SELECT content FROM entries WHERE key = ? ORDER BY part", (key,)).fetchall()
            )
            return unpack(b"".join(part for (part,) in parts)) if parts else None

    def keys(self, prefix: str = "") -> list[str]:
        """The keys that begin with `prefix`, in alphabetical order."""
        with self._lock, self._translated():
            if not self._begun:
                return []
            query = "SELECT DISTINCT key FROM entries WHERE key >= ? AND key < ? ORDER BY key"
            return [key for (key,) in self._connect().execute(query, (prefix, f"{prefix}~"))]

    def save(self, entries: Mapping[str, Any], *, dropping: str | None = None) -> None:
        """Write all of `entries` or none, and with them delete the keys that begin with `dropping`."""
        packed = {key: memoryview(pack(value)) for key, value in entries.items()}
        with self._lock, self._translated():
            with self._connect() as database:
                database.execute("BEGIN IMMEDIATE")
                if not self._begun:
                    database.execute(f"PRAGMA application_id = {_APPLICATION}")
                    database.execute(f"PRAGMA user_version = {FORMAT}")
                    database.execute("CREATE TABLE entries (key TEXT, part INT, content BLOB, PRIMARY KEY (key, part))")
                    packed[JOB] = memoryview(pack(self._job))
                if dropping is not None:
                    database.execute("DELETE FROM entries WHERE key >= ? AND key < ?", (dropping, f"{dropping}~"))
                for key, content in packed.items():
                    database.execute("DELETE FROM entries WHERE key = ?", (key,))
                    for part, first in enumerate(range(0, len(content), _PART_BYTES)):
                        row = key, part, content[first : first + _PART_BYTES]
                        database.execute("INSERT INTO entries VALUES (?, ?, ?)", row)
            self._begun = True
            self._note_change()

    def close(self) -> None:
        with self._lock:
            if self._database is not None:
                self._database.close()
            working_copy = self._working_copy
            self._working_copy = None
        try:
            if working_copy is not None:
                working_copy.close()
        finally:
            with _OPENING:
                _HELD.discard(self)

    def damaged(self) -> DataError:
        return DataError(f"{self._name} is damaged, or is not a checkpoint. Choose another path, or delete it.")

    def _in_use(self) -> DataError:
        return DataError(f"{self._name} is in use by another run. Wait for that to end, or choose another path.")

    def _is_at(self, path: Path) -> bool:
        if self._path.exists() and path.exists():
            return self._path.samefile(path)
        return self._path.resolve() == path.resolve()

    @property
    def _name(self) -> str:
        return f"The checkpoint {str(self._path)!r}"

    @property
    def _database_path(self) -> Path:
        if self._working_copy is not None:
            return self._working_copy.local
        return self._path.absolute()  # or a name such as ":memory:" would be no file

    def _note_change(self) -> None:
        if self._working_copy is not None:
            self._working_copy.note_change()

    def _open(self) -> None:
        """Check that the path is usable. Lock any checkpoint there, check its job, and convert an old format."""
        if self._path.is_dir():
            self._path /= "jaxvol.checkpoint"
        path = self._path
        writable = os.access(path.parent, os.W_OK) and path.parent.is_dir()
        if not writable or (path.exists() and not (path.is_file() and os.access(path, os.W_OK))):
            raise DataError(f"{self._name} cannot be written: it must be an ordinary file in a folder that exists.")
        if any(other._is_at(path) for other in _HELD):
            raise self._in_use()
        if is_remote(path) or spare_of(path).exists() or not sqlite_works_in(path.resolve().parent):
            self._working_copy = WorkingCopy(path, _APPLICATION, self._lock)
        if not self._database_path.exists():
            return
        with self._database_path.open("rb") as file:
            if file.read(16) not in (b"", b"SQLite format 3\0"):
                raise self.damaged()
        database = self._connect()
        with database:
            database.execute("BEGIN EXCLUSIVE")
            schema, application, version = (
                database.execute(f"PRAGMA {name}").fetchone()[0]
                for name in ("schema_version", "application_id", "user_version")
            )
        if not (schema or application):  # an empty database
            return
        if application != _APPLICATION:
            raise self.damaged()
        if version > FORMAT:
            raise DataError(f"{self._name} has format {version}, from a newer jaxvol. This one reads up to {FORMAT}.")
        self._begun = True
        self._check(self.load(JOB))
        if version == 1:
            self._upgrade()

    def _upgrade(self) -> None:
        """Rename the entries of format 1, all or none. No new key is also an old one."""
        old_keys = self.keys()
        renamed = {key: key_in_format_2(key, self._job, self.load) for key in old_keys}
        with self._connect() as database:
            database.execute("BEGIN IMMEDIATE")
            for old, new in renamed.items():
                if new is None:
                    database.execute("DELETE FROM entries WHERE key = ?", (old,))
                else:
                    database.execute("UPDATE entries SET key = ? WHERE key = ?", (new, old))
            database.execute("PRAGMA user_version = 2")
        self._note_change()

    def _check(self, saved: Any) -> None:
        """Raise an error that says what differs, unless the `saved` settings are this job's."""
        if not isinstance(saved, dict):
            raise self.damaged()
        differing = [name for name in self._job | saved if self._job.get(name) != saved.get(name)]
        advice = "Run it as it was begun, choose another path, or delete it to start again."
        if "verb" in differing:
            raise ModelError(f"{self._name} belongs to {saved.get('verb')!r}, not {self._job['verb']!r}. {advice}")
        if "data" in differing:
            raise DataError(f"{self._name} was made from other data. {advice}")
        if differing:
            changes = [
                f"{name} was {saved.get(name)!r}, and is now {self._job.get(name)!r}"
                if isinstance(saved.get(name), int | str)
                else name
                for name in differing
            ]
            raise ModelError(f"{self._name} was made with other settings ({'; '.join(changes)}). {advice}")

    def _connect(self) -> sqlite3.Connection:
        if self._database is None:
            self._database = sqlite3.connect(
                self._database_path, timeout=1, isolation_level=None, check_same_thread=False
            )
            self._database.execute("PRAGMA trusted_schema = OFF")
            self._database.execute("PRAGMA locking_mode = EXCLUSIVE")
        return self._database

    @contextlib.contextmanager
    def _translated(self) -> Iterator[None]:
        """Turn errors of SQLite, the file system and unpacking into a `DataError` that says what to do."""
        try:
            yield
        except (DataError, ModelError):
            raise
        except ClaimedError as error:
            raise DataError(f"{self._name} is in use by another run. {error}") from None
        except (sqlite3.OperationalError, OSError) as error:
            if "locked" in str(error) or "already exists" in str(error):
                raise self._in_use() from None
            raise DataError(f"{self._name} cannot be used: {error}. What it held before is kept.") from None
        except (sqlite3.DatabaseError, zipfile.BadZipFile, ValueError, LookupError, TypeError, EOFError):
            raise self.damaged() from None
