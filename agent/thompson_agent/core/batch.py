"""Messages and events as columns. Every time is in epoch milliseconds.

The codec turns `Messages` into an `EventBatch`, and the engine applies that. An event in a batch
has been checked for all that needs no state. What depends on its experiment, such as the arm's name
or the reward's range, is the engine's to refuse.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from itertools import repeat
from typing import Any, Generic, Self, TypeVar, overload

import numpy as np
from numpy.typing import NDArray

from thompson_agent.core.arrays import Array, Flags, Indices
from thompson_agent.core.events import Source

Objects = NDArray[np.object_]

UNSTAMPED = -1
"""Stands for a time that is not known."""

_T = TypeVar("_T", bound=np.generic)


@dataclass(slots=True)
class Messages:
    """Kafka records of one topic, or lines of one file. Each partition's are in order."""

    topic: str
    values: list[bytes | None]
    partitions: NDArray[np.int32]
    offsets: NDArray[np.int64]
    timestamps: NDArray[np.int64]

    @classmethod
    def of(cls, topic: str, sources: Sequence[Source]) -> "Messages":
        """From sources that are all of this topic."""
        numbers = np.array([source[2:] for source in sources], np.int64).reshape(-1, 3).T
        values = [source.value for source in sources]
        return cls(topic, values, numbers[0].astype(np.int32), numbers[1], numbers[2])

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, part: slice) -> "Messages":
        columns = self.partitions[part], self.offsets[part], self.timestamps[part]
        return Messages(self.topic, self.values[part], *columns)

    def source(self, row: int) -> Source:
        numbers = int(self.partitions[row]), int(self.offsets[row]), int(self.timestamps[row])
        return Source(self.values[row], self.topic, *numbers)

    def sources(self) -> Iterator[Source]:
        numbers = self.partitions.tolist(), self.offsets.tolist(), self.timestamps.tolist()
        return map(Source, self.values, repeat(self.topic), *numbers)


class Kind(IntEnum):
    """What an event is. Totals are rewards on the wire, and have other fields.

    The numbers are stored with the events that wait in the state, so they never change.
    """

    REWARD = 0
    TOTALS = 1
    IMPRESSION = 2
    REQUEST = 3
    ARMS = 4
    CONTROL = 5
    IDENTIFY = 6

    @property
    def type_name(self) -> str:
        """The event's `type` field."""
        return "reward" if self is Kind.TOTALS else self.name.lower()


class Column(Generic[_T]):
    """A field of `EventBatch`. Its array is gathered when it is first read, and is read-only."""

    def __init__(self, dtype: type[_T], default: object = None) -> None:
        self.dtype, self.default = dtype, default

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    @overload
    def __get__(self, batch: None, owner: type) -> Self: ...
    @overload
    def __get__(self, batch: "EventBatch", owner: type) -> NDArray[_T]: ...
    def __get__(self, batch: "EventBatch | None", owner: type) -> Self | NDArray[_T]:
        if batch is None:
            return self
        # An entry in the instance's dictionary hides this descriptor from then on.
        values = vars(batch)[self.name] = batch.column(self.name)
        return values

    def array(self, values: Iterable[Any], count: int) -> NDArray[_T]:
        return np.fromiter(values, self.dtype, count)

    def defaults(self, count: int) -> NDArray[_T]:
        values = np.empty(count, self.dtype)
        if self.default is not None:
            values.fill(self.default)
        return values


class EventBatch:
    """Events in their order of arrival, with one array for each field.

    A column that holds only its default may be left out, and then costs nothing. Taking some of the
    rows copies no column until it is read.
    """

    raw = Column(np.object_)
    """Bytes that hold this event alone. Decoded under `topic`, they give it again and no other."""
    topic = Column(np.object_, "")
    """For a file, its name."""
    partition = Column(np.int32, 0)
    offset = Column(np.int64, 0)
    """For a file, the line number."""
    arrival = Column(np.int64, UNSTAMPED)
    """The Kafka record's timestamp."""
    input = Column(np.object_)
    """Text that identifies the mapping that made the event. None for an ordinary event."""

    kind = Column(np.uint8, Kind.REWARD)
    experiment = Column(np.object_)
    timestamp = Column(np.int64, UNSTAMPED)
    """The event's own `timestamp`. Where it has none, it happened at its `arrival`."""
    event_id = Column(np.object_)
    segment = Column(np.object_)
    unit = Column(np.object_)
    """The user or visitor."""
    previous_unit = Column(np.object_)
    """Another id of the same person. It is set only beside a `unit` that differs from it, so an
    identify event that gave one id twice has none, and links nothing."""
    context = Column(np.object_)
    """A `Context`, or None, or text that says why the event's own is unusable."""

    arm = Column(np.object_)
    decision_id = Column(np.object_)
    reward = Column(np.float64, 0.0)
    """Finite, and in the experiment's own units."""
    trials = Column(np.int64, 0)
    successes = Column(np.float64, 0.0)
    """Of totals: from 0 to `trials`."""

    probability = Column(np.float64, 0.0)
    """Of an impression. 0 if it is not given."""
    restricted = Column(np.bool_, False)
    """The impression was not a plain draw from the published allocation."""
    fallback = Column(np.bool_, False)
    """The impression was made without an allocation to draw from."""
    position = Column(np.uint8, 0)
    """An impression's place in a slate, from 1. 0 if it is not given."""
    arm_count = Column(np.int64, 0)
    """How many arms an impression was drawn among. 0 if it is not given."""

    request_id = Column(np.object_)
    count = Column(np.int64, 1)
    slate = Column(np.int64, 0)
    """The positions in each of a request's `count` slates. 0 asks for single decisions."""
    eligible = Column(np.object_)
    """A list of arms, or None. So are `exclude`, `add` and `retire`."""
    exclude = Column(np.object_)

    add = Column(np.object_)
    retire = Column(np.object_)
    prior = Column(np.object_)
    """Of the arms that are new: two numbers, "fitted" or None."""
    features = Column(np.object_)
    """A `Context` for each arm by name, or None, or text that says why they are unusable."""
    action = Column(np.object_)
    """Of a control event: "pause", "resume", "reset" or "delete"."""

    def __init__(
        self, size: int, columns: Mapping[str, Array], rows: Indices | None = None
    ) -> None:
        """`size` events: those at `rows` of the columns, or else all of them."""
        self._size, self._columns, self._rows = size, columns, rows

    @classmethod
    def from_rows(cls, rows: Sequence[Mapping[str, Any]]) -> "EventBatch":
        """The inverse of `rows`."""
        columns = {}
        for name in set().union(*rows):
            column = COLUMNS[name]
            columns[name] = column.array((row.get(name, column.default) for row in rows), len(rows))
        return cls(len(rows), columns)

    @classmethod
    def concatenate(cls, batches: Iterable["EventBatch"]) -> "EventBatch":
        parts = [batch for batch in batches if len(batch)]
        if len(parts) == 1:
            return parts[0]
        names = {name for part in parts for name in part._columns}
        columns = {name: np.concatenate([part.column(name) for part in parts]) for name in names}
        return cls(sum(map(len, parts)), columns)

    def __len__(self) -> int:
        return self._size

    def has(self, name: str) -> bool:
        """False if every event is sure to have this field's default."""
        return name in self._columns

    def is_present(self, name: str) -> Flags:
        """Which events have this field of text or of a list. An empty list counts as absent."""
        if name not in self._columns:
            return np.zeros(self._size, bool)
        values: Objects = getattr(self, name)
        return values.astype(bool)

    def present(self, name: str) -> Indices:
        """The positions of the events that have this field."""
        return self.is_present(name).nonzero()[0]

    def commands(self) -> Indices:
        """The positions of the `arms` and control events."""
        is_command: Flags = (self.kind == int(Kind.ARMS)) | (self.kind == int(Kind.CONTROL))
        return is_command.nonzero()[0]

    def column(self, name: str) -> Array:
        if (values := self._columns.get(name)) is None:
            return COLUMNS[name].defaults(self._size)
        return values if self._rows is None else values[self._rows]

    def take(self, rows: Indices) -> "EventBatch":
        return EventBatch(
            len(rows), self._columns, rows if self._rows is None else self._rows[rows]
        )

    def where(self, wanted: Flags) -> "EventBatch":
        rows = wanted.nonzero()[0]
        return self if len(rows) == self._size else self.take(rows)

    def replace(self, **columns: Array) -> "EventBatch":
        """The same events, with these columns in place of their own."""
        return EventBatch(self._size, {name: self.column(name) for name in self._columns} | columns)

    def rows(self) -> list[dict[str, Any]]:
        """Each event as a dictionary of the fields that differ from their defaults."""
        rows: list[dict[str, Any]] = [{} for _ in range(self._size)]
        for name in sorted(self._columns):
            default = COLUMNS[name].default
            for row, value in zip(rows, self.column(name).tolist(), strict=True):
                if value != default:
                    row[name] = value
        return rows

    def sources(self) -> Iterator[Source]:
        columns = self.raw, self.topic, self.partition, self.offset, self.arrival
        return map(Source, *(column.tolist() for column in columns))

    def happened(self) -> NDArray[np.int64]:
        """Each event's own timestamp, or else its arrival."""
        if not self.has("timestamp"):
            return self.arrival
        return np.where(self.timestamp == UNSTAMPED, self.arrival, self.timestamp)


COLUMNS: dict[str, Column[Any]] = {
    name: column for name, column in vars(EventBatch).items() if isinstance(column, Column)
}
