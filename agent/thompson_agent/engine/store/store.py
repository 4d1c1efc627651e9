"""One experiment's remembered decisions, and the rewards that may yet join or leave one."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core.arrays import Flags, Indices
from thompson_agent.core.grouping import groups
from thompson_agent.engine.store.decisions import DecisionStore
from thompson_agent.engine.store.held import HeldRewards
from thompson_agent.engine.store.ids import Impressions, OwnDecisions
from thompson_agent.engine.store.unit_log import ANY_ARM, UnitLog
from thompson_agent.snapshots.cells import Journal


class Store:
    def __init__(
        self,
        cells: Mapping[str, bytes],
        head: Mapping[str, Any],
        kept: Mapping[str, DTypeLike],
        token: Callable[[], str],
    ) -> None:
        """`kept` is as for a `DecisionStore`. `token` gives 16 fresh hexadecimal digits."""
        self.own = OwnDecisions(cells, head.get("decisions", {}), kept, token)
        self.impressions = Impressions(cells, head.get("impressions", {}), kept)
        self.decisions: tuple[DecisionStore, ...] = self.own, self.impressions
        self.unit_log = UnitLog(cells, head.get("unit_rewards", {}))
        self.held = HeldRewards(cells)

    @property
    def head(self) -> dict[str, Any]:
        return {
            "decisions": self.own.head,
            "impressions": self.impressions.head,
            "unit_rewards": self.unit_log.head,
        }

    @property
    def has_had_units(self) -> bool:
        return any(each.has_had_units for each in self.decisions)

    @property
    def needs_backpressure(self) -> bool:
        """Half of a limit is taken by what only waits for the rest of the input to be read."""
        return (
            2 * len(self.held) > self._settings.max_held
            or 2 * self.impressions.room < self._settings.max_pending
        )

    def configure(self, settings: ExperimentSettings) -> None:
        self._settings = settings
        for rows in (*self.decisions, self.unit_log):
            rows.configure(settings)

    def references(self, decisions: DecisionStore, rows: Indices) -> Indices:
        """A number above 0 for each row, which also tells the two stores of decisions apart."""
        return 2 * rows + (self.decisions.index(decisions) + 1)

    def resolve(self, references: Indices) -> Iterator[tuple[DecisionStore, Indices, Indices]]:
        """Each store that is referred to, the indexes of its references, and their rows."""
        for number, at in groups((references - 1) & 1):
            yield self.decisions[number], at, (references[at] - 1) >> 1

    def remembers(self, references: Indices) -> Flags:
        """False for a decision that has been forgotten, and for 0."""
        firsts = np.array([each.first for each in self.decisions])
        is_kept: Flags = (references - 1) >> 1 >= firsts[(references - 1) & 1]
        return is_kept

    def arms_in_use(self) -> Flags:
        """For each slot, whether something that is remembered names it."""
        used = np.zeros(ANY_ARM + 1, bool)
        for rows in (*self.decisions, self.unit_log):
            used[rows.get("arm", range(rows.first, rows.end))] = True
        return used

    def save(self, journal: Journal) -> None:
        for rows in (*self.decisions, self.unit_log):
            rows.save(journal)
        self.held.save(journal)
