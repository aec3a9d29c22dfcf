"""The frozen names of saved files. Importing this package declares them."""

from jaxvol.batching.layouts import declare
from jaxvol.results.formats.classes import RESULTS, SAVED, SETTINGS

declare(*SAVED, *SETTINGS)

__all__ = ["RESULTS", "SAVED", "SETTINGS"]
