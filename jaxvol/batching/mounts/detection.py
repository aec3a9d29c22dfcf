"""Telling a folder in which SQLite can be trusted from one that is a mounted drive, bucket or network share."""

import contextlib
import re
import sqlite3
import uuid
from pathlib import Path

_MOUNT_TABLE = Path("/proc/self/mounts")
_NETWORK_TYPES = ("nfs", "nfs4", "cifs", "smb3", "9p", "afs", "davfs", "virtiofs")
# This one is a container's own disk. So is a disk of the type "fuseblk".
_LOCAL_FUSE = "fuse.fuse-overlayfs"


def is_remote(path: Path) -> bool:
    """Whether Linux lists the path's file system as a network's, or as FUSE, like Google Drive, gcsfuse and s3fs."""
    kind = _file_system_type(path.resolve())
    is_fuse = kind.partition(".")[0] == "fuse" and kind != _LOCAL_FUSE
    return is_fuse or kind in _NETWORK_TYPES


def sqlite_works_in(folder: Path) -> bool:
    """Whether SQLite can lock a trial database there, and write it twice. This finds a mount on any system."""
    trial = folder / f".jaxvol-{uuid.uuid4().hex}"
    try:
        with contextlib.closing(sqlite3.connect(trial, timeout=0, isolation_level=None)) as database:
            database.execute("CREATE TABLE trial (number)")
            database.execute("INSERT INTO trial VALUES (1)")
    except sqlite3.Error:
        return False
    finally:
        for left in (trial, journal_of(trial)):
            with contextlib.suppress(OSError):
                left.unlink()
    return True


def journal_of(database: Path) -> Path:
    """Where SQLite keeps what it needs to undo an unfinished write."""
    return database.with_name(f"{database.name}-journal")


def _file_system_type(path: Path) -> str:
    """That of the deepest mount above the path, and of two at one place the later. Empty if there is no table."""
    try:
        lines = _MOUNT_TABLE.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return ""
    types = {}
    for line in lines:
        fields = line.split(" ")
        if len(fields) >= 3:
            types[Path(_unescaped(fields[1]))] = fields[2]
    return next((types[place] for place in (path, *path.parents) if place in types), "")


def _unescaped(field: str) -> str:
    """The table writes a space, a tab and the like in octal."""
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)
