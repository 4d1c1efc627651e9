"""Refusing the events that an experiment cannot take, and making room for the others.

`start` changes nothing. An event's segment and features are added only by the `admit` methods,
which come after every other check. So a refused event leaves no trace.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core import limits
from thompson_agent.core.arrays import Array, Flags, Floats, Indices, Times
from thompson_agent.core.batch import EventBatch, Kind
from thompson_agent.core.refusals import Reason
from thompson_agent.engine.catalogue import UNKNOWN_ARM, Catalogue
from thompson_agent.engine.run import Run, Step
from thompson_agent.engine.segments import Segments
from thompson_agent.engine.statistics.counts import Counts
from thompson_agent.engine.store.held import Held
from thompson_agent.engine.store.repeats import SeenIds
from thompson_agent.models.protocol import NEEDS_DECISION, Pulls, RewardModel


@dataclass
class Admission:
    """Each `admit` method returns the events that it has let in, and their segments."""

    catalogue: Catalogue
    segments: Segments
    seen: SeenIds
    counts: Counts
    model: RewardModel

    def configure(self, settings: ExperimentSettings) -> None:
        self._settings = settings

    def start(
        self, events: EventBatch, arrivals: Times, step: Step, held: Held | None = None
    ) -> Run:
        """A run in which repeats, unknown arms and rewards that are out of range have ended."""
        run = Run(events, arrivals, step.latest, self.seen, held)
        if run.kinds[Kind.REQUEST] == len(events := run.events):
            return run
        if len(at := run.open(Kind.REWARD)):
            joins = (run.has_id | run.has_unit)[at]
            for which, why in self.model.check_rewards(self._settings, events.reward[at], joins):
                run.refuse_one(int(at[which]), Reason.INVALID, why)
        run.arms = self.catalogue.slots_of(events.arm.tolist())
        if len(at := (run.arms == UNKNOWN_ARM).nonzero()[0]):
            why_unknown, at = cache(self.catalogue.why_unknown), at[run.still_open(at)]
            run.refuse(at, Reason.UNKNOWN_ARM, lambda each: why_unknown(events.arm[each]))
        return run

    def admit_pulls(self, run: Run, at: Indices) -> tuple[Indices, Indices]:
        """For impressions and requests."""
        if self._settings.traits.reads_contexts:
            at = self._within_max_segments(run, at)
            for which, refusal in self.model.admit(run.events.take(at)):
                run.refuse_one(int(at[which]), refusal.reason, refusal.message)
            at = at[run.still_open(at)]
        return self.admit_segments(run, at)

    def admit_by_arm(self, run: Run, at: Indices) -> tuple[Indices, Indices]:
        """For totals, and rewards that name no decision."""
        if self._settings.traits.needs_decisions:
            run.refuse(at, Reason.INVALID, lambda _: NEEDS_DECISION)
        elif run.kinds[Kind.TOTALS]:
            self._refuse_too_many_trials(run, at)
        return self.admit_segments(run, at[run.still_open(at)])

    def admit_segments(self, run: Run, at: Indices) -> tuple[Indices, Indices]:
        if not run.events.has("segment"):
            return at, np.zeros(len(at), np.intp)
        numbers = self.segments.numbers(run.events.segment[at].tolist())
        if np.count_nonzero(numbers < 0):
            at = self._within_max_segments(run, at)
            numbers = self.segments.add(run.events.segment[at].tolist())
            self.counts.grow(len(self.segments), len(self.catalogue))
        return at, numbers

    def kept_columns(self, impressions: EventBatch, arms: Indices) -> dict[str, Array]:
        """What the model wants stored with these impressions."""
        if not self.model.columns:
            return {}
        pulls = Pulls.of_impressions(impressions, arms, self.catalogue.active)
        return self.model.keep(self.model.encode(impressions), pulls)

    def judge(self, rewards: Floats, coins: Floats) -> Flags:
        return self.model.judge(rewards, coins)

    def _within_max_segments(self, run: Run, at: Indices) -> Indices:
        names, limit = run.events.segment[at].tolist(), self._settings.max_segments
        if not (why := self.segments.past_limit(names, limit, len(self.catalogue))):
            return at
        fits: Flags = np.array([name not in why for name in names])
        run.refuse(at[~fits], Reason.LIMIT, lambda index: why[run.events.segment[index]])
        return at[fits]

    def _refuse_too_many_trials(self, run: Run, at: Indices) -> None:
        """Refuses the totals that would take an arm past what floats count exactly."""
        observed, trials = self.counts.trials(), run.events.trials
        if observed.max(initial=0) + trials[at].sum(dtype=np.float64) <= limits.TRIALS:
            return
        for index in at.tolist():
            if observed[run.arms[index]] + trials[index] > limits.TRIALS:
                message = f"the arm would be past {limits.TRIALS} observations"
                run.refuse_one(index, Reason.LIMIT, message)
            else:
                observed[run.arms[index]] += trials[index]
