"""Puts events in order of arrival, in bounded memory. Events of one time keep their order.

This is an external merge sort. Events are sorted a run at a time, and each run is written to a
temporary file as pages. The merge then loads each page just before its first event is due.
"""

import bisect
import itertools
import os
import pickle
from collections.abc import Callable, Iterable, Iterator
from typing import IO, NamedTuple

import lz4.frame
import numpy as np
from numpy.typing import NDArray

from thompson_agent.core.batch import COLUMNS, EventBatch
from thompson_agent.offline.results import TEMPORARY_FILE, writing

RUN_EVENTS = 50_000
"""Events that are sorted in memory. An input with no more than this needs no file."""
RUN_BYTES = 16 * 1024 * 1024
PAGES_IN_RUN = 50
FAN_IN = 100
"""The most runs that are merged at once, if their times overlap."""

Rank = tuple[int, int]
"""An event's arrival and its number in the input."""


class _Numbered(NamedTuple):
    events: EventBatch
    numbers: NDArray[np.int64]

    def part(self, start: int, stop: int) -> "_Numbered":
        stop = min(stop, len(self.numbers))
        return _Numbered(self.events.take(np.arange(start, stop)), self.numbers[start:stop])

    def rank(self, row: int) -> Rank:
        return int(self.events.arrival[row]), int(self.numbers[row])


class _Page(NamedTuple):
    first: Rank
    last: Rank
    offset: int
    size: int


class Sorter:
    def __init__(self, open_file: Callable[[], IO[bytes]]) -> None:
        """`open_file` is called only if the events do not fit one run."""
        self.size = 0
        self._open_file = open_file
        self._file: IO[bytes] | None = None
        self._runs: list[list[_Page]] = []
        self._held: list[_Numbered] = []
        self._held_events = self._held_bytes = 0
        self._page_events = RUN_EVENTS

    def add(self, events: EventBatch) -> None:
        self._held.append(_Numbered(events, np.arange(self.size, self.size + len(events))))
        self.size += len(events)
        self._held_events += len(events)
        self._held_bytes += sum(map(len, events.raw))
        if self._held_events > RUN_EVENTS or self._held_bytes > RUN_BYTES:
            self._page_events = min(self._page_events, self._held_events // PAGES_IN_RUN + 1)
            self._write_held()

    def sorted(self) -> Iterator[EventBatch]:
        if not self._runs:
            if self.size:
                yield _in_order(self._held).events
            return
        self._write_held()
        while _most_overlapping(self._runs) > FAN_IN:
            groups = (self._runs[at : at + FAN_IN] for at in range(0, len(self._runs), FAN_IN))
            self._runs = [self._write(self._merge(group)) for group in groups]
        for part in self._merge(self._runs):
            yield part.events

    def _write_held(self) -> None:
        if self._held_events:
            self._runs.append(self._write([_in_order(self._held)]))
        self._held, self._held_events, self._held_bytes = [], 0, 0

    def _write(self, parts: Iterable[_Numbered]) -> list[_Page]:
        pages = []
        for part in parts:
            for start in range(0, len(part.numbers), self._page_events):
                page = part.part(start, start + self._page_events)
                names = filter(page.events.has, COLUMNS)
                columns = {name: page.events.column(name) for name in names}
                data = lz4.frame.compress(pickle.dumps((columns, page.numbers), protocol=5))
                with writing(TEMPORARY_FILE):
                    self._file = self._file or self._open_file()
                    offset = self._file.seek(0, os.SEEK_END)
                    self._file.write(data)
                    self._file.flush()
                pages.append(_Page(page.rank(0), page.rank(-1), offset, len(data)))
        return pages

    def _read(self, page: _Page) -> _Numbered:
        assert self._file is not None
        self._file.seek(page.offset)
        columns, numbers = pickle.loads(lz4.frame.decompress(self._file.read(page.size)))
        return _Numbered(EventBatch(len(numbers), columns), numbers)

    def _merge(self, runs: list[list[_Page]]) -> Iterator[_Numbered]:
        pages = sorted(itertools.chain.from_iterable(runs))
        waiting: list[_Numbered] = []
        stride = max(PAGES_IN_RUN // 2, 1)
        for at in range(0, len(pages), stride):
            loaded = _in_order([*waiting, *map(self._read, pages[at : at + stride])])
            due = size = len(loaded.numbers)
            if at + stride < len(pages):
                due = bisect.bisect_left(range(size), pages[at + stride].first, key=loaded.rank)
            yield loaded.part(0, due)
            waiting = [loaded.part(due, size)]


def _in_order(parts: list[_Numbered]) -> _Numbered:
    events = EventBatch.concatenate(part.events for part in parts)
    numbers = np.concatenate([part.numbers for part in parts])
    order = np.lexsort((numbers, events.arrival))
    return _Numbered(events.take(order), numbers[order])


def _most_overlapping(runs: list[list[_Page]]) -> int:
    """The most pages that a merge of these runs would have open at once."""
    firsts = sorted(page.first for run in runs for page in run)
    lasts = sorted(page.last for run in runs for page in run)
    return max(count - bisect.bisect_left(lasts, first) for count, first in enumerate(firsts, 1))
