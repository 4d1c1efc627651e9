"""The two kinds of decision id, each with a store that finds its row."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray
from xxhash import xxh3_64_hexdigest

from thompson_agent.core import limits
from thompson_agent.core.arrays import Array, Indices, Times
from thompson_agent.engine.store.chunks import Chunk
from thompson_agent.engine.store.decisions import DecisionStore
from thompson_agent.engine.store.id_index import Digests, IdIndex
from thompson_agent.engine.store.links import Links
from thompson_agent.engine.store.states import STAMPED

_OWN_ID = re.compile(r"(([0-9a-f]{16})[0-9a-f]{6}-([0-9a-f]{1,12}))-[0-9]{1,5}")


class OwnDecisions(DecisionStore):
    """The agent's own decisions. An id is its chunk's label and its row, so it takes no memory.

    A label is a random token, check digits, and the chunk's time. Each start draws new tokens, so
    neither an aborted transaction nor a wiped state can repeat an id.
    """

    def __init__(
        self,
        cells: Mapping[str, bytes],
        head: Mapping[str, int],
        kept: Mapping[str, DTypeLike],
        token: Callable[[], str],
        links: Links,
    ) -> None:
        self._token, self._links = token, links
        self._by_label: dict[str, Chunk] = {}
        super().__init__("decisions", cells, head, kept)

    def issue(
        self, count: int, now: int, units: Array | None, **columns: Any
    ) -> tuple[Indices, list[str]]:
        """Adds decisions, and returns their rows and their ids."""
        first, rows = self.end, self.append(np.full(count, now), state=STAMPED, **columns)
        if units is not None:
            has_unit = units.astype(bool)
            self.add_units(rows[has_unit], self._links.note_units(units[has_unit].tolist(), now))
        ids: list[str] = []
        for chunk in reversed(self.chunks):
            if chunk.end <= first:
                break
            label, start = chunk.label, max(first - chunk.first, 0)
            ids[:0] = [f"{label}-{number}" for number in range(start, chunk.end - chunk.first)]
        return rows, ids

    def find(self, ids: list[str]) -> Indices:
        """Each id's row, or −1."""
        return np.fromiter(map(self._row_of, ids), np.intp, len(ids))

    def issued_by(self, decision_id: str) -> int | None:
        """The latest time at which the decision can have been made, if the id is the agent's.

        The check digits show that, even once the decision has been forgotten.
        """
        if match := _OWN_ID.fullmatch(decision_id):
            start = int(match[3], 16)
            if match[1] == _label(match[2], start):
                return start + self._span
        return None

    def forget_oldest(self) -> int:
        del self._by_label[self.chunks[0].label]
        return super().forget_oldest()

    def _row_of(self, decision_id: str) -> int:
        label, _, digits = decision_id.rpartition("-")
        chunk = self._by_label.get(label)
        if chunk is None or not digits.isdecimal():
            return -1
        number = int(digits)
        is_issued = number < chunk.end - chunk.first and str(number) == digits
        return chunk.first + number if is_issued else -1

    def _label(self, start: int) -> str:
        return _label(self._token(), start)

    def _add_chunk(self, chunk: Chunk) -> None:
        self._by_label[chunk.label] = chunk
        super()._add_chunk(chunk)


def _label(token: str, start: int) -> str:
    return f"{token}{xxh3_64_hexdigest(token.encode(), start)[:6]}-{start:x}"


class Impressions(DecisionStore):
    """Decisions that were made elsewhere, found through the digests of their ids."""

    def __init__(
        self, cells: Mapping[str, bytes], head: Mapping[str, int], kept: Mapping[str, DTypeLike]
    ) -> None:
        self._index = IdIndex(head.get("first", 0))
        self.find = self._index.find
        super().__init__("impressions", cells, head, kept, stamp=np.int64)

    def record(self, digests: Digests, arrivals: Times, stamps: Times, **columns: Any) -> Indices:
        self._index.add(digests)
        return self.append(arrivals, stamp=stamps, **columns)

    def keys(self, rows: Indices) -> NDArray[np.uint64]:
        return self._index.halves(rows)

    def stamps(self, rows: Indices) -> Times:
        return self.get("stamp", rows)

    def times(self, rows: Indices) -> Times:
        stamps, arrivals = self.stamps(rows), self.arrivals(rows)
        return np.where(stamps <= arrivals + limits.CLOCK_SKEW, stamps, arrivals)

    def forget_oldest(self) -> int:
        self._index.forget_before(self.chunks[0].end)
        return super().forget_oldest()

    def _pack_rows(self, rows: range) -> dict[str, Array]:
        return super()._pack_rows(rows) | {"id": self._index.digests(rows).view("V16").ravel()}

    def _unpack_rows(self, block: dict[str, Array]) -> None:
        self._index.add(block["id"].view("<u8").reshape(-1, 2))
        super()._unpack_rows(block)
