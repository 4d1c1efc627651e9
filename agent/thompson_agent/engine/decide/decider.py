"""Which decisions are due: those of the queued requests, and those of the loop of `on_reward`."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core.arrays import Flags, Indices
from thompson_agent.core.batch import EventBatch, Kind
from thompson_agent.core.refusals import Reason
from thompson_agent.engine.catalogue import Catalogue
from thompson_agent.engine.decide.eligibility import (
    allowed_arms,
    in_blocks,
    is_restricted,
    why_none,
)
from thompson_agent.engine.run import Run, Status, Step
from thompson_agent.engine.segments import Segments
from thompson_agent.engine.silence import SilenceRule
from thompson_agent.engine.statistics.claims import Claims
from thompson_agent.engine.store.ids import OwnDecisions
from thompson_agent.engine.store.queue import EventQueue
from thompson_agent.engine.store.repeats import SeenIds, ids_of
from thompson_agent.snapshots.cells import Journal

_SPECIAL_COST = 4
"""In a budget, a decision in a slate or among a subset counts as this many plain ones."""


class Decider:
    def __init__(
        self,
        cells: Mapping[str, bytes],
        head: Mapping[str, Any],
        *,
        catalogue: Catalogue,
        segments: Segments,
        store: OwnDecisions,
        claims: Claims,
        seen: SeenIds,
        admit: Callable[[Run, Indices], tuple[Indices, Indices]],
        issue: Callable[[EventBatch, Indices, Step], None],
    ) -> None:
        """`admit` is `Admission.admit_pulls`, and `issue` is `Issuer.issue`."""
        self._catalogue, self._segments, self._store = catalogue, segments, store
        self._claims, self._seen, self._admit, self._issue = claims, seen, admit, issue
        self.queue = EventQueue("queue", cells)
        self._served: int = head.get("answered", 0)
        """How much of its `count` the first request in the queue has had."""
        self._reserved = 0
        """The decisions that the queued requests are still to get."""
        if len(self.queue):
            sizes = np.maximum(self.queue.all().slate, 1)
            self._reserved = int(self.queue.all().count @ sizes - self._served * sizes[0])
        self._owed: dict[int, int] = dict(head.get("owed", ()))
        """By segment, the decisions that the loop is due."""
        self._topped_up_at: int = head.get("topped_up_at", -1)
        """How many of the agent's decisions had closed when the loop was last topped up."""
        self.ignored_names: int = head.get("ignored_names", 0)
        self._arms_changed = True

    @property
    def head(self) -> dict[str, Any]:
        return {
            "answered": self._served,
            "owed": list(self._owed.items()),
            "topped_up_at": self._topped_up_at,
            "ignored_names": self.ignored_names,
        }

    @property
    def busy(self) -> bool:
        return bool(self._owed or len(self.queue))

    def configure(self, settings: ExperimentSettings) -> None:
        self._settings = settings

    def note_arms(self) -> None:
        """The catalogue or the settings have changed."""
        self._topped_up_at, self._arms_changed = -1, True

    def accept(self, run: Run) -> None:
        """Queues the run's requests, but for those that could not be served."""
        at = run.open(Kind.REQUEST)
        has_arm, unknown = self._eligibility(run.events.take(at))
        eligible = run.events.eligible
        run.refuse(
            at[~has_arm],
            Reason.NO_ELIGIBLE_ARM,
            lambda each: why_none(eligible[each], self._catalogue),
        )
        asked, at = at, self._within_limits(run, run.first_copies(at[has_arm]))
        at, _ = self._admit(run, at)
        requests = run.events.take(at)
        self.ignored_names += int(unknown[asked.searchsorted(at)].sum()) if unknown.any() else 0
        self._reserved += int(_sizes(requests).sum())
        self._arms_changed &= len(self.queue) > 0
        self.queue.add(requests)
        run.end(at, Status.ACCEPTED)

    def owe(self, segments: Indices) -> None:
        """Under `on_reward`, each of these rewards earns its segment a decision."""
        if len(segments) and self._settings.decide == "on_reward":
            counts = np.bincount(segments)
            for segment in counts.nonzero()[0].tolist():
                self._owed[segment] = self._owed.get(segment, 0) + counts.item(segment)

    def decide(self, budget: int, step: Step) -> int:
        """Works until about `budget` decisions are made. Returns what is left of the budget."""
        budget -= self._serve_loop(budget, step)
        while len(self.queue) and budget > 0:
            budget -= self._serve_some(budget, step)
        return budget

    def refuse_all(self, reason: Reason, message: str, step: Step) -> None:
        if len(self.queue):
            self._refuse_first(self.queue.all(), reason, message, step)
        self._owed.clear()

    def save(self, journal: Journal) -> None:
        self.queue.save(journal)

    def _eligibility(self, requests: EventBatch) -> tuple[Flags, Indices]:
        """Whether each request allows an arm, and how many unknown ones it names."""
        catalogue = self._catalogue
        has_arm = np.full(len(requests), len(catalogue.active) > 0)
        unknown = np.zeros(len(requests), np.intp)
        for block in in_blocks(is_restricted(requests).nonzero()[0], catalogue):
            allowed, unknown[block] = allowed_arms(requests.take(block), catalogue)
            has_arm[block] = allowed.any(axis=1)
        return has_arm, unknown

    def _within_limits(self, run: Run, at: Indices) -> Indices:
        places = self.queue.room
        run.refuse(at[places:], Reason.LIMIT, lambda _: self.queue.full_message())
        at = at[:places]
        room, sizes = self._store.room - self._reserved, _sizes(run.events.take(at))
        if sizes.sum() <= room:
            return at
        for index, size in zip(at.tolist(), sizes.tolist(), strict=True):
            if size > room:
                run.refuse_one(index, Reason.LIMIT, SilenceRule(self._settings).why_no_room())
            else:
                room -= size
        return at[run.still_open(at)]

    def _serve_loop(self, budget: int, step: Step) -> int:
        """Returns how many decisions it made."""
        if self._settings.decide != "on_reward" or not len(self._catalogue.active):
            self._owed.clear()
        elif self._topped_up_at != self._store.closed:
            in_flight = max(self._store.waiting - int(self._claims.claimed.sum()), 0)
            missing = self._settings.in_flight - in_flight - sum(self._owed.values())
            if missing > 0:
                self._owed[0] = self._owed.get(0, 0) + missing
        self._topped_up_at = self._store.closed
        # Decisions beyond `max_pending` are not made. The next window to close makes up for them.
        room, counts = max(self._store.room - self._reserved, 0), {}
        for segment, owed in list(self._owed.items()):
            owed = min(owed, room)
            counts[segment] = count = min(owed, max(budget, 0))
            room, budget = room - owed, budget - count
            self._owed[segment] = owed - count
            if owed == count:
                del self._owed[segment]
        if made := sum(counts.values()):
            names = np.array([self._segments.names[segment] for segment in counts], object)
            nobody = EventBatch(len(counts), {"segment": names})
            self._issue(nobody, np.array(list(counts.values())), step)
        return made

    def _serve_some(self, budget: int, step: Step) -> int:
        """Serves requests from the front of the queue, the last perhaps in part.

        Returns how much of the budget that took.
        """
        requests = self.queue.front()
        requests = requests.take(np.arange(budget)) if len(requests) > budget else requests
        if self._arms_changed:  # The config may have retired a request's arms while it waited.
            has_arm, _ = self._eligibility(requests)
            if not has_arm[0]:
                why = why_none(requests.eligible[0], self._catalogue)
                self._refuse_first(requests.take(np.arange(1)), Reason.NO_ELIGIBLE_ARM, why, step)
                return 1
            requests = requests.where(np.logical_and.accumulate(has_arm))
        sizes = np.maximum(requests.slate, 1)
        costs = sizes * np.where(is_restricted(requests) | (requests.slate > 0), _SPECIAL_COST, 1)
        counts = requests.count.copy()
        counts[0] -= self._served
        whole = int((counts * costs).cumsum().searchsorted(budget, "right"))
        if whole == 0:
            counts[0] = min(max(budget // costs[0], 1), left := counts[0])
            whole = int(counts[0] == left)
        if (served := max(whole, 1)) < len(requests):
            requests = requests.take(np.arange(served))
            counts, sizes, costs = counts[:served], sizes[:served], costs[:served]
        self._issue(requests, counts, step)
        self._reserved -= int(counts @ sizes)
        self._served = 0 if whole else self._served + int(counts[0])
        if whole:
            step.outputs.served(requests)
            self.queue.remove(whole)
        return int(counts @ costs)

    def _refuse_first(self, requests: EventBatch, reason: Reason, message: str, step: Step) -> None:
        """Refuses requests at the front of the queue, and frees their ids for another try."""
        self._reserved -= int(_sizes(requests).sum() - self._served * max(requests.slate[0], 1))
        self._served = 0
        self.queue.remove(len(requests))
        for ids in ids_of(requests):
            self._seen.erase(ids.digests)
        step.outputs.refuse(requests, reason, message)


def _sizes(requests: EventBatch) -> Indices:
    """The most decisions that each request can get."""
    return requests.count * np.maximum(requests.slate, 1)
