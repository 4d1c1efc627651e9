"""An experiment's counts by event time, in a table of bounded size.

Time starts in buckets of one tick of `bandit.timeline`. When there are too many, neighbours are
summed, and those in which the arms had the same shares go first, since that changes no comparison.
The counts stay as observed, so the table is also the experiment's history.

Changes wait in a list until the table is read or saved, which keeps a small batch cheap.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from thompson_agent.core.arm_table import ArmTable
from thompson_agent.core.arrays import Array, Floats
from thompson_agent.core.grouping import distinct
from thompson_agent.engine.statistics.period_table import (
    COUNTS,
    HEAD,
    STORED,
    Count,
    PeriodTable,
    keys_of,
)
from thompson_agent.snapshots.cells import Journal

MOST_BUCKETS = 256
MOST_ENTRIES, ENTRIES_PER_KEY = 100_000, 8
"""A table may have this many entries, and this many more for each segment, arm and position."""
_KEPT = 0.75
"""Merging goes this far under a limit, so that it is seldom needed."""
_MANY_ROWS, _MANY_CHANGES = 4096, 64
_CELLS = {
    "periods": list(range(HEAD + STORED)),
    "periods-earned": [*range(HEAD), *range(HEAD + Count.EARNED, HEAD + COUNTS)],
}
"""The places in a record that each of the state's cells holds."""

Amounts = dict[Count, Floats | float]
"""What to add to each count that is named. A negative number retracts."""


class Place(NamedTuple):
    """Where some pulls or outcomes belong, as columns."""

    times: Array
    segments: Array
    arms: Array
    positions: Array


class Periods:
    def __init__(self, cells: Mapping[str, bytes]) -> None:
        """The counts of open decisions are not stored. The caller adds them."""
        stored = np.concatenate([_unpacked(cells.get(cell, b""), cell) for cell in _CELLS])
        self._table = PeriodTable().plus(stored)
        self._changes: list[tuple[Place, Amounts]] = []
        self._unread: list[Floats] = []
        self._unread_rows = 0
        self._unsaved: list[Floats] | None = []
        """None once the whole table is to be stored afresh."""
        self._stored_rows = len(stored)
        """The records in the stored cell, and those that are still to join them."""
        self._most_entries = MOST_ENTRIES

    @property
    def size(self) -> int:
        """The number of entries when the table was last read."""
        return len(self._table.key)

    def add(self, place: Place, amounts: Amounts) -> None:
        if len(place.times):
            self._changes.append((place, amounts))
        if len(place.times) > _MANY_ROWS or len(self._changes) > _MANY_CHANGES:
            self._take_changes()
        if self._unread_rows > max(_MANY_ROWS, self.size):
            self.read()

    def read(self) -> PeriodTable:
        """The table as it is now, within its limits."""
        self._catch_up()
        if self._is_too_large():
            self._most_entries = MOST_ENTRIES + ENTRIES_PER_KEY * len(np.unique(self._table.key))
        while self._is_too_large():
            buckets = len(self._table.first)
            fitting = min(MOST_BUCKETS, buckets * self._most_entries / self.size)
            self._take(self._table.merges(int(_KEPT * fitting)))
            self._catch_up()
        return self._table

    def start_from(self, counts: ArmTable, time: int) -> None:
        """Takes counts that have no times as one period. Open decisions keep their own times."""
        table, (segments, arms) = self.read(), np.indices(counts.shape).reshape(2, -1)
        waiting, trials, successes = table.counts[Count.WAITING : Count.EARNED]
        dated: Amounts = {
            Count.PULLS: waiting + trials,
            Count.TRIALS: trials,
            Count.SUCCESSES: successes,
        }
        place = _place(table)
        self.add(place, dated)
        then = np.full_like(place.times, time), place.segments, place.arms, 0 * place.positions
        self.add(Place(*then), {count: -amounts for count, amounts in dated.items()})
        pulls, successes, failures = (
            counts[name].ravel() for name in ("pulls", "successes", "failures")
        )
        at = (pulls + successes + failures).nonzero()[0]
        whole: Amounts = {Count.PULLS: pulls[at], Count.SUCCESSES: successes[at]}
        whole[Count.TRIALS] = successes[at] + failures[at]
        self.add(Place(np.full(len(at), time), segments[at], arms[at], 0 * at), whole)

    def retract_silence(self, whose: Place, trials: Floats, shape: tuple[int, int]) -> None:
        """Totals have reported on this many silent pulls of these arms. The oldest go first."""
        table, wanted = self.read(), np.zeros(shape)
        np.add.at(wanted, (whose.segments, whose.arms), trials)
        taken = table.oldest(table.counts[Count.SILENT], wanted)
        at = taken.nonzero()[0]
        place = Place(*(column[at] for column in _place(table)))
        self.add(place, {Count.TRIALS: -taken[at], Count.SILENT: -taken[at]})

    def forget_open(self) -> None:
        """Sets the counts of open decisions to 0, so that the caller can add them anew."""
        self._catch_up()
        counts = self._table.counts.copy()
        counts[STORED : Count.EARNED] = 0
        self._table = self._table._replace(counts=counts)

    def clear_arms(self, arms: list[int]) -> None:
        table = self.read()
        self._table = PeriodTable().plus(table.records()[~np.isin(table.arm, arms)])
        self._unsaved = None

    def save(self, journal: Journal) -> None:
        self._take_changes()
        if journal.whole or self._unsaved is None:
            records = self.read().records()
            for cell in _CELLS:
                journal.put(cell, _packed(records, cell))
            self._stored_rows = self.size
        elif self._unsaved:
            records = np.concatenate(self._unsaved)
            for cell in _CELLS:
                journal.append(cell, _packed(records, cell))
        self._unsaved = []

    def _take_changes(self) -> None:
        if self._changes:
            changes, self._changes = self._changes, []
            self._take(_summed(changes, self._table))

    def _take(self, records: Floats) -> None:
        self._unread.append(records)
        self._unread_rows += len(records)
        self._stored_rows += len(records)
        if self._stored_rows > _MANY_ROWS + 4 * self.size:
            self._unsaved = None
        elif self._unsaved is not None:
            self._unsaved.append(records)

    def _catch_up(self) -> None:
        self._take_changes()
        if self._unread:
            self._table = self._table.plus(np.concatenate(self._unread))
            self._unread, self._unread_rows = [], 0

    def _is_too_large(self) -> bool:
        return len(self._table.first) > MOST_BUCKETS or self.size > self._most_entries


def _place(table: PeriodTable) -> Place:
    return Place(table.first[table.bucket], table.segment, table.arm, table.position)


def _packed(records: Floats, cell: str) -> bytes:
    if cell == "periods-earned":
        records = records[records[:, HEAD + Count.EARNED :].any(axis=1)]
    return records[:, _CELLS[cell]].astype("<f8").tobytes()


def _unpacked(data: bytes, cell: str) -> Floats:
    stored = np.frombuffer(data, "<f8").reshape(-1, len(_CELLS[cell]))
    records = np.zeros((len(stored), HEAD + COUNTS))
    records[:, _CELLS[cell]] = stored
    return records


def _summed(changes: list[tuple[Place, Amounts]], table: PeriodTable) -> Floats:
    """One record for each span of time, segment, arm and position of these changes."""
    places = [place for place, _ in changes]
    times, *where = map(np.concatenate, zip(*places, strict=True))
    entry = table.spans(times)
    for column in where:
        if most := int(column.max()):
            entry = entry * (most + 1) + column
    entries, entry = distinct(entry)
    records, example = np.zeros((HEAD + COUNTS, len(entries))), np.empty(len(entries), np.intp)
    example[entry] = np.arange(len(entry))
    first, last = times[example], times[example]
    np.minimum.at(first, entry, times)
    np.maximum.at(last, entry, times)
    records[:HEAD] = first, last, keys_of(*(column[example] for column in where))
    start = 0
    for place, amounts in changes:
        end = start + len(place.times)
        for count, amount in amounts.items():
            np.add.at(records[HEAD + count], entry[start:end], amount)
        start = end
    return records.T
