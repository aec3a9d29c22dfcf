"""Knowing a process that was forked after JAX had started.

A fork copies JAX's thread pools without their threads, so the child would wait for ever on its first compilation.
"""

import os

# JAX has no public way to ask whether it has started that does not start it.
from jax._src.xla_bridge import backends_are_initialized

from jaxvol.core.errors import ModelError

_inherited = False


def inherits_jax() -> bool:
    """Whether this process is a fork of one in which JAX had started."""
    return _inherited


def refuse_if_forked() -> None:
    if _inherited:
        raise ModelError(
            "This process was forked after JAX had started, and JAX would hang in it. Start workers by 'spawn', as "
            "with multiprocessing.get_context('spawn'), or pass all the columns to one call, which uses every core."
        )


def _note_fork() -> None:
    global _inherited
    _inherited = _started_at_fork


def _note_start() -> None:
    """In the parent, since the answer takes a lock that another thread may hold as the child is made."""
    global _started_at_fork
    _started_at_fork = backends_are_initialized()


_started_at_fork = False
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_note_start, after_in_child=_note_fork)
