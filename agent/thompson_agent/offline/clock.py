"""Time for `process`, taken from the events themselves.

Sorted events are cut into steps. Before a step is applied, the watermark moves to its start and
closes the windows that are due. Its decisions are stamped with its end.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from thompson_agent.core import limits
from thompson_agent.core.batch import UNSTAMPED, EventBatch, Kind
from thompson_agent.offline.timeline import Timeline


class TimedEvents(NamedTuple):
    events: EventBatch
    watermark: int
    """Every event that arrived before this time has been applied."""
    now: int


class Pace(NamedTuple):
    """How large a step may be."""

    events: int
    milliseconds: int


class Clock:
    def __init__(self, now: int, follows_wall: bool) -> None:
        self.now = now
        """0 until an event or the wall clock has set it. It never goes back."""
        self.follows_wall = follows_wall
        """Whether the wall clock stands in for a missing timestamp. It does not in an old log."""
        self.strays = 0
        """Events whose timestamp was too far from the log's to move time."""
        self.overtaken = 0
        """Events that came more than a step after the watermark had passed their time."""

    def move_to(self, time: int) -> None:
        self.now = max(self.now, time)

    def idle(self, wall: int) -> None:
        """Call it when no event is waiting. A live input then moves on to the wall clock."""
        if self.follows_wall:
            self.move_to(wall)

    def steps(
        self, events: EventBatch, timeline: Timeline, pace: Pace, wall: int
    ) -> Iterator[TimedEvents]:
        """The events must have been placed by the timeline, and then sorted."""
        stamped = bool((events.timestamp != UNSTAMPED).any())
        if timeline.last != UNSTAMPED and (stamped or events.arrival.max() < timeline.last):
            self.now = self.now or max(timeline.first, 1)
            self.follows_wall = abs(max(self.now, timeline.last) - wall) < limits.CLOCK_SKEW
        elif not stamped:
            self.idle(wall)
        last = max(self.now or wall, timeline.last)
        events = self._with_arrivals(events, timeline.first, last, pace)
        if not self.now:
            # Only strays have come so far, and they must not start the clock.
            yield TimedEvents(events, 0, wall)
            return
        times = np.maximum.accumulate(np.maximum(events.arrival, self.now))
        requests = np.flatnonzero(events.kind == Kind.REQUEST)
        start = 0
        while start < len(events):
            watermark = int(times[start])
            until = watermark + pace.milliseconds
            # A request is answered at its own time, so its step covers no other.
            if (index := requests.searchsorted(start)) < len(requests):
                until = min(until, max(int(times[requests[index]]) - 1, watermark))
            stop = min(int(times.searchsorted(until, side="right")), start + pace.events)
            self.now = int(times[stop - 1])
            yield TimedEvents(events.take(np.arange(start, stop)), watermark, self.now)
            start = stop

    def _with_arrivals(self, events: EventBatch, first: int, last: int, pace: Pace) -> EventBatch:
        """An event arrives at its own time. With none, or one ahead of the log, it arrives now."""
        stamps, now = events.timestamp, self.now or last
        stamped = stamps != UNSTAMPED
        strays = stamped & ((stamps < first) | (stamps > last))
        self.strays += int(strays.sum())
        self.overtaken += int((stamped & ~strays & (stamps < now - pace.milliseconds)).sum())
        arrivals = np.where(stamped, events.arrival, np.maximum(events.arrival, now))
        return events.replace(arrival=np.minimum(arrivals, last))
