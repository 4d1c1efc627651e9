"""Which ids of units belong to one person.

A person goes by one of their ids, and each of the others has a row that names it. So an id with no
row is a person, and an experiment that is sent no links keeps nothing. Ids are kept as digests.
Rows are only ever added, and an id's newest row holds.
"""

from collections.abc import Mapping

import numpy as np

from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core import limits
from thompson_agent.core.arrays import Array, Flags, Indices
from thompson_agent.engine.store.chunks import ChunkedRows
from thompson_agent.engine.store.id_index import (
    Digests,
    IdIndex,
    digests_of,
    first_copies,
    unpack_digests,
)

_RENEWAL = limits.UNIT_MEMORY // 3
"""An id that is in use gets a new row once its last is this old, so that it is not forgotten."""


class Links(ChunkedRows):
    extra_memory = limits.UNIT_MEMORY + _RENEWAL
    """How much longer than a decision a row is kept."""

    def __init__(self, cells: Mapping[str, bytes], head: Mapping[str, int]) -> None:
        self._ids, self._persons = IdIndex(head.get("first", 0)), IdIndex(head.get("first", 0))
        super().__init__("links", cells, head, {}, {})

    def configure(self, settings: ExperimentSettings) -> None:
        self._size_chunks(self.extra_memory, settings.max_ids)

    def persons(self, ids: Digests) -> Digests:
        return self._look_up(ids)[0] if len(self) else ids

    def note_units(self, units: list[str], now: int) -> Digests:
        """The person of each of these units, whose links are renewed as they are in use."""
        ids = digests_of(units)
        if not len(self):
            return ids
        persons, at, rows = self._look_up(ids)
        if len(at := at[self.arrivals(rows) < now - _RENEWAL]):
            at = at[np.unique(first_copies(ids[at]))]
            self._add(ids[at], persons[at], now)
        return persons

    def ids_of(self, persons: Digests) -> tuple[Indices, Digests]:
        """All the ids of these persons, each with the index of its person."""
        owners = np.arange(len(persons))
        if not len(self):
            return owners, persons
        asked, rows = self._persons.find_all(persons)
        others = self._ids.digests(rows)
        at = self._ids.find(others) == rows  # An id that has been renewed has several rows.
        return np.append(owners, asked[at]), np.concatenate([persons, others[at]])

    def link(self, previous: list[str], units: list[str], now: int) -> tuple[Digests, Flags]:
        """Links each pair in turn, unless that would give a person too many ids.

        Returns the persons who have gained ids, and which pairs were refused.
        """
        both = self.note_units(previous + units, now)
        firsts, numbers = np.unique(first_copies(both), return_inverse=True)
        pairs, persons = numbers.reshape(2, -1), both[firsts]
        is_refused = pairs[0] != pairs[1]
        if not len(at := is_refused.nonzero()[0]):
            return both[:0], is_refused
        owners, ids = self.ids_of(persons)
        merged, is_refused[at] = _merge(pairs[:, at], np.bincount(owners).tolist())
        has_moved = merged[owners] != owners
        self._add(ids[has_moved], persons[merged[owners[has_moved]]], now)
        return persons[np.unique(merged[owners[has_moved]])], is_refused

    def forget_oldest(self) -> int:
        for index in (self._ids, self._persons):
            index.forget_before(self.chunks[0].end)
        return super().forget_oldest()

    def _look_up(self, ids: Digests) -> tuple[Digests, Indices, Indices]:
        """Each id's person, the indexes of the ids that have a row, and those rows."""
        rows, persons = self._ids.find(ids), ids.copy()
        at = (rows >= 0).nonzero()[0]
        persons[at] = self._persons.digests(rows[at])
        return persons, at, rows[at]

    def _add(self, ids: Digests, persons: Digests, now: int) -> None:
        self._ids.add(ids)
        self._persons.add(persons)
        self.append(np.full(len(ids), now))

    def _pack_rows(self, rows: range) -> dict[str, Array]:
        indexes = {"id": self._ids, "person": self._persons}
        digests = {name: each.digests(rows).view("V16").ravel() for name, each in indexes.items()}
        return super()._pack_rows(rows) | digests

    def _unpack_rows(self, block: dict[str, Array]) -> None:
        self._ids.add(unpack_digests(block["id"].tobytes()))
        self._persons.add(unpack_digests(block["person"].tobytes()))
        super()._unpack_rows(block)


def _merge(pairs: Indices, sizes: list[int]) -> tuple[Indices, list[bool]]:
    """The person that each has become, and which pairs were refused. `sizes` counts their ids.

    The one with more ids lives on, so that few rows are written. Of two alike it is the previous
    unit, under which the earlier decisions are usually stored.
    """
    parents, is_refused = list(range(len(sizes))), []

    def root(person: int) -> int:
        while parents[person] != person:
            person = parents[person]
        return person

    for pair in pairs.T.tolist():
        kept, merged = sorted(map(root, pair), key=sizes.__getitem__, reverse=True)
        is_refused.append(kept != merged and sizes[kept] + sizes[merged] > limits.PERSON_IDS)
        if kept != merged and not is_refused[-1]:
            parents[merged] = kept
            sizes[kept] += sizes[merged]
    return np.array([root(person) for person in parents]), is_refused
