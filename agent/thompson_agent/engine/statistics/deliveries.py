"""How far rewards have been delivered, which is what a decision's age is measured against.

Rewards may come in nightly batches, or stall. A decision that was made after the newest of them has
had no chance of a reward, however long ago that was.
"""

from collections.abc import Mapping

import numpy as np

from thompson_agent.core.arrays import Times
from thompson_agent.snapshots.cells import Journal

STAMPS, _ENOUGH = 32, 8
"""The newest times of rewards that are kept, and how many it takes to tell anything."""
_STRAYS = 2
"""This many of the newest times are ignored, since a few clocks may be wrong."""
_GAPS = 8
"""Delivery is taken to have got this many of the usual gaps between rewards further."""
_LEAST_PAUSE, _LONGER, _REMEMBERED = 60_000, 1.5, 8
"""A pause is unusual past a minute and this multiple of the longest, which is forgotten after
this many times its own length."""


class Deliveries:
    def __init__(self, cells: Mapping[str, bytes]) -> None:
        stored: list[int] = np.frombuffer(cells.get("deliveries", bytes(24)), "<i8").tolist()
        self._moved_at = stored[0]
        """When the rewards that last moved delivery on arrived, or the first pull, or else 0."""
        self._pause, self._pause_end = stored[1:3]
        """The longest recent time in which delivery did not move."""
        self._stamps = stored[3:]
        """The newest first."""
        self._changed = False

    def until(self, watermark: int) -> int:
        """The event time up to which rewards have come. It is at most the watermark."""
        stamps = self._stamps
        if len(stamps) < _ENOUGH:
            return watermark
        gap = (stamps[_STRAYS] - stamps[-1]) / (len(stamps) - 1 - _STRAYS)
        return min(stamps[_STRAYS] + int(_GAPS * gap), watermark)

    def note_pulls(self, arrival: int) -> None:
        if not self._moved_at:
            self._moved_at, self._changed = arrival, True

    def note(self, times: Times, arrival: int) -> int:
        """Takes the times of rewards that had come by `arrival`. Returns `until` before them."""
        before, delivered = self._stamps, self.until(arrival)
        newest = times if len(times) <= STAMPS else np.partition(times, -STAMPS)[-STAMPS:]
        self._stamps = stamps = sorted(before + newest.tolist(), reverse=True)[:STAMPS]
        self._changed |= stamps != before
        if stamps[_STRAYS : _STRAYS + 1] > before[_STRAYS : _STRAYS + 1]:
            self._move(arrival)
        # A first batch shows that nothing had been delivered before it.
        return 0 if len(before) < _ENOUGH <= len(times) else delivered

    def unusual_pause(self, watermark: int) -> int | None:
        """For how long delivery has not moved, if that is longer than it has been lately."""
        pause = watermark - (self._moved_at or watermark)
        return pause if pause > max(_LEAST_PAUSE, _LONGER * self._pause) else None

    def save(self, journal: Journal) -> None:
        if self._changed or (journal.whole and (self._moved_at or self._stamps)):
            numbers = [self._moved_at, self._pause, self._pause_end, *self._stamps]
            journal.put("deliveries", np.array(numbers, "<i8").tobytes())
        self._changed = False

    def _move(self, arrival: int) -> None:
        arrival = max(arrival, self._moved_at)
        pause = arrival - (self._moved_at or arrival)
        is_forgotten = arrival - self._pause_end > _REMEMBERED * self._pause
        if pause > self._pause or is_forgotten:
            self._pause, self._pause_end = pause, arrival
        self._moved_at = arrival
