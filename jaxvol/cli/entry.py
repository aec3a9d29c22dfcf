"""Starting the command: the compilation cache, and turning errors and warnings into plain messages."""

import os
import sys
import warnings
from pathlib import Path

import jax
import platformdirs

from jaxvol.core.errors import ConvergenceWarning, DataError, ModelError

_INTERRUPTED = 130


def main() -> None:
    """Run the command line. Bad input exits with status 2 and one message."""
    from jaxvol.cli.commands import app
    from jaxvol.cli.display import say

    _keep_compilations()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # each is among the result's notes, which are shown
        try:
            app(prog_name="jaxvol")
        except (DataError, ModelError) as error:
            say(f"Error: {error}")
            sys.exit(2)
        except SystemExit as ending:
            if ending.code == _INTERRUPTED:
                _exit_at_once(_INTERRUPTED)
            raise


def _exit_at_once(status: int) -> None:
    """After Ctrl-C, XLA may still be compiling on its own threads, and would crash as an orderly exit took it apart.

    Any checkpoint has been closed by now.
    """
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)


def _keep_compilations() -> None:
    """Cache compiled programs in a folder that only this user can write, since they are run when loaded."""
    chosen = os.environ.get("JAXVOL_CACHE_DIR")
    if chosen == "" or (chosen is None and "JAX_COMPILATION_CACHE_DIR" in os.environ):
        return
    folder = Path(chosen or platformdirs.user_cache_dir("jaxvol")) / "compiled"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return
    private = not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o077)
    if private and os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
