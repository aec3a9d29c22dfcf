"""Putting a problem both in a result's notes and in a warning."""

from collections.abc import Sequence

from jaxvol.core.errors import warn


def report(notes: Sequence[list[str]], problems: dict[int, str]) -> None:
    """Record each asset's problem, and warn once."""
    for asset, message in problems.items():
        if message not in notes[asset]:
            notes[asset].append(message)
    if problems:
        others = f" {len(problems) - 1:,} more column(s) have problems: see .notes." if len(problems) > 1 else ""
        warn(next(iter(problems.values())) + others)
