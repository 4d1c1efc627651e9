"""The gain of a contextual experiment."""

import numpy as np
import pytest

from benchmarks.contextual.gain import SCENES, has_missed, looks
from tests.support.engines import HOUR, MINUTE, Bench, home_config, impression, reward
from tests.support.personal import taught
from thompson_agent.analysis.history import gains_over_time
from thompson_agent.analysis.summary import Summary
from thompson_agent.analysis.verdict import Verdict
from thompson_agent.monitoring import sentences


def verdict_of(bench, segment=None):
    view = bench.view()
    return Verdict(Summary(view, next(each for each in view.segments if each.segment == segment)))


def logged(name="", **fields):
    """Arm a had 80% of 1,000 pulls and earned 400. Arm b had 20%, and earned 20.

    An even split would have earned 300, and arm b alone 100.
    """
    pulls = [("a", 0.8, n % 2) if n % 5 else ("b", 0.2, n % 50 == 0) for n in range(1000)]
    for number, (arm, probability, won) in enumerate(pulls):
        shown = impression(f"{name}{number}", arm, probability=probability) | fields
        if "unit" in fields:
            shown["unit"] = shown["decision_id"]
        yield from (shown, reward(shown["decision_id"], int(won)))


def with_log(fields=None, **settings):
    bench = Bench(**{"model": "contextual", "arms": ["a", "b"]} | settings)
    bench.send(*logged(**fields or {}))
    return bench


@pytest.mark.parametrize(
    ("settings", "fields", "gain"),
    [
        ({}, {}, 120),
        ({"baseline": "b"}, {}, 320),
        ({"baseline": "a"}, {"restricted": True, "arm_count": 2}, -80),
        ({"arms": ["a", "b", "c"]}, {"restricted": True, "arm_count": 2}, 120),
        ({}, {"restricted": True, "arm_count": 2, "unit": 1}, 120),
        ({}, {"position": 1}, 120),
        ({"half_life": "1s"}, {}, 120),
    ],
)
def test_the_gain_of_a_known_log(settings, fields, gain):
    found = verdict_of(with_log(fields, **settings)).gain
    assert found.estimate == pytest.approx(gain, abs=3)
    assert gain - 250 < found.lower < gain - 35 and gain + 35 < found.upper < gain + 250


@pytest.mark.parametrize(
    ("settings", "fields"),
    [
        ({}, {"probability": None}),
        ({}, {"probability": 1}),
        ({}, {"fallback": True}),
        ({}, {"restricted": True}),
        ({}, {"position": 2}),
        ({"arms": ["a", "b", "c"], "baseline": "c"}, {"restricted": True, "arm_count": 2}),
    ],
)
def test_pulls_that_cannot_be_compared_are_left_out_and_the_words_say_so(settings, fields):
    bench = with_log(fields, **settings)
    assert verdict_of(bench).reported_gain == (None, None, None, 0)
    assert "no pull can be compared yet" in sentences.gain(verdict_of(bench))[1]
    bench.send(*logged("fair"))
    assert ", on 50% of the pulls; between" in sentences.gain(verdict_of(bench))[1]


@pytest.mark.parametrize("whole", [False, True])
def test_late_and_early_rewards_and_restarts_change_nothing(whole):
    bench = Bench(model="contextual", arms=["a", "b"], feedback="implicit", window="30m")
    events = list(logged())
    clicks = [each for each in events[1::2] if each["reward"]]
    for some in (clicks[:100], events[::2], clicks[100:200], clicks[200:]):
        bench.send(*some)
        bench.wait(5 * MINUTE)
        bench.restart(whole=whole)
    bench.wait(HOUR)
    assert verdict_of(bench).gain == pytest.approx(verdict_of(with_log()).gain, abs=0.01)


def test_the_gain_and_its_history_stay_within_what_the_pulls_could_have_earned():
    bench = Bench(model="contextual", arms=["a", "b"])
    bench.send(*list(logged())[:20])
    found = verdict_of(bench)
    assert (found.gain.lower, found.gain.upper) == pytest.approx((5 - 10, 5))
    assert [gain for _, gain in gains_over_time(found)] == [found.gain]


def test_a_new_baseline_starts_it_afresh():
    bench = with_log()
    bench.send(impression("open", probability=0.01))
    bench.restart(home_config(model="contextual", arms=["a", "b"], baseline="b"))
    bench.send(reward("open"))
    bench.restart()
    assert verdict_of(bench).gain is None
    bench.send(*logged("later"))
    bench.restart()
    assert verdict_of(bench).gain.estimate == pytest.approx(320, abs=3)


def test_the_agents_own_decisions_are_compared_among_their_eligible_arms():
    bench = Bench(model="contextual", warm_up=10_000)
    made = bench.ask(600, exclude=["c"]) + bench.ask(600)
    bench.send(*(reward(each["decision_id"], int(each["arm"] == "a")) for each in made))
    assert verdict_of(bench).gain.estimate == pytest.approx(0, abs=0.01)


def test_its_history_ends_at_the_present_and_a_segment_has_none():
    bench = taught(min_probability=0.05)
    bench.ask(segment="fr")
    times, gains = zip(*gains_over_time(verdict_of(bench)), strict=True)
    assert len(times) > 2 and list(times) == sorted(times)
    assert gains[-1] == verdict_of(bench).gain
    assert "only for the whole experiment" in sentences.gain(verdict_of(bench, "fr"))[1]


def test_with_a_floor_it_is_unbiased_and_proves_a_gain():
    runs = [looks(SCENES["late clicks, with a floor"], seed, batches=24) for seed in range(8)]
    truths, estimates, lower, _ = np.array([(run[-1][0], *run[-1][1][:3]) for run in runs]).T
    assert estimates.mean() == pytest.approx(truths.mean(), rel=0.2)
    assert lower.mean() > 0 and not any(map(has_missed, runs))


@pytest.mark.parametrize("scene", ["one kind clicks far more", "tastes swap"])
def test_the_interval_holds_where_arms_are_starved(scene):
    assert not any(has_missed(looks(SCENES[scene], seed, batches=24)) for seed in range(3))
