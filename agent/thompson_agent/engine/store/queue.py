"""Events that wait for their turn, and how waiting events are stored."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass

import msgspec
import numpy as np

from thompson_agent.core import limits
from thompson_agent.core.batch import EventBatch
from thompson_agent.snapshots.cells import Journal, numbered


@dataclass(slots=True)
class _Block:
    ticket: int
    events: EventBatch
    """The events that still wait."""
    left: int = 0
    """How many of the stored events have left the queue."""
    stored: bytes = b""
    """The block as it was first stored. A snapshot writes the same, since `left` counts in it."""


class EventQueue:
    """First in, first out. Most events leave before they are ever stored."""

    def __init__(self, family: str, cells: Mapping[str, bytes]) -> None:
        self._family = family
        self._blocks: deque[_Block] = deque()
        self._size = self._next = 0
        self._dropped: list[int] = []
        for ticket, _, data in numbered(cells, family):
            self._next = ticket
            self.add(EventBatch.from_rows(msgspec.msgpack.decode(data)))
            self._blocks[-1].stored = data
        self._saved_left = int(cells.get(f"{family}-left", b"0"))
        self.remove(self._saved_left)

    def __len__(self) -> int:
        return self._size

    @property
    def room(self) -> int:
        """How many more events may wait."""
        stored = sum(len(block.stored) for block in self._blocks)
        return 0 if stored >= limits.WAITING_BYTES else max(limits.QUEUED - self._size, 0)

    @staticmethod
    def full_message() -> str:
        return (
            f"the experiment's queue is full: it holds {limits.QUEUED} waiting events, "
            f"or {limits.WAITING_BYTES} bytes, at the most"
        )

    def add(self, events: EventBatch) -> None:
        if len(events):
            self._blocks.append(_Block(self._next, events))
            self._next += 1
            self._size += len(events)

    def front(self) -> EventBatch:
        """Some of the oldest events. The queue must not be empty."""
        return self._blocks[0].events

    def all(self) -> EventBatch:
        return EventBatch.concatenate(block.events for block in self._blocks)

    def remove(self, count: int) -> None:
        """Takes this many events off the front."""
        self._size -= count
        while count and count >= len(self._blocks[0].events):
            block = self._blocks.popleft()
            count -= len(block.events)
            if block.stored:
                self._dropped.append(block.ticket)
        if count:
            block = self._blocks[0]
            block.events = block.events.take(np.arange(count, len(block.events)))
            block.left += count

    def save(self, journal: Journal) -> None:
        for ticket in self._dropped:
            journal.drop(f"{self._family}/{ticket}")
        self._dropped.clear()
        for block in self._blocks:
            is_new = not block.stored
            if is_new:
                # A copy lets go of the large batch that the events were a part of.
                block.events, block.left = block.events.replace(), 0
                block.stored = msgspec.msgpack.encode(block.events.rows())
            if is_new or journal.whole:
                journal.put(f"{self._family}/{block.ticket}", block.stored)
        left = self._blocks[0].left if self._blocks else 0
        if left:
            journal.put(f"{self._family}-left", b"%d" % left)
        elif self._saved_left:
            journal.drop(f"{self._family}-left")
        self._saved_left = left
