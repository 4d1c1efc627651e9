"""An experiment's recent past, for the status page's charts. It lives in this process only."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from thompson_agent.engine.view import ExperimentView

POINTS = 96
"""When there are this many, every second one goes and the step doubles."""
LONGEST_STEP = 1024.0
"""Seconds. At this step the points span about a day, and the oldest go instead."""


class Point(NamedTuple):
    time: float
    arms: tuple[str, ...]
    pulls: NDArray[np.int64]
    total: int
    expected_regret: float
    true_regret: float | None

    def pulls_of(self, arms: list[str]) -> list[int]:
        """0 for an arm that did not exist then."""
        return [int(self.pulls[self.arms.index(arm)]) if arm in self.arms else 0 for arm in arms]


class History:
    """One thread records and others read: the list of points is replaced, never changed."""

    def __init__(self) -> None:
        self._points: list[Point] = []
        self._step = 1.0

    def record(self, view: ExperimentView, now: float) -> None:
        if self._points and 0 <= now - self._points[-1].time < self._step:
            return
        points = self.until(view, now)
        if len(points) == 1:
            self._step = 1.0
        elif len(points) > POINTS and self._step < LONGEST_STEP:
            points, self._step = points[::2], 2 * self._step
        self._points = points[-POINTS:]

    def until(self, view: ExperimentView, now: float) -> list[Point]:
        """The points, ending in the present. After a reset, only the present."""
        points, pulls = self._points, view.segments[0].pulls
        arms, total = view.arms, int(pulls.sum()) + view.forgotten_pulls
        if points and (total < points[-1].total or now < points[-1].time):
            points = []
        # Points share what has not changed, and hold on to nothing else of the view.
        if points and arms == points[-1].arms:
            arms = points[-1].arms
            pulls = points[-1].pulls if total == points[-1].total else pulls.copy()
        else:
            pulls = pulls.copy()
        return [*points, Point(now, arms, pulls, total, view.expected_regret, view.true_regret)]
