"""Starting the command: turning errors and warnings into plain messages."""

import gc
import os
import sys
import warnings

from jaxvol.core.errors import ConvergenceWarning, DataError, ModelError

_INTERRUPTED = 130
# Importing JAX and pandas makes a million lasting objects, which the collector would otherwise search again and again.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def main() -> None:
    """Run the command line. Bad input exits with status 2 and one message."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    from jaxvol.cli.commands import app

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # each is among the result's notes, which are shown
        try:
            app(prog_name="jaxvol")
        except (DataError, ModelError) as error:
            from jaxvol.cli.display import say

            say(f"Error: {error}")
            sys.exit(2)
        except SystemExit as ending:
            if ending.code == _INTERRUPTED:
                _exit_at_once(_INTERRUPTED)
            raise
        finally:
            gc.freeze()  # nor need it search them as the process ends


def _exit_at_once(status: int) -> None:
    """After Ctrl-C, XLA may still be compiling on its own threads, and would crash as an orderly exit took it apart.

    Any checkpoint has been closed by now.
    """
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)
