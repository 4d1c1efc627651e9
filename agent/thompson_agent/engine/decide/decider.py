"""Making decisions: for requests in their order, and for the loop of `on_reward`."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from thompson_agent.bandit.arrays import Flags, Indices
from thompson_agent.core.batch import EventBatch, Kind
from thompson_agent.core.events import Decisions
from thompson_agent.core.refusals import Reason
from thompson_agent.engine.decide.cache import PolicyCache
from thompson_agent.engine.decide.drawing import Drawing
from thompson_agent.engine.decide.eligibility import (
    allowed_arms,
    in_blocks,
    is_restricted,
    why_none,
)
from thompson_agent.engine.decide.regret import Regret
from thompson_agent.engine.join.joiner import Joiner
from thompson_agent.engine.queue import EventQueue
from thompson_agent.engine.repeats import SeenIds, ids_of
from thompson_agent.engine.run import Fate, Run, Step
from thompson_agent.models.protocol import RewardModel
from thompson_agent.snapshots.cells import Journal

_SPECIAL_COST = 4
"""In a budget, a decision in a slate or among a subset counts as this many plain ones."""


class Decider:
    def __init__(
        self,
        name: str,
        cells: Mapping[str, bytes],
        marks: Mapping[str, Any],
        *,
        joiner: Joiner,
        model: RewardModel,
        policies: PolicyCache,
        regret: Regret,
        seen: SeenIds,
    ) -> None:
        self._name, self._joiner, self._policies = name, joiner, policies
        self._model, self._regret, self._seen = model, regret, seen
        self.queue = EventQueue("queue", cells)
        self._answered: int = marks.get("answered", 0)
        """How much of its `count` the first request in the queue has had."""
        self._reserved = 0
        """The decisions that the queued requests are still to get."""
        if len(self.queue):
            sizes = np.maximum(self.queue.all().slate, 1)
            self._reserved = int(self.queue.all().count @ sizes - self._answered * sizes[0])
        self._owed: dict[int, int] = dict(marks.get("owed", ()))
        """By segment, the decisions that the loop is due."""
        self._topped_up_at: int = marks.get("topped_up_at", -1)
        """How many of the agent's decisions had closed when the loop was last topped up."""
        self.ignored_names: int = marks.get("ignored_names", 0)
        self._arms_changed = True

    @property
    def marks(self) -> dict[str, Any]:
        return {
            "answered": self._answered,
            "owed": list(self._owed.items()),
            "topped_up_at": self._topped_up_at,
            "ignored_names": self.ignored_names,
        }

    @property
    def busy(self) -> bool:
        return bool(self._owed or len(self.queue))

    def note_arms(self) -> None:
        """The catalogue or the settings have changed."""
        self._topped_up_at, self._arms_changed = -1, True

    def accept(self, run: Run) -> None:
        """Queues the run's requests, but for those that could not be answered."""
        parts, at = self._joiner.parts, run.open(Kind.REQUEST)
        has_arm, unknown = self._eligibility(run.events.take(at))
        eligible = run.events.eligible
        run.refuse(
            at[~has_arm],
            Reason.NO_ELIGIBLE_ARM,
            lambda each: why_none(eligible[each], parts.catalogue),
        )
        asked, at = at, self._within_limits(run, run.first_copies(at[has_arm]))
        at, _ = parts.admit_segments(run, at)
        requests = run.events.take(at)
        self.ignored_names += int(unknown[asked.searchsorted(at)].sum()) if unknown.any() else 0
        self._reserved += int(_sizes(requests).sum())
        self._arms_changed &= len(self.queue) > 0
        self.queue.add(requests)
        run.end(at, Fate.ACCEPTED)

    def owe(self, segments: Indices) -> None:
        """Takes note of reward events, by their segments."""
        if len(segments) and self._joiner.parts.settings.decide == "on_reward":
            counts = np.bincount(segments)
            for segment in counts.nonzero()[0].tolist():
                self._owed[segment] = self._owed.get(segment, 0) + counts.item(segment)

    def decide(self, budget: int, step: Step) -> int:
        """Works until about `budget` decisions are made. Returns what is left of the budget."""
        budget -= self._serve_loop(budget, step)
        while len(self.queue) and budget > 0:
            budget -= self._answer_some(budget, step)
        return budget

    def refuse_all(self, reason: Reason, message: str, step: Step) -> None:
        if len(self.queue):
            self._refuse_first(self.queue.all(), reason, message, step)
        self._owed.clear()

    def save(self, journal: Journal) -> None:
        self.queue.save(journal)

    def _eligibility(self, requests: EventBatch) -> tuple[Flags, Indices]:
        """Whether each request allows an arm, and how many unknown ones it names."""
        catalogue = self._joiner.parts.catalogue
        has_arm = np.full(len(requests), len(catalogue.active) > 0)
        unknown = np.zeros(len(requests), np.intp)
        for block in in_blocks(is_restricted(requests).nonzero()[0], catalogue):
            allowed, unknown[block] = allowed_arms(requests.take(block), catalogue)
            has_arm[block] = allowed.any(axis=1)
        return has_arm, unknown

    def _within_limits(self, run: Run, at: Indices) -> Indices:
        parts, places = self._joiner.parts, self.queue.room
        run.refuse(at[places:], Reason.LIMIT, lambda _: self.queue.full_message())
        at = at[:places]
        room, sizes = parts.room(parts.own) - self._reserved, _sizes(run.events.take(at))
        if sizes.sum() <= room:
            return at
        for position, size in zip(at.tolist(), sizes.tolist(), strict=True):
            if size > room:
                run.refuse_one(position, Reason.LIMIT, parts.why_no_room())
            else:
                room -= size
        return at[run.still_open(at)]

    def _serve_loop(self, budget: int, step: Step) -> int:
        """Returns how many decisions it made."""
        parts = self._joiner.parts
        if parts.settings.decide != "on_reward" or not len(parts.catalogue.active):
            self._owed.clear()
        elif self._topped_up_at != parts.own.closed:
            missing = parts.settings.in_flight - self._joiner.in_flight - sum(self._owed.values())
            if missing > 0:
                self._owed[0] = self._owed.get(0, 0) + missing
        self._topped_up_at = parts.own.closed
        # What has no room is let go. The next window to close tops the loop up.
        room, counts = max(parts.room(parts.own) - self._reserved, 0), {}
        for segment, owed in list(self._owed.items()):
            owed = min(owed, room)
            counts[segment] = count = min(owed, max(budget, 0))
            room, budget = room - owed, budget - count
            self._owed[segment] = owed - count
            if owed == count:
                del self._owed[segment]
        if made := sum(counts.values()):
            names = np.array([parts.segments.names[segment] for segment in counts], object)
            nobody = EventBatch(len(counts), {"segment": names})
            self._make(nobody, np.array(list(counts)), np.array(list(counts.values())), step)
        return made

    def _answer_some(self, budget: int, step: Step) -> int:
        """Answers requests from the front of the queue, the last perhaps in part.

        Returns how much of the budget that took.
        """
        requests = self.queue.front()
        requests = requests.take(np.arange(budget)) if len(requests) > budget else requests
        if self._arms_changed:  # The config may have retired a request's arms while it waited.
            has_arm, _ = self._eligibility(requests)
            if not has_arm[0]:
                why = why_none(requests.eligible[0], self._joiner.parts.catalogue)
                self._refuse_first(requests.take(np.arange(1)), Reason.NO_ELIGIBLE_ARM, why, step)
                return 1
            requests = requests.where(np.logical_and.accumulate(has_arm))
        sizes = np.maximum(requests.slate, 1)
        costs = sizes * np.where(is_restricted(requests) | (requests.slate > 0), _SPECIAL_COST, 1)
        counts = requests.count.copy()
        counts[0] -= self._answered
        whole = int((counts * costs).cumsum().searchsorted(budget, "right"))
        if whole == 0:
            counts[0] = min(max(budget // costs[0], 1), left := counts[0])
            whole = int(counts[0] == left)
        served = np.arange(max(whole, 1))
        if len(served) < len(requests):
            requests, counts, sizes, costs = (
                requests.take(served),
                *(x[served] for x in (counts, sizes, costs)),
            )
        segments = self._joiner.parts.segments.numbers(requests.segment.tolist())
        self._make(requests, segments, counts, step)
        self._reserved -= int(counts @ sizes)
        self._answered = 0 if whole else self._answered + int(counts[0])
        if whole:
            step.outputs.answer(requests)
            self.queue.remove(whole)
        return int(counts @ costs)

    def _refuse_first(self, requests: EventBatch, reason: Reason, message: str, step: Step) -> None:
        """These must be the first in the queue. They can then be sent again."""
        self._reserved -= int(_sizes(requests).sum() - self._answered * max(requests.slate[0], 1))
        self._answered = 0
        self.queue.remove(len(requests))
        for ids in ids_of(requests):
            self._seen.erase(ids.digests)
        step.outputs.refuse(requests, reason, message)

    def _make(self, requests: EventBatch, segments: Indices, counts: Indices, step: Step) -> None:
        parts = self._joiner.parts
        policy_of = partial(self._policies.current, now=step.now)
        drawing = Drawing(parts.catalogue, self._model, policy_of, parts.rng)
        drawn, kept = drawing.draw(requests, segments * self._policies.by_segment, counts)
        self._regret.add(drawn.expected_regret, drawn.true_regret)
        units = requests.unit[drawn.requests] if requests.has("unit") else None
        kept |= {
            "segment": segments[drawn.requests],
            "arm": drawn.arms,
            "position": drawn.positions,
        }
        ids, timestamp = self._joiner.issue(len(drawn.arms), units, step, **kept)
        self._joiner.note_restricted(is_restricted(requests)[drawn.requests])
        names = np.array([parts.segments.names[number] for number in segments.tolist()], object)
        has_slate = np.count_nonzero(drawn.positions)
        step.outputs.decide(
            Decisions(
                experiment=self._name,
                timestamp=timestamp,
                decision_ids=ids,
                request_ids=requests.request_id[drawn.requests].tolist(),
                arms=parts.catalogue.names[drawn.arms].tolist(),
                probabilities=drawn.probabilities.tolist(),
                segments=names[drawn.requests].tolist(),
                positions=drawn.positions.tolist() if has_slate else None,
                estimated=drawn.estimated.tolist() if has_slate else None,
            )
        )


def _sizes(requests: EventBatch) -> Indices:
    """The most decisions that each request can get."""
    sizes: Indices = requests.count * np.maximum(requests.slate, 1)
    return sizes
