"""Rows of numbers in their order of arrival, stored and forgotten in chunks.

A chunk holds rows that arrived close together. A commit writes only the rows that are new, and the
changes to older ones. Rows before `closed` arrived more than a window ago.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core.arrays import Array, Flags, Indices, Times
from thompson_agent.core.columns import Columns, pack_columns, unpack_columns
from thompson_agent.core.grouping import distinct
from thompson_agent.engine.store.id_index import Digests, SparseIndex
from thompson_agent.snapshots.cells import Journal, numbered

CHUNKS_PER_WINDOW = 128
_MOST_ROWS = 65_536


def slices(first: int, end: int) -> Iterator[Indices]:
    """The numbers of a range of rows, a bounded number at a time."""
    for start in range(first, end, _MOST_ROWS):
        yield np.arange(start, min(start + _MOST_ROWS, end))


@dataclass(slots=True, eq=False)
class Chunk:
    label: str
    """It ends with a dash and `start` in hexadecimal."""
    start: int
    first: int
    end: int
    last_arrival: int


class ChunkedRows:
    def __init__(
        self,
        family: str,
        cells: Mapping[str, bytes],
        head: Mapping[str, int],
        fixed: Mapping[str, DTypeLike],
        changing: Mapping[str, DTypeLike],
    ) -> None:
        """`family` names the cells. A column in both `fixed` and `changing` is stored with both."""
        # `elapsed` is the milliseconds from its chunk's start to its arrival.
        self._family, self._fixed, self._changing = family, {"elapsed": "u4", **fixed}, changing
        self._rows = Columns({**self._fixed, **changing}, head.get("first", 0))
        self.get = self._rows.get
        self.units = SparseIndex()
        """The rows that have a unit, by its digest."""
        self.has_had_units = bool(head.get("has_had_units"))
        self.closed = head.get("closed", 0)
        self.chunks: list[Chunk] = []
        self._bounds: tuple[Indices, Times] | None = None
        for first, label, data in numbered(cells, family):
            self._load_chunk(label, data, cells.get(self._changes_cell(first), b""))
        # A loaded chunk never grows, since an aborted transaction may have used its next ids.
        self._room = 0
        self._span, self._chunk_rows = 1, _MOST_ROWS
        self._saved = self.end
        self._changed: list[Indices] = []
        self._dropped: list[Chunk] = []

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def first(self) -> int:
        return self._rows.first

    @property
    def end(self) -> int:
        return self._rows.end

    @property
    def head(self) -> dict[str, int]:
        head = {"first": self.first, "end": self.end, "closed": self.closed}
        return head | {"has_had_units": True} if self.has_had_units else head

    def configure(self, settings: ExperimentSettings) -> None:
        self._size_chunks(settings.window, settings.max_pending)

    def arrivals(self, rows: Indices) -> Times:
        firsts, starts = self._chunk_bounds()
        return starts[firsts.searchsorted(rows, "right") - 1] + self.get("elapsed", rows)

    def open_chunks(self) -> Iterator[tuple[Chunk, int]]:
        """Each chunk that has open rows, with the first of them."""
        if self.closed < self.end:
            first = int(self._chunk_bounds()[0].searchsorted(self.closed, "right")) - 1
            for chunk in self.chunks[first:]:
                yield chunk, max(self.closed, chunk.first)

    def open_slices(self, end: int | None = None) -> Iterator[Indices]:
        """The rows from `closed` up to `end`, in `slices`."""
        return slices(self.closed, self.end if end is None else end)

    def arrived_before(self, time: int) -> int:
        """The number after the last open row that arrived before this time."""
        for chunk, first in self.open_chunks():
            if chunk.start >= time:
                return first
            if chunk.last_arrival >= time:
                offsets = self.get("elapsed", range(first, chunk.end))
                return first + int(offsets.searchsorted(np.uint32(time - chunk.start)))
        return self.end

    def append(self, arrivals: Times, **columns: Any) -> Indices:
        """Arrivals are kept from falling, which can only delay the close of a window."""
        last = self.chunks[-1].last_arrival if self.chunks else 0
        arrivals = np.maximum.accumulate(np.maximum(arrivals, last))
        rows, done = self._rows.append(len(arrivals), **columns), 0
        while done < len(arrivals):
            if not self._room or arrivals[done] > self.chunks[-1].start + self._span:
                start = int(arrivals[done])
                self._add_chunk(Chunk(self._label(start), start, rows[done], rows[done], start))
                self._room = self._chunk_rows
            chunk = self.chunks[-1]
            end = int(arrivals.searchsorted(chunk.start + self._span, "right"))
            end = min(end, done + self._room)
            self._rows.set(rows[done:end], elapsed=arrivals[done:end] - chunk.start)
            chunk.end, chunk.last_arrival = rows.start + end, int(arrivals[end - 1])
            self._room, done = self._room - (end - done), end
        return np.arange(rows.start, rows.stop)

    def add_units(self, rows: Indices, digests: Digests) -> None:
        """For rows that have just been appended."""
        self.units.add(rows, digests)
        self.has_had_units |= len(rows) > 0

    def units_of(self, rows: Indices) -> tuple[Digests, Flags]:
        """The units of those rows that have one, and which rows those are."""
        units = self.units.digests(rows)
        has_unit: Flags = (units[:, 0] | units[:, 1]) > 0
        return units[has_unit], has_unit

    def change(self, rows: Indices, **columns: Any) -> None:
        """Sets some of the changing columns."""
        self._rows.set(rows, **columns)
        self._changed.append(rows)

    def forget_oldest(self) -> int:
        """Forgets the first chunk, which must be closed, and returns its size."""
        chunk = self.chunks.pop(0)
        if chunk.first < self._saved:
            self._dropped.append(chunk)
        if not self.chunks:
            self._room = 0
        self._bounds = None
        self._rows.forget_before(chunk.end)
        self.units.forget_before(chunk.end)
        return chunk.end - chunk.first

    def save(self, journal: Journal) -> None:
        if not (journal.whole or self._saved < self.end or self._changed or self._dropped):
            return
        for chunk in self._dropped:
            journal.drop(self._rows_cell(chunk))
            journal.drop(self._changes_cell(chunk.first))
        saved = 0 if journal.whole else self._saved
        for chunk in reversed(self.chunks):
            if chunk.end <= saved:
                break
            block = self._pack_rows(range(max(chunk.first, saved), chunk.end))
            journal.append(self._rows_cell(chunk), pack_columns(block))
        for chunk, rows in self._all_changes() if journal.whole else self._new_changes():
            block = {name: self.get(name, rows) for name in self._changing}
            block["row"] = (rows - chunk.first).astype(np.uint16)
            journal.append(self._changes_cell(chunk.first), pack_columns(block))
        self._saved, self._changed, self._dropped = self.end, [], []

    def _size_chunks(self, duration: int, most_rows: int) -> None:
        """Makes each new chunk a small part of this time, and of the most rows to be kept."""
        self._span = duration // CHUNKS_PER_WINDOW
        self._chunk_rows, self._room = min(most_rows // 16 + 1, _MOST_ROWS), 0

    def _rows_cell(self, chunk: Chunk) -> str:
        return f"{self._family}/{chunk.first}/{chunk.label}"

    def _changes_cell(self, first: int) -> str:
        return f"{self._family}-changes/{first}"

    def _label(self, start: int) -> str:
        return f"-{start:x}"

    def _add_chunk(self, chunk: Chunk) -> None:
        self.chunks.append(chunk)
        self._bounds = None

    def _chunk_bounds(self) -> tuple[Indices, Times]:
        """Each chunk's first row, and its start."""
        if self._bounds is None:
            firsts = np.array([chunk.first for chunk in self.chunks], np.intp)
            self._bounds = firsts, np.array([chunk.start for chunk in self.chunks], np.int64)
        return self._bounds

    def _pack_rows(self, rows: range) -> dict[str, Array]:
        names = (name for name in self._fixed if name == "elapsed" or self._rows.has(name))
        block = {name: self.get(name, rows) for name in names}
        if len(self.units):
            block["unit"] = self.units.digests(np.arange(rows.start, rows.stop)).view("V16").ravel()
        return block

    def _unpack_rows(self, block: dict[str, Array]) -> None:
        known = {name: values for name, values in block.items() if name in self._fixed}
        rows = self._rows.append(len(block["elapsed"]), **known)
        if "unit" in block:
            digests = block["unit"].view("<u8").reshape(-1, 2)
            present = np.flatnonzero(digests.any(axis=1))
            self.units.add(rows.start + present, digests[present])

    def _all_changes(self) -> Iterator[tuple[Chunk, Indices]]:
        names = [name for name in self._changing.keys() - self._fixed if self._rows.has(name)]
        for chunk in self.chunks if names else ():
            is_set = [self.get(name, range(chunk.first, chunk.end)) != 0 for name in names]
            if len(changed := np.logical_or.reduce(is_set).nonzero()[0]):
                yield chunk, chunk.first + changed

    def _new_changes(self) -> Iterator[tuple[Chunk, Indices]]:
        if self._changed:
            rows = distinct(np.concatenate(self._changed))[0]
            starts = rows.searchsorted(self._chunk_bounds()[0])
            ends = np.append(starts[1:], len(rows))
            for number in (ends[: len(starts)] > starts).nonzero()[0].tolist():
                yield self.chunks[number], rows[starts[number] : ends[number]]

    def _load_chunk(self, label: str, data: bytes, changes: bytes) -> None:
        first, start = self.end, int(label.rpartition("-")[2], 16)
        for block in unpack_columns(data):
            self._unpack_rows(block)
        last_offset = int(self.get("elapsed", range(self.end - 1, self.end))[0])
        self._add_chunk(Chunk(label, start, first, self.end, start + last_offset))
        for block in unpack_columns(changes):
            self._rows.set(block.pop("row").astype(np.intp) + first, **block)
