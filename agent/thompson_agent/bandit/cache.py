"""Keeps tables that are costly to build, within one budget for the whole process.

What is cached never changes a result, only the time that it takes.
"""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar
from weakref import WeakValueDictionary

_OWN_BYTES = 64_000_000
_OWN_ENTRIES = 64
_PROCESS_BYTES = 256_000_000

_Table = TypeVar("_Table")

_in_use: "WeakValueDictionary[int, TableCache]" = WeakValueDictionary()
"""The caches that hold something, the oldest first."""


class TableCache:
    """The tables of one set of posteriors. Threads may share one, at worst building twice."""

    def __init__(self) -> None:
        self._tables: dict[Hashable, Any] = {}
        self.nbytes = 0

    def get(self, key: Hashable, build: Callable[[], _Table]) -> _Table:
        """The table under this key, built if need be. Its `nbytes`, if any, gives its size."""
        try:
            table: _Table = self._tables[key]
        except KeyError:
            table = build()
            size = getattr(table, "nbytes", 0)
            self._make_room(size)
            self._tables[key] = table
            self.nbytes += size
            _in_use[id(self)] = self
        return table

    def clear(self) -> None:
        _in_use.pop(id(self), None)
        self._tables, self.nbytes = {}, 0

    def _make_room(self, size: int) -> None:
        if len(self._tables) >= _OWN_ENTRIES or self.nbytes + size > _OWN_BYTES:
            self.clear()
        caches = [cache for reference in _in_use.valuerefs() if (cache := reference())]
        excess = size + sum(cache.nbytes for cache in caches) - _PROCESS_BYTES
        for cache in caches:
            if excess <= 0:
                break
            excess -= cache.nbytes
            cache.clear()
