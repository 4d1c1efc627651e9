"""Joining rewards to decisions by their unit."""

import random
from itertools import permutations

import numpy as np
import pytest

from tests.engine.reference import Reference
from tests.support.engines import HOUR, MINUTE, START, Bench, identify, in_batches, reward
from thompson_agent.core import limits
from thompson_agent.engine.join.attribution import Trials, UnitDecisions

WINDOW = 10 * MINUTE


def view(unit, arm, minute=0, **fields):
    return {"type": "impression", "unit": unit, "arm": arm, "timestamp": at(minute)} | fields


def buy(unit, minute=1, value=1, **fields):
    return {"unit": unit, "reward": value, "timestamp": at(minute)} | fields


def at(minute):
    return int(START - 9 * MINUTE + minute * MINUTE)


def successes(bench):
    return {arm: counts[1] for arm, counts in bench.counts().items() if counts[1]}


def test_a_reward_goes_to_the_latest_decision_from_before_it():
    bench = Bench(feedback="implicit")
    bench.send(view("u", "a", 0), view("u", "b", 2), view("u", "c", 4), view("other", "c", 2.5))
    bench.send(buy("u", 3))
    assert successes(bench) == {"b": 1}
    bench.send(buy("u", 5, arm="a"))
    assert successes(bench) == {"a": 1, "b": 1}
    assert bench.tally["reward", "applied"] == bench.view().rewards == 2


def test_a_reward_moves_to_a_decision_that_arrives_late():
    bench = Bench(feedback="implicit")
    bench.send(buy("u", 3))
    bench.restart()
    bench.send(view("u", "a", 0))
    assert successes(bench) == {"a": 1}
    bench.restart()
    bench.send(view("u", "b", 2))
    bench.wait(HOUR)
    assert bench.counts() == {"a": (1, 0, 1), "b": (1, 1, 0), "c": (0, 0, 0)}
    assert (bench.tally["reward", "applied"], bench.view().unattributed_rewards) == (1, 0)


@pytest.mark.parametrize("feedback", ["explicit", "implicit"])
def test_a_reward_with_no_decision_is_unattributed_and_no_dead_letter(feedback):
    bench = Bench(feedback=feedback)
    bench.send(view("early", "a", -10), view("after", "a", 6.1), view("other arm", "a"))
    bench.send(buy("stranger"), buy("early"), buy("after"), buy("other arm", arm="b"))
    assert bench.view().unattributed_rewards == 4
    bench.restart()
    bench.wait(HOUR)
    assert (successes(bench), bench.reasons) == ({}, [])
    assert bench.tally["reward", "unattributed"] == bench.view().unattributed_rewards == 4
    assert not any(name.startswith("unit-rewards") for name in bench.engine.dump()["home"])


@pytest.mark.parametrize("lead", [700, 2000, limits.CLOCK_SKEW, limits.CLOCK_SKEW + 1])
@pytest.mark.parametrize("named", [{}, {"arm": "a"}])
def test_a_reward_may_precede_the_units_first_decision_as_far_as_clocks_differ(lead, named):
    slates = [view("u", "a", position=1), view("u", "b", position=2), view("u", "c", 0.001)]
    for order in permutations([slates, [buy("u", timestamp=at(0) - lead, **named)]]):
        bench = Bench(feedback="implicit")
        for events in order:
            bench.send(*events)
        assert successes(bench) == ({"a": 1} if lead <= limits.CLOCK_SKEW else {})


def test_an_early_reward_moves_to_an_earlier_decision():
    bench = Bench(feedback="implicit")
    bench.send(view("u", "a", -20), view("u", "b", 2), buy("u", 1.9))
    assert successes(bench) == {"b": 1}
    bench.send(view("u", "c", -5))
    assert successes(bench) == {"c": 1}


def test_the_agents_own_decisions_are_joined_by_unit():
    bench = Bench(feedback="implicit")
    (slate,) = bench.ask(slate=2, unit="u")
    bench.restart()
    bench.send({"unit": "u", "reward": 1})
    assert successes(bench) == {slate["decisions"][0]["arm"]: 1}


@pytest.mark.parametrize(("trial", "counts"), [("decision", (4, 2, 2)), ("unit", (2, 1, 1))])
def test_a_unit_that_comes_back_starts_a_new_trial_or_one_a_window(trial, counts):
    bench = Bench(feedback="implicit", trial=trial)
    bench.send(view("u", "a", -5), view("u", "a", 1, decision_id="d"), view("u", "a", 3))
    bench.send(reward("d", timestamp=at(2)), buy("u", 4), view("u", "a", 6))
    bench.wait(HOUR)
    assert bench.counts()["a"] == counts


@pytest.mark.parametrize("named", [{"unit": "u"}, {"unit": "u", "arm": "b"}, {"decision_id": "d"}])
@pytest.mark.parametrize("minute", [4, 8], ids=["within the trial", "a window after its start"])
def test_a_change_of_arm_opens_no_second_trial(named, minute):
    events = [view("u", "a", -4), view("u", "b", 3, decision_id="d")]
    events.append({"reward": 1, "timestamp": at(minute)} | named)
    for order in permutations(events):
        bench = Bench(feedback="implicit", trial="unit")
        for event in order:
            bench.send(event)
        bench.wait(HOUR)
        assert bench.counts() == {"a": (1, 1, 0), "b": (0, 0, 0), "c": (0, 0, 0)}


def slate(unit, arms, minute):
    """Its arms are logged a moment apart, as when a page is scrolled."""
    return [view(unit, arm, minute + n / 100, position=n) for n, arm in enumerate(arms, 1)]


def test_each_position_of_a_units_slates_is_one_trial():
    bench = Bench(feedback="implicit", trial="unit")
    bench.send(*slate("u", "ab", 0), *slate("u", "acb", 2), buy("u", 3, arm="c"))
    bench.wait(HOUR)
    assert bench.counts() == {"a": (1, 0, 1), "b": (2, 1, 1), "c": (0, 0, 0)}


def test_a_revisit_that_was_stored_as_part_of_its_arms_trial_still_finds_it():
    """Version 0.2.0 grouped by arm, so it stored no trial for position 2 here."""
    columns = {"units": [0, 0], "times": [0, 5], "positions": [1, 2], "arms": [3, 3]}
    stored = UnitDecisions(*map(np.array, [*columns.values(), [7, 9], [True, False]]))
    assert Trials(stored, WINDOW, None).of_decisions(np.array([9])).tolist() == [7]


def test_an_impression_with_no_id_is_no_repeat_after_a_restart_under_a_seed():
    bench = Bench(trial="unit")
    bench.send(view("u", "a"))
    for unit in "uv":  # The first of these changes no count.
        bench.restart()
        bench.send(view(unit, "a"))
    assert bench.counts()["a"][0] == 2


def test_a_unit_that_no_decision_has_does_not_hide_the_arm():
    for feedback in ("explicit", "implicit"):
        bench = Bench(feedback=feedback, arms=["a"])
        bench.ask()
        bench.send({"arm": "a", "reward": 1, "unit": "EUR"})
        assert bench.counts()["a"] == (1, 1, 0)


def test_views_alone_renew_the_posterior_once_they_show_that_units_return():
    bench = Bench()
    bench.send(*[view(n, "ab"[n % 2], decision_id=n) for n in range(60)])
    bench.send(*[reward(n, n % 3 // 2) for n in range(60)])
    assert bench.segment().alpha[0] == 11
    bench.send(*[view("robot", "a")] * 200)
    renewed = bench.segment().alpha[0]
    bench.restart()
    assert renewed == bench.segment().alpha[0] < 11


def test_units_are_stored_only_as_hashes():
    bench = Bench(feedback="implicit")
    bench.send(view("user-42", "a"), buy("user-42"), buy("user-43"))
    bench.ask(unit="user-44")
    assert not any(b"user-4" in data for *_, data in bench.log)


def test_a_units_rewards_have_a_limit(monkeypatch):
    monkeypatch.setattr(limits, "UNIT_EVENTS", 5)
    bench = Bench(combine="sum", reward_range=[0, 5])
    bench.send(view("u", "a"), *[buy("u")] * 3)
    bench.send(*[buy("u")] * 3, buy("other"))
    assert (bench.counts()["a"], bench.reasons) == ((1, 1, 0), ["limit"])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("combine", ["first", "max", "sum"])
@pytest.mark.parametrize("trial", ["decision", "unit"])
def test_neither_the_order_of_arrival_nor_a_restart_matters(trial, combine, seed):
    rng = random.Random(seed)
    minutes = iter(rng.sample([n / 100 for n in range(-3000, 900)], 200))
    units, values = "mnopqrstuvwx", [0, 1, 1, -1] if combine == "sum" else [0, 1]
    views = [
        view(rng.choice(units), rng.choice("ab"), next(minutes), decision_id=n) for n in range(100)
    ]
    events = list(views)
    for named in [{}] * 60 + [{"arm": "a"}] * 20:
        events.append(buy(rng.choice(units), next(minutes), rng.choice(values), **named))
    for each in rng.sample(views, 20):
        stamp = each["timestamp"] + rng.randrange(1, 500)
        events.append(reward(each["decision_id"], rng.choice(values), timestamp=stamp))
    for event in rng.sample(events, 2 * seed):
        if "unit" in event:
            event["previous_unit"] = rng.choice(units)
    events += [identify(*rng.choices(units, k=2)) for _ in range(3 * seed)]
    reference = Reference("abc", WINDOW, "implicit", combine, trial)
    first = view("first", "c", decision_id="first")
    for event in [first, *events]:
        reference.apply(event, START)
    reference.advance(START + WINDOW + 1)
    rng.shuffle(events)
    bench = Bench(feedback="implicit", trial=trial, combine=combine)
    bench.send(first)
    for batch in in_batches(rng, events, most=40):
        bench.send(*batch)
        if rng.random() < 0.2:
            bench.restart(whole=rng.random() < 0.5)
    bench.wait(WINDOW + 1)
    assert bench.counts() == reference.counts()
    ended = (bench.tally.get(("reward", end), 0) for end in ("applied", "repeat", "unattributed"))
    assert (sum(ended), bench.reasons, bench.segment().pending) == (100, [], 0)
