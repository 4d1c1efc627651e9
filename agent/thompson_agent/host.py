"""The machine that an agent runs on: its clocks, its entropy and its threads.

The Kafka layer uses these only through the `Host` of its adapter. A test can therefore run several
agents in simulated time, and repeat the run exactly.
"""

import gc
import os
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple
from urllib.request import urlopen


def _in_threads(task: Callable[[Any], None], items: Iterable[Any]) -> None:
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(task, items))


class Host(NamedTuple):
    now: Callable[[], int] = lambda: time.time_ns() // 1_000_000
    """The wall clock, in epoch milliseconds."""
    monotonic: Callable[[], float] = time.monotonic
    sleep: Callable[[float], None] = time.sleep
    entropy: Callable[[int], bytes] = os.urandom
    in_parallel: Callable[[Callable[[Any], None], Iterable[Any]], None] = _in_threads
    """Runs the task on each item, waits for all, and raises the first error."""
    open_url: Callable[..., Any] = urlopen
    collect_garbage: Callable[[], object] = gc.collect


REAL = Host()


class Every:
    """A timer that is due at first, and then at most once a period."""

    def __init__(self, host: Host, seconds: float) -> None:
        self._monotonic, self._seconds, self._next = host.monotonic, seconds, 0.0

    def due(self) -> bool:
        if (now := self._monotonic()) < self._next:
            return False
        self._next = now + self._seconds
        return True

    def postpone(self, seconds: float) -> None:
        """Makes it due no sooner than this long from now."""
        self._next = max(self._next, self._monotonic() + seconds)

    def reset(self) -> None:
        """Makes it due at once."""
        self._next = 0.0
