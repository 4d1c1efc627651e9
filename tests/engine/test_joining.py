import ast
from pathlib import Path

import pytest

from tests.support.engines import (
    DAY,
    HOUR,
    MINUTE,
    SECOND,
    START,
    Bench,
    home_config,
    impression,
    reward,
    totals,
)
from thompson_agent import engine


def test_explicit_silence_teaches_nothing():
    bench = Bench()
    bench.show("d")
    assert bench.segment().pending == 1
    bench.wait(DAY)
    assert (bench.counts()["a"], bench.segment().pending) == ((1, 0, 0), 0)


def test_an_explicit_reward_with_its_arm_counts_however_late_and_once():
    bench = Bench(grace="1m")
    bench.show("forgotten")
    bench.wait(DAY)
    late = [reward("forgotten", arm="a"), reward("unknown", 0, arm="a")]
    bench.send(*late)
    bench.restart()
    bench.send(*late)
    assert bench.counts()["a"] == (1, 1, 1)
    assert bench.view().unmatched_rewards == 2
    assert bench.tally["reward", "repeat"] == 2


def test_an_impression_after_its_counted_reward_adds_only_the_pull():
    bench = Bench()
    bench.send(reward("d", arm="a"))
    bench.show("d", segment="de")
    bench.show("d", segment="de")
    assert bench.counts()["a"] == bench.counts("de")["a"] == (1, 1, 0)
    assert bench.segment().pending == 0


def test_implicit_silence_is_a_failure_exactly_when_each_window_ends():
    bench = Bench(feedback="implicit")
    for number in range(10):
        bench.show(number)
        bench.wait(100)
    bench.wait(10 * MINUTE - 1000)
    assert bench.counts()["a"] == (10, 0, 0)
    bench.wait(301)
    bench.restart()
    assert (bench.counts()["a"], bench.segment().pending) == ((10, 0, 4), 6)


def test_the_stamps_say_what_is_late():
    bench = Bench(feedback="implicit")
    bench.send(impression("in time"), impression("late"))
    bench.wait(11 * MINUTE)
    assert bench.counts()["a"] == (2, 0, 2)
    end = START + 10 * MINUTE
    bench.send(reward("in time", timestamp=end), reward("late", timestamp=end + 1))
    assert bench.counts()["a"] == (2, 1, 1)
    assert bench.reasons == ["late"]


def test_a_late_reward_for_a_forgotten_decision_of_the_agent_is_still_called_late():
    bench = Bench(feedback="implicit", grace="1m")
    (decision,) = bench.ask()
    bench.wait(DAY)
    bench.send(reward(decision["decision_id"]))
    assert bench.reasons == ["late"]


def test_no_window_closes_before_the_input_is_read():
    bench = Bench(feedback="implicit", grace="1s")
    bench.show("d")
    bench.now += DAY
    bench.send(watermark=START + MINUTE)
    assert bench.counts()["a"] == (1, 0, 0)
    bench.send(reward("d"), arrived=START + 2 * MINUTE)
    assert (bench.counts()["a"], bench.reasons) == ((1, 1, 0), [])


@pytest.mark.parametrize("feedback", ["explicit", "implicit"])
def test_a_reward_is_held_for_a_window_through_a_restart(feedback):
    bench = Bench(feedback=feedback)
    bench.send(reward("comes"), reward("comes"), reward("never"))
    bench.wait(10 * MINUTE)
    bench.restart()
    assert bench.view().held == 3
    bench.show("comes")
    bench.wait(1)
    assert bench.counts()["a"] == (1, 1, 0)
    (letter,) = bench.dead_letters
    assert (letter.reason, b'"never"' in letter.source.value) == ("unjoined", True)
    bench.restart()
    assert bench.view().held == 0


@pytest.mark.parametrize(
    ("combine", "values", "share"),
    [
        ("first", [0.2, 1], 0.2),
        ("max", [0.2, 0.6, 0.1], 0.6),
        ("sum", [0.2, 0.3], 0.5),
        ("sum", [0.8, 0.8], 1),
    ],
)
def test_several_rewards_make_one_observation(combine, values, share):
    bench = Bench(combine=combine, arms=["a"])
    decisions = bench.ask(2000)
    for value in values:
        bench.send(*(reward(each["decision_id"], value) for each in decisions))
        bench.restart()
    pulls, successes, failures = bench.counts()["a"]
    assert pulls == successes + failures == 2000
    assert successes / 2000 == pytest.approx(share, abs=0.04)


def test_repeats_are_dropped_for_the_repeat_window():
    bench = Bench(repeat_window="1h")
    events = {"arm": "a", "reward": 1, "event_id": "e"}, {"type": "request", "request_id": "e"}
    bench.send(*events)
    bench.wait(HOUR)
    bench.restart()
    bench.send(*events)
    assert (bench.counts()["a"][1], len(bench.decisions)) == (1, 1)
    bench.wait(3 * MINUTE)
    bench.send(*events)
    assert (bench.counts()["a"][1], len(bench.decisions)) == (2, 2)


def test_a_refused_event_does_not_use_up_its_id():
    bench = Bench()
    event = {"arm": "d", "reward": 1, "event_id": "e", "segment": "new"}
    bench.send(event)
    assert len(bench.view().segments) == 1
    bench.send({"type": "arms", "add": ["d"]}, event)
    assert bench.counts()["d"] == (0, 1, 0)


def test_an_impression_of_the_agents_own_decision_is_no_second_pull():
    bench = Bench(arms=["a"])
    bench.show(bench.ask()[0]["decision_id"])
    assert bench.counts()["a"] == (1, 0, 0)


def test_clicks_that_name_only_the_arm_answer_open_decisions():
    bench = Bench(feedback="implicit", arms=["a"])
    bench.ask(10)
    bench.send({"arm": "a", "reward": 1}, totals("a", 1, 3))
    assert bench.segment().pending == 6
    bench.restart()
    bench.wait(HOUR)
    assert bench.counts()["a"] == (10, 2, 8)


def test_waiting_for_the_window_learns_nothing_early_and_ends_with_the_same_counts():
    benches = [Bench(feedback="implicit", wait_for_window=wait) for wait in (True, False)]
    for bench in benches:
        bench.send(*map(impression, range(100)))
        bench.wait(MINUTE)
        bench.send(*(reward(number, 0.5) for number in range(40)))
        bench.wait(8 * MINUTE)
    waiting, by_age = benches
    assert (waiting.segment().alpha[0], waiting.segment().beta[0]) == (1, 1)
    assert by_age.segment().alpha[0] + by_age.segment().beta[0] == pytest.approx(102, rel=0.05)
    for bench in benches:
        bench.wait(2 * MINUTE)
    _, successes, failures = waiting.counts()["a"]
    assert waiting.counts() == by_age.counts()
    for bench in benches:
        assert (bench.segment().alpha[0], bench.segment().beta[0]) == (1 + successes, 1 + failures)


def test_a_decision_that_closed_under_explicit_feedback_has_no_failure_to_take_back():
    bench = Bench()
    bench.send(impression("d"), totals("b", 0, 1))
    bench.wait(11 * MINUTE)
    bench.send(totals("a", 0, 5))
    bench.restart(home_config(feedback="implicit"))
    bench.send(reward("d", timestamp=START + SECOND))
    assert bench.counts()["a"] == (1, 1, 5)


def test_each_limit_refuses_or_forgets_and_says_so():
    bench = Bench(feedback="implicit", max_pending=50, max_held=2, max_segments=1)
    bench.ask(50)
    bench.ask(1)
    bench.send(*map(impression, range(51)))
    bench.send(*(reward(f"x{number}") for number in range(3)))
    bench.send(totals("a", 1, 1, segment="de"), totals("a", 1, 1, segment="fr"))
    bench.send(totals("b", 0, 10**15), totals("b", 0, 1))
    assert bench.reasons == ["limit"] * 5
    words = ["max_pending", "max_pending", "max_held", "max_segments", "observations"]
    assert all(word in each.message for word, each in zip(words, bench.dead_letters, strict=True))
    bench.wait(11 * MINUTE)
    assert len(bench.ask(50)) == 50

    explicit = Bench(max_pending=50, max_ids=50)
    explicit.send(*(impression(number, event_id=number) for number in range(200)))
    assert explicit.segment().pending <= 50
    assert 290 <= explicit.view().forgotten_early <= 310
    assert explicit.reasons == []


def test_a_loop_that_never_uses_its_ids_remembers_a_bounded_number():
    bench = Bench(arms=["a"])
    bench.send(totals("a", 0, 300_000))
    bench.engine.apply(bench.decode({"type": "request", "count": 600_000}), bench.now, bench.now)
    while bench.engine.busy:
        bench.engine.decide(bench.now)
        bench.engine.take_outputs()
    assert bench.counts()["a"][0] == 600_000
    assert bench.segment().pending <= 250_001


def test_rewards_that_are_applied_together_count_as_they_would_one_by_one():
    events = [
        {"arm": arm, "reward": value, "segment": segment}
        for arm in ("a", "b", "zz")
        for value in (0, 1, 2)
        for segment in (None, "de")
    ]
    single, together = (Bench(decide="on_reward") for _ in range(2))
    together.send(*events * 5)
    for event in events * 5:
        single.send(event)
    for segment in (None, "de"):
        observed = [
            [row[1:] for row in each.counts(segment).values()] for each in (single, together)
        ]
        assert observed[0] == observed[1]
    assert single.tally == together.tally == {("reward", "applied"): 40, ("reward", "refused"): 50}
    assert len(single.decisions) == len(together.decisions) == 41
    together.send(*[{"arm": "c", "reward": 0.3}] * 2000)
    assert together.counts()["c"][1] == pytest.approx(600, abs=80)


def test_one_file_of_the_engine_says_when_silence_counts():
    readers = {
        path.name
        for path in Path(engine.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute) and node.attr in ("feedback", "wait_for_window")
    }
    assert readers == {"silence.py"}
