"""Resuming: what a job has finished is read back from its checkpoint, and the rest is computed and added.

A job is deterministic, so a resumed run meets its loops in the same order, and that order is their key.
"""

import contextlib
import contextvars
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxvol.batching.checkpoint import JOB, Checkpoint
from jaxvol.batching.hosts import from_first
from jaxvol.batching.placement import current


class Journal:
    """The entries under `prefix`. Without a `file`, as on every process but the first, saves are dropped."""

    def __init__(self, file: Checkpoint | None, prefix: str = "", *, wanted: bool = True):
        self._file, self._prefix, self._wanted, self._numbers = file, prefix, wanted, itertools.count()

    def part(self, name: Any = None) -> "Journal":
        """The journal of a named part of the work, or of the next one."""
        return Journal(
            self._file, f"{self._prefix}{next(self._numbers) if name is None else name}/", wanted=self._wanted
        )

    def load(self, name: Any) -> Any:
        def read() -> Any:
            return None if self._file is None else self._file.load(f"{self._prefix}{name}")

        return from_first(read) if self._wanted and current().shared else read()

    def save(self, entries: Mapping[Any, Any], *, replacing: Any = None) -> None:
        """`replacing` names a part whose entries are no longer needed."""
        if self._file is not None:
            dropping = None if replacing is None else f"{self._prefix}{replacing}/"
            self._file.save({f"{self._prefix}{name}": value for name, value in entries.items()}, dropping=dropping)

    def restored(self, leaves: Any, like: Any) -> Any:
        """Saved leaves in the structure of `like`."""
        expected, structure = jax.tree.flatten(like)
        if self._file is not None and [np.shape(leaf) for leaf in leaves] != [np.shape(leaf) for leaf in expected]:
            raise self._file.damaged()
        return jax.tree.unflatten(structure, leaves)


_CURRENT: contextvars.ContextVar[Journal | None] = contextvars.ContextVar("journal", default=None)


def _journal() -> Journal:
    return _CURRENT.get() or Journal(None, wanted=False)


def next_part() -> Journal:
    return _journal().part()


def recorded(name: str, choice: str, *, unrecorded: str) -> str:
    """A job's `choice`, which any checkpoint keeps. One that was begun without a record of it chose `unrecorded`."""
    journal = _journal()
    if (saved := journal.load(name)) is None:
        saved = [choice if journal.load(JOB) is None else unrecorded]
        journal.save({name: saved})
    return saved[0]


@contextlib.contextmanager
def writing_to(journal: Journal | None) -> Iterator[None]:
    token = _CURRENT.set(journal)
    try:
        yield
    finally:
        _CURRENT.reset(token)


class Stages:
    """A loop of `count` calls `state, output = step(number, state)`, saved after each.

    Iterating gives every output, earlier runs' too. Outputs are what `pack` takes, and come back with lists for tuples.
    The state may be any pytree whose shapes stay the same.
    """

    def __init__(self, step: Callable[[int, Any], tuple[Any, Any]], state: Any, count: int):
        self.state, self._step, self._count, self._journal = state, step, count, next_part()

    def __iter__(self) -> Iterator[Any]:
        journal = self._journal
        saved = journal.load("state") or {"done": 0}
        if saved["done"]:
            self.state = journal.restored(saved["leaves"], self.state)
        for number in range(self._count):
            if number < saved["done"]:
                (output,) = journal.load(number)
            else:
                self.state, output = self._step(number, self.state)
                journal.save({number: [output], "state": {"done": number + 1, "leaves": jax.tree.leaves(self.state)}})
            yield output
