"""The recent rewards of each unit.

A decision that arrives late can take a reward from the one that it was credited to. Both decisions'
outcomes are then worked out anew, from the rewards that are kept here. Units are kept as digests.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from thompson_agent.core.arrays import Indices, Times
from thompson_agent.engine.store.chunks import ChunkedRows
from thompson_agent.engine.store.id_index import Digests

ANY_ARM = 0xFFFF
"""The `arm` of a reward that names none."""

_REWARD: dict[str, DTypeLike] = {
    "time": np.int64,
    "arm": np.uint16,
    "reward": np.float64,
    "named": np.int64,  # A reference to the decision that its `decision_id` names, or 0.
    "combine": np.uint8,  # The rule that was in force when it came.
}
_CREDIT: dict[str, DTypeLike] = {"trial": np.int64}  # A reference to the pull it counts for, or 0.


class UnitLog(ChunkedRows):
    """A reward that is closed and has no trial is unattributed for good."""

    def __init__(self, cells: Mapping[str, bytes], head: Mapping[str, int]) -> None:
        super().__init__("unit-rewards", cells, head, _REWARD, _CREDIT)
        self.unattributed = head.get("unattributed", 0)
        """Rewards that count for no decision, those that still might included."""
        self._by_unit_until = head.get("by_unit_until", 0)
        """The row after the last reward that names no decision."""

    @property
    def head(self) -> dict[str, int]:
        counts = {"unattributed": self.unattributed, "by_unit_until": self._by_unit_until}
        return super().head | counts

    @property
    def can_move(self) -> bool:
        """Whether it holds any reward that a new decision could take."""
        return self._by_unit_until > self.first

    def record(self, units: Digests, arrivals: Times, named: Indices, **columns: Any) -> Indices:
        """Adds rewards. One that names its decision counts for that, and any other for none yet."""
        rows = self.append(arrivals, named=named, **columns)
        self.add_units(rows, units)
        self.change(rows[named > 0], trial=named[named > 0])
        if unnamed := len(named) - int(np.count_nonzero(named)):
            self.unattributed += unnamed
            self._by_unit_until = self.end
        return rows

    def credit(self, rows: Indices, trials: Indices) -> None:
        self.unattributed -= int(np.count_nonzero(self.get("trial", rows) == 0))
        self.change(rows, trial=trials)

    def close(self, end: int) -> int:
        """Closes the rewards before this row. Returns how many of them stay unattributed."""
        rows, self.closed = range(self.closed, max(end, self.closed)), max(end, self.closed)
        return int(np.count_nonzero(self.get("trial", rows) == 0))
