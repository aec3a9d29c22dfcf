"""What all results share: being saved, and being shown as text or in a notebook."""

import abc
import html
import os
from collections.abc import Sequence

import pandas as pd

from jaxvol.io.output import printable
from jaxvol.results.saving import save


class Savable:
    """A result that `jv.load` can read back."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything that this result holds to one file, whole or not at all. `jv.load` reads it back.

        Parameters
        ----------
        path
            The file, which is replaced if it exists.
        """
        save(self, path)


class AbstractShown(Savable, abc.ABC):
    """A result that shows as a heading, a table and its notes."""

    @abc.abstractmethod
    def _overview(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        """The heading, the table and the notes."""

    def __repr__(self) -> str:
        heading, table, notes = self._overview()
        body = table.to_string(float_format="{:.4g}".format, max_rows=40)
        lines = [*heading.split("\n"), *body.split("\n"), *(f"Note: {note}" for note in notes[:10])]
        return "\n".join(map(printable, lines))

    def _repr_html_(self) -> str:
        heading, table, notes = self._overview()
        body = table.to_html(float_format="{:.4g}".format, max_rows=40, border=0)
        items = "".join(f"<li>{html.escape(note)}</li>" for note in notes[:10])
        # The classes keep a notebook from reading dollar signs as mathematics.
        opening = '<div class="tex2jax_ignore mathjax_ignore">'
        return f"{opening}<p><strong>{html.escape(heading)}</strong></p>{body}<ul>{items}</ul></div>"
