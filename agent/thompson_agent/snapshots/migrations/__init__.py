"""Bringing an experiment's cells from the format that wrote them up to the current one.

Each experiment says which format it is in, so that one export can hold experiments from before and
after an upgrade. To add a format, raise `VERSION` and add the step from the one before it here.
"""

from collections.abc import Callable

from thompson_agent.core.errors import StateError
from thompson_agent.snapshots.format import VERSION, why_too_new
from thompson_agent.snapshots.migrations import format_1, format_2

FORMAT_CELL = "format"
"""Format 1 had no such cell."""
FORMAT_MARK = b"%d" % VERSION

_STEPS: dict[int, Callable[[dict[str, bytes]], dict[str, bytes]]] = {
    1: format_1.to_format_2,
    2: format_2.to_format_3,
}


def migrate(cells: dict[str, bytes]) -> dict[str, bytes]:
    """The same object if the cells are in the current format. It never changes them."""
    written = int(cells.get(FORMAT_CELL, b"1"))
    if written > VERSION:
        raise StateError(f"the state cannot be read: {why_too_new(written, VERSION)}")
    for version in range(written, VERSION):
        cells = _STEPS[version](cells) | {FORMAT_CELL: b"%d" % (version + 1)}
    return cells
