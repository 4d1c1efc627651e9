"""Recording decisions that were made elsewhere."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from thompson_agent.core.arrays import Flags, Floats, Indices, Times
from thompson_agent.core.batch import UNSTAMPED, Kind
from thompson_agent.core.refusals import Reason
from thompson_agent.engine.join.checks import JoinChecks
from thompson_agent.engine.join.ledger import Ledger
from thompson_agent.engine.join.protocols import Gate
from thompson_agent.engine.run import Run, Status
from thompson_agent.engine.store.id_index import Digests, digests_of, first_copies
from thompson_agent.engine.store.ids import Impressions, OwnDecisions
from thompson_agent.engine.store.links import Links
from thompson_agent.engine.store.states import OVERDUE, STAMPED, Move, State

_NAMELESS_SEED = 1


class Unmatched(NamedTuple):
    """Rewards that were counted in placeholders, and whose impressions have now come."""

    at: Indices
    """The index of each one's impression in the run."""
    arms: Indices
    amounts: Floats
    stamps: Times
    arrivals: Times


class Recorded(NamedTuple):
    at: Indices
    """The indexes of the impressions that have become rows."""
    rows: Indices
    unmatched: Unmatched | None = None


@dataclass
class ImpressionRecorder:
    own: OwnDecisions
    store: Impressions
    links: Links
    ledger: Ledger
    checks: JoinChecks
    gate: Gate

    def record(self, run: Run) -> Recorded:
        """Marks each of the run's open impressions as applied, repeated or refused."""
        store, ids = self.store, run.events.decision_id
        if not len(at := run.open(Kind.IMPRESSION)):
            return Recorded(at, at)
        if len(self.own):  # An impression of one of the agent's own decisions is no second pull.
            rows = self.own.find([each or "" for each in ids[at].tolist()])
            self._end_repeats(run, at[rows >= 0], self.own.get("arm", rows[rows >= 0]))
            at = at[rows < 0]
        is_named = run.has_id[at]
        nameless, at = at[~is_named], at[is_named]
        digests = digests_of(ids[at].tolist())
        known, firsts = store.find(digests), first_copies(digests)
        fresh = at[~store.is_shown(known) & (firsts == np.arange(len(at)))]
        fresh = run.first_copies(np.union1d(fresh, nameless) if len(nameless) else fresh)
        fresh, rows = self._add_rows(run, fresh, digests, at)

        if len(others := run.still_open(at).nonzero()[0]):
            known_now = store.find(digests[others])
            is_shown = store.is_shown(known_now)
            # A copy of an impression that was refused for a limit is past that limit too.
            run.refuse_like(at[others[~is_shown]], at[firsts[others[~is_shown]]])
            self._end_repeats(run, at[others[is_shown]], store.get("arm", known_now[is_shown]))
        if not np.count_nonzero(replaces := known >= 0):
            return Recorded(fresh, rows)
        replaces &= run.having(Status.APPLIED)[at]
        return Recorded(fresh, rows, self._empty_placeholders(at[replaces], known[replaces]))

    def _end_repeats(self, run: Run, at: Indices, decided: Indices) -> None:
        """`decided` has the arm that each one's decision is known to have."""
        run.end(at, Status.REPEAT)
        differs = run.arms[at] != decided
        for index, arm in zip(at[differs].tolist(), decided[differs], strict=True):
            why = self.checks.why_mismatch(run.events.decision_id[index], run.arms[index], arm)
            run.refuse_one(index, Reason.ARM_MISMATCH, why)

    def _add_rows(
        self, run: Run, at: Indices, digests: Digests, among: Indices
    ) -> tuple[Indices, Indices]:
        """Returns those that had room, and their rows. `digests` are of the events `among`."""
        store, room = self.store, self.store.room
        run.refuse(at[room:], Reason.LIMIT, lambda _: self.checks.silence.why_no_room())
        at, segments = self.gate.admit_pulls(run, at[:room])
        events = run.events if len(at) == len(run.events) else run.events.take(at)
        arms, arrivals, stamps = run.arms[at], run.arrivals[at], run.stamps[at]
        is_overdue = self.checks.silence.is_overdue(stamps, arrivals)
        rows = store.record(
            self._ids(at, digests, among, run.has_id[at]),
            arrivals,
            stamps,
            arm=arms,
            segment=segments,
            state=STAMPED * (events.timestamp != UNSTAMPED) | OVERDUE * is_overdue,
            position=events.position,
            **self.gate.kept_columns(events, arms),
        )
        if len(with_unit := run.has_unit[at].nonzero()[0]):
            persons = self.links.note_units(events.unit[with_unit].tolist(), int(arrivals.max()))
            store.add_units(rows[with_unit], persons)
        self.ledger.add(store, rows, at)
        run.end(at, Status.APPLIED, segments)
        return at, rows

    def _ids(self, at: Indices, digests: Digests, among: Indices, is_named: Flags) -> Digests:
        """An impression with a unit needs no id. It gets one from its row, which no event names."""
        if np.count_nonzero(is_named) == len(at):
            return digests if len(at) == len(among) else digests[among.searchsorted(at)]
        ids, rows = np.empty((len(at), 2), np.uint64), self.store.end + (~is_named).nonzero()[0]
        ids[is_named] = digests[among.searchsorted(at[is_named])]
        ids[~is_named] = digests_of(map(str, rows.tolist()), _NAMELESS_SEED)
        return ids

    def _empty_placeholders(self, at: Indices, rows: Indices) -> Unmatched | None:
        """Retracts the rewards of the placeholders that these impressions replace."""
        store = self.store
        if not len(rows := rows[which := store.is_in(rows, State.PLACEHOLDER)]):
            return None
        waits = np.nan_to_num(store.get("wait", rows), neginf=0).astype(np.int64)
        arms, amounts = store.get("arm", rows).astype(np.intp), store.get("reward", rows)
        stamps, arrivals = store.stamps(rows) + waits, store.arrivals(rows)
        self.ledger.move(store, rows, Move.RETRACT, None)
        return Unmatched(at[which], arms, amounts, stamps, arrivals)
