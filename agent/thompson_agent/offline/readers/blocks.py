"""What the readers of the formats hand on. A file is read a few thousand rows at a time."""

import itertools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from thompson_agent.core.batch import UNSTAMPED
from thompson_agent.core.events import DeadLetter, Source
from thompson_agent.core.refusals import Refusal


def bad_line(file: str, line: int, raw: bytes, refusal: Refusal) -> DeadLetter:
    """For a line that is refused before it reaches the codec."""
    return DeadLetter(Source(raw, file, 0, line, UNSTAMPED), refusal.reason, refusal.message)


@dataclass
class Lines:
    """JSON messages, with the number of each one's line. In Parquet and Avro, that is its row."""

    numbers: list[int] = field(default_factory=list)
    values: list[bytes] = field(default_factory=list)
    faults: list[DeadLetter] = field(default_factory=list)

    def add(self, number: int, value: bytes) -> None:
        self.numbers.append(number)
        self.values.append(value)

    def after(self, line: int) -> "Lines":
        later = [number > line for number in self.numbers]
        return Lines(
            list(itertools.compress(self.numbers, later)),
            list(itertools.compress(self.values, later)),
            [fault for fault in self.faults if fault.source.offset > line],
        )


@dataclass
class TableRows:
    """Rows of a table, as one list for each column."""

    numbers: list[int]
    columns: list[list[Any]]
    faults: list[DeadLetter] = field(default_factory=list)

    def drop(self, rows: Collection[int]) -> None:
        if rows:
            kept = [row not in rows for row in range(len(self.numbers))]
            self.numbers = list(itertools.compress(self.numbers, kept))
            self.columns = [list(itertools.compress(each, kept)) for each in self.columns]


class Table(NamedTuple):
    headings: Sequence[str]
    """A column whose heading is "" is ignored."""
    is_text: Sequence[bool]
    """For each column, whether it holds only text, with "" for an empty cell."""
    blocks: Iterator[TableRows]
    delimiter: str | None = None
    """Of a CSV file."""
