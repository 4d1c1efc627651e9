"""The decisions of units that earned, kept long after the others so that a refund can find them."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import DTypeLike, NDArray

from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core import limits
from thompson_agent.core.arrays import Indices, Times
from thompson_agent.engine.store.decisions import DecisionStore


class Earners(DecisionStore):
    """Each row is a copy of a closed decision, and counts as whatever that did."""

    extra_memory = limits.UNIT_MEMORY
    """How much longer than a decision a row is kept."""

    def __init__(
        self, cells: Mapping[str, bytes], head: Mapping[str, int], kept: Mapping[str, DTypeLike]
    ) -> None:
        super().__init__("earners", cells, head, kept, time=np.int64, key=np.uint64)

    def configure(self, settings: ExperimentSettings) -> None:
        self._size_chunks(self.extra_memory, settings.max_pending)

    def take_over(self, store: DecisionStore) -> None:
        """Copies those that earned from the store's oldest chunk, which is to be forgotten."""
        chunk = store.chunks[0]
        rows = chunk.first + (store.get("reward", range(chunk.first, chunk.end)) > 0).nonzero()[0]
        units, has_unit = store.units_of(rows)
        if not len(rows := rows[has_unit]):
            return
        names = "arm", "segment", "position", *self._kept
        columns = {name: store.get(name, rows) for name in names}
        copies = self.append(
            store.arrivals(rows), time=store.times(rows), key=store.keys(rows), **columns
        )
        self.change(copies, **{name: store.get(name, rows) for name in self._changing})
        self.add_units(copies, units)
        self.closed = self.end

    def keys(self, rows: Indices) -> NDArray[np.uint64]:
        return self.get("key", rows)

    def times(self, rows: Indices) -> Times:
        return self.get("time", rows)
