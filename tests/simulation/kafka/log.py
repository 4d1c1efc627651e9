"""One partition's log: offsets, transaction markers, compaction and retention."""

from bisect import bisect_left
from operator import attrgetter
from typing import NamedTuple


class Entry(NamedTuple):
    offset: int
    timestamp: int
    key: bytes | None
    value: bytes | None
    headers: tuple
    transaction: object
    """None if it was written outside one."""
    appended_at: int

    @property
    def is_committed(self):
        return self.transaction is None or self.transaction.is_committed


class Log:
    """A marker takes up an offset, and has no entry."""

    def __init__(self):
        self.first = self.end = 0
        self.history = []
        """Every entry that was ever appended, whatever has been removed since."""
        self.damaged = set()
        self._entries = []
        self._open = {}
        """For each transaction that has no marker here yet, its first offset."""
        self._compacted_to = 0

    @property
    def stable(self):
        """The last stable offset: where the oldest open transaction starts, or else the end."""
        return min(self._open.values()) if self._open else self.end

    def append(self, timestamp, key, value, headers, transaction, now):
        if transaction:
            self._open.setdefault(transaction, self.end)
        entry = Entry(self.end, timestamp, key, value, tuple(headers), transaction, now)
        self._entries.append(entry)
        self.history.append(entry)
        self.end += 1

    def write_marker(self, transaction):
        self._open.pop(transaction, None)
        self.end += 1

    def read(self, start, limit):
        """Up to `limit` committed entries, and the offset at which to read on."""
        found, stable = [], self.stable
        for at in range(self._index(start), self._index(stable)):
            if (entry := self._entries[at]).is_committed:
                if len(found) == limit:
                    return found, entry.offset
                found.append(entry)
        return found, max(start, stable)

    def first_offset_since(self, time):
        """That of the oldest remaining entry that was appended at or after this time."""
        at = bisect_left(self._entries, time, key=attrgetter("appended_at"))
        return self._entries[at].offset if at < len(self._entries) else self.end

    def compact(self, end):
        """Below `end` and the stable offset, keeps only each key's latest committed entry."""
        if (end := min(end, self.stable)) > self._compacted_to:
            count, self._compacted_to = self._index(end), end
            latest = {each.key: each for each in self._entries[:count] if each.is_committed}
            self._entries[:count] = sorted(latest.values(), key=attrgetter("offset"))

    def delete_before(self, offset):
        self.first = max(self.first, min(offset, self.stable))
        del self._entries[: self._index(self.first)]

    def damage(self, offset):
        """Flips a bit of what readers get from this offset. The history stays sound."""
        self.damaged.add(offset)
        entry = self._entries[at := self._index(offset)]
        assert entry.offset == offset
        self._entries[at] = entry._replace(value=entry.value[:-1] + bytes([entry.value[-1] ^ 1]))

    def _index(self, offset):
        return bisect_left(self._entries, offset, key=attrgetter("offset"))
