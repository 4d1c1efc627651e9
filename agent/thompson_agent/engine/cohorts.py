"""Open decisions in groups of nearly one age, so that none is looked at each time it ages.

A chunk spans a fixed share of the window, which may be far longer than rewards take. So young
chunks are cut up. Cuts fall on round times, and a cohort stays the same from one look to the next.
"""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from thompson_agent.bandit.arrays import Floats
from thompson_agent.engine.chunk import UNSHOWN, Chunk, Weigh
from thompson_agent.engine.ledger import Ledger

_SPREAD, _FINEST = 0.2, 1000

Cohort = tuple[Chunk, int, int]
"""A chunk, and the start and end of some of its rows."""


def tolerance(age: int) -> float:
    """How much older than this is still nearly the same age."""
    return _FINEST + _SPREAD * max(age, 0)


def open_cohorts(ledgers: Iterable[Ledger], read: int) -> Iterator[Cohort]:
    for ledger in ledgers:
        for chunk, first in ledger.open_rows():
            arrivals, ends = chunk.arrivals, [len(chunk.arrivals)]
            while ends:
                oldest, newest = arrivals[first], arrivals[ends[-1] - 1]
                if newest - oldest > tolerance(read - chunk.start - newest):
                    bits = (oldest ^ newest).bit_length() - 1
                    ends.append(bisect_left(arrivals, newest >> bits << bits, first))
                else:
                    yield chunk, first, ends[-1]
                    first = ends.pop()


class Pulls(NamedTuple):
    """A cohort's decisions, by their weight."""

    end: int
    keys: NDArray[np.uint32]
    """Segment × 65,536 + arm."""
    weights: Floats
    arrival: float
    """Their mean."""


def count_pulls(cohort: Cohort, known: Pulls | None, weigh: Weigh) -> Pulls:
    """`known` is an earlier count from the same start. Only rows beyond it are looked at."""
    chunk, start, end = cohort
    if known is None or known.end > end:
        known = Pulls(start, np.empty(0, np.uint32), np.empty(0), 0.0)
    if known.end == end:
        return known
    shown = np.frombuffer(chunk.states[known.end : end], np.uint8) < UNSHOWN
    keys = np.append(known.keys, chunk.keys(known.end, end))
    weights = np.append(known.weights, weigh(chunk.moments(known.end, end)) * shown)
    kinds, kind_of = np.unique(keys, return_inverse=True)
    added = chunk.start + np.frombuffer(chunk.arrivals[known.end : end], np.uint32).mean()
    arrival = known.arrival + (added - known.arrival) * (end - known.end) / (end - start)
    return Pulls(end, kinds, np.asarray(np.bincount(kind_of, weights), np.float64), arrival)
