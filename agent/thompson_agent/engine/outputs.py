"""What the engine hands to its driver."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import repeat

from thompson_agent.core.arrays import Times
from thompson_agent.core.batch import EventBatch, Kind
from thompson_agent.core.events import AllocationEvent, DeadLetter, Decisions
from thompson_agent.core.refusals import Reason
from thompson_agent.core.tally import Outcome, Tally

_TYPES = [kind.type_name for kind in Kind]


@dataclass
class Outputs:
    decisions: list[Decisions] = field(default_factory=list)
    """Each experiment's are in order."""
    allocations: list[AllocationEvent] = field(default_factory=list)
    dead_letters: list[DeadLetter] = field(default_factory=list)
    tally: Tally = field(default_factory=Counter)
    asked_at: list[Times] = field(default_factory=list)
    """When each request that has now been served arrived."""

    def count(self, kind: int, outcome: Outcome, count: int = 1) -> None:
        self.tally[_TYPES[kind], outcome] += count

    def served(self, requests: EventBatch) -> None:
        """These requests have had all of their decisions."""
        if len(requests):
            self.count(Kind.REQUEST, Outcome.APPLIED, len(requests))
            self.asked_at.append(requests.arrival)

    def refuse(self, events: EventBatch, reason: Reason, message: str) -> None:
        self.refuse_each(events, repeat((reason, message)))

    def refuse_each(self, events: EventBatch, refusals: Iterable[tuple[Reason, str]]) -> None:
        each = zip(events.sources(), events.kind.tolist(), refusals, strict=False)
        for source, kind, refusal in each:
            self.dead_letters.append(DeadLetter(source, *refusal))
            self.count(kind, Outcome.REFUSED)
