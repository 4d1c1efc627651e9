"""Working out anew the trials and rewards of the units that a run has brought something for.

Here a unit is a person, with all the ids that are linked as theirs.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core.arrays import Flags, Indices
from thompson_agent.core.columns import concatenated, subset
from thompson_agent.core.grouping import distinct, earlier_copies, groups
from thompson_agent.engine.join.attribution import Trials, UnitDecisions
from thompson_agent.engine.join.combining import RULES, Combined, combine
from thompson_agent.engine.join.ledger import Ledger, Rewards
from thompson_agent.engine.join.refunds import Payments, Refunds
from thompson_agent.engine.store.chunks import ChunkedRows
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
    """In rising order."""
    causes: Indices

    def causes_of(self, numbers: Indices) -> Indices:
        if not len(self.numbers):
            return np.full(len(numbers), _EARLIER)
        at = self.numbers[:-1].searchsorted(numbers)
        return np.where(self.numbers[at] == numbers, self.causes[at], _EARLIER)


class Recounted(NamedTuple):
    credited: Indices
    """The segment of each reward that has been credited for the first time."""
    is_repeat: Flags
    """Whether each new reward adds nothing to earlier ones that name the same decision."""


_NONE = np.zeros(0, np.intp)
NO_ROWS = NewRows(np.zeros((0, 2), np.uint64), _NONE, _NONE)
NO_CHANGE = Recounted(_NONE, _NONE > 0)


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
        digests = store.links.persons(np.concatenate([decisions.units, rewards.units]))
        firsts, self._event_units = distinct(first_copies(digests))
        self._event_causes = np.concatenate([decisions.causes, rewards.causes])
        self._count, self._ids = len(firsts), store.links.ids_of(digests[firsts])

        units, rows = self._rows_of(self._log)
        in_order = rows.argsort()
        self._reward_units, self._rewards = units[in_order], rows[in_order]
        self._reward_causes = rewards.causes_of(self._rewards)
        # Where every decision is a trial, a unit with no reward has nothing to change.
        self._decisions = self._decisions_of(None if self._regroups else units)
        self._decision_causes = decisions.causes_of(self._decisions.references)
        self._credited = [_NONE]
        refunded = self._reward_units[self._are_refunds(self._rewards)]
        self._refunds = Refunds(store, ledger, *self._rows_of(store.earners, refunded))

    def apply(self, order_matters: bool) -> Recounted:
        done = np.full(self._count, _EARLIER)
        for until in self._passes(order_matters):
            self._pass(done, until)
            done = np.maximum(done, until)
        return Recounted(np.concatenate(self._credited), self._repeats())

    def merge(self) -> Recounted:
        """Applies new links, which may merge any trials. So each start is taken to be new."""
        self._decision_causes[self._decisions.is_start] = 0
        return self.apply(order_matters=False)

    def _rows_of(self, table: ChunkedRows, units: Indices | None = None) -> tuple[Indices, Indices]:
        """The rows of these units, or of all, as pairs of a unit and a row."""
        if not len(table.units):
            return _NONE, _NONE
        owners, ids = self._ids
        if units is not None:
            is_wanted = (np.bincount(units, None, self._count) > 0)[owners]
            owners, ids = owners[is_wanted], ids[is_wanted]
        asked, rows = table.units.find_all(ids)
        return owners[asked], rows

    def _decisions_of(self, wanted: Indices | None) -> UnitDecisions:
        found = []
        stores = [each for each in self._store.decisions if len(each.units)]
        for each in stores or self._store.decisions:
            units, rows = self._rows_of(each, wanted)
            positions, arms = (each.get(name, rows).astype(np.intp) for name in ("position", "arm"))
            which = self._store.references(each, rows), ~each.is_in(rows, State.REVISIT)
            found.append(UnitDecisions(units, each.times(rows), positions, arms, *which))
        decisions = concatenated(found)
        return subset(decisions, decisions.ranking())

    def _passes(self, order_matters: bool) -> Iterator[Indices]:
        """For each pass, and each unit, the last of the run's events that the pass takes in.

        One pass gives the same rows as a pass for each event would. But totals claim the decisions
        that lack a reward at their moment, so where there are any, each event needs its own.
        """
        units, causes = self._event_units, self._event_causes
        last = np.full(self._count, _LEFT_OUT)
        np.maximum.at(last, units, causes)
        if not order_matters:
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
        at = (self._decision_causes <= until[self._decisions.units]).nonzero()[0]
        decisions, trials = self._group(at, done)
        starts, ends = trials.is_start > decisions.is_start, trials.is_start < decisions.is_start

        at = (self._reward_causes <= until[self._reward_units]).nonzero()[0]
        units, rewards = self._reward_units[at], self._rewards[at]
        before, after = self._log.get("trial", rewards), self._trials_of(trials, units, rewards)
        moved = before != after
        self._log.credit(rewards[moved], after[moved])
        for store, _, rows in self._store.resolve(after[moved & (before == 0)]):
            self._credited.append(store.get("segment", rows).astype(np.intp))
        if len(emptied := (moved & (before > 0)).nonzero()[0]):
            emptied = emptied[np.unique(before[emptied], return_index=True)[1]]
            emptied = emptied[~np.isin(before[emptied], after)]
        changed = moved | (self._reward_causes[at] > done[units])
        counted = np.isin(after, np.concatenate([before[changed], after[changed]])) & (after > 0)

        # A claim lapses when too few decisions wait, so the moves that add to those come first.
        self._move(Move.START_TRIAL, decisions.references[starts], until[decisions.units[starts]])
        self._move(Move.RETRACT, before[emptied], until[units[emptied]])
        self._move(Move.JOIN_TRIAL, decisions.references[ends], until[decisions.units[ends]])
        self._credit(after[counted], rewards[counted], until[units[counted]])
        amounts = self._log.get("reward", rewards[moved])
        self._refunds.settle(amounts, before[moved], after[moved], until[units[moved]])

    def _group(self, at: Indices, done: Indices) -> tuple[UnitDecisions, Trials]:
        """These decisions as they were, and the trials that they now form."""
        decisions, window = subset(self._decisions, at), self._settings.window
        if not self._regroups:
            return decisions, Trials(decisions, window, None)
        is_new = self._decision_causes[at] > done[decisions.units]
        since = np.full(self._count, _NEVER)
        np.minimum.at(since, decisions.units[is_new], decisions.times[is_new])
        trials = Trials(decisions, window, since)
        self._decisions.is_start[at] = trials.is_start
        return decisions, trials

    def _trials_of(self, trials: Trials, units: Indices, rewards: Indices) -> Indices:
        """The trial that each of these logged rewards should count for, or 0."""
        log = self._log
        current, named = log.get("trial", rewards), log.get("named", rewards)
        times, arms = log.get("time", rewards), log.get("arm", rewards)
        found = trials.of_rewards(units, times, arms)
        if len(at := named.nonzero()[0]):
            found[at] = trials.of_decisions(named[at])
        # A reward stays once its trial is forgotten. One that is unattributed, or counts for an
        # earner, stays once its window has closed.
        may_move = (current == 0) | self._store.remembers(current)
        may_move &= (current > 0) | (rewards >= log.closed)
        is_refund = self._are_refunds(rewards)
        found = np.where(may_move & ~is_refund & (found > 0), found, current)
        if np.count_nonzero(is_free := may_move & is_refund):
            logged = Payments(units, times, log.get("reward", rewards), arms, found)
            found[is_free] = self._refunds.trials(logged, is_free)
        return np.where(found == 0, current, found)

    def _are_refunds(self, rewards: Indices) -> Flags:
        """Which of these logged rewards are refunds that name no decision."""
        is_refund: Flags = (self._log.get("reward", rewards) < 0) & self._settings.has_refunds
        if np.count_nonzero(is_refund):
            is_summed = self._rules(rewards) == RULES["sum"]
            is_refund &= is_summed & (self._log.get("named", rewards) == 0)
        return is_refund

    def _move(self, move: Move, references: Indices, causes: Indices) -> None:
        for store, at, rows in self._store.resolve(references):
            self._ledger.move(store, rows, move, causes[at])

    def _credit(self, trials: Indices, rewards: Indices, causes: Indices) -> None:
        """Gives these trials what these logged rewards amount to, in place of what they had."""
        for store, at, rows in self._store.resolve(trials):
            log, some = self._log, rewards[at]
            columns = log.get("reward", some), log.get("time", some), log.arrivals(some)
            self._ledger.credit(store, Rewards(rows, *columns, causes[at]), self._rules(some))

    def _rules(self, rewards: Indices) -> Indices:
        """A reward that was stored without its rule takes the present one."""
        rules = self._log.get("combine", rewards)
        return np.where(rules > 0, rules, self._ledger.rule)

    def _repeats(self) -> Flags:
        named = self._log.get("named", self._rewards)
        is_repeat, at = np.zeros(len(named), bool), named.nonzero()[0]
        decisions, which = distinct(named[at])
        if (count := len(decisions)) < len(at):
            rewards, none = self._rewards[at], Combined(np.zeros(count), np.zeros(count, "f4"))
            new = Combined(self._log.get("reward", rewards), np.zeros(len(at), "f4"))
            _, adds = combine(none, np.zeros(count, bool), new, which, self._rules(rewards))
            is_repeat[at] = ~adds
        return is_repeat[self._reward_causes > _EARLIER]
