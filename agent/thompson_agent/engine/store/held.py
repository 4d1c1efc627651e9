"""Rewards that wait for their decision. They keep their bytes, since they may yet be refused."""

from collections import OrderedDict
from collections.abc import Iterable, Mapping
from itertools import takewhile
from typing import Any, NamedTuple

import msgspec
import numpy as np

from thompson_agent.core import limits
from thompson_agent.core.arrays import Times
from thompson_agent.core.batch import EventBatch, Kind
from thompson_agent.snapshots.cells import Journal, numbered


class Held(NamedTuple):
    """Some of the held rewards, oldest first."""

    tickets: list[int]
    """The number under which each is held."""
    events: EventBatch
    arrivals: Times


class HeldRewards:
    def __init__(self, cells: Mapping[str, bytes]) -> None:
        self._entries: OrderedDict[int, tuple[int, dict[str, Any]]] = OrderedDict()
        """By ticket: when the reward arrived, and its fields."""
        self._tickets: dict[str, dict[int, None]] = {}
        """By decision id."""
        self._bytes = self._next = 0
        for ticket, _, data in numbered(cells, "held"):
            self._next = ticket
            self._add(*msgspec.msgpack.decode(data))
        self._saved = self._next
        self._dropped: list[int] = []

    def __len__(self) -> int:
        return len(self._entries)

    def room(self, limit: int) -> int:
        return 0 if self._bytes >= limits.WAITING_BYTES else max(limit - len(self), 0)

    def why_full(self, limit: int) -> str:
        if len(self) >= limit:
            return f"{limit} events are waiting, the most that max_held allows"
        return f"waiting events fill their {limits.WAITING_BYTES} bytes"

    def add(self, events: EventBatch, arrivals: Times) -> None:
        for arrival, fields in zip(arrivals.tolist(), events.rows(), strict=True):
            self._add(arrival, fields)

    def waiting_for(self, events: EventBatch) -> Held | None:
        """Those whose decision is among the impressions of these events."""
        if not self._entries or not events.has("decision_id"):
            return None
        found = self._tickets.keys() & events.decision_id[events.kind == Kind.IMPRESSION].tolist()
        return self._gather(sorted(ticket for each in found for ticket in self._tickets[each]))

    def arrived_before(self, time: float) -> Held | None:
        entries = self._entries
        return self._gather(list(takewhile(lambda ticket: entries[ticket][0] < time, entries)))

    def remove(self, tickets: Iterable[int]) -> None:
        for ticket in tickets:
            _, fields = self._entries.pop(ticket)
            self._bytes -= len(fields.get("raw", b""))
            others = self._tickets[fields["decision_id"]]
            del others[ticket]
            if not others:
                del self._tickets[fields["decision_id"]]
            if ticket < self._saved:
                self._dropped.append(ticket)

    def save(self, journal: Journal) -> None:
        for ticket in self._dropped:
            journal.drop(f"held/{ticket}")
        saved = 0 if journal.whole else self._saved
        for ticket in takewhile(lambda each: each >= saved, reversed(self._entries)):
            journal.put(f"held/{ticket}", msgspec.msgpack.encode(self._entries[ticket]))
        self._saved, self._dropped = self._next, []

    def _add(self, arrival: int, fields: dict[str, Any]) -> None:
        self._entries[self._next] = arrival, fields
        self._tickets.setdefault(fields["decision_id"], {})[self._next] = None
        self._bytes += len(fields.get("raw", b""))
        self._next += 1

    def _gather(self, tickets: list[int]) -> Held | None:
        if not tickets:
            return None
        arrivals, rows = zip(*map(self._entries.__getitem__, tickets), strict=True)
        return Held(tickets, EventBatch.from_rows(rows), np.array(arrivals, np.int64))
