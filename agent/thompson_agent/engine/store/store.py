"""One experiment's remembered decisions, and the rewards that may yet join or leave one."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core.arrays import Flags, Indices
from thompson_agent.core.grouping import groups
from thompson_agent.engine.store.decisions import DecisionStore
from thompson_agent.engine.store.earners import Earners
from thompson_agent.engine.store.held import HeldRewards
from thompson_agent.engine.store.ids import Impressions, OwnDecisions
from thompson_agent.engine.store.links import Links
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
        self.links = Links(cells, head.get("links", {}))
        self.own = OwnDecisions(cells, head.get("decisions", {}), kept, token, self.links)
        self.impressions = Impressions(cells, head.get("impressions", {}), kept)
        self.decisions: tuple[DecisionStore, ...] = self.own, self.impressions
        self.earners = Earners(cells, head.get("earners", {}), kept)
        self.counted = *self.decisions, self.earners
        """All the rows that are a part of the counts."""
        self.unit_log = UnitLog(cells, head.get("unit_rewards", {}))
        self.held = HeldRewards(cells)
        self._tables = *self.counted, self.unit_log, self.links

    @property
    def head(self) -> dict[str, Any]:
        return {
            "decisions": self.own.head,
            "impressions": self.impressions.head,
            "unit_rewards": self.unit_log.head,
            **({"earners": self.earners.head} if self.earners.end else {}),
            **({"links": self.links.head} if self.links.end else {}),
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
        for rows in self._tables:
            rows.configure(settings)

    def references(self, decisions: DecisionStore, rows: Indices) -> Indices:
        """A number for each row that also tells its store. It is never 0, and below for earners."""
        if decisions is self.earners:
            return -1 - rows
        return 2 * rows + (self.decisions.index(decisions) + 1)

    def resolve(self, references: Indices) -> Iterator[tuple[DecisionStore, Indices, Indices]]:
        """Each store that is referred to, the indexes of its references, and their rows."""
        numbers, rows = _decoded(references)
        for number, at in groups(numbers):
            yield self.counted[number], at, rows[at]

    def remembers(self, references: Indices) -> Flags:
        """False for a row that has been forgotten, and for 0."""
        numbers, rows = _decoded(references)
        firsts = np.array([each.first for each in self.counted])
        is_kept: Flags = rows >= firsts[numbers]
        return is_kept

    def forget_oldest(self, decisions: DecisionStore) -> int:
        """Forgets a chunk, but for the decisions that a refund may need. Returns its size."""
        if self._settings.combine == "sum" and self._settings.has_refunds and len(decisions.units):
            self.earners.take_over(decisions)
        return decisions.forget_oldest()

    def arms_in_use(self) -> Flags:
        """For each slot, whether something that is remembered names it."""
        used = np.zeros(ANY_ARM + 1, bool)
        for rows in (*self.counted, self.unit_log):
            used[rows.get("arm", range(rows.first, rows.end))] = True
        return used

    def save(self, journal: Journal) -> None:
        for rows in self._tables:
            rows.save(journal)
        self.held.save(journal)


def _decoded(references: Indices) -> tuple[Indices, Indices]:
    """The number of each reference's store, and its row."""
    is_earner = references < 0
    numbers = np.where(is_earner, 2, (references - 1) & 1)
    return numbers, np.where(is_earner, -1 - references, (references - 1) >> 1)
