"""The joiner: it matches rewards with decisions, closes windows, and reports what happened.

Kafka, `process` and `evaluate` all use it. The counts do not depend on how the events are cut into
runs. Nothing is changed for an event until it is sure not to be refused.
"""

from collections.abc import Mapping
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core.arrays import Flags, Indices
from thompson_agent.core.batch import Kind
from thompson_agent.core.refusals import Reason
from thompson_agent.core.tally import Outcome
from thompson_agent.engine.catalogue import NO_ARM, Catalogue
from thompson_agent.engine.join.by_arm import observations_by_arm
from thompson_agent.engine.join.by_id import IdJoin
from thompson_agent.engine.join.by_unit import UnitJoin
from thompson_agent.engine.join.checks import JoinChecks
from thompson_agent.engine.join.impressions import ImpressionRecorder, Recorded
from thompson_agent.engine.join.ledger import Ledger
from thompson_agent.engine.join.linking import record_links
from thompson_agent.engine.join.protocols import DelayObserver, Gate, Observer
from thompson_agent.engine.join.recount import Recounted
from thompson_agent.engine.join.windows import Windows
from thompson_agent.engine.outputs import Outputs
from thompson_agent.engine.run import Run, Status, Step
from thompson_agent.engine.store.decisions import DecisionStore
from thompson_agent.engine.store.states import Move
from thompson_agent.engine.store.store import Store


class Joined(NamedTuple):
    """What a run has brought."""

    shown: Indices
    """The indexes of the impressions that were counted."""
    rewarded: Indices
    """The segment of each reward event that was counted."""


class Joiner:
    def __init__(
        self,
        name: str,
        settings: ExperimentSettings,
        head: Mapping[str, Any],
        *,
        store: Store,
        catalogue: Catalogue,
        gate: Gate,
        observer: Observer,
        delays: DelayObserver,
        rng: np.random.Generator,
    ) -> None:
        self._name, self._store, self._catalogue, self._rng = name, store, catalogue, rng
        self._gate, self._observer, self._delays = gate, observer, delays
        self._build(settings, head)
        self.rewards: int = head.get("rewards", 0)
        """Reward events that were counted, totals included."""
        self.unmatched_rewards: int = head.get("unmatched_rewards", 0)
        self.fallbacks: int = head.get("fallbacks", 0)
        self.subset_pulls: int = head.get("subset_pulls", 0)
        """Pulls that were drawn among a subset of the arms."""

    @property
    def head(self) -> dict[str, Any]:
        return {
            "rewards": self.rewards,
            "unmatched_rewards": self.unmatched_rewards,
            "fallbacks": self.fallbacks,
            **({"subset_pulls": self.subset_pulls} if self.subset_pulls else {}),
            **self.windows.head,
        }

    def configure(self, settings: ExperimentSettings) -> None:
        self._build(settings, self.head)

    def link(self, run: Run, step: Step) -> Indices:
        """Applies the run's links, ahead of its other events.

        Returns the segment of each earlier reward that is thereby counted.
        """
        persons = record_links(run, self._store.links, step)
        units = UnitJoin(self._settings, self._store, self._ledger, self._observer)
        return self._finish(units.merge(persons), step.outputs)

    def join(self, run: Run, step: Step) -> Joined:
        """Marks each impression and reward of the run as applied, repeated, held or refused."""
        events, store, helpers = run.events, self._store, (self._ledger, self._checks, self._gate)
        had_units = store.has_had_units
        had_decisions = any(each.end for each in store.decisions)
        recorded = ImpressionRecorder(store.own, store.impressions, store.links, *helpers).record(
            run
        )
        units = UnitJoin(self._settings, store, self._ledger, self._observer)
        by_id = IdJoin(run, recorded, units, store, *helpers, self._delays)
        if len(recorded.at):
            self._note_impressions(run, recorded.at, step.now)
            units.add_decisions(store.impressions, recorded.rows, recorded.at)
            by_id.join_unmatched(step)

        rewards = run.open(Kind.REWARD)
        names_id = run.has_id[rewards]
        if len(at := rewards[names_id]):
            self.unmatched_rewards += by_id.join(at)
            self.windows.note_joined()
        if len(at := rewards[~names_id]) or run.kinds[Kind.TOTALS]:
            by_unit = self._joins_by_unit(run, at, recorded, had_units, had_decisions)
            self._join_unnamed(run, at[by_unit], at[~by_unit], units)
        credited = self._finish(units.finish(run), step.outputs)

        rewarded = run.segments[run.having(Status.APPLIED) & (events.kind <= Kind.TOTALS)]
        self.rewards += len(rewarded)
        self._hold(run)
        self.windows.trim(store.impressions, step.outputs)
        return Joined(recorded.at, np.concatenate([rewarded, credited]))

    def add_decisions(self, rows: Indices, is_restricted: Flags, step: Step) -> None:
        """Counts decisions of the agent's own, which have just been added to the store."""
        own = self._store.own
        self._ledger.add(own, rows, None)
        self._delays.note_pulls(step.now)
        self.subset_pulls += int(np.count_nonzero(is_restricted))
        if len(own.units):
            units = UnitJoin(self._settings, self._store, self._ledger, self._observer)
            units.add_decisions(own, rows, np.zeros_like(rows))
            self._finish(units.finish(None), step.outputs)
        self.windows.trim(own, step.outputs)

    def impute(self, store: DecisionStore, rows: Indices) -> None:
        """Has these waiting decisions count as 0 for now."""
        self._ledger.move(store, rows, Move.IMPUTE, None)

    def advance(self, watermark: int, step: Step) -> bool:
        """Does what is due once the input has been read this far. Returns whether anything was."""
        before = watermark - self._settings.window
        due = self.expire_held(before, "did not come within the window", step)
        return self.windows.advance(watermark, step.outputs) or due

    def expire_held(self, before: float, why: str, step: Step) -> bool:
        """Joins or refuses the rewards held before this time. Returns whether there were any."""
        if not (held := self._store.held.arrived_before(before)):
            return False
        self._store.held.remove(held.tickets)
        run = self._gate.start(held.events, held.arrivals, step)
        run.last_chance = why
        self.join(run, step)
        run.finish(step.outputs)
        return True

    def _build(self, settings: ExperimentSettings, head: Mapping[str, Any]) -> None:
        """Builds the objects that keep the settings that they were built with."""
        self._settings, self._checks = settings, JoinChecks(settings, self._catalogue)
        self._ledger = Ledger(self._name, settings, self._gate, self._observer, self._delays)
        self.windows = Windows(settings, head, self._store, self._ledger)

    def _note_impressions(self, run: Run, at: Indices, now: int) -> None:
        events = run.events
        self._delays.note_pulls(now)
        if events.has("fallback"):
            self.fallbacks += int(np.count_nonzero(events.fallback[at]))
        if events.has("restricted"):
            # A draw that is tied to a unit is restricted too, so there only `arm_count` tells.
            are_fewer = events.arm_count < len(self._catalogue.active)
            is_subset = np.where(events.arm_count > 0, are_fewer, ~run.has_unit)
            is_subset &= events.restricted & ~events.fallback
            self.subset_pulls += int(np.count_nonzero(is_subset[at]))

    def _joins_by_unit(
        self, run: Run, at: Indices, recorded: Recorded, had_units: bool, had_decisions: bool
    ) -> Flags:
        """Which of these rewards, which name no decision, join by their unit.

        Until some decision has had a unit, the field may mean something else to the producer, such
        as a currency. So a reward that also names an arm counts for that arm. But where silence
        counts, a reward that precedes the very first decision waits for one of its unit.
        """
        has_unit = run.has_unit
        if had_units or not run.events.has("unit"):
            return has_unit[at]
        expects_units = at > recorded.at[has_unit[recorded.at]].min(initial=len(has_unit))
        if self._checks.silence.counts and not had_decisions:
            expects_units |= at < recorded.at.min(initial=len(has_unit))
        by_unit: Flags = has_unit[at] & (expects_units | (run.arms[at] == NO_ARM))
        return by_unit

    def _join_unnamed(self, run: Run, by_unit: Indices, by_arm: Indices, units: UnitJoin) -> None:
        """Joins the rewards that name no decision, and the run's totals."""
        if run.kinds[Kind.TOTALS]:
            by_arm = np.union1d(by_arm, run.open(Kind.TOTALS))
        by_arm, segments = self._gate.admit_by_arm(run, by_arm)
        run.first_copies(np.concatenate([by_unit, by_arm]))
        if len(at := by_unit[run.still_open(by_unit)]):
            units.add_rewards(run, at)
            self.windows.note_joined()
        if len(at := by_arm[is_first := run.still_open(by_arm)]):
            run.end(at, Status.APPLIED, segments[is_first])
            observed = observations_by_arm(run, at, self._ledger, self._rng)
            self._observer.observe_by_arm(observed, at)
            self._delays.note_by_arm(observed.trials, observed.times, run.arrivals[at])
            self.windows.note_by_arm(int(np.maximum(observed.trials, 1).sum()))

    def _finish(self, recounted: Recounted, outputs: Outputs) -> Indices:
        """Returns the segment of each reward of a unit that is credited for the first time."""
        credited = recounted.credited
        self._observer.finish_run()
        if len(credited):
            self.rewards += len(credited)
            outputs.count(Kind.REWARD, Outcome.APPLIED, len(credited))
        return credited

    def _hold(self, run: Run) -> None:
        if not (run.tickets or np.count_nonzero(run.having(Status.HELD))):
            return
        run.drop_needless_copies()
        held, is_held, first = self._store.held, run.having(Status.HELD), len(run.tickets)
        held.remove(compress(run.tickets, ~is_held[:first]))
        if not len(at := first + is_held[first:].nonzero()[0]):
            return
        if why := run.last_chance:
            ids, unknown = run.events.decision_id, "is unknown or forgotten"
            run.refuse(at, Reason.UNJOINED, lambda i: f"decision {ids[i]!r} {unknown}, and {why}")
            return
        room = held.room(limit := self._settings.max_held)
        held.add(run.events.take(at[:room]), run.arrivals[at[:room]])
        run.refuse(at[room:], Reason.LIMIT, lambda _: held.why_full(limit))
