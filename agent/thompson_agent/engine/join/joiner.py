"""The joiner: it matches rewards with decisions, closes windows, and tells a model what happened.

Kafka, `process` and `evaluate` all use it. The counts do not depend on how the events are cut into
runs. Nothing is changed for an event until it is sure not to be refused.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from thompson_agent.bandit.arrays import Indices
from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core.batch import EventBatch, Kind
from thompson_agent.core.columns import Array
from thompson_agent.core.refusals import Reason
from thompson_agent.core.tally import Outcome
from thompson_agent.engine.catalogue import NO_ARM, UNKNOWN_ARM, Catalogue
from thompson_agent.engine.id_index import digests_of
from thompson_agent.engine.join.delays import Delays
from thompson_agent.engine.join.deliveries import Deliveries
from thompson_agent.engine.join.exposure import PullWeights
from thompson_agent.engine.join.held import Held, HeldRewards
from thompson_agent.engine.join.ids import Impressions, OwnDecisions
from thompson_agent.engine.join.impressions import record_impressions
from thompson_agent.engine.join.outcomes import Outcomes
from thompson_agent.engine.join.parts import Parts
from thompson_agent.engine.join.rewards import IdJoin
from thompson_agent.engine.join.totals import count_by_arm
from thompson_agent.engine.join.unit_log import UnitLog
from thompson_agent.engine.join.units import UnitJoin
from thompson_agent.engine.join.windows import Windows
from thompson_agent.engine.outputs import Outputs
from thompson_agent.engine.repeats import SeenIds
from thompson_agent.engine.run import Fate, Run, Step, Times
from thompson_agent.engine.segments import Segments
from thompson_agent.models.protocol import ObservationSink
from thompson_agent.snapshots.cells import Journal


class Joined(NamedTuple):
    """What a run has brought."""

    run: Run
    arms: Indices
    """The slot of every event."""
    shown: Indices
    """The positions of the impressions that were counted."""
    rewarded: Indices
    """The segment of each reward event that was counted."""


class Joiner:
    def __init__(
        self,
        name: str,
        settings: ExperimentSettings,
        cells: Mapping[str, bytes],
        marks: Mapping[str, Any],
        *,
        catalogue: Catalogue,
        seen: SeenIds,
        model: ObservationSink,
        rng: np.random.Generator,
        token: Callable[[], str],
    ) -> None:
        """`token` gives 16 fresh hexadecimal digits at each call."""
        own = OwnDecisions(cells, marks.get("decisions", {}), model.columns, token)
        impressions = Impressions(cells, marks.get("impressions", {}), model.columns)
        deliveries = Deliveries(cells)
        self.parts = Parts(
            settings=settings,
            catalogue=catalogue,
            segments=Segments(cells),
            model=model,
            own=own,
            impressions=impressions,
            unit_log=UnitLog(cells, marks.get("unit_rewards", {})),
            outcomes=Outcomes(name, settings, cells, marks, model),
            delays=Delays(cells, marks.get("delays", ()), (own, impressions), deliveries),
            deliveries=deliveries,
            rng=rng,
        )
        self.held = HeldRewards(cells)
        self.windows = Windows(marks)
        self.weights = PullWeights()
        self.rewards: int = marks.get("rewards", 0)
        """Reward events that were counted, totals included."""
        self.unmatched_rewards: int = marks.get("unmatched_rewards", 0)
        self.fallbacks: int = marks.get("fallbacks", 0)
        self.restricted: int = marks.get("restricted", 0)
        """Pulls whose arm depended on the visitor."""
        self._seen = seen
        self.configure(settings, 0)

    @property
    def marks(self) -> dict[str, Any]:
        parts = self.parts
        return {
            "decisions": parts.own.marks,
            "impressions": parts.impressions.marks,
            "unit_rewards": parts.unit_log.marks,
            "delays": parts.delays.marks,
            "rewards": self.rewards,
            "unmatched_rewards": self.unmatched_rewards,
            "fallbacks": self.fallbacks,
            **({"restricted": self.restricted} if self.restricted else {}),
            **parts.outcomes.marks,
            **self.windows.marks,
        }

    @property
    def needs_backpressure(self) -> bool:
        """Half of a limit is taken by what only waits for the rest of the input to be read."""
        parts, settings = self.parts, self.parts.settings
        return (
            2 * len(self.held) > settings.max_held
            or 2 * parts.room(parts.impressions) < settings.max_pending
        )

    @property
    def in_flight(self) -> int:
        """The agent's own decisions that are open, and neither answered nor claimed."""
        claims = self.parts.outcomes.claims
        return max(self.parts.outcomes.waiting[self.parts.own] - int(claims.claimed.sum()), 0)

    def configure(self, settings: ExperimentSettings, now: int) -> None:
        if settings.window != self.parts.settings.window:
            self.parts.delays.change_window()
        self.parts = parts = replace(self.parts, settings=settings)
        for store in parts.stores:
            store.configure(settings.window, settings.max_pending, parts.implicit)
        parts.unit_log.size_chunks(settings.window, settings.max_pending)
        self.note_arms()
        parts.outcomes.configure(settings, parts.stores, now)

    def note_arms(self) -> None:
        """The catalogue has changed."""
        self.parts.outcomes.grow(len(self.parts.segments), len(self.parts.catalogue))
        self.parts.outcomes.touch()

    def note_restricted(self, is_restricted: Array) -> None:
        """Takes a flag for each of some new pulls."""
        self.restricted += int(np.count_nonzero(is_restricted))

    def apply(self, events: EventBatch, arrivals: Times, step: Step) -> Joined:
        """Ends every impression and reward. The caller ends the requests, and finishes the run."""
        held = None
        if len(self.held) and events.has("decision_id"):
            shown = events.decision_id[events.kind == Kind.IMPRESSION]
            held = self.held.for_decisions(shown.tolist())
        if held:
            events = EventBatch.concatenate([held.events, events])
            arrivals = np.concatenate([held.arrivals, arrivals])
        joined = self._join(Run(events, arrivals, step.latest, self._seen), step, last_chance=False)
        self._hold(joined.run, held)
        self.windows.trim(self.parts, self.parts.impressions, step.outputs)
        return joined

    def issue(
        self, count: int, units: Array | None, step: Step, **columns: Array
    ) -> tuple[list[str], int]:
        """Counts decisions of the agent's own. Returns their ids and their timestamp.

        `columns` are `segment`, `arm`, `position` and the model's own.
        """
        parts, store = self.parts, self.parts.own
        rows, ids = store.issue(count, step.now, **columns)
        parts.outcomes.pull(store, rows, None)
        parts.deliveries.note_pulls(step.now)
        if units is not None:
            has_unit = units.astype(bool)
            store.add_units(rows[has_unit], digests_of(units[has_unit].tolist()))
            unit_join = UnitJoin(parts)
            unit_join.note_views(store, rows)
            self._finish_units(unit_join, step.outputs)
            parts.outcomes.finish_run()
        timestamp = store.chunks[-1].last_arrival
        self.windows.trim(parts, store, step.outputs)
        return ids, timestamp

    def advance(self, watermark: int, step: Step) -> bool:
        """Does what is due once the input has been read this far. Returns whether anything was."""
        before = watermark - self.parts.settings.window
        due = self.expire_held(before, "did not come within the window", step)
        due |= self.windows.advance(self.parts, watermark, step.outputs)
        return self.weights.advance(self.parts, watermark) or due

    def expire_held(self, before: float, why: str, step: Step) -> bool:
        """Ends the rewards that were held before this time. Returns whether there were any."""
        if not (held := self.held.arrived_before(before)):
            return False
        self.held.remove(held.tickets)
        run = Run(held.events, held.arrivals, step.latest, self._seen)
        self._join(run, step, last_chance=True)
        ids = held.events.decision_id
        run.refuse(
            run.open(Kind.REWARD),
            Reason.UNJOINED,
            lambda at: f"decision {ids[at]!r} is unknown or forgotten, and {why}",
        )
        run.finish(step.outputs)
        return True

    def save(self, journal: Journal) -> None:
        parts = self.parts
        for part in (parts.segments, parts.outcomes, *parts.stores, parts.unit_log, parts.delays):
            part.save(journal)
        parts.deliveries.save(journal)
        self.held.save(journal)

    def _join(self, run: Run, step: Step, last_chance: bool) -> Joined:
        parts, events = self.parts, run.events
        if parts.settings.traits.reads_contexts:
            self._admit_contexts(run)
        if run.kinds[Kind.REQUEST] == len(events):
            return Joined(run, *[np.zeros(0, np.intp)] * 3)
        by_id, by_unit = events.is_present("decision_id"), events.is_present("unit")
        arms = self._check(run, by_id | by_unit)
        recorded, units = None, UnitJoin(parts)
        if len(at := run.open(Kind.IMPRESSION)):
            recorded = record_impressions(parts, run, at, arms)
            parts.deliveries.note_pulls(step.now)
        rewards, id_join = run.open(Kind.REWARD), IdJoin(parts, run, arms, recorded, units)
        id_join.join_forerunners(step.rewards_topic, step.outputs)
        if len(at := rewards[by_id[rewards]]):
            id_join.join(at, last_chance)
            self.windows.note_joined()
        rewards = rewards[~by_id[rewards]]
        if events.has("unit") and not self._expects_units():
            by_unit &= arms == NO_ARM
        if len(at := rewards[by_unit[rewards]]):
            units.note_rewards(run, at, arms)
            self.windows.note_joined()
        at = rewards[~by_unit[rewards]]
        if run.kinds[Kind.TOTALS]:
            at = np.union1d(at, run.open(Kind.TOTALS))
        if len(at):
            count_by_arm(parts, run, at, arms)
            self.windows.note_by_arm(int(np.maximum(events.trials[at], 1).sum(dtype=np.float64)))
        if recorded:
            units.note_views(parts.impressions, recorded.rows)
        attributed = self._finish_units(units, step.outputs)
        parts.outcomes.finish_run()

        rewarded = run.segments[run.having(Fate.APPLIED) & (events.kind <= Kind.TOTALS)]
        self.rewards += len(rewarded)
        self.unmatched_rewards += id_join.placeholders
        shown = recorded.at if recorded else at[:0]
        if events.has("fallback"):
            self.fallbacks += int(np.count_nonzero(events.fallback[shown]))
        if events.has("restricted"):
            # A unit that keeps its arm is a fair sample once it is the trial.
            is_fair = events.fallback | (by_unit & (parts.settings.trial == "unit"))
            self.note_restricted((events.restricted & ~is_fair)[shown])
        return Joined(run, arms, shown, np.concatenate([rewarded, attributed]))

    def _expects_units(self) -> bool:
        """Whether a reward that names an arm and a unit joins by the unit.

        Where decisions carry no unit, the field means something else to the producer, such as a
        currency, and the reward counts for its arm.
        """
        if any(store.has_had_units for store in self.parts.stores):
            return True
        return self.parts.implicit and not any(store.end for store in self.parts.stores)

    def _admit_contexts(self, run: Run) -> None:
        """Refuses the impressions and requests whose context the model cannot take."""
        at = np.sort(np.concatenate([run.open(Kind.IMPRESSION), run.open(Kind.REQUEST)]))
        for which, refusal in self.parts.model.admit(run.events.take(at)):
            run.refuse_one(int(at[which]), refusal.reason, refusal.message)

    def _check(self, run: Run, joins: Array) -> Indices:
        """Refuses the rewards that the model cannot take, and unknown arms. Returns the slots."""
        parts, events = self.parts, run.events
        at = run.open(Kind.REWARD)
        for which, why in parts.model.check_rewards(parts.settings, events.reward[at], joins[at]):
            run.refuse_one(int(at[which]), Reason.INVALID, why)
        arms = parts.catalogue.slots_of(events.arm.tolist())
        if len(at := (arms == UNKNOWN_ARM).nonzero()[0]):
            why_unknown = cache(parts.catalogue.why_unknown)
            at = at[run.still_open(at)]
            run.refuse(at, Reason.UNKNOWN_ARM, lambda each: why_unknown(events.arm[each]))
        return arms

    def _finish_units(self, units: UnitJoin, outputs: Outputs) -> Indices:
        """Returns the segment of each reward that has been credited for the first time."""
        segments = units.finish()
        self.restricted += units.switches
        if len(segments):
            self.rewards += len(segments)
            outputs.count(Kind.REWARD, Outcome.APPLIED, len(segments))
        return segments

    def _hold(self, run: Run, offered: Held | None) -> None:
        """`offered` are the first events of the run. They were held already."""
        run.drop_needless_copies()
        is_held, first = run.having(Fate.HELD), len(offered.tickets) if offered else 0
        if offered:
            self.held.remove(compress(offered.tickets, ~is_held[:first]))
        if len(at := first + is_held[first:].nonzero()[0]):
            limit = self.parts.settings.max_held
            room = self.held.room(limit)
            self.held.add(run.events.take(at[:room]), run.arrivals[at[:room]])
            run.refuse(at[room:], Reason.LIMIT, lambda _: self.held.why_full(limit))
