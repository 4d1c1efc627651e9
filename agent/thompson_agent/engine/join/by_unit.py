"""Joining rewards to decisions by `unit`.

A reward goes to its unit's latest decision from before it, within the window: `attribution` and
`refunds` have the rules. It is credited at once. If a decision that it should have gone to arrives
later, the reward moves there. So every reward of a unit is logged, also one that names its
decision, and `recount` works from that log.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core import limits
from thompson_agent.core.arrays import Flags, Floats, Indices, Times
from thompson_agent.core.columns import concatenated, subset
from thompson_agent.core.grouping import distinct, earlier_copies
from thompson_agent.core.refusals import Reason
from thompson_agent.engine.catalogue import NO_ARM
from thompson_agent.engine.join.ledger import Ledger, Rewards
from thompson_agent.engine.join.protocols import Observer
from thompson_agent.engine.join.recount import NO_CHANGE, NO_ROWS, NewRows, Recount, Recounted
from thompson_agent.engine.run import Run, Status
from thompson_agent.engine.store.decisions import DecisionStore
from thompson_agent.engine.store.id_index import Digests, first_copies
from thompson_agent.engine.store.states import State
from thompson_agent.engine.store.store import Store
from thompson_agent.engine.store.unit_log import ANY_ARM


class _UnitRewards(NamedTuple):
    units: Digests
    named: Indices
    """A reference to the decision that each names, or 0."""
    arms: Indices
    amounts: Floats
    times: Times
    arrivals: Times
    causes: Indices
    at: Indices
    """Its index in the run, or −1 if it came in an earlier run."""


@dataclass
class UnitJoin:
    """Collects what one run brings for units, and applies it all in `finish`."""

    settings: ExperimentSettings
    store: Store
    ledger: Ledger
    observer: Observer
    _rewards: list[_UnitRewards] = field(default_factory=list)
    _decisions: tuple[DecisionStore, Indices, Indices] | None = None
    _has_revisits: bool = False

    def add_decisions(self, decisions: DecisionStore, rows: Indices, causes: Indices) -> None:
        """Takes the run's new decisions, with or without a unit."""
        if len(decisions.units):
            self._decisions = decisions, rows, causes

    def add_named(self, decisions: DecisionStore, rewards: Rewards, at: Indices) -> Flags:
        """Takes those of these rewards whose decision has a unit. Returns which they are."""
        units, has_unit = decisions.units_of(rewards.rows)
        if len(units):
            rows, amounts, times, arrivals, causes = subset(rewards, has_unit)
            named, arms = self.store.references(decisions, rows), np.full(len(rows), ANY_ARM)
            columns = amounts, times, arrivals, causes, at[has_unit]
            self._rewards.append(_UnitRewards(units, named, arms, *columns))
            self._has_revisits |= bool(np.count_nonzero(decisions.is_in(rows, State.REVISIT)))
        return has_unit

    def add_rewards(self, run: Run, at: Indices) -> None:
        """Takes rewards that name a unit and no decision."""
        units = self.store.links.note_units(run.events.unit[at].tolist(), int(run.arrivals.max()))
        arms = np.where(run.arms[at] == NO_ARM, ANY_ARM, run.arms[at])
        columns = run.events.reward[at], run.times[at], run.arrivals[at], at, at
        self._rewards.append(_UnitRewards(units, np.zeros_like(at), arms, *columns))
        run.end(at, Status.ACCEPTED)

    def finish(self, run: Run | None) -> Recounted:
        """`run` is None where only the agent's own decisions are new."""
        if run is None or not self._rewards:
            return self._recount(NO_ROWS) if self._decisions and self._may_move() else NO_CHANGE
        new = concatenated(self._rewards)
        new = self._within_limit(run, subset(new, new.causes.argsort(kind="stable")))
        rule = self.ledger.rule
        columns = {"time": new.times, "arm": new.arms, "reward": new.amounts, "combine": rule}
        logged = self.store.unit_log.record(new.units, new.arrivals, new.named, **columns)
        if self._may_move():
            result = self._recount(NewRows(new.units, logged, new.causes))
            is_repeat = result.is_repeat
        else:
            result, is_repeat = NO_CHANGE, np.zeros(len(logged), bool)
            for decisions, at, rows in self.store.resolve(new.named):
                how = new.amounts[at], new.times[at], new.arrivals[at], new.causes[at]
                is_repeat[at] = ~self.ledger.credit(decisions, Rewards(rows, *how))
        run.end(new.at[is_repeat & (new.at >= 0)], Status.ADDS_NOTHING)
        return result

    def merge(self, persons: Digests) -> Recounted:
        """Counts as one unit's all that is remembered of the ids that these persons now have."""
        if not len(persons) or not self._may_move():
            return NO_CHANGE
        merged = NO_ROWS._replace(units=persons, causes=np.zeros(len(persons), np.intp))
        return Recount(self.settings, self.store, self.ledger, merged, NO_ROWS).merge()

    def _may_move(self) -> bool:
        """If not, every reward counts for the decision that it names, and stays there."""
        return self.settings.trial == "unit" or self._has_revisits or self.store.unit_log.can_move

    def _recount(self, rewards: NewRows) -> Recounted:
        decisions = NO_ROWS
        if self._decisions:
            store, rows, causes = self._decisions
            units, has_unit = store.units_of(rows)
            references = self.store.references(store, rows[has_unit])
            decisions = NewRows(units, references, causes[has_unit])
        if not len(decisions.units) + len(rewards.units):
            return NO_CHANGE
        recount = Recount(self.settings, self.store, self.ledger, decisions, rewards)
        return recount.apply(self.observer.order_matters)

    def _within_limit(self, run: Run, new: _UnitRewards) -> _UnitRewards:
        """Refuses each reward that names only a unit, once that unit has too many."""
        if np.count_nonzero(new.named) == len(new.named):
            return new
        firsts, units = distinct(first_copies(new.units))
        found, _ = self.store.unit_log.units.find_all(new.units[firsts])
        earlier = np.bincount(found, minlength=len(firsts))[units] + earlier_copies(units)
        fits = (earlier < limits.UNIT_EVENTS) | (new.named > 0)
        message = f"the unit has {limits.UNIT_EVENTS} recent rewards, which is the limit"
        run.refuse(new.at[~fits], Reason.LIMIT, lambda _: message)
        return subset(new, fits)
