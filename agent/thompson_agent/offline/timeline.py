"""Gives each event of a log its place in time, and tells stray timestamps from sound ones.

A stray timestamp comes from a wrong clock. If time followed it, every open window would close. So
time runs only from the first sound timestamp of a log to the last.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from thompson_agent.config.values import DAY, HOUR
from thompson_agent.core.arrays import Flags, Times
from thompson_agent.core.batch import UNSTAMPED, EventBatch, Kind

LEAP = 180 * DAY
"""A timestamp that is this far from its neighbours is a stray."""

_BEFORE, _AFTER = 2, 4
"""The neighbours of a timestamp, in the order of the file."""


class Timeline:
    """Follows logs that are to be put in order together."""

    def __init__(self, now: int, wall: int) -> None:
        """`now` is the state's time, or 0."""
        self.first = self.last = UNSTAMPED
        """The earliest and the latest sound timestamp so far."""
        self._now, self._future = now, wall + LEAP
        self.start_file()

    def start_file(self) -> None:
        self._recent = np.full(_BEFORE if self._now else 0, self._now)
        self._previous = UNSTAMPED

    def place(self, events: EventBatch) -> EventBatch:
        """The next events of a file, with the time by which to sort each as its `arrival`.

        That is its timestamp, or else the last sound one before it, if there is any.
        """
        times = events.timestamp.copy()
        stamped = times != UNSTAMPED
        sound = stamped.copy()
        sound[stamped] = self._judge(times[stamped])
        if not stamped.all():
            last_sound = np.maximum.accumulate(np.where(sound, np.arange(len(times)), -1))
            times = np.where(stamped, times, np.append(times, self._previous)[last_sound])
        if sound.any():
            self._previous = int(times[sound][-1])
            first = int(times[sound].min())
            self.first = first if self.first == UNSTAMPED else min(self.first, first)
            self.last = max(self.last, int(times[sound].max()))
        adds = events.kind == Kind.ARMS
        if adds.any():
            # New arms stay ahead of the events that follow them, which may name them.
            adds[adds] = [not retired for retired in events.retire[adds]]
            times = np.where(adds, _lowest_from_here(times), times)
        return events.replace(arrival=times)

    def _judge(self, stamps: Times) -> Flags:
        """Which of the timestamps may move time."""
        known = np.concatenate([self._recent, stamps])
        own = slice(len(self._recent), None)
        self._recent = known[-_BEFORE:]
        strays = self._outvoted(known, LEAP)
        if len(known) > _BEFORE:
            # In a busy log, one that is hours ahead of all others and out of order is wrong too.
            gap = max(HOUR, 100 * int(np.median(np.diff(np.sort(known)))))
            strays |= self._outvoted(known, gap) & (known > _lowest_from_here(known) + gap)
        return ~strays[own]

    def _outvoted(self, stamps: Times, gap: int) -> Flags:
        """Which timestamps belong to no real era. Eras are more than `gap` apart.

        An era is real if, around any of its timestamps, no other era has more of the neighbours.
        An era in the future must have more neighbours than any other, and two at least.
        """
        rising = np.sort(stamps)
        starts = rising[1:][np.diff(rising) > gap]
        if not len(starts):
            return (stamps > self._future) & (len(stamps) == 1)
        eras = starts.searchsorted(stamps, side="right")
        padded = np.pad(eras, (_BEFORE, _AFTER), constant_values=-1)
        around = sliding_window_view(padded, _BEFORE + 1 + _AFTER)
        votes = (around[:, :, None] == around[:, None, :]).sum(axis=2)
        rival = np.where((around == eras[:, None]) | (around < 0), 0, votes).max(axis=1)
        needed = np.where(stamps > self._future, np.maximum(rival, 1) + 1, rival)
        return ~np.isin(eras, eras[votes[:, _BEFORE] >= needed])


def _lowest_from_here(times: Times) -> Times:
    return np.minimum.accumulate(times[::-1])[::-1]
