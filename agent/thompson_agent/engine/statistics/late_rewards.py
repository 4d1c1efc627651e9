"""Rewards by unit that come too late for their unit's decision, by the arm of that decision.

The joiner leaves them unattributed, like the rewards of units that never had a decision.
"""

from collections.abc import Mapping

import numpy as np

from thompson_agent.core.arm_table import ArmTable
from thompson_agent.core.arrays import Indices, Times
from thompson_agent.core.grouping import sums_by
from thompson_agent.engine.silence import SilenceRule
from thompson_agent.engine.statistics.period_table import Count
from thompson_agent.engine.statistics.periods import Periods
from thompson_agent.engine.store.store import Store
from thompson_agent.engine.view import LateRewardsView
from thompson_agent.snapshots.cells import Journal

_CELL, _SLOTS = "late-rewards", 1 << 16


class LateRewards:
    def __init__(self, cells: Mapping[str, bytes], store: Store, periods: Periods) -> None:
        self._store, self._periods = store, periods
        self._sums = ArmTable(["seen", "due"], cells.get(_CELL, b""))

    def add(self, strays: Indices, silence: SilenceRule) -> None:
        """`strays` are new rows of the units' log that count for no decision."""
        times = self._store.unit_log.get("time", strays)
        decided, arms = self._latest_decisions(strays, times)
        if not len(at := ((decided >= 0) & silence.is_late(times - decided)).nonzero()[0]):
            return
        table = self._periods.read()
        pulls, buckets = table.counts[Count.PULLS], table.first.searchsorted(decided[at], "right")
        counts = np.bincount(np.maximum(buckets - 1, 0), minlength=len(table.first))
        rates = counts / np.maximum(sums_by(table.bucket, pulls), 1)
        due = sums_by(table.arm, pulls * rates[table.bucket], int(arms[at].max()) + 1)
        self._sums.grow(1, len(due))
        self._sums.add(0 * at, arms[at], seen=1.0)
        self._sums.add(0 * (slots := due.nonzero()[0]), slots, due=due[slots])

    def view(self, slots: Indices) -> LateRewardsView | None:
        if not self._sums.shape[1]:
            return None
        self._sums.grow(1, int(slots.max(initial=0)) + 1)
        return LateRewardsView(self._sums["seen"][0, slots], self._sums["due"][0, slots])

    def clear_arms(self, arms: list[int]) -> None:
        self._sums.clear_arms([arm for arm in arms if arm < self._sums.shape[1]])

    def save(self, journal: Journal) -> None:
        if self._sums.shape[1]:
            journal.append(_CELL, self._sums.pack(journal.whole))

    def _latest_decisions(self, strays: Indices, times: Times) -> tuple[Times, Indices]:
        """The time and arm of the last remembered decision before each reward. No time is −1."""
        links = self._store.links
        persons = links.persons(self._store.unit_log.units_of(strays)[0])
        owners, ids = links.ids_of(persons)
        latest = np.full(len(strays), -1)
        for store in self._store.decisions:
            if len(store.units):
                asked, rows = store.units.find_all(ids)
                rewards, decided = owners[asked], store.times(rows)
                keys = decided * _SLOTS + store.get("arm", rows)
                np.maximum.at(latest, rewards, np.where(decided <= times[rewards], keys, -1))
        return latest // _SLOTS, latest % _SLOTS
