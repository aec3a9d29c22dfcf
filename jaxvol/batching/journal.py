"""Resuming: what a job has finished is read back from its checkpoint, and the rest is computed and added.

Each loop names its entries, within the sections that enclose it. `upgrading.py` lists the names, which are frozen.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxvol.batching.checkpoint import JOB, Checkpoint
from jaxvol.batching.hosts import from_first
from jaxvol.batching.placement import current


class Journal:
    """A view of a checkpoint: the entries whose keys begin with `prefix`.

    Without a `file`, as on every process but the first, saves are dropped. `wanted` says whether the job has a
    checkpoint at all. If so, the processes of a shared job get whatever the first one reads.
    """

    def __init__(self, file: Checkpoint | None, prefix: str = "", *, wanted: bool = True):
        self._file = file
        self._prefix = prefix
        self._wanted = wanted
        self._loops: set[str] = set()

    def part(self, name: Any) -> "Journal":
        """The journal of a named part of the work."""
        return Journal(self._file, f"{self._prefix}{name}/", wanted=self._wanted)

    def loop(self, name: str) -> "Journal":
        """The journal of a loop. A second of one name would be handed the first one's work, so it is refused."""
        if self._wanted and name in self._loops:
            raise RuntimeError(f"Two loops share the checkpoint key {self._prefix}{name}. Give each a section.")
        self._loops.add(name)
        return self.part(name)

    def names(self) -> list[str]:
        """The names of this part's entries, without those of the parts inside it."""

        def read() -> list[str]:
            keys = [] if self._file is None else self._file.keys(self._prefix)
            names = [key.removeprefix(self._prefix) for key in keys]
            return [name for name in names if "/" not in name]

        return self._on_every_process(read)

    def load(self, name: Any) -> Any:
        """The entry saved under `name`, or None."""

        def read() -> Any:
            return None if self._file is None else self._file.load(f"{self._prefix}{name}")

        return self._on_every_process(read)

    def _on_every_process(self, read: Callable[[], Any]) -> Any:
        return from_first(read) if self._wanted and current().shared else read()

    def save(self, entries: Mapping[Any, Any], *, replacing: Any = None) -> None:
        """Save `entries` by name. `replacing` names a part whose own entries are no longer needed, and are dropped."""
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


def current_journal() -> Journal:
    return _CURRENT.get() or Journal(None, wanted=False)


def section(name: str) -> contextlib.AbstractContextManager[None]:
    """Inside the block, whatever is saved or looked for has its key under `name`."""
    return writing_to(current_journal().part(name))


def finished_tasks() -> Iterator[Any]:
    """The results of the tasks that earlier runs finished in this section, whatever they were named."""
    journal = current_journal()
    return map(journal.load, journal.names())


def recorded(name: str, choice: str, *, unrecorded: str) -> str:
    """The choice to use for the setting `name`, so that a resumed job keeps the one with which it began.

    A new job saves and returns `choice`. A checkpoint that was begun with no record of it gives `unrecorded`.
    """
    journal = current_journal()
    if (saved := journal.load(name)) is None:
        saved = [choice if journal.load(JOB) is None else unrecorded]
        journal.save({name: saved})
    return saved[0]


@contextlib.contextmanager
def writing_to(journal: Journal | None) -> Iterator[None]:
    """Make `journal` the current one inside the block. With None, nothing is saved or resumed there."""
    token = _CURRENT.set(journal)
    try:
        yield
    finally:
        _CURRENT.reset(token)


class Stages:
    """A loop of `count` calls `state, output = step(number, state)`, saved after each under `name`.

    Iterating gives every output, earlier runs' too. Outputs are what `pack` takes, and come back with lists for tuples.
    The state may be any pytree whose shapes stay the same.
    """

    def __init__(self, step: Callable[[int, Any], tuple[Any, Any]], state: Any, count: int, *, name: str):
        self.state = state
        self._step = step
        self._count = count
        self._journal = current_journal().loop(name)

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
