"""The folder of compiled programs. No failure here is an error: an entry that cannot be had is compiled again.

Loading an entry runs its machine code. So the folder and each file must belong to this user alone, and a checksum
is verified first. An entry appears by a rename, and so other processes see all of it or nothing.
"""

import contextlib
import hashlib
import os
import re
import tempfile
from pathlib import Path
from typing import NamedTuple

import platformdirs

MOST_BYTES = 10**9
_CHECKSUM_BYTES = hashlib.sha256().digest_size
# Entries, unfinished ones, and the files of JAX's own cache, which the command line once kept here.
_OUR_FILES = re.compile(r"[0-9a-f]{64}\.program|\w+\.partial|.+-[0-9a-f]{64}-(cache|atime)")


class Usage(NamedTuple):
    """How many programs a folder holds, and the bytes of all its files."""

    programs: int
    size: int


def location() -> Path | None:
    """Where the cache is, or would be. An empty `JAXVOL_CACHE_DIR` turns it off."""
    chosen = os.environ.get("JAXVOL_CACHE_DIR")
    if chosen == "":
        return None
    return Path(os.path.expanduser(chosen or platformdirs.user_cache_dir("jaxvol"))) / "compiled"


def problem() -> str | None:
    """Why no program can be kept, if that is so."""
    folder = location()
    if folder is None:
        return "JAXVOL_CACHE_DIR is empty, which turns the cache off"
    if private_folder() is None:
        return "its folder cannot be made, or is open to other users. Set JAXVOL_CACHE_DIR to another"
    return None if os.access(folder, os.W_OK) else "its folder is read-only. Set JAXVOL_CACHE_DIR to another"


def private_folder() -> Path | None:
    """The cache's folder, made if need be. None if it is off, cannot be made, or is open to other users."""
    folder = location()
    if folder is None:
        return None
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return folder if _is_private(folder.stat()) else None
    except OSError:
        return None


def read(folder: Path, key: str) -> bytes | None:
    """An entry's content, or None if it is absent, damaged or someone else's."""
    path = _path(folder, key)
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum = file.read(_CHECKSUM_BYTES)
            content = file.read(MOST_BYTES)
    except OSError:
        return None
    if checksum != _checksum(key, content):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # the least recently used go first
    return content


def write(folder: Path, key: str, content: bytes) -> None:
    """Keep an entry if that is possible, and drop old ones to stay within `MOST_BYTES`."""
    with contextlib.suppress(OSError):
        descriptor, partial = tempfile.mkstemp(".partial", dir=folder)
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(_checksum(key, content))
                file.write(content)
            os.replace(partial, _path(folder, key))
        finally:
            Path(partial).unlink(missing_ok=True)
        shrink(folder, MOST_BYTES)


def usage(folder: Path) -> Usage:
    files = _files(folder)
    programs = sum(path.suffix == ".program" for path in files)
    return Usage(programs, sum(status.st_size for status in files.values()))


def shrink(folder: Path, most_bytes: int) -> None:
    """Keep the most recently used files that come to less than this. Files that are not the cache's are left alone."""
    files = _files(folder)
    held = 0
    for path in sorted(files, key=lambda path: files[path].st_mtime, reverse=True):
        held += files[path].st_size
        if held >= most_bytes:
            with contextlib.suppress(OSError):
                path.unlink()


def _files(folder: Path) -> dict[Path, os.stat_result]:
    files = {}
    with contextlib.suppress(OSError), os.scandir(folder) as listing:
        for entry in listing:
            if _OUR_FILES.fullmatch(entry.name):
                with contextlib.suppress(OSError):  # another process has just dropped it
                    files[Path(entry.path)] = entry.stat(follow_symlinks=False)
    return files


def _path(folder: Path, key: str) -> Path:
    return folder / f"{key}.program"


def _checksum(key: str, content: bytes) -> bytes:
    """It covers the key too, so that a file under another's name is refused."""
    return hashlib.sha256(key.encode() + content).digest()


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):  # Windows, where a user's own folders are private
        return True
    return status.st_uid == os.getuid() and not status.st_mode & 0o077
