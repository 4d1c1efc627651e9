"""Named columns of numbers: a table that grows at one end and forgets at the other, and bytes."""

import struct
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
import orjson
from numpy.typing import DTypeLike

from thompson_agent.core.arrays import Array, Indices

Selection = Indices | range
"""Row numbers. A range is read without a copy."""

_Table = TypeVar("_Table", bound=tuple[Array, ...])

_HEADER_SIZE = struct.Struct("<H")
_LEAST_CAPACITY = 64


class Columns:
    """Rows are numbered for good, so a number stays valid while older rows are forgotten.

    Every value is 0 until it is set, and a column that has only ever held 0 takes no memory.
    """

    def __init__(self, dtypes: Mapping[str, DTypeLike], first: int = 0) -> None:
        self._dtypes = dtypes
        self._arrays: dict[str, Array] = {}
        self.first = self.end = first
        """The number of the oldest row, and the number that the next row gets."""
        self._origin = first
        """The row at index 0 of the arrays."""
        self._capacity = _LEAST_CAPACITY

    def __len__(self) -> int:
        return self.end - self.first

    def has(self, name: str) -> bool:
        """False if the column is 0 in every row."""
        return name in self._arrays

    def get(self, name: str, rows: Selection) -> Array:
        """For a range this is a view, which the next change to the table may overwrite."""
        if (array := self._arrays.get(name)) is None:
            return np.zeros(len(rows), self._dtypes[name])
        if isinstance(rows, range):
            return array[rows.start - self._origin : rows.stop - self._origin]
        return array[rows - self._origin if self._origin else rows]

    def set(self, rows: Selection, **columns: Any) -> None:
        index = self._index(rows)
        for name, values in columns.items():
            if name not in self._arrays:
                if not np.count_nonzero(values):
                    continue
                self._arrays[name] = np.zeros(self._capacity, self._dtypes[name])
            self._arrays[name][index] = values

    def append(self, count: int, **columns: Any) -> range:
        if self.end + count - self._origin > self._capacity:
            self._reallocate(2 * (len(self) + count))
        rows = range(self.end, self.end + count)
        self.end += count
        self.set(rows, **columns)
        return rows

    def forget_before(self, row: int) -> None:
        self.first = row
        # Capacity that was never written takes no memory, but forgotten rows do.
        if 8 * (row - self._origin) > len(self) + _LEAST_CAPACITY:
            self._reallocate(2 * len(self))

    def _index(self, rows: Selection) -> Array | slice:
        if isinstance(rows, range):
            return slice(rows.start - self._origin, rows.stop - self._origin)
        return rows - self._origin if self._origin else rows

    def _reallocate(self, capacity: int) -> None:
        live = self._index(range(self.first, self.end))
        self._origin, self._capacity = self.first, max(capacity, _LEAST_CAPACITY)
        for name, array in self._arrays.items():
            self._arrays[name] = np.zeros(self._capacity, array.dtype)
            self._arrays[name][: len(self)] = array[live]


def subset(table: _Table, which: Array) -> _Table:
    """Some rows of a named tuple of columns, by their indexes or by flags."""
    return type(table)(*[column[which] for column in table])


def concatenated(tables: Sequence[_Table]) -> _Table:
    """The rows of several named tuples of columns, as one."""
    if len(tables) == 1:
        return tables[0]
    return type(tables[0])(*map(np.concatenate, zip(*tables, strict=True)))


def pack_columns(columns: Mapping[str, Array]) -> bytes:
    """One block that names its own columns and their types. Blocks can be joined end to end."""
    arrays = list(columns.values())
    types = _types(tuple(columns), tuple([each.dtype for each in arrays]))
    header = b"[%d,%b]" % (len(arrays[0]), types)
    return b"".join([_HEADER_SIZE.pack(len(header)), header, *[each.tobytes() for each in arrays]])


@lru_cache(256)
def _types(names: tuple[str, ...], dtypes: tuple[np.dtype[Any], ...]) -> bytes:
    return orjson.dumps({name: dtype.str for name, dtype in zip(names, dtypes, strict=True)})


def unpack_columns(data: bytes) -> Iterator[dict[str, Array]]:
    """Each block's columns, as read-only views of `data`."""
    at = 0
    while at < len(data):
        start = at + _HEADER_SIZE.size
        at = start + _HEADER_SIZE.unpack_from(data, at)[0]
        count, dtypes = orjson.loads(data[start:at])
        block = {}
        for name, dtype in dtypes.items():
            block[name] = np.frombuffer(data, dtype, count, at)
            at += block[name].nbytes
        yield block
