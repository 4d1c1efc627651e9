"""Comparing impressions with the allocation that was in force when each was served."""

from bisect import bisect_right
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from thompson_agent.core.arrays import Flags, Floats, Indices, Times
from thompson_agent.core.grouping import groups

_TIME = attrgetter("time")
_SAME = 0.002
"""Allocations that differ by less than this in every arm are remembered as one."""
_MOST_ALLOCATIONS, _MOST_PROBABILITIES = 512, 100_000
"""How much is remembered for one experiment, beyond each segment's latest allocation."""


class _Allocation(NamedTuple):
    time: int
    probabilities: Floats
    """For each slot that existed then."""


class AllocationAudit:
    """An impression from before the oldest allocation that is remembered is left out."""

    def __init__(self) -> None:
        self._history: dict[int, list[_Allocation]] = {}
        self._superseded: list[int] = []
        """The segment of each allocation that has been replaced, oldest first."""
        self._observed: Floats = np.zeros(0)
        self._expected: Floats = np.zeros(0)

    def note_allocation(self, segment: int, probabilities: Floats, now: int) -> None:
        self._widen(len(probabilities))
        history = self._history.setdefault(segment, [])
        if history:
            last = history[-1].probabilities
            if last.shape == probabilities.shape and np.abs(last - probabilities).max() < _SAME:
                return
            self._superseded.append(segment)
        history.append(_Allocation(now, probabilities))
        while len(self._superseded) > min(
            _MOST_ALLOCATIONS, _MOST_PROBABILITIES // len(probabilities)
        ):
            del self._history[self._superseded.pop(0)][0]

    def note_impressions(
        self, segment: int, arms: Indices, stated: Floats, times: Times, is_stamped: Flags
    ) -> None:
        """`stated` is the `probability` field of each impression."""
        self._widen(int(arms.max()) + 1)
        # A client draws from the whole experiment's allocation until its segment has one.
        own = self._history.get(segment, [])
        whole = self._history.get(0, []) if segment else []
        history = whole[: bisect_right(whole, own[0].time - 1, key=_TIME)] + own if own else whole
        entries = np.searchsorted([each.time for each in history], times, "right") - 1
        for entry, which in groups(entries):
            if entry < 0:
                continue
            found = _served_under(
                history[: entry + 1], arms[which], stated[which], is_stamped[which]
            )
            for number, alike in groups(found):
                probabilities = history[number].probabilities
                self._expected[: len(probabilities)] += len(alike) * probabilities
            self._observed += np.bincount(arms[which], minlength=len(self._observed))

    def counts(self, slots: int) -> tuple[Floats, Floats]:
        """For every slot, the impressions that were noted, and those that were to be expected."""
        self._widen(slots)
        return self._observed, self._expected

    def clear_arms(self, arms: list[int]) -> None:
        self._widen(max(arms, default=-1) + 1)
        self._observed[arms] = self._expected[arms] = 0

    def _widen(self, slots: int) -> None:
        if (more := slots - len(self._observed)) > 0:
            self._observed = np.append(self._observed, np.zeros(more))
            self._expected = np.append(self._expected, np.zeros(more))


def _served_under(
    history: list[_Allocation], arms: Indices, stated: Floats, is_stamped: Flags
) -> Indices:
    """Each impression's place in `history`, whose last entry was in force at its time.

    An impression with no timestamp may have been delayed on its way. It is taken to come from the
    latest allocation that gave its arm the probability that it states.
    """
    found, unsure = np.full(len(arms), len(history) - 1), (~is_stamped).nonzero()[0]
    for number in reversed(range(len(history))):
        if not len(unsure):
            break
        probabilities = history[number].probabilities
        given = probabilities.take(arms[unsure], mode="clip")
        matches = (np.abs(given - stated[unsure]) <= _SAME) & (arms[unsure] < len(probabilities))
        found[unsure[matches]] = number
        unsure = unsure[~matches]
    return found
