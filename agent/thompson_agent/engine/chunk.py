"""A run of decisions made close together in time, held as columns of numbers."""

import struct
from array import array
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from thompson_agent.bandit import delay
from thompson_agent.bandit.arrays import Floats

UNANSWERED, LOST, WON = 0, 1, 2
UNSHOWN = 4
"""Added to the state of a row that stands for a reward whose decision has not been seen."""

ROWS = 65_536
SKEW = 5 * 60 * 1000
"""How far a producer's clock may run ahead."""
Weigh = Callable[[NDArray[np.int64]], Floats]
"""Gives the weight of an observation at each of these times."""

_COUNT = struct.Struct("<I")


class Chunk:
    __slots__ = (
        "_delay_counts",
        "_touched",
        "arms",
        "arrivals",
        "base",
        "delays",
        "prefix",
        "segments",
        "stamps",
        "start",
        "states",
        "values",
    )

    def __init__(self, base: int, prefix: str) -> None:
        self.base = base
        """The number of the first row within its ledger."""
        self.prefix = prefix
        self.start = start_of(prefix)
        self.arms = array("H")
        self.segments = array("H")
        self.arrivals = array("I")
        """Milliseconds after `start`, never falling."""
        self.stamps = array("q")
        """The events' own times. Empty for the agent's decisions, where they are the arrivals."""
        self.values = array("f")
        self.states = array("B")
        self.delays = array("B")
        """The bin of the reward's delay."""
        self._touched: set[int] = set()
        self._delay_counts: tuple[int, NDArray[np.int32]] | None = None

    @property
    def end(self) -> int:
        return self.base + len(self.arms)

    @property
    def last_arrival(self) -> int:
        return self.start + self.arrivals[-1]

    def stamp(self, row: int) -> int:
        return self.stamps[row] if self.stamps else self.start + self.arrivals[row]

    def moment(self, row: int) -> int:
        """The stamp, unless it is too far ahead of the arrival to be believed."""
        arrival = self.start + self.arrivals[row]
        return self.stamps[row] if self.stamps and self.stamps[row] <= arrival + SKEW else arrival

    def pad(self, count: int) -> None:
        """Makes the new rows unanswered."""
        self.values.frombytes(bytes(4 * count))
        self.states.frombytes(bytes(count))
        self.delays.frombytes(bytes(count))

    def touch(self, row: int) -> None:
        """Notes that the row's value, state or delay has changed."""
        self._touched.add(row)
        self._delay_counts = None

    def groups(
        self, start: int, end: int, weigh: Weigh
    ) -> Iterator[tuple[int, int, int, int, float]]:
        """Segment, arm, state, count and weight of each kind of shown row in this range."""
        keys = self.keys(start, end).astype(np.int64) << 8 | _part(self.states, start, end)
        kinds, kind_of, counts = np.unique(keys, return_inverse=True, return_counts=True)
        weights = np.bincount(kind_of, weigh(self.moments(start, end)))
        for kind, count, weight in zip(
            *(x.tolist() for x in (kinds, counts, weights)), strict=True
        ):
            if not kind & UNSHOWN:
                yield kind >> 24, kind >> 8 & 0xFFFF, kind & 0xFF, count, weight

    def delay_counts(self, start: int, end: int | None = None) -> NDArray[np.int32]:
        """How many rewards of these rows fell in each bin of delay."""
        if end is None and self._delay_counts and self._delay_counts[0] == start:
            return self._delay_counts[1]
        counts = np.bincount(_part(self.delays, start, end), minlength=delay.BINS).astype(np.int32)
        counts[0] = 0
        if end is None:
            self._delay_counts = start, counts
        return counts

    def pack_rows(self, start: int, digests: bytes) -> bytes:
        columns = self.arms, self.segments, self.arrivals, self.stamps
        count = _COUNT.pack(len(self.arms) - start)
        return b"".join([count, *[column[start:] for column in columns], digests])

    def unpack_rows(self, data: bytes, outside: bool) -> bytes:
        """Returns the rows' digests, which only ids from outside have."""
        digests = array("Q")
        widths: list[tuple[array[int], int]] = [
            (self.arms, 2),
            (self.segments, 2),
            (self.arrivals, 4),
        ]
        _unpack(data, [*widths, (self.stamps, 8), (digests, 16)] if outside else widths)
        self.pad(len(self.arms))
        return digests.tobytes()

    def pack_answers(self, whole: bool) -> bytes:
        """The answers that have changed, or all of them."""
        if whole:
            rows = np.flatnonzero(_part(self.states, 0, None)).astype(np.uint16)
        else:
            rows = np.fromiter(self._touched, np.uint16, len(self._touched))
        self._touched.clear()
        if not len(rows):
            return b""
        columns = (_part(each, 0, None)[rows] for each in self._answers)
        return b"".join([_COUNT.pack(len(rows)), rows.tobytes(), *(x.tobytes() for x in columns)])

    def unpack_answers(self, data: bytes) -> None:
        rows, values, states, delays = array("H"), array("f"), array("B"), array("B")
        _unpack(data, [(rows, 2), (values, 4), (states, 1), (delays, 1)])
        # A row's latest answer stands.
        places, latest = np.unique(_part(rows, 0, None)[::-1], return_index=True)
        answers: list[array[Any]] = [values, states, delays]
        for column, stored in zip(self._answers, answers, strict=True):
            _part(column, 0, None)[places] = _part(stored, 0, None)[::-1][latest]

    @property
    def _answers(self) -> "list[array[Any]]":
        return [self.values, self.states, self.delays]

    def keys(self, start: int, end: int) -> NDArray[np.uint32]:
        segments = _part(self.segments, start, end).astype(np.uint32)
        keys: NDArray[np.uint32] = segments << 16 | _part(self.arms, start, end)
        return keys

    def moments(self, start: int, end: int) -> NDArray[np.int64]:
        arrivals = _part(self.arrivals, start, end).astype(np.int64) + self.start
        if not self.stamps:
            return arrivals
        stamps = _part(self.stamps, start, end)
        return np.where(stamps <= arrivals + SKEW, stamps, arrivals)


def start_of(prefix: str) -> int:
    """The time that a chunk's prefix ends with."""
    return int(prefix.partition("-")[2], 16)


def _part(column: "array[Any]", start: int, end: int | None) -> NDArray[Any]:
    """A view, which must not be kept: while it lives, the column cannot grow."""
    return np.frombuffer(column, column.typecode)[start:end]


def _unpack(data: bytes, columns: "list[tuple[array[Any], int]]") -> None:
    """Reads blocks, each a count and then that many entries of every column in turn."""
    view, at = memoryview(data), 0
    while at < len(data):
        (count,) = _COUNT.unpack_from(data, at)
        at += _COUNT.size
        for column, width in columns:
            column.frombytes(view[at : at + count * width])
            at += count * width
