"""Remembering ids by their 128-bit digests, in a fifth of the memory that a set would take."""

import struct
from array import array
from collections import deque

import numpy as np

from thompson_agent.snapshots.cells import Journal, numbered

DIGEST = 16
_first_word = struct.Struct("<I").unpack_from


class IdIndex:
    """Numbers digests in the order that they are added, and forgets the oldest first.

    A hash table whose chains run from newer to older, so forgetting is only raising a floor.
    """

    def __init__(self, first: int = 0, digests: bytes = b"") -> None:
        self._base = first
        self._floor = 0
        self._digests = bytearray(digests)
        self._rebuild()

    @property
    def end(self) -> int:
        """The number that the next digest gets."""
        return self._base + len(self._older)

    def find(self, digest: bytes) -> int:
        """The number of the digest's newest entry, or −1."""
        entry: int = self._newest[_first_word(digest)[0] & self._mask]
        while entry >= self._floor:
            if self._digests.startswith(digest, entry * DIGEST):
                return self._base + entry
            entry = self._older[entry]
        return -1

    def add(self, digest: bytes) -> None:
        bucket = _first_word(digest)[0] & self._mask
        entry = len(self._older)
        self._digests += digest
        self._older.append(self._newest[bucket])
        self._newest[bucket] = entry
        if entry > self._mask:
            self._rebuild()

    def forget_before(self, number: int) -> None:
        self._floor = number - self._base
        if 2 * self._floor > len(self._older):
            self._rebuild()

    def digests(self, start: int, end: int) -> bytes:
        return bytes(self._digests[(start - self._base) * DIGEST : (end - self._base) * DIGEST])

    def _rebuild(self) -> None:
        del self._digests[: self._floor * DIGEST]
        self._base, self._floor = self._base + self._floor, 0
        count = len(self._digests) // DIGEST
        self._mask = (1 << (count + count // 2 + 8).bit_length()) - 1
        self._newest = array("i", [-1]) * (self._mask + 1)
        self._older = array("i", [-1]) * count
        if not count:
            return
        # Sorting (bucket, entry) pairs as single numbers lays each chain out from old to new.
        pairs = np.empty((count, 2), dtype="<i4")
        pairs[:, 0] = np.arange(count, dtype=np.int32)
        pairs[:, 1] = np.frombuffer(self._digests, "<i4")[:: DIGEST // 4] & self._mask
        pairs.view("<i8").sort(axis=0)
        entries, buckets = pairs.T
        chained = buckets[1:] == buckets[:-1]
        np.frombuffer(self._older, np.int32)[entries[1:][chained]] = entries[:-1][chained]
        last = np.append(~chained, True)
        np.frombuffer(self._newest, np.int32)[buckets[last]] = entries[last]


class SeenIds:
    """Event and request ids that have been applied. They are stored and forgotten in blocks."""

    def __init__(self, cells: dict[str, bytes], pushed_out: int) -> None:
        self.pushed_out = pushed_out
        """Ids that the limit has made it forget early."""
        stored = numbered(cells, "ids")
        self._blocks = deque((first, int(until)) for first, until, _ in stored)
        """Each block's first number, and the time by which all its ids had arrived."""
        self._index = IdIndex(stored[0][0] if stored else 0, b"".join(each[2] for each in stored))
        self.find = self._index.find
        self._saved = self._index.end
        self._dropped: list[str] = []
        self._memory = self._limit = self._room = self._until = 0

    def configure(self, memory: int, limit: int) -> None:
        self._memory, self._limit, self._room = memory, limit, 0

    def add(self, digest: bytes, arrival: int) -> None:
        if not self._room or arrival > self._until:
            self._room = min(self._limit // 16 + 1, 65_536)
            self._until = arrival + self._memory // 32
            while self._blocks and self._index.end - self._blocks[0][0] >= self._limit:
                self.pushed_out += self._forget_block()
            self._blocks.append((self._index.end, self._until))
        self._room -= 1
        self._index.add(digest)

    def forget(self, read: int) -> bool:
        """Forgets the ids that have had their time. Returns whether there were any."""
        blocks = len(self._blocks)
        while self._blocks and self._blocks[0][1] < read - self._memory:
            self._forget_block()
        return len(self._blocks) < blocks

    def save(self, journal: Journal) -> None:
        for name in self._dropped:
            journal.drop(name)
        self._dropped.clear()
        saved, end = 0 if journal.whole else self._saved, self._index.end
        self._saved = end
        for first, until in reversed(self._blocks):
            if end <= saved:
                break
            journal.append(f"ids/{first}/{until}", self._index.digests(max(first, saved), end))
            end = first

    def _forget_block(self) -> int:
        first, until = self._blocks.popleft()
        if first < self._saved:
            self._dropped.append(f"ids/{first}/{until}")
        if not self._blocks:
            self._room = 0
        end = self._blocks[0][0] if self._blocks else self._index.end
        self._index.forget_before(end)
        return end - first
