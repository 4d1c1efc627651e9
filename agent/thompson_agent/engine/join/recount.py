"""Working out anew the trials and rewards of the units that a run has brought something for."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from thompson_agent.bandit.arrays import Flags, Indices
from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core.columns import subset
from thompson_agent.core.grouping import distinct, earlier_copies, groups
from thompson_agent.engine.join.attribution import Trials, UnitDecisions
from thompson_agent.engine.join.combining import RULES, Combined, combine
from thompson_agent.engine.join.ledger import Ledger, Rewards
from thompson_agent.engine.store.id_index import Digests, first_copies
from thompson_agent.engine.store.states import Move, State
from thompson_agent.engine.store.store import Store

_EARLIER, _LEFT_OUT, _NEVER = -1, -2, 2**52
"""The cause of a row from an earlier run; a cause before even that; a time after any other."""
_MOST_PASSES = 100
"""A unit with more remembered events than this gets one pass, so that no run takes long."""


class NewRows(NamedTuple):
    """A run's decisions by their references, or its rewards by their rows in the unit log."""

    units: Digests
    numbers: Indices
    """They rise."""
    causes: Indices

    def causes_of(self, numbers: Indices) -> Indices:
        at = self.numbers.searchsorted(numbers)
        is_new = np.append(self.numbers, -1)[at] == numbers
        return np.where(is_new, np.append(self.causes, _EARLIER)[at], _EARLIER)


class Recounted(NamedTuple):
    credited: Indices
    """The segment of each reward that has been credited for the first time."""
    switches: int
    """How many of the new decisions have moved their unit to another arm."""
    repeats: Indices
    """The logged rewards that add nothing to earlier ones that name the same decision."""


_NONE = np.zeros(0, np.intp)
NO_ROWS, NO_CHANGE = NewRows(np.zeros((0, 2), np.uint64), _NONE, _NONE), Recounted(_NONE, 0, _NONE)


class Recount:
    def __init__(
        self,
        settings: ExperimentSettings,
        store: Store,
        ledger: Ledger,
        decisions: NewRows,
        rewards: NewRows,
    ) -> None:
        """Reads all that is remembered of the units of these new rows, which it numbers from 0."""
        self._settings, self._store, self._ledger = settings, store, ledger
        self._log, self._regroups = store.unit_log, settings.trial == "unit"
        digests = np.concatenate([decisions.units, rewards.units])
        firsts, self._event_units = distinct(first_copies(digests))
        self._event_causes = np.concatenate([decisions.causes, rewards.causes])
        self._count, digests = len(firsts), digests[firsts]

        units, rows = self._log.units.find_all(digests)
        in_order = rows.argsort()
        self._reward_units, self._rewards = units[in_order], rows[in_order]
        self._reward_causes = rewards.causes_of(self._rewards)
        # Where every decision is a trial, a unit with no reward has nothing to change.
        wanted = np.arange(self._count) if self._regroups else distinct(units)[0]
        self._decisions, self._is_start = self._decisions_of(wanted, digests[wanted])
        self._decision_causes = decisions.causes_of(self._decisions.references)
        self._credited, self._switches = [_NONE], 0

    def apply(self) -> Recounted:
        done = np.full(self._count, _EARLIER)
        for until in self._passes():
            self._pass(done, until)
            done = np.maximum(done, until)
        return Recounted(np.concatenate(self._credited), self._switches, self._repeats())

    def _decisions_of(self, units: Indices, digests: Digests) -> tuple[UnitDecisions, Flags]:
        """Their decisions in order, and which of them start a trial."""
        found, is_start = [], []
        for each in self._store.decisions:
            asked, rows = each.units.find_all(digests)
            place = (each.get(name, rows).astype(np.intp) for name in ("position", "arm"))
            found.append(
                (units[asked], each.times(rows), *place, self._store.references(each, rows))
            )
            is_start.append(~each.is_in(rows, State.REVISIT))
        decisions = UnitDecisions._make(map(np.concatenate, zip(*found, strict=True)))
        ranking = decisions.ranking()
        return subset(decisions, ranking), np.concatenate(is_start)[ranking]

    def _passes(self) -> Iterator[Indices]:
        """For each pass, and each unit, the last of the run's events that the pass takes in.

        One pass gives the same rows as a pass for each event would. But totals claim the decisions
        that lack a reward at their moment, so where there are any, each event needs its own.
        """
        units, causes = self._event_units, self._event_causes
        last = np.full(self._count, _LEFT_OUT)
        np.maximum.at(last, units, causes)
        if not self._ledger.order_matters:
            yield last
            return
        sizes = np.bincount(np.append(self._decisions.units, self._reward_units), None, self._count)
        causes = np.where(sizes[units] > _MOST_PASSES, last[units], causes)
        units, causes = np.unique([units, causes], axis=1)
        for _, at in groups(earlier_copies(units)):
            until = np.full(self._count, _LEFT_OUT)
            until[units[at]] = causes[at]
            yield until

    def _pass(self, done: Indices, until: Indices) -> None:
        """Takes in each unit's events after the one that is `done`, up to the one in `until`."""
        if not len(at := (self._decision_causes <= until[self._decisions.units]).nonzero()[0]):
            return
        decisions, was_start, since = subset(self._decisions, at), self._is_start[at], None
        is_new = self._decision_causes[at] > done[decisions.units]
        if self._regroups:
            since = np.full(self._count, _NEVER)
            np.minimum.at(since, decisions.units[is_new], decisions.times[is_new])
        trials = Trials(decisions, was_start, self._settings.window, since)
        self._is_start[at] = trials.is_start
        if self._regroups:
            self._switches += int(np.count_nonzero(is_new[trials.switches()]))

        at = (self._reward_causes <= until[self._reward_units]).nonzero()[0]
        units, rewards = self._reward_units[at], self._rewards[at]
        before, after = self._log.get("trial", rewards), self._trials_of(trials, units, rewards)
        moved = before != after
        self._log.credit(rewards[moved], after[moved])
        for store, _, rows in self._store.resolve(after[moved & (before == 0)]):
            self._credited.append(store.get("segment", rows).astype(np.intp))

        # Rows lose their outcomes before others gain them, as claims expect.
        starts, ends = trials.is_start & ~was_start, was_start & ~trials.is_start
        emptied = (moved & (before > 0) & ~np.isin(before, after)).nonzero()[0]
        emptied = emptied[np.unique(before[emptied], return_index=True)[1]]
        self._move(Move.START_TRIAL, decisions.references[starts], until[decisions.units[starts]])
        self._move(Move.RETRACT, before[emptied], until[units[emptied]])
        self._move(Move.JOIN_TRIAL, decisions.references[ends], until[decisions.units[ends]])
        changed = moved | (self._reward_causes[at] > done[units])
        counted = np.isin(after, np.append(before[changed], after[changed])) & (after > 0)
        self._credit(after[counted], rewards[counted], until[units[counted]])

    def _trials_of(self, trials: Trials, units: Indices, rewards: Indices) -> Indices:
        """The trial that each of these logged rewards should count for, or 0."""
        log = self._log
        current, named = log.get("trial", rewards), log.get("named", rewards)
        found = trials.before(units, log.get("time", rewards), log.get("arm", rewards))
        if len(at := named.nonzero()[0]):
            found[at] = trials.of_decisions(named[at])
        # A reward stays once its trial is forgotten, or once it has been reported unattributed.
        may_move = np.where(current > 0, self._store.remembers(current), rewards >= log.closed)
        return np.where(may_move & (found > 0), found, current)

    def _move(self, move: Move, references: Indices, causes: Indices) -> None:
        for store, at, rows in self._store.resolve(references):
            self._ledger.move(store, rows, move, causes[at])

    def _credit(self, trials: Indices, rewards: Indices, causes: Indices) -> None:
        """Gives these trials what these logged rewards amount to, in place of what they had."""
        for store, at, rows in self._store.resolve(trials):
            log, some = self._log, rewards[at]
            columns = log.get("reward", some), log.get("time", some), log.arrivals(some)
            new = Rewards(rows, *columns, self._rules(some), causes[at])
            self._ledger.credit(store, new, anew=True)

    def _rules(self, rewards: Indices) -> Indices:
        """State of release 0.2.0 has no rule with a logged reward."""
        rules = self._log.get("combine", rewards)
        return np.where(rules > 0, rules, RULES[self._settings.combine])

    def _repeats(self) -> Indices:
        rewards = self._rewards[self._log.get("named", self._rewards) > 0]
        named, which = distinct(self._log.get("named", rewards))
        if len(named) == len(rewards):
            return _NONE
        none = Combined(np.zeros(len(named)), np.zeros(len(named), np.float32))
        new = Combined(self._log.get("reward", rewards), np.zeros(len(rewards), np.float32))
        _, adds = combine(none, np.zeros(len(named), bool), new, which, self._rules(rewards))
        return rewards[~adds]
