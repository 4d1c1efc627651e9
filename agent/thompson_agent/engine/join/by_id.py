"""Joining rewards to their decisions by `decision_id`.

A reward whose decision is unknown is held until that comes. Under explicit feedback, one that names
its arm is counted at once instead, in a placeholder row that the impression replaces if it comes.
"""

import numpy as np
import orjson

from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core.arrays import Indices
from thompson_agent.core.batch import EventBatch
from thompson_agent.core.columns import subset
from thompson_agent.core.refusals import Reason
from thompson_agent.engine.catalogue import NO_ARM, Catalogue
from thompson_agent.engine.join.by_unit import UnitJoin
from thompson_agent.engine.join.checks import JoinChecks
from thompson_agent.engine.join.combining import RULES
from thompson_agent.engine.join.impressions import Recorded
from thompson_agent.engine.join.ledger import Ledger, Rewards
from thompson_agent.engine.join.protocols import DelayObserver, Gate
from thompson_agent.engine.run import Run, Status, Step
from thompson_agent.engine.silence import SilenceRule
from thompson_agent.engine.store.decisions import DecisionStore
from thompson_agent.engine.store.id_index import Digests, digests_of, first_copies
from thompson_agent.engine.store.states import State
from thompson_agent.engine.store.store import Store


class IdJoin:
    """Each call takes the impressions that its run has `recorded`, and the run's `UnitJoin`."""

    def __init__(
        self,
        settings: ExperimentSettings,
        store: Store,
        catalogue: Catalogue,
        ledger: Ledger,
        checks: JoinChecks,
        gate: Gate,
        delays: DelayObserver,
    ) -> None:
        self._silence, self._rule = SilenceRule(settings), RULES[settings.combine]
        self._own, self._impressions, self._catalogue = store.own, store.impressions, catalogue
        self._ledger, self._checks, self._gate, self._delays = ledger, checks, gate, delays

    def join(self, run: Run, at: Indices, recorded: Recorded, units: UnitJoin) -> int:
        """Marks these rewards as applied, repeated, refused or held. Counts new placeholders."""
        own, impressions, ids = self._own, self._impressions, run.events.decision_id
        if len(own):
            rows = own.find(ids[at].tolist())
            self._join_rows(run, at[rows >= 0], own, rows[rows >= 0], None, units)
            if not len(at := at[rows < 0]):
                return 0
        digests, placeholders = digests_of(ids[at].tolist()), 0
        rows = impressions.find(digests)
        if np.count_nonzero(unknown := rows < 0):
            # A reward that was counted with no decision would not stop that decision's silence.
            if self._silence.counts:
                self._refuse_late_own(run, at[unknown])
            elif placeholders := self._add_placeholders(run, at[unknown], digests[unknown]):
                rows = impressions.find(digests)
        is_found = (rows >= 0) & run.still_open(at)
        self._join_rows(run, at[is_found], impressions, rows[is_found], recorded, units)
        run.end(at[run.still_open(at)], Status.HELD)
        return placeholders

    def join_unmatched(self, run: Run, recorded: Recorded, units: UnitJoin, step: Step) -> None:
        """Checks the rewards that placeholders held as if they had followed their impressions."""
        if (found := recorded.unmatched) is None:
            return
        store, impressions = self._impressions, run.events.take(found.at)
        rows = recorded.rows[recorded.at.searchsorted(found.at)]
        ids, fits = impressions.decision_id.tolist(), np.ones(len(rows), bool)
        for at, reason, why in self._checks.refusals(store, rows, ids, found.arms, found.stamps):
            # Its bytes are gone, so the dead letter is written from what the placeholder held.
            fields = {
                "experiment": impressions.experiment[at],
                "decision_id": ids[at],
                "arm": self._catalogue.names[found.arms[at]],
                "reward": found.amounts.item(at),
                "timestamp": found.stamps.item(at),
            }
            origin = {"topic": step.rewards_topic, "offset": -1, "arrival": found.arrivals.item(at)}
            letter = EventBatch.from_rows([{"raw": orjson.dumps(fields), **origin}])
            step.outputs.refuse(letter, reason, why)
            fits[at] = False
        times, rules = run.believed(found.stamps, found.arrivals), np.full(len(rows), self._rule)
        rewards = subset(Rewards(rows, found.amounts, times, found.arrivals, rules, found.at), fits)
        self._credit(run, np.full(len(rewards.rows), -1), store, rewards, units)

    def _refuse_late_own(self, run: Run, at: Indices) -> None:
        """The agent's own ids carry their time, so a reward for a forgotten one need not wait."""
        for index, decision_id in zip(at.tolist(), run.events.decision_id[at], strict=True):
            issued = self._own.issued_by(decision_id)
            if issued is not None and self._silence.is_late(wait := run.stamps[index] - issued):
                run.refuse_one(index, Reason.LATE, self._checks.why_late(wait))
                self._delays.note_late()

    def _add_placeholders(self, run: Run, at: Indices, digests: Digests) -> int:
        """Adds one for each decision that a reward with an arm names. Returns how many."""
        names_arm = run.arms[at] != NO_ARM
        among, digests = at[names_arm], digests[names_arm]
        at = among[first_copies(digests) == np.arange(len(among))]
        at, segments = self._gate.admit_segments(run, at)
        self._impressions.record(
            digests[among.searchsorted(at)],
            run.arrivals[at],
            run.stamps[at],
            arm=run.arms[at],
            segment=segments,
            state=State.EMPTY_PLACEHOLDER,
        )
        return len(at)

    def _join_rows(
        self,
        run: Run,
        at: Indices,
        store: DecisionStore,
        rows: Indices,
        recorded: Recorded | None,
        units: UnitJoin,
    ) -> None:
        if not len(at):
            return
        ids, is_shown = run.events.decision_id, store.is_shown(rows)
        shown = at[is_shown]
        for which, reason, why in self._checks.refusals(
            store, rows[is_shown], ids[shown].tolist(), run.arms[shown], run.stamps[shown]
        ):
            run.refuse_one(int(shown[which]), reason, why)
            if reason is Reason.LATE:
                self._delays.note_late()
        joins, decided = run.still_open(at), store.get("arm", rows)
        # A placeholder may turn out to be of the wrong arm. So a reward that names another arm, or
        # none, waits for the impression as long as it can.
        for which in (~is_shown & (run.arms[at] != decided)).nonzero()[0]:
            index, named = int(at[which]), int(run.arms[at[which]])
            joins[which] = bool(run.last_chance) and named == NO_ARM
            if run.last_chance and named != NO_ARM:
                why = self._checks.why_mismatch(ids[index], named, decided[which])
                run.refuse_one(index, Reason.ARM_MISMATCH, why)
        firsts = run.first_copies(at[joins])
        at, rows = firsts, rows[at.searchsorted(firsts)]
        run.end(at, Status.APPLIED, store.get("segment", rows))
        how = run.events.reward[at], run.times[at], run.arrivals[at], np.full(len(at), self._rule)
        self._credit(run, at, store, Rewards(rows, *how, _causes(at, rows, recorded)), units)

    def _credit(
        self, run: Run, at: Indices, store: DecisionStore, rewards: Rewards, units: UnitJoin
    ) -> None:
        """`at` is −1 for a reward that came in an earlier run."""
        if len(store.units):
            if not np.count_nonzero(has_no_unit := ~units.add_named(store, rewards, at)):
                return
            at, rewards = at[has_no_unit], subset(rewards, has_no_unit)
        if len(at):
            run.end(at[~self._ledger.credit(store, rewards) & (at >= 0)], Status.ADDS_NOTHING)


def _causes(at: Indices, rows: Indices, recorded: Recorded | None) -> Indices:
    """A reward that comes before its impression takes effect with it."""
    if recorded is None or not len(recorded.rows):
        return at
    places = np.maximum(rows - recorded.rows[0], 0) % len(recorded.rows)
    return np.where(recorded.rows[places] == rows, np.maximum(at, recorded.at[places]), at)
