"""Turns the lists of a `FieldTable` into the arrays of an `EventBatch`."""

from collections.abc import Callable
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from thompson_agent.codec.event import FIELDS_OF, FORMS, NAME, NAMES, TYPES
from thompson_agent.codec.table import FieldTable
from thompson_agent.codec.timestamps import parse_timestamps
from thompson_agent.core.arrays import Array, Flags
from thompson_agent.core.batch import COLUMNS, UNSTAMPED, Kind
from thompson_agent.core.names import as_name

Flags = Flags

_KINDS: dict[str | None, int] = {name: int(Kind[name.upper()]) for name in TYPES}
_READ_BY = {field: np.array([field in FIELDS_OF[kind] for kind in Kind]) for field in FORMS}


class _Read(NamedTuple):
    array: Array
    present: Flags
    unusable: list[int]


class FieldColumns:
    """A table as arrays. A field holds its default wherever an event's kind does not read it."""

    def __init__(self, table: FieldTable, default_kind: Kind) -> None:
        self.nowhere: Flags = np.zeros(table.size, np.bool_)
        self.arrays: dict[str, Array] = {}
        self.unusable = {"type": table.unusable.get("type", [])}
        """For each field, the rows that read it and cannot use its value."""
        self._present: dict[str, Flags] = {}
        self._written: dict[str, Flags] = {}

        read = {
            field: _reader(field)(values)
            for field, values in table.values.items()
            if field != "type"
        }
        for field, (_, present, unusable) in read.items():
            self._written[field] = present
            if rows := unusable + table.unusable.get(field, []):
                self.unusable[field] = rows
                self._written[field] = present.copy()
                self._written[field][rows] = True
        self.kind = self._kinds(table, default_kind)
        for field, (array, present, _) in read.items():
            self._keep(field, array, present)
        if "previous_unit" in self.arrays:
            self._keep_only_links()

    def has(self, field: str) -> Flags:
        """The events that read the field, and have a usable value in it."""
        return self._present.get(field, self.nowhere)

    def mentions(self, field: str) -> Flags:
        """The events that have anything at all in the field."""
        return self._written.get(field, self.nowhere)

    def _kinds(self, table: FieldTable, default: Kind) -> NDArray[np.uint8]:
        if types := table.values.get("type"):
            numbers = bytearray(map((_KINDS | {None: default}).__getitem__, types))
            kinds = np.frombuffer(numbers, np.uint8)
        else:
            kinds = np.full(table.size, default, np.uint8)
        if "trials" in self._written or "successes" in self._written:
            counted = self.mentions("trials") | self.mentions("successes")
            kinds[counted & (kinds == Kind.REWARD)] = Kind.TOTALS
        return kinds

    def _keep(self, field: str, array: Array, present: Flags) -> None:
        reads = _READ_BY[field].take(self.kind)
        if field in self.unusable:
            self.unusable[field] = [row for row in self.unusable[field] if reads[row]]
        present = present & reads
        if count := np.count_nonzero(present):
            column = COLUMNS[field]
            if count < len(array):
                array[~present] = column.default
            self.arrays[field] = array.astype(column.dtype, copy=False)
            self._present[field] = present

    def _keep_only_links(self) -> None:
        """Clears each `previous_unit` that has no `unit` beside it, or is the same id."""
        previous = self.arrays.pop("previous_unit")
        links = self.has("previous_unit") & self.has("unit") & (previous != self.arrays.get("unit"))
        if links.any():
            previous[~links] = None
            self.arrays["previous_unit"] = previous


def _reader(field: str) -> Callable[[list[Any]], _Read]:
    if FORMS[field] is NAME:
        return _names
    if FORMS[field] is NAMES:
        return _lists_of_names
    if field == "timestamp":
        return _timestamps
    return _objects if COLUMNS[field].dtype is np.object_ else _numbers


def _objects(values: list[Any]) -> _Read:
    array = np.fromiter(values, np.object_, len(values))
    return _Read(array, array.astype(np.bool_), [])


def _numbers(values: list[Any]) -> _Read:
    # None becomes NaN. Every limit is low enough for a float to hold whole numbers exactly.
    array = np.array(values, np.float64)
    return _Read(array, ~np.isnan(array), [])


def _timestamps(values: list[Any]) -> _Read:
    instants = parse_timestamps(values)
    present = instants != UNSTAMPED
    unusable = []
    if len(values) - np.count_nonzero(present) > values.count(None):
        unusable = [row for row in (~present).nonzero()[0].tolist() if values[row] is not None]
    return _Read(instants, present, unusable)


def _names(values: list[Any]) -> _Read:
    if _are_names(values):
        return _objects(values)
    texts = [str(value) if type(value) is int else value for value in values]
    if _are_names(texts):
        return _objects(texts)
    names = list(map(as_name, texts))
    unusable = [row for row, name in enumerate(names) if name != texts[row]]
    return _objects(names)._replace(unusable=unusable)


def _lists_of_names(values: list[Any]) -> _Read:
    """Each list names an arm once."""
    unusable = []
    if not _are_names(list(chain.from_iterable(filter(None, values)))):
        values = [items and list(map(as_name, items)) for items in values]
        unusable = [row for row, items in enumerate(values) if items and None in items]
    lists = (items and list(dict.fromkeys(items)) for items in values)
    present = np.array([items is not None for items in values])
    return _Read(np.fromiter(lists, np.object_, len(values)), present, unusable)


def _are_names(values: list[Any]) -> bool:
    """Whether the values, apart from None, are names as they stand: text that UTF-8 can hold."""
    try:
        "".join(values).encode()
    except UnicodeEncodeError:
        return False
    except TypeError:
        return int not in set(map(type, values)) and _are_names(list(filter(None, values)))
    return True
