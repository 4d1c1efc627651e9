"""Joining rewards to their decisions by `decision_id`.

A reward whose decision is unknown is held until that comes. Under explicit feedback, one that names
its arm is counted at once instead, in a placeholder row that the impression replaces if it comes.
"""

from dataclasses import dataclass

import numpy as np

from thompson_agent.core.arrays import Indices
from thompson_agent.core.batch import Kind
from thompson_agent.core.columns import subset
from thompson_agent.core.refusals import Reason
from thompson_agent.engine.catalogue import NO_ARM
from thompson_agent.engine.join.by_unit import UnitJoin
from thompson_agent.engine.join.checks import JoinChecks
from thompson_agent.engine.join.impressions import Recorded
from thompson_agent.engine.join.ledger import Ledger, Rewards
from thompson_agent.engine.join.protocols import DelayObserver, Gate
from thompson_agent.engine.run import Run, Status, Step
from thompson_agent.engine.store.decisions import DecisionStore
from thompson_agent.engine.store.id_index import Digests, digests_of, first_copies
from thompson_agent.engine.store.states import State
from thompson_agent.engine.store.store import Store


@dataclass
class IdJoin:
    """One run's rewards that name a decision. Its impressions have been `recorded`."""

    run: Run
    recorded: Recorded
    units: UnitJoin
    store: Store
    ledger: Ledger
    checks: JoinChecks
    gate: Gate
    delays: DelayObserver

    def join(self, at: Indices) -> int:
        """Marks these rewards as applied, repeated, refused or held. Counts new placeholders."""
        run, own, impressions = self.run, self.store.own, self.store.impressions
        ids = run.events.decision_id
        if len(own):
            rows = own.find(ids[at].tolist())
            self._join_rows(at[rows >= 0], own, rows[rows >= 0])
            if not len(at := at[rows < 0]):
                return 0
        digests, placeholders = digests_of(ids[at].tolist()), 0
        rows = impressions.find(digests)
        if np.count_nonzero(unknown := rows < 0):
            # A reward that was counted with no decision would not stop that decision's silence.
            if self.checks.silence.counts:
                self._refuse_late_own(at[unknown])
            elif placeholders := self._add_placeholders(at[unknown], digests[unknown]):
                rows = impressions.find(digests)
        is_found = (rows >= 0) & run.still_open(at)
        self._join_rows(at[is_found], impressions, rows[is_found])
        run.end(at[run.still_open(at)], Status.HELD)
        return placeholders

    def join_unmatched(self, step: Step) -> None:
        """Checks the rewards that placeholders held as if they had followed their impressions."""
        run, recorded = self.run, self.recorded
        if (found := recorded.unmatched) is None:
            return
        store, impressions = self.store.impressions, run.events.take(found.at)
        rows = recorded.rows[recorded.at.searchsorted(found.at)]
        ids, fits = impressions.decision_id.tolist(), np.ones(len(rows), bool)
        for at, reason, why in self.checks.refusals(store, rows, ids, found.arms, found.stamps):
            # Its bytes are gone, so the dead letter is written from what the placeholder held.
            fields = {
                "experiment": impressions.experiment[at],
                "decision_id": ids[at],
                "arm": self.checks.catalogue.names[found.arms[at]],
                "reward": found.amounts.item(at),
                "timestamp": found.stamps.item(at),
            }
            step.refuse_unsent(Kind.REWARD, fields, found.arrivals.item(at), reason, why)
            fits[at] = False
        times = run.believed(found.stamps, found.arrivals)
        rewards = subset(Rewards(rows, found.amounts, times, found.arrivals, found.at), fits)
        self._credit(np.full(len(rewards.rows), -1), store, rewards)

    def _refuse_late_own(self, at: Indices) -> None:
        """The agent's own ids carry their time, so a reward for a forgotten one need not wait."""
        run, silence = self.run, self.checks.silence
        for index, decision_id in zip(at.tolist(), run.events.decision_id[at], strict=True):
            issued = self.store.own.issued_by(decision_id)
            if issued is not None and silence.is_late(wait := run.stamps[index] - issued):
                run.refuse_one(index, Reason.LATE, self.checks.why_late(wait))
                self.delays.note_late()

    def _add_placeholders(self, at: Indices, digests: Digests) -> int:
        """Adds one for each decision that a reward with an arm names. Returns how many."""
        run, names_arm = self.run, self.run.arms[at] != NO_ARM
        among, digests = at[names_arm], digests[names_arm]
        at = among[first_copies(digests) == np.arange(len(among))]
        at, segments = self.gate.admit_segments(run, at)
        self.store.impressions.record(
            digests[among.searchsorted(at)],
            run.arrivals[at],
            run.stamps[at],
            arm=run.arms[at],
            segment=segments,
            state=State.EMPTY_PLACEHOLDER,
        )
        return len(at)

    def _join_rows(self, at: Indices, store: DecisionStore, rows: Indices) -> None:
        if not len(at):
            return
        run, is_shown = self.run, store.is_shown(rows)
        ids, shown = run.events.decision_id, at[is_shown]
        for which, reason, why in self.checks.refusals(
            store, rows[is_shown], ids[shown].tolist(), run.arms[shown], run.stamps[shown]
        ):
            run.refuse_one(int(shown[which]), reason, why)
            if reason is Reason.LATE:
                self.delays.note_late()
        joins, decided = run.still_open(at), store.get("arm", rows)
        # A placeholder may turn out to be of the wrong arm. So a reward that names another arm, or
        # none, waits for the impression as long as it can.
        for which in (~is_shown & (run.arms[at] != decided)).nonzero()[0]:
            index, named = int(at[which]), int(run.arms[at[which]])
            joins[which] = bool(run.last_chance) and named == NO_ARM
            if run.last_chance and named != NO_ARM:
                why = self.checks.why_mismatch(ids[index], named, decided[which])
                run.refuse_one(index, Reason.ARM_MISMATCH, why)
        firsts = run.first_copies(at[joins])
        at, rows = firsts, rows[at.searchsorted(firsts)]
        run.end(at, Status.APPLIED, store.get("segment", rows))
        how = run.events.reward[at], run.times[at], run.arrivals[at]
        self._credit(at, store, Rewards(rows, *how, self._causes(at, store, rows)))

    def _credit(self, at: Indices, store: DecisionStore, rewards: Rewards) -> None:
        """`at` is −1 for a reward that came in an earlier run."""
        if len(store.units):
            if not np.count_nonzero(has_no_unit := ~self.units.add_named(store, rewards, at)):
                return
            at, rewards = at[has_no_unit], subset(rewards, has_no_unit)
        if len(at):
            self.run.end(at[~self.ledger.credit(store, rewards) & (at >= 0)], Status.ADDS_NOTHING)

    def _causes(self, at: Indices, store: DecisionStore, rows: Indices) -> Indices:
        """A reward that comes before its impression takes effect with it."""
        shown, new_rows, _ = self.recorded
        if store is self.store.own or not len(shown):
            return at
        places = np.maximum(rows - new_rows[0], 0) % len(new_rows)
        return np.where(new_rows[places] == rows, np.maximum(at, shown[places]), at)
