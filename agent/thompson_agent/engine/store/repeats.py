"""The event and request ids that have been applied, so that a repeat is dropped."""

from bisect import bisect_right
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core.arrays import Flags, Indices
from thompson_agent.core.batch import EventBatch, Kind
from thompson_agent.engine.store.id_index import Digests, IdIndex, digests_of, unpack_digests
from thompson_agent.snapshots.cells import Journal, numbered

_FORMAT_1_SEED, _REQUEST_SEED, _EVENT_SEED = 0, 1, 2
_TYPES = np.array([kind.type_name for kind in Kind], object)
_BLOCKS_PER_MEMORY = 32


class Ids(NamedTuple):
    """The ids of one field of a batch."""

    events: Indices
    """The indexes of the events that have one."""
    digests: Digests


def ids_of(events: EventBatch) -> list[Ids]:
    """An event can only repeat one of its own type, input and decision."""
    found = []
    if events.has("event_id") and len(rows := events.present("event_id")):
        named = events.take(rows)
        parts = named.event_id, _TYPES[named.kind], named.input, named.decision_id
        keys = map(repr, zip(*(part.tolist() for part in parts), strict=True))
        found.append(Ids(rows, digests_of(keys, _EVENT_SEED)))
    if events.has("request_id") and len(rows := events.present("request_id")):
        found.append(Ids(rows, digests_of(events.request_id[rows].tolist(), _REQUEST_SEED)))
    return found


class _Block(NamedTuple):
    first: int
    until: int
    """All of its ids had arrived by this time."""


class SeenIds:
    """Ids are stored and forgotten in blocks, whose cells are named after `family`."""

    def __init__(self, family: str, cells: Mapping[str, bytes], head: Mapping[str, int]) -> None:
        self._family = family
        self.pushed_out = head.get("pushed_out", 0)
        """Ids that the limit has made it forget early."""
        self._format_1_end = head.get("format_1_end", 0)
        """The ids before this number are from state format 1, which hashed an `event_id` alone."""
        stored = numbered(cells, family)
        self._blocks = [_Block(first, int(until)) for first, until, _ in stored]
        self._index = IdIndex(stored[0][0] if stored else self._format_1_end)
        if stored:
            self._index.add(unpack_digests(b"".join(data for _, _, data in stored)))
        self._saved = self._index.end
        self._dropped: list[_Block] = []
        self._rewritten: set[_Block] = set()
        self._memory = self._limit = self._room = 0

    def __len__(self) -> int:
        return len(self._index)

    @property
    def head(self) -> dict[str, int]:
        return {"pushed_out": self.pushed_out, "format_1_end": self._format_1_end}

    def configure(self, settings: ExperimentSettings) -> None:
        self._memory, self._limit, self._room = settings.repeat_window, settings.max_ids, 0

    def has(self, digests: Digests) -> Flags:
        return self._index.find(digests) >= 0

    def seen_in_format_1(self, events: EventBatch) -> Indices:
        """The indexes of the events whose `event_id` was applied before the state's upgrade."""
        if not self._blocks or self._blocks[0].first >= self._format_1_end:
            return np.zeros(0, np.intp)
        rows = events.present("event_id")
        return rows[self.has(digests_of(events.event_id[rows].tolist(), _FORMAT_1_SEED))]

    def add(self, digests: Digests, arrival: int) -> None:
        """`arrival` is that of the last of them."""
        while len(digests):
            if not self._room or arrival > self._blocks[-1].until:
                self._start_block(arrival)
            count = min(len(digests), self._room)
            self._index.add(digests[:count])
            self._room, digests = self._room - count, digests[count:]

    def erase(self, digests: Digests) -> None:
        """Forgets the ids of events that were refused after all, so that they can be sent again."""
        rows = self._index.find_all(digests)[1]
        self._index.erase(rows)
        for row in rows.tolist():
            self._rewritten.add(self._blocks[bisect_right(self._blocks, (row + 1,)) - 1])

    def expire(self, watermark: int) -> bool:
        """Forgets the ids that have had their time. Returns whether there were any."""
        blocks = len(self._blocks)
        while self._blocks and self._blocks[0].until < watermark - self._memory:
            self._forget_block()
        return len(self._blocks) < blocks

    def save(self, journal: Journal) -> None:
        if not (self._blocks or self._dropped):
            return
        for block in self._dropped:
            journal.drop(self._cell(block))
        saved, end = 0 if journal.whole else self._saved, self._index.end
        for block in reversed(self._blocks):
            if block in self._rewritten:
                journal.put(self._cell(block), self._bytes(block.first, end))
            elif end > saved:
                journal.append(self._cell(block), self._bytes(max(block.first, saved), end))
            elif not self._rewritten:
                break
            end = block.first
        self._saved, self._dropped, self._rewritten = self._index.end, [], set()

    def _start_block(self, arrival: int) -> None:
        while self._blocks and len(self) >= self._limit:
            self.pushed_out += self._forget_block()
        self._room = min(self._limit // 16 + 1, 65_536)
        self._blocks.append(_Block(self._index.end, arrival + self._memory // _BLOCKS_PER_MEMORY))

    def _forget_block(self) -> int:
        block = self._blocks.pop(0)
        if block.first < self._saved:
            self._dropped.append(block)
        if not self._blocks:
            self._room = 0
        end = self._blocks[0].first if self._blocks else self._index.end
        self._index.forget_before(end)
        return end - block.first

    def _cell(self, block: _Block) -> str:
        return f"{self._family}/{block.first}/{block.until}"

    def _bytes(self, start: int, end: int) -> bytes:
        return self._index.digests(range(start, end)).tobytes()
