"""Ids as 128-bit digests, and an index of them that takes a fifth of the memory of a set."""

from collections.abc import Iterable
from itertools import repeat

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_128_digest

from thompson_agent.core.arrays import Flags, Indices
from thompson_agent.core.columns import Columns, Selection

Digests = NDArray[np.uint64]
"""[id, 2]: the two halves of each digest."""

_COLUMNS = {"high": np.uint64, "low": np.uint64, "back": np.uint32}
_LEAST_BUCKETS = 64
_MOST_ROWS_BETWEEN_REBUILDS = 2**31
_LONG_CHAIN, _ROWS_PER_STEP = 16, 10_000
"""One step along the chains takes about as long as comparing this many rows."""


def digests_of(ids: Iterable[str], seed: int = 0) -> Digests:
    return unpack_digests(b"".join(map(xxh3_128_digest, map(str.encode, ids), repeat(seed))))


def unpack_digests(data: bytes) -> Digests:
    return np.frombuffer(data, "<u8").reshape(-1, 2)


def first_copies(digests: Digests) -> Indices:
    """For each digest, the index at which it first stands."""
    halves = np.sort(digests[:, 0])
    if not np.count_nonzero(halves[1:] == halves[:-1]):
        return np.arange(len(digests))
    whole = np.ascontiguousarray(digests).view("V16").ravel()
    _, firsts, which = np.unique(whole, return_index=True, return_inverse=True)
    return firsts[which]


class IdIndex:
    """Numbers digests in the order in which they are added, and forgets the oldest first.

    It is a hash table. A bucket holds its newest row, and each row holds the distance back to the
    next older one in its bucket. So forgetting needs no change to the buckets.
    """

    def __init__(self, first: int = 0) -> None:
        self._rows = Columns(_COLUMNS, first)
        self._rebuild()

    @property
    def end(self) -> int:
        """The number that the next digest gets."""
        return self._rows.end

    def __len__(self) -> int:
        return len(self._rows)

    def digests(self, rows: Selection) -> Digests:
        digests = np.empty((len(rows), 2), np.uint64)
        digests[:, 0], digests[:, 1] = self._rows.get("high", rows), self._rows.get("low", rows)
        return digests

    def halves(self, rows: Selection) -> NDArray[np.uint64]:
        """Half of each digest: 64 bits that are as good as random."""
        return self._rows.get("low", rows)

    def find(self, digests: Digests) -> Indices:
        """The number of each digest's newest row, or −1."""
        found = np.full(len(digests), -1)
        if len(self._rows):
            asked, rows = self.find_all(digests)
            found[asked[::-1]] = rows[::-1]
        return found

    def find_all(self, digests: Digests) -> tuple[Indices, Indices]:
        """Each digest's rows, as pairs of an index into `digests` and a row.

        A digest's newer rows come before its older ones.
        """
        table, first = self._rows, self._rows.first
        live = range(first, table.end)
        highs, backs, wanted = table.get("high", live), table.get("back", live), digests[:, 0]
        # Rows count from the first that is remembered, so that a chain ends below 0.
        rows = self._newest[self._buckets(wanted)].astype(np.intp) + (self._before - first)
        asked, steps = np.arange(len(digests)), 0
        all_asked, all_rows = [asked[:0]], [rows[:0]]
        while len(going := (rows >= 0).nonzero()[0]):
            asked, rows, steps = asked[going], rows[going], steps + 1
            if steps > _LONG_CHAIN and steps * _ROWS_PER_STEP > len(asked) * len(table):
                # A digest with very many rows, such as a robot's unit, is quicker to search for.
                for each, row in zip(asked.tolist(), rows.tolist(), strict=True):
                    all_rows.append((highs[: row + 1] == wanted[each]).nonzero()[0][::-1])
                    all_asked.append(np.full(len(all_rows[-1]), each))
                break
            same = (highs[rows] == wanted[asked]).nonzero()[0]
            if len(same):
                all_asked.append(asked[same])
                all_rows.append(rows[same])
            rows -= backs[rows]
        if len(all_asked) == 1:
            return all_asked[0], all_rows[0]
        asked, rows = np.concatenate(all_asked), np.concatenate(all_rows) + first
        is_same = table.get("low", rows) == digests[asked, 1]
        return asked[is_same], rows[is_same]

    def previous(self, rows: Indices) -> Indices:
        """For each of these rows, the last one before it that has the same digest, or −1."""
        table, found = self._rows, np.full(len(rows), -1)
        asked, wanted = np.arange(len(rows)), table.get("high", rows)
        for _ in range(_LONG_CHAIN):  # Only a row that shares its bucket with a robot's is missed.
            rows = rows - table.get("back", rows)
            asked, rows = asked[is_kept := rows >= table.first], rows[is_kept]
            is_same = table.get("high", rows) == wanted[asked]
            found[asked[is_same]] = rows[is_same]
            asked, rows = asked[~is_same], rows[~is_same]
            if not len(asked):
                break
        return found

    def add(self, digests: Digests) -> range:
        rows = self._rows.append(len(digests), high=digests[:, 0], low=digests[:, 1])
        is_full = len(self._rows) > 2 * len(self._newest)
        if is_full or self.end - self._before > _MOST_ROWS_BETWEEN_REBUILDS:
            self._rebuild()
        else:
            self._link(rows)
        return rows

    def erase(self, rows: Indices) -> None:
        """These rows no longer match their digests."""
        self._rows.set(rows, low=~self._rows.get("low", rows))

    def forget_before(self, row: int) -> None:
        self._rows.forget_before(row)
        if 16 * len(self._rows) + _LEAST_BUCKETS < len(self._newest):
            self._rebuild()

    def _buckets(self, highs: NDArray[np.uint64]) -> Indices:
        return highs.view(np.intp) & (len(self._newest) - 1)

    def _rebuild(self) -> None:
        table = self._rows
        self._before = table.first - 1
        """Buckets count rows from this forgotten one, at which every chain ends."""
        self._newest = np.zeros(max(1 << (len(table) * 3 // 4).bit_length(), _LEAST_BUCKETS), "u4")
        for start in range(table.first, table.end, 1 << 16):
            self._link(range(start, min(start + (1 << 16), table.end)))

    def _link(self, rows: range) -> None:
        # Sorting (bucket, row) pairs as single numbers lays each bucket out from old to new.
        pairs = self._buckets(self._rows.get("high", rows)) << 32
        pairs |= np.arange(rows.start - self._before, rows.stop - self._before)
        pairs.sort()
        buckets, numbers = pairs >> 32, pairs & 0xFFFFFFFF
        older = self._newest[buckets]
        chained = (buckets[1:] == buckets[:-1]).nonzero()[0]
        older[chained + 1] = numbers[chained]
        self._rows.set(numbers + self._before, back=numbers - older)
        np.maximum.at(self._newest, buckets, numbers.astype(np.uint32))


class SparseIndex:
    """An index for some of the rows of a table. A digest may stand at several of them."""

    def __init__(self) -> None:
        self._index = IdIndex()
        self._entries = Columns({"row": np.intp})

    def __len__(self) -> int:
        return len(self._index)

    def add(self, rows: Indices, digests: Digests) -> None:
        """The rows must rise, from beyond any that were added before."""
        if len(rows):
            self._index.add(digests)
            self._entries.append(len(rows), row=rows)

    def find_all(self, digests: Digests) -> tuple[Indices, Indices]:
        """As `IdIndex.find_all`."""
        asked, entries = self._index.find_all(digests)
        return asked, self._entries.get("row", entries)

    def digests(self, rows: Indices) -> Digests:
        """Zeros for a row that has none."""
        if not len(self):
            return np.zeros((len(rows), 2), np.uint64)
        entries, present = self._entries_of(rows)
        return self._index.digests(entries) * present[:, None]

    def hashes(self, rows: Indices) -> NDArray[np.int64]:
        """Half of each of the `digests`. The index must not be empty."""
        entries, present = self._entries_of(rows)
        return self._index.halves(entries).view(np.int64) * present

    def repeats_from(self, row: int) -> tuple[Indices, Indices]:
        """The rows from this one on whose digest has stood before, and where it last did."""
        table = self._entries
        entries = np.arange(table.first + self._rows().searchsorted(row), table.end)
        is_repeat = (previous := self._index.previous(entries)) >= 0
        return table.get("row", entries[is_repeat]), table.get("row", previous[is_repeat])

    def forget_before(self, row: int) -> None:
        if len(self):
            entry = self._entries.first + int(self._rows().searchsorted(row))
            self._index.forget_before(entry)
            self._entries.forget_before(entry)

    def _entries_of(self, rows: Indices) -> tuple[Indices, Flags]:
        """Each row's entry, and whether it has one. If not, it is given a neighbour's."""
        known = self._rows()
        has_gaps = known.item(-1) - known.item(0) >= len(known)
        places = known.searchsorted(rows) if has_gaps else np.maximum(rows - known.item(0), 0)
        places = np.minimum(places, len(known) - 1)
        return self._entries.first + places, known[places] == rows

    def _rows(self) -> Indices:
        return self._entries.get("row", range(self._entries.first, self._entries.end))
