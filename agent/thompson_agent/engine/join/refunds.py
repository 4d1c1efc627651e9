"""Which trial a refund counts for, when it names only a unit.

It goes to the unit's latest trial that had earned by then, even more than a window before. A trial
of the arm that it names is preferred, and then one that has enough left to pay it. All of this goes
by event time alone.
"""

from typing import NamedTuple

import numpy as np

from thompson_agent.core.arrays import Flags, Floats, Indices, Times
from thompson_agent.core.columns import concatenated, subset
from thompson_agent.core.grouping import groups, sums_by
from thompson_agent.engine.join.combining import RULES
from thompson_agent.engine.join.ledger import Ledger, Rewards
from thompson_agent.engine.store.store import Store
from thompson_agent.engine.store.unit_log import ANY_ARM

_ROUNDING = 1e-9
"""The share of a refund by which what is left of an order may fall short of it."""


class Payments(NamedTuple):
    """Orders and refunds."""

    units: Indices
    times: Times
    amounts: Floats
    arms: Indices
    """The arm that each names, or `ANY_ARM`."""
    trials: Indices
    """A reference to the trial that each counts for. It is 0 for a refund that needs one."""


class _Rank(NamedTuple):
    """It sorts trials as `UnitDecisions.ranking` does."""

    time: int
    height: int
    """The position, negated."""
    arm: int
    reference: int


class Refunds:
    def __init__(self, store: Store, ledger: Ledger, units: Indices, earners: Indices) -> None:
        """`earners` are the rows of that store for some units, and `units` says whose each is."""
        self._store, self._ledger, self._units, self._earners = store, ledger, units, earners

    def trials(self, logged: Payments, is_free: Flags) -> Indices:
        """The trial for each of the logged refunds that `is_free` to move, or 0."""
        refunds = subset(logged, is_free)
        # An earner's reward already includes the refunds that stay with it.
        matters = (logged.trials > 0) & self._store.remembers(logged.trials)
        matters &= np.isin(logged.units, refunds.units)
        earlier = self._earned_without(refunds)
        refunds.trials[:] = 0
        payments = concatenated([refunds, subset(logged, matters & ~is_free), earlier])
        found, ranks = payments.trials.copy(), self._ranks(payments.trials[payments.trials != 0])
        for _, at in groups(payments.units):
            found[at] = _allotted(subset(payments, at), ranks)
        return found[: len(refunds.units)]

    def settle(self, amounts: Floats, before: Indices, after: Indices, causes: Indices) -> None:
        """Updates the earners that these rewards have left or joined, by the difference."""
        earners, references = self._store.earners, np.concatenate([before, after])
        if not len(at := (references < 0).nonzero()[0]):
            return
        ((_, _, rows),) = self._store.resolve(references[at])
        changed, firsts = np.unique(rows, return_index=True)
        rows, at = np.append(changed, rows), np.append(at[firsts], at)
        amounts = np.append(-amounts, amounts)[at]
        amounts[: len(changed)] = earners.get("reward", changed)
        how = self._first_earned(rows), earners.arrivals(rows), np.tile(causes, 2)[at]
        self._ledger.credit(earners, Rewards(rows, amounts, *how), np.full(len(at), RULES["sum"]))

    def _earned_without(self, refunds: Payments) -> Payments:
        """What each earner would have without these refunds, as one order."""
        earners, rows = self._store.earners, self._earners
        references = self._store.references(earners, rows)
        known, which = np.unique(np.append(references, refunds.trials), return_inverse=True)
        paid = sums_by(which[len(rows) :], refunds.amounts, len(known))[which[: len(rows)]]
        amounts = earners.get("reward", rows) - paid
        arms = np.full(len(rows), ANY_ARM)
        return Payments(self._units, self._first_earned(rows), amounts, arms, references)

    def _first_earned(self, rows: Indices) -> Times:
        earners = self._store.earners
        return earners.times(rows) + earners.get("wait", rows).astype(np.int64)

    def _ranks(self, references: Indices) -> dict[int, _Rank]:
        ranks = {}
        for store, at, rows in self._store.resolve(references):
            heights = -store.get("position", rows).astype(np.intp)
            columns = store.times(rows), heights, store.get("arm", rows), references[at]
            for rank in map(_Rank, *(column.tolist() for column in columns)):
                ranks[rank.reference] = rank
        return ranks


def _allotted(payments: Payments, ranks: dict[int, _Rank]) -> Indices:
    """The trial of each of one unit's payments, once its refunds have been paid in turn."""
    _, times, amounts, arms, trials = payments
    left = dict.fromkeys(trials.tolist(), 0.0)
    earned: set[int] = set()
    for at in np.lexsort((arms, trials == 0, -amounts, times)).tolist():
        amount, arm = amounts.item(at), arms.item(at)
        if amount > 0:
            earned.add(trials.item(at))
        elif earned and not trials[at]:
            enough = -amount * (1 - _ROUNDING)
            trials[at] = max(
                (ranks[each].arm == arm, left[each] >= enough, left[each] > 0, ranks[each])
                for each in earned
            )[-1].reference
        left[trials.item(at)] += amount
    return trials
