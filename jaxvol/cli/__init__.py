"""The `jaxvol` command."""

from jaxvol.cli.entry import main

__all__ = ["main"]
