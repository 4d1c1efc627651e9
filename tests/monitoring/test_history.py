import numpy as np

from tests.support.views import view
from thompson_agent.monitoring.history import POINTS, History


def test_a_long_run_keeps_its_start_in_few_points_and_then_about_a_day():
    history, idle = History(), view({"a": (1, 0, 0)})
    for second in range(3600):
        history.record(idle, second)
    times = [point.time for point in history.until(idle, 3600)]
    assert times[0] == 0 and POINTS / 2 <= len(times) <= POINTS + 1
    assert len(set(np.diff(times[:-1]))) == 1

    for second in range(3600, 3 * 86_400, 64):
        history.record(idle, second)
    points = history.until(idle, second)
    assert len(points) <= POINTS + 1 and 86_400 < second - points[0].time < 100_000


def test_arms_are_followed_by_name_and_a_reset_starts_afresh():
    history = History()
    history.record(view({"old": (5, 0, 0), "a": (1, 0, 0)}), 0)
    points = history.until(view({"a": (4, 0, 0), "new": (2, 0, 0)}, forgotten_pulls=5), 1)
    assert [point.pulls_of(["a", "new"]) for point in points] == [[1, 0], [4, 2]]
    assert [point.total for point in history.until(view({"a": (0, 0, 0)}), 2)] == [0]
