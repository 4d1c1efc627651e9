"""Events with one list for each field, checked against the types of `Event`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import repeat
from operator import iadd
from typing import Any

import msgspec
from msgspec.structs import astuple

from thompson_agent.codec.event import ANNOTATIONS, CONTEXTS, FORMS, Event, checked
from thompson_agent.codec.fields import Record

_LISTS = {field: list[hint] for field, hint in ANNOTATIONS.items()}  # type: ignore[valid-type]
_UNFIT = (msgspec.ValidationError, UnicodeError)


@dataclass(slots=True)
class FieldTable:
    size: int
    values: dict[str, list[Any]]
    """The values of each field that any event has. None stands where one is absent or unusable."""
    unusable: dict[str, list[int]]
    """For each field, the rows whose value breaks its rule."""
    record: Callable[[int], Record]
    """Returns a row as it was written, for the message of a refusal."""
    has_checked_contexts: bool = False

    @classmethod
    def of_events(cls, events: Sequence[Event], record: Callable[[int], Record]) -> "FieldTable":
        size, width = len(events), len(events[0].__struct_fields__) if events else 1
        flat: list[Any] = reduce(iadd, map(astuple, events), [])
        absent = [None] * size
        columns = ((field, flat[index::width]) for index, field in enumerate(ANNOTATIONS))
        values = {field: each for field, each in columns if each != absent}
        return cls(size, values, {}, record, has_checked_contexts=True)

    @classmethod
    def of_records(cls, records: Sequence[Record]) -> "FieldTable":
        table = cls(len(records), {}, {}, records.__getitem__)
        for field in ANNOTATIONS.keys() & set().union(*records):
            values = list(map(dict.get, records, repeat(field)))
            try:
                is_open = field in CONTEXTS
                table.values[field] = values if is_open else msgspec.convert(values, _LISTS[field])
            except _UNFIT:
                table.values[field], table.unusable[field] = _normalised(field, values)
        return table


def _normalised(field: str, values: list[Any]) -> tuple[list[Any], list[int]]:
    """The values in the field's own type, and the rows of those that are unusable even so."""
    normalise = FORMS[field].normalise
    normal = [None if value is None or value == "" else normalise(value) for value in values]
    try:
        normal = msgspec.convert(normal, _LISTS[field])
    except _UNFIT:
        normal = [checked(field, value) for value in normal]
    lost = (row for row, value in enumerate(normal) if value is None)
    return normal, [row for row in lost if values[row] not in (None, "")]
