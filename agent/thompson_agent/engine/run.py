"""A run: one experiment's events that are applied together, and what becomes of each.

The code that applies a run passes around `at`: the indexes of the events that it is working on. It
sets the status of the events that it is done with, and goes on with those that are still open.
`finish` then reports them in their order of arrival, as if they had been applied one at a time.
"""

from collections.abc import Callable
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import orjson

from thompson_agent.core.arrays import Flags, Indices, Times
from thompson_agent.core.batch import EventBatch, Kind
from thompson_agent.core.refusals import Reason
from thompson_agent.core.tally import Outcome
from thompson_agent.engine.outputs import Outputs
from thompson_agent.engine.store.held import Held
from thompson_agent.engine.store.id_index import first_copies
from thompson_agent.engine.store.repeats import Ids, SeenIds, ids_of


class Step(NamedTuple):
    """What one call to the engine works under, and where its outputs go."""

    now: int
    latest: int
    """An event stamped after this is taken to have happened at its arrival. Its stamp can still
    make a reward late."""
    outputs: Outputs
    rewards_topic: str
    """Where a dead letter says that it came from, if its own bytes are gone."""

    def refuse_unsent(
        self, kind: Kind, fields: dict[str, Any], arrival: int, reason: Reason, message: str
    ) -> None:
        """Refuses an event that has no bytes of its own. Its dead letter is written from fields."""
        named = fields if kind is Kind.REWARD else {"type": kind.type_name} | fields
        origin = {"topic": self.rewards_topic, "offset": -1, "arrival": arrival}
        letter = EventBatch.from_rows([{"raw": orjson.dumps(named), "kind": kind, **origin}])
        self.outputs.refuse(letter, reason, message)


class Status(IntEnum):
    OPEN = 0
    APPLIED = 1
    REPEAT = 2
    REFUSED = 3
    HELD = 4
    """A reward waits for its decision, with its bytes, in case it has to be refused."""
    ACCEPTED = 5
    """Its ids are used up, and its outcome is counted later, as when a request is served."""
    ADDS_NOTHING = 6
    """A reward joined its decision and added nothing. It is a repeat whose ids are used up."""


_KINDS = len(Kind)
_NONE = np.zeros(0, np.intp)
_USES_UP_IDS = np.isin(list(Status), [Status.APPLIED, Status.ACCEPTED, Status.ADDS_NOTHING])
_COUNTED: dict[int, Outcome] = {
    Status.APPLIED: Outcome.APPLIED,
    Status.REPEAT: Outcome.REPEAT,
    Status.ADDS_NOTHING: Outcome.REPEAT,
}


class Run:
    def __init__(
        self, events: EventBatch, arrivals: Times, latest: int, seen: SeenIds, held: Held | None
    ) -> None:
        """Marks the events whose ids have been seen. No stamp after `latest` is believed.

        `held` are rewards that get another try. They come first.
        """
        self.tickets = held.tickets if held else []
        self.last_chance = ""
        """If the run's rewards cannot be held any longer: why not."""
        if held:
            events = EventBatch.concatenate([held.events, events])
            arrivals = np.concatenate([held.arrivals, arrivals])
        self.events, self.arrivals = events, arrivals
        self._latest, self._seen = latest, seen
        self._statuses = np.zeros(len(events), np.uint8)
        self._refusals: dict[int, tuple[Reason, str]] = {}
        self._ids = ids_of(events)
        self.arms = _NONE
        """Each event's slot, once it has been checked."""
        self.has_id, self.has_unit = events.is_present("decision_id"), events.is_present("unit")
        self.segments = np.zeros(len(events), np.intp)
        """Each event's segment, once it has been applied."""
        self.kinds: list[int] = np.bincount(events.kind, minlength=_KINDS).tolist()
        """How many events there are of each kind."""
        for ids in self._ids:
            self._statuses[ids.events[seen.has(ids.digests)]] = Status.REPEAT
        if self._ids:
            self._statuses[seen.seen_in_format_1(events)] = Status.REPEAT

    @cached_property
    def stamps(self) -> Times:
        """When each event says that it happened."""
        stamps = self.events.happened()
        return np.where(stamps < 0, self.arrivals, stamps)

    @cached_property
    def times(self) -> Times:
        """When each event is believed to have happened."""
        return self.believed(self.stamps, self.arrivals)

    def believed(self, stamps: Times, arrivals: Times) -> Times:
        """The stamps, with the arrival in place of any that lies in the future."""
        return np.where(stamps <= self._latest, stamps, arrivals)

    def open(self, kind: Kind) -> Indices:
        """The events of this kind that have not ended."""
        if not self.kinds[kind]:
            return _NONE
        is_open: Flags = (self.events.kind == int(kind)) & (self._statuses == 0)
        return is_open.nonzero()[0]

    def having(self, status: Status) -> Flags:
        return np.equal(self._statuses, int(status))

    def end(self, at: Indices, status: Status, segments: Indices | int = 0) -> None:
        self._statuses[at] = int(status)
        self.segments[at] = segments

    def refuse(self, at: Indices, reason: Reason, message: Callable[[int], str]) -> None:
        """`message` takes an event's index."""
        for index in at.tolist():
            self.refuse_one(index, reason, message(index))

    def refuse_like(self, at: Indices, others: Indices) -> None:
        """Refuses these events for the reason that each of the others was."""
        for index, other in zip(at.tolist(), others.tolist(), strict=True):
            self.refuse_one(index, *self._refusals[other])

    def refuse_one(self, index: int, reason: Reason, message: str) -> None:
        self._refusals[index] = reason, message
        self._statuses[index] = Status.REFUSED

    def refused(self) -> list[tuple[int, Reason]]:
        """The index of each event that has been refused, with the reason."""
        at = self.having(Status.REFUSED).nonzero()[0].tolist() if self._refusals else []
        return [(index, self._refusals[index][0]) for index in at]

    def still_open(self, at: Indices) -> Flags:
        return np.equal(self._statuses[at], 0)

    def first_copies(self, at: Indices) -> Indices:
        """Marks as repeats those of the events that share an id with an earlier one of them.

        Returns the others. Call it once the events are sure not to be refused.
        """
        if not self._ids or len(at) < 2:
            return at
        among = np.zeros(len(self._statuses), bool)
        among[at] = True
        copies = [_copies(ids, among) for ids in self._ids]
        if sum(len(events) > 0 for events, _ in copies) > 1:
            self._drop_copies_in_turn(copies)
        else:
            for events, firsts in copies:
                self._statuses[events[events != firsts]] = Status.REPEAT
        return at[self.still_open(at)]

    def drop_needless_copies(self) -> None:
        """Marks a refused or held event as a repeat, if an earlier copy of it was applied."""
        undone = self.having(Status.REFUSED) | self.having(Status.HELD) if self._ids else None
        if undone is None or not np.count_nonzero(undone):
            return
        for ids in self._ids:
            firsts, is_taken = first_copies(ids.digests), self._taken()[ids.events]
            taken_at = np.full(len(firsts), len(undone))
            np.minimum.at(taken_at, firsts[is_taken], ids.events[is_taken])
            is_copy = undone[ids.events] & (taken_at[firsts] < ids.events)
            self._statuses[ids.events[is_copy]] = Status.REPEAT

    def finish(self, outputs: Outputs) -> None:
        """Remembers the ids of what was applied, and reports each event that has ended."""
        self.drop_needless_copies()
        for ids in self._ids:
            self._seen.add(ids.digests[self._taken()[ids.events]], int(self.arrivals.max()))
        counts = np.bincount(self._statuses * _KINDS + self.events.kind)
        for key in counts.nonzero()[0].tolist():
            status, kind = divmod(key, _KINDS)
            if outcome := _COUNTED.get(status):
                outputs.count(kind, outcome, int(counts[key]))
        if self._refusals:
            refused = self.having(Status.REFUSED).nonzero()[0]
            refusals = map(self._refusals.__getitem__, refused.tolist())
            outputs.refuse_each(self.events.take(refused), refusals)

    def _drop_copies_in_turn(self, copies: list[tuple[Indices, Indices]]) -> None:
        """A request has two ids. One that repeats either does not use up the other."""
        keys: dict[int, list[tuple[int, int]]] = {}
        for field, (events, firsts) in enumerate(copies):
            for index, first in zip(events.tolist(), firsts.tolist(), strict=True):
                keys.setdefault(index, []).append((field, first))
        used: set[tuple[int, int]] = set()
        for index in sorted(keys):
            if used.isdisjoint(keys[index]):
                used.update(keys[index])
            else:
                self._statuses[index] = Status.REPEAT

    def _taken(self) -> Flags:
        """The events whose ids are used up."""
        return _USES_UP_IDS.take(self._statuses)


def _copies(ids: Ids, among: Flags) -> tuple[Indices, Indices]:
    """The chosen events whose id stands more than once, each with the first that has it."""
    chosen = among[ids.events]
    events, firsts = ids.events[chosen], first_copies(ids.digests[chosen])
    shared = np.bincount(firsts)[firsts] > 1
    return events[shared], events[firsts[shared]]
