"""The counts do not depend on how the same events are cut into batches."""

import random
from collections import Counter

import pytest

from tests.support.engines import (
    HOUR,
    MINUTE,
    START,
    Bench,
    home_config,
    impression,
    in_batches,
    reward,
    totals,
    viewed,
)


def in_one_and_apart(events, **settings):
    """Arm a's pulls, successes and failures, which must be the same both ways."""
    ends = []
    for batches in ([events], [[each] for each in events]):
        bench = Bench(**settings)
        for batch in batches:
            bench.send(*batch)
        bench.wait(HOUR)
        ends.append((bench.counts()["a"], bench.view().rewards, bench.tally))
    assert ends[0] == ends[1]
    return ends[0][0]


@pytest.mark.parametrize(
    ("feedback", "shown", "counts"),
    [
        ("implicit", impression("d"), (1, 0, 1)),
        ("implicit", viewed("u"), (1, 1, 0)),
        ("explicit", impression("d"), (1, 1, 0)),
        ("explicit", viewed("u"), (1, 1, 0)),
    ],
)
def test_a_reward_with_an_arm_and_a_unit_before_the_first_decision(feedback, shown, counts):
    events = [{"arm": "a", "unit": "u", "reward": 1}, shown]
    assert in_one_and_apart(events, feedback=feedback) == counts


def test_a_units_reward_frees_the_claim_on_its_decision_at_once():
    events = [viewed("u"), {"arm": "a", "reward": 1}, {"unit": "u", "reward": 1}, viewed("v")]
    assert in_one_and_apart(events, feedback="implicit") == (2, 2, 1)


def test_an_event_id_is_used_up_whether_its_reward_names_a_unit_or_an_arm():
    copies = [{"reward": 1, "event_id": "e"} | each for each in ({"unit": "u"}, {"arm": "a"})]
    assert in_one_and_apart([viewed("u"), *copies]) == (1, 1, 0)


@pytest.mark.parametrize("size", [3000, 750])
@pytest.mark.parametrize("shuffled", [False, True])
def test_any_number_of_views_within_a_window_is_one_trial(size, shuffled):
    events = [viewed("u", timestamp=START - 3000 + number) for number in range(3000)]
    if shuffled:
        random.Random(0).shuffle(events)
    bench = Bench(feedback="implicit", trial="unit")
    for start in range(0, len(events), size):
        bench.send(*events[start : start + size])
    bench.wait(HOUR)
    assert bench.counts()["a"] == (1, 0, 1)


def test_a_reward_finds_its_decision_behind_any_number_of_later_ones():
    later = [viewed("u", "b", timestamp=START - 3000 + number) for number in range(3000)]
    bench = Bench(feedback="implicit")
    bench.send(viewed("u", timestamp=START - MINUTE), *later)
    bench.send({"unit": "u", "reward": 1, "timestamp": START - 4000})
    assert bench.counts()["a"] == (1, 1, 0)


def test_a_change_of_combine_leaves_earlier_rewards_as_they_were_combined():
    """The last reward passes through the first decision on its way to the second."""
    bought = [{"unit": "u", "reward": each, "timestamp": START - 9000} for each in (0, 1)]
    later = [{"unit": "u", "reward": 0}, viewed("u", "b", timestamp=START - 1000)]
    for batches in ([later], [later[:1], later[1:]]):
        bench = Bench()
        bench.send(viewed("u", timestamp=START - MINUTE), *bought)
        bench.restart(home_config(combine="max"))
        for batch in batches:
            bench.send(*batch)
        assert bench.counts() == {"a": (1, 0, 1), "b": (1, 0, 1), "c": (0, 0, 0)}


SETTINGS = {
    "feedback": ["explicit", "implicit", "implicit"],
    "combine": ["first", "max", "sum"],
    "trial": ["decision", "unit"],
    "wait_for_window": [False, True],
    "window": ["4m", "10m"],
}


def any_event(rng, now):
    """Every kind of join. A reward that precedes its impression names no arm, so it is held."""
    pick = rng.choice
    arm, name, unit = pick("aab"), f"{now // HOUR} {rng.randrange(40)}", f"u{rng.randrange(5)}"
    value = pick([0, 1, 1, -1])
    event = pick(
        [
            impression(name, arm),
            impression(name, arm, unit=unit, position=pick([1, 2])),
            viewed(unit, arm),
            reward(name, value),
            {"unit": unit, "reward": value},
            {"unit": unit, "reward": value, "arm": arm},
            pick([{"arm": arm, "reward": value}, totals(arm, 1, 2)]),
        ]
    )
    stamp = pick([None, now - rng.randrange(3) * MINUTE, now - rng.randrange(15 * MINUTE)])
    more = {"segment": pick([None, None, "de"]), "event_id": pick([None, None, None, name])}
    return event | more | {"timestamp": stamp}


@pytest.mark.parametrize("seed", range(12))
def test_any_traffic_counts_the_same_in_any_batches_through_changes_of_settings(seed):
    rng, benches = random.Random(seed), (Bench(), Bench())
    for step in range(12):
        if step % 4 == 0:
            config = home_config(**{name: rng.choice(each) for name, each in SETTINGS.items()})
            for bench in benches:
                bench.restart(config)
        events = [any_event(rng, benches[0].now) for _ in range(rng.choice([3, 10, 30]))]
        cuts = [[each] for each in events], in_batches(rng, events, most=2)
        pause, found = rng.choice([0, 1, 3, 11]) * MINUTE, []
        for bench, batches in zip(benches, cuts, strict=True):
            for batch in batches:
                bench.send(*batch)
            bench.wait(pause)
            whole = bench.view()
            counts = [(bench.counts(each.segment), each.pending) for each in whole.segments]
            rewards = whole.rewards, whole.unattributed_rewards, whole.held
            found.append((counts, rewards, Counter(bench.reasons), +Counter(bench.tally)))
        assert found[0] == found[1], step
