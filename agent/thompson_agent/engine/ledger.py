"""Decisions that are remembered so that rewards can join them.

Rows are numbered in the order of their arrival. Those before `closed` are past their window; whole
chunks of them are forgotten later. The agent's own ids say where their row is, so they take no
memory. Ids from outside are found through their digests.
"""

import re
from array import array
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from operator import attrgetter

from thompson_agent.engine.chunk import ROWS, Chunk, start_of
from thompson_agent.engine.ids import IdIndex
from thompson_agent.snapshots.cells import Journal, numbered

Place = tuple[Chunk, int]

CHUNKS_PER_WINDOW = 128
_OWN_ID = re.compile(r"([0-9a-f]{16}-[0-9a-f]{1,12})-[0-9]{1,5}")
_base = attrgetter("base")


class Ledger:
    def __init__(
        self, kind: str, cells: dict[str, bytes], marks: Sequence[int], token: Callable[[], str]
    ) -> None:
        self._kind = kind
        self._outside = kind == "impressions"
        self._token = token
        self.end, self.closed, self.silent_from, self.silent_to = marks or (0, 0, 0, 0)
        """Rows between the last two were counted as failures if they closed unanswered."""
        self.waiting = 0
        """Open rows with no reward."""
        self.chunks: list[Chunk] = []
        digests = []
        for base, prefix, data in numbered(cells, kind):
            chunk = Chunk(base, prefix)
            digests.append(chunk.unpack_rows(data, self._outside))
            if answers := cells.get(self._names(chunk)[1]):
                chunk.unpack_answers(answers)
            self.chunks.append(chunk)
        self._by_prefix = {chunk.prefix: chunk for chunk in self.chunks}
        self._index = IdIndex(self.end - self.size, b"".join(digests))
        # A loaded chunk never grows: an aborted transaction may have used its next ids.
        self._room = self._until = 0
        self._last_arrival = self.chunks[-1].last_arrival if self.chunks else 0
        self._span, self._rows = 1, ROWS
        self._saved = self.end
        self._dropped: list[str] = []
        self.answered: set[Chunk] = set()
        """Chunks with answers that have not been saved."""

    @property
    def marks(self) -> tuple[int, int, int, int]:
        return self.end, self.closed, self.silent_from, self.silent_to

    @property
    def size(self) -> int:
        return self.end - self.chunks[0].base if self.chunks else 0

    def configure(self, window: int, limit: int) -> None:
        self._span, self._rows = window // CHUNKS_PER_WINDOW, min(limit // 16 + 1, ROWS)
        self._room = 0

    def issue(self, arms: list[int], segment: int, now: int) -> list[tuple[Chunk, range]]:
        """Adds the agent's own decisions. Each one's id is its chunk's prefix and its row."""
        places = []
        done = 0
        while done < len(arms):
            chunk = self._chunk_at(now)
            count = min(len(arms) - done, self._room)
            places.append((chunk, range(len(chunk.arms), len(chunk.arms) + count)))
            chunk.arms.fromlist(arms[done : done + count])
            chunk.segments += array("H", (segment,)) * count
            chunk.arrivals += array("I", (self._last_arrival - chunk.start,)) * count
            chunk.pad(count)
            self._room -= count
            self.end += count
            done += count
        return places

    def record(self, digest: bytes, arm: int, segment: int, arrival: int, stamp: int) -> Place:
        """Adds a decision that was made elsewhere."""
        chunk = self._chunk_at(arrival)
        chunk.arms.append(arm)
        chunk.segments.append(segment)
        chunk.arrivals.append(self._last_arrival - chunk.start)
        chunk.stamps.append(stamp)
        chunk.values.append(0)
        chunk.states.append(0)
        chunk.delays.append(0)
        self._index.add(digest)
        self._room -= 1
        self.end += 1
        return chunk, len(chunk.arms) - 1

    def find_issued(self, decision_id: str) -> Place | None:
        prefix, _, digits = decision_id.rpartition("-")
        chunk = self._by_prefix.get(prefix)
        if chunk is None or not digits.isdecimal():
            return None
        row = int(digits)
        return (chunk, row) if row < len(chunk.arms) and str(row) == digits else None

    def find_recorded(self, digest: bytes) -> Place | None:
        number = self._index.find(digest)
        if number < 0:
            return None
        chunk = self.chunks[bisect_right(self.chunks, number, key=_base) - 1]
        return chunk, number - chunk.base

    def issued_by(self, decision_id: str) -> int | None:
        """The latest that a decision can have been made, if its id is of the agent's kind."""
        match = _OWN_ID.fullmatch(decision_id)
        return start_of(match[1]) + self._span if match else None

    def open_rows(self) -> Iterator[Place]:
        """Each chunk that has open rows, with the first of them."""
        if self.closed < self.end:
            first = bisect_right(self.chunks, self.closed, key=_base) - 1
            for chunk in self.chunks[first:]:
                yield chunk, max(self.closed - chunk.base, 0)

    def arrived_before(self, time: int) -> int:
        """The number after the last open row that arrived before this time."""
        for chunk, _ in self.open_rows():
            if chunk.last_arrival >= time:
                return chunk.base + bisect_right(chunk.arrivals, time - 1 - chunk.start)
        return self.end

    def forget_oldest(self) -> int:
        """Forgets the first chunk, which is closed, and returns its size."""
        chunk = self.chunks.pop(0)
        del self._by_prefix[chunk.prefix]
        self.answered.discard(chunk)
        if chunk.base < self._saved:
            self._dropped += self._names(chunk)
        if self._outside:
            self._index.forget_before(chunk.end)
        if not self.chunks:
            self._room = 0
        return len(chunk.arms)

    def save(self, journal: Journal) -> None:
        for name in self._dropped:
            journal.drop(name)
        self._dropped.clear()
        saved, self._saved = 0 if journal.whole else self._saved, self.end
        for chunk in reversed(self.chunks):
            if chunk.end <= saved:
                break
            first = max(chunk.base, saved)
            digests = self._index.digests(first, chunk.end) if self._outside else b""
            journal.append(self._names(chunk)[0], chunk.pack_rows(first - chunk.base, digests))
        for chunk in self.chunks if journal.whole else self.answered:
            if answers := chunk.pack_answers(journal.whole):
                journal.append(self._names(chunk)[1], answers)
        self.answered.clear()

    def _chunk_at(self, arrival: int) -> Chunk:
        """The chunk that takes the next row. Arrivals are held level, which only delays a close."""
        if arrival > self._last_arrival:
            self._last_arrival = arrival
        if not self._room or arrival > self._until:
            chunk = Chunk(self.end, f"{self._token()}-{self._last_arrival:x}")
            self.chunks.append(chunk)
            self._by_prefix[chunk.prefix] = chunk
            self._room, self._until = self._rows, chunk.start + self._span
        return self.chunks[-1]

    def _names(self, chunk: Chunk) -> tuple[str, str]:
        return f"{self._kind}/{chunk.base}/{chunk.prefix}", f"{self._kind}-answers/{chunk.base}"
