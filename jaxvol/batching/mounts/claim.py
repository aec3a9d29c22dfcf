"""Keeping a second run off a file on a mount that has no locks.

A run writes its name to a small file beside it, and writes that again every half minute. The claim lapses when it has
not been renewed for three minutes, or at once if its process is known to have ended. A mount that is slow to show one
machine what another wrote can let two runs start. The one that then finds the other's name there stops.
"""

import contextlib
import os
import platform
import threading
import time
import uuid
from pathlib import Path
from typing import NamedTuple

_RENEWAL_SECONDS = 30.0
_LAPSE_SECONDS = 180.0


class ClaimedError(Exception):
    """Another run holds the claim. The message says what to do."""


class Holder(NamedTuple):
    """Whose a claim is. `process` is a process id, which has a meaning only on that `machine`."""

    machine: str
    process: int
    token: str

    def has_ended(self) -> bool:
        """Whether it was a process of this machine that is gone. Only Linux is asked."""
        is_here = self.machine == _this_machine() and Path("/proc/self").exists()
        return is_here and not Path(f"/proc/{self.process}").exists()


class Claim:
    """This run's claim on `path`, from now until `release`. It raises `ClaimedError` if another run has one.

    Attributes
    ----------
    ended_process
        The id of the killed process of this machine whose claim was taken over, if there was one.
    """

    def __init__(self, path: Path):
        self._file = path.with_name(f"{path.name}.lock")
        self._holder = Holder(_this_machine(), os.getpid(), uuid.uuid4().hex)
        self.ended_process: int | None = None
        self._clear_if_lapsed()
        try:
            self._write("x")
        except FileExistsError:
            raise self._refusal() from None
        except OSError:  # such as a full drive, where an empty claim would keep the next attempt out
            self._file.unlink(missing_ok=True)
            raise
        self._released = threading.Event()
        self._renewer = threading.Thread(target=self._keep_renewing, name="jaxvol-claim", daemon=True)
        self._renewer.start()

    def check(self) -> None:
        """Raise `ClaimedError` if another run has taken the claim over."""
        if self._read() not in (None, self._holder):
            raise ClaimedError("That run has taken it over, so this one no longer writes to it.")

    def release(self) -> None:
        self._released.set()
        self._renewer.join()
        with contextlib.suppress(OSError, ClaimedError):
            self.check()
            self._file.unlink()

    def _clear_if_lapsed(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            holder = self._read()
            if holder is not None and holder.has_ended():
                self.ended_process = holder.process
                self._file.unlink()
            elif time.time() - self._file.stat().st_mtime > _LAPSE_SECONDS:
                self._file.unlink()

    def _refusal(self) -> ClaimedError:
        return ClaimedError(
            f"Wait for that to end, or choose another path. If it has died, wait {_LAPSE_SECONDS:.0f} seconds or "
            f"delete {str(self._file)!r}."
        )

    def _keep_renewing(self) -> None:
        while not self._released.wait(_RENEWAL_SECONDS):
            with contextlib.suppress(OSError, ClaimedError):  # publishing meets the same fault, and reports it
                self.check()
                self._write("w")

    def _write(self, mode: str) -> None:
        with self._file.open(mode, encoding="utf-8") as file:
            file.write("".join(f"{part}\n" for part in self._holder))

    def _read(self) -> Holder | None:
        """None if there is no claim, or if it is being written just now."""
        try:
            machine, process, token, _ = self._file.read_text(encoding="utf-8").split("\n")
            return Holder(machine, int(process), token)
        except (FileNotFoundError, ValueError):
            return None


def _this_machine() -> str:
    """A name that two processes share only if they see the same process ids: on one boot, and in one container."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{platform.node()} {boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return platform.node()
