import random

import numpy as np
import pytest

from tests.support.engines import DAY, HOUR, MINUTE, START
from thompson_agent.core.batch import UNSTAMPED, EventBatch, Kind
from thompson_agent.offline.clock import Clock, Pace
from thompson_agent.offline.timeline import Timeline

YEAR = 365 * DAY
WALL = START + YEAR


def steps(stamps, one_by_one=False, clock=None, kinds=None):
    clock = clock or Clock(0, True)
    timeline = Timeline(clock.now, WALL)
    rows = [
        {"timestamp": stamp, "offset": line, "kind": kinds[line] if kinds else Kind.REQUEST}
        for line, stamp in enumerate(stamps)
    ]
    for block in [[row] for row in rows] if one_by_one else [rows]:
        events = timeline.place(EventBatch.from_rows(block))
        events = events.take(np.argsort(events.arrival, kind="stable"))
        yield from clock.steps(events, timeline, Pace(1000, MINUTE), WALL)


def times(*arguments, **options):
    """The time of each event, in the order of the log."""
    found = {line: step.now for step in steps(*arguments, **options) for line in step.events.offset}
    return [found[line] for line in sorted(found)]


@pytest.mark.parametrize("one_by_one", [False, True])
@pytest.mark.parametrize("stray", [0, START - 5 * YEAR, START + 10 * YEAR])
@pytest.mark.parametrize("place", range(6))
def test_a_stray_timestamp_moves_no_time(place, stray, one_by_one):
    sound = [START + n * MINUTE for n in range(5)]
    stamps = [*sound[:place], stray, *sound[place:]]
    seen = times(stamps, one_by_one)
    del seen[place]
    assert seen == sound
    assert max(step.watermark for step in steps(stamps, one_by_one)) == sound[-1]


def test_many_strays_do_not_confirm_each_other_by_being_sorted():
    stamps = [START + n + (n % 10 == 5) * YEAR for n in range(100)]
    clock = Clock(0, True)
    assert max(times(stamps, clock=clock)) == START + 99
    assert clock.strays == 10


@pytest.mark.parametrize("ahead", [3 * HOUR, 9 * DAY])
def test_a_timestamp_ahead_of_a_busy_log_moves_time_only_if_it_comes_last(ahead):
    assert max(times([START, START + ahead, START + 1, START + 2])) == START + 2
    assert max(times([START, START + 1, START + 2, START + ahead])) == START + ahead


def test_a_real_gap_is_believed():
    stamps = [START - 2 * YEAR, START - 2 * YEAR + 1, START, START + 1]
    assert times(stamps) == stamps
    assert times(stamps, one_by_one=True)[-1] == START + 1


def test_a_log_of_one_event_a_year_is_believed():
    stamps = [START - n * YEAR for n in range(5, 0, -1)]
    assert times(stamps) == stamps


def test_a_shuffled_log_of_several_years_has_no_strays():
    stamps = random.Random(0).sample(range(START - 3 * YEAR, START, HOUR), 500)
    assert times(stamps) == stamps


def test_a_step_is_short_and_a_request_has_its_own_time():
    stamps = [START + seconds * 1000 for seconds in (0, 30, 60, 61, 70, 70, 71, 500)]
    kinds = [Kind.REQUEST if line == 5 else Kind.REWARD for line in range(8)]
    found = [step.events.offset.tolist() for step in steps(stamps, kinds=kinds)]
    assert found == [[0, 1, 2], [3], [4, 5], [6], [7]]


def test_a_missing_timestamp_is_the_walls_unless_the_log_is_old():
    assert times([UNSTAMPED]) == [WALL]
    assert times([UNSTAMPED, START, UNSTAMPED]) == [START] * 3
    assert times([UNSTAMPED], clock=Clock(START, False)) == [START]
    assert times([UNSTAMPED], clock=Clock(START, True)) == [WALL]
