import itertools
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import delays
from benchmarks.delays import SLOW, exponential, log_normal
from tests.support.engines import (
    DAY,
    HOUR,
    MINUTE,
    SECOND,
    Bench,
    home_config,
    impression,
    reward,
    totals,
)
from thompson_agent.analysis.summary import Summary


def test_slow_conversions_cost_little_more_than_no_delay_and_far_less_than_waiting():
    prompt, by_age = (delays.regrets(SLOW, each, 2).sum() / 2 for each in delays.METHODS[:2])
    assert by_age <= 1.35 * prompt
    # Luck moves the regret of two runs too far for a plain ratio, but not what the delay adds.
    waiting = delays.regrets(replace(SLOW, steps=150), "Waiting", 1).sum()
    assert by_age - prompt < 0.25 * (waiting - prompt)


def test_a_new_arm_is_not_starved_when_the_window_is_far_longer_than_the_delays():
    case = replace(SLOW, delay=exponential(10), window=20_000, steps=80, newcomer=0.08)
    after = delays.regrets(case, "By age", 2)[:, 40:].sum(axis=1)
    if_starved = 40 * case.traffic * (0.08 - 0.05)
    assert after.mean() < 0.15 * if_starved


@pytest.mark.parametrize("window", ["2h", "30d"])
def test_young_and_old_decisions_give_the_same_rate(window):
    """Arm a is shown throughout and arm b only lately. A fifth of either converts."""
    bench, due = Bench(feedback="implicit", window=window), {}
    waits = np.ceil(exponential(8)(np.arange(0.5, 30) / 30)).astype(int).tolist()
    for minute in range(40):
        shown = [
            (f"{arm}{minute}-{n}", arm) for arm in "ab"[: 1 + minute // 35] for n in range(150)
        ]
        bench.send(*due.pop(minute, ()), *(impression(*each) for each in shown))
        for (decision_id, _), wait in zip(shown[::5], waits * 2, strict=False):
            due.setdefault(minute + wait, []).append(reward(decision_id))
        bench.wait(MINUTE if minute < 39 else MINUTE // 2)
    whole = bench.segment()
    assert whole.successes[1] / whole.pulls[1] < 0.07
    assert (whole.alpha / (whole.alpha + whole.beta))[:2] == pytest.approx([0.2, 0.2], abs=0.02)


def test_a_slow_arm_is_not_written_off_and_ends_with_its_plain_counts():
    """A tenth of a converts, after 5 minutes on average, and an eighth of b, after 30."""
    bench, due = Bench(arms=["a", "b"], feedback="implicit", window="1d"), {}
    lucks = (n * 0.618034 % 1 for n in itertools.count(1))  # They spread evenly over [0, 1).
    for minute in range(32):
        for arm, count, every, mean in (("a", 200, 10, 5), ("b", 40, 8, 30)):
            ids = [f"{arm}{minute}-{n}" for n in range(count)]
            bench.send(*(impression(each, arm) for each in ids))
            for each in ids[::every]:
                wait = exponential(mean)(next(lucks))
                stamped = reward(each, timestamp=bench.now + int(wait * MINUTE))
                due.setdefault(minute + int(wait), []).append(stamped)
        bench.wait(MINUTE)
        bench.send(*due.pop(minute, ()))
    assert Summary(bench.view()).probability_best[0] < 0.95
    bench.wait(12 * HOUR)
    bench.send(*(each for rewards in due.values() for each in rewards))
    bench.wait(DAY)
    assert bench.segment().alpha == pytest.approx([641, 161])
    assert bench.segment().beta == pytest.approx([5761, 1121])


def test_decisions_go_on_ageing_when_nothing_else_happens():
    bench = Bench(feedback="implicit", window="30d")
    bench.send(*(impression(str(n)) for n in range(100)))
    bench.wait(10 * SECOND)
    bench.send(*(reward(str(n)) for n in range(50)))
    bench.wait(MINUTE)
    bench.send(*(impression(f"b{n}", "b") for n in range(100)))
    assert bench.segment().beta[1] < 5
    bench.wait(5 * MINUTE)  # An arm with no reward yet may be 16 times as slow as the rest.
    assert bench.segment().beta[1] == pytest.approx(101)


def test_totals_count_in_full_however_young_the_decisions_that_they_answer():
    bench = Bench(feedback="implicit")
    bench.send(*(impression(str(n), "b") for n in range(20)))
    bench.wait(5 * MINUTE)
    bench.send(*(reward(str(n)) for n in range(20)))
    bench.ask(1000, eligible=["a"])
    bench.send(totals("a", 30, 1000))
    assert (bench.segment().alpha[0], bench.segment().beta[0]) == (31, 971)


def test_clicks_that_name_only_an_arm_do_not_flatter_it():
    bench = Bench(feedback="implicit", window="1d")
    bench.ask(1000, eligible=["a"])
    bench.send(*[{"arm": "a", "reward": 1}] * 30)
    assert (bench.segment().alpha[0], bench.segment().beta[0]) == (31, 971)


@pytest.mark.parametrize(
    ("delay", "cut_off"),
    [
        (exponential(20), False),
        (exponential(50), True),
        (log_normal(20, 2), True),
    ],
)
def test_the_learned_delay_and_the_warning_are_right(delay, cut_off):
    true, found, view = delays.learned(delay, steps=160, traffic=300)
    assert found == pytest.approx(true, rel=0.15)
    assert view.cut_off == cut_off


def test_the_warning_needs_no_late_rewards_and_ends_with_a_longer_window():
    bench = Bench(feedback="implicit", window="100s")
    bench.send(*(impression(str(n)) for n in range(100)))
    for second in range(100):
        bench.wait(SECOND)
        bench.send(reward(str(second)))
    bench.wait(MINUTE)
    assert bench.view().delay.cut_off and not bench.dead_letters
    bench.send(*(impression(f"slow{n}") for n in range(100)))
    bench.wait(150 * SECOND)
    bench.send(*(reward(f"slow{n}") for n in range(100)))
    assert set(bench.reasons) == {"late"}
    bench.restart(home_config(feedback="implicit", window="10m"))
    assert not bench.view().delay.cut_off
