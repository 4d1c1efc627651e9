"""The engine agrees with the plain rules, however events are batched and wherever it restarts."""

import random
from collections import Counter

import pytest

from tests.engine.reference import Reference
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
)

ARMS, WINDOW = ["a", "b", "c"], 10 * MINUTE


def random_event(rng, step, now, implicit):
    """Few ids, so that events often meet. Outcomes that name no decision are of arm c."""
    name = f"d{step // 2 + rng.randrange(8)}"
    arm = rng.choice([*ARMS, "zz"]) if rng.random() < 0.15 else ARMS[int(name[1:]) % 3]
    value = rng.choice([0, 1, 1, 1, -1, 2])
    shift = rng.choice([0, 0, -1, -3, -7, -11, -25]) * MINUTE
    event = rng.choice(
        [
            impression(name, arm, segment=None if arm == "c" else rng.choice([None, "de"])),
            impression(name, arm),
            reward(name, value),
            reward(name, value),
            reward(name, value, arm=arm),
            rng.choice([{"arm": "c", "reward": value}, totals("c", 1, 3)]),
        ]
    )
    if rng.random() < 0.4:  # Events with one id are copies, but for their time.
        event["event_id"] = f"{step // 4} {event.get('arm')} {event.get('reward')} {name}"
    if rng.random() < 0.6:
        event["timestamp"] = now + shift - rng.randrange(5)
    # A placeholder judges its rewards together, and puts them before any that it kept waiting. So
    # where a decision can have one, no reward is early, and no two rewards tie.
    if not implicit and int(name[1:]) % 4:
        event["timestamp"] = (
            now + shift - rng.randrange(MINUTE) if "reward" in event else START - HOUR
        )
    elif not implicit and "decision_id" in event and "reward" in event:
        event.pop("arm", None)
    return event


def with_unit(rng, event, step):
    """Gives most impressions a unit, and has some rewards name one in place of their decision."""
    event, unit = dict(event), f"u{step // 16 + rng.randrange(3)}"
    if event.get("type") == "impression" and rng.random() < 0.8:
        event |= {"unit": unit, "position": rng.choice([1, 1, 2])}
        if rng.random() < 0.5:
            del event["decision_id"]
        if event.get("timestamp") == START - HOUR and "decision_id" not in event:
            del event["timestamp"]
    elif "reward" in event and rng.random() < 0.5:
        event.pop("decision_id", None)
        event["unit"] = unit
        # At first it may count for its arm.
        if step < 8 and "arm" in event:
            event["arm"] = "c"
    return event


def with_link(rng, step):
    """Links two of the units that are about, or some that were. Any event with a unit may do it."""
    unit, previous = (f"u{max(step // 16 + rng.randrange(-1, 4), 0)}" for _ in range(2))
    event = rng.choice([{"type": "identify"}, {"type": "impression", "arm": "b"}, {"reward": 1}])
    return event | {"unit": unit, "previous_unit": previous}


def follow_the_reference(rng, has_units, has_links=False, **settings):
    bench = Bench(**settings, grace="99d", repeat_window="99d")
    reference = Reference(ARMS, WINDOW, **settings)
    for step in range(0, 80, 2):
        count = rng.choice([1, 4, 12, 30])
        events = [random_event(rng, step, bench.now, reference.implicit) for _ in range(count)]
        if has_units:
            events = [with_unit(rng, each, step) for each in events]
        # A link takes effect ahead of its batch, which totals could tell. So it comes first.
        if has_links and rng.random() < 0.15:
            events.insert(0, with_link(rng, step))
        for event in events:
            reference.apply(event, bench.now)
        for batch in in_batches(rng, events):
            bench.send(*batch)
            if rng.random() < 0.1:
                bench.restart(whole=rng.random() < 0.5)
        bench.wait(rng.choice([0, 1, 2, 6, 11]) * MINUTE)
        reference.advance(bench.now)

        assert bench.counts() == reference.counts(), step
        assert Counter(bench.reasons) == +reference.refused, step
        assert (bench.view().held, bench.segment().pending, bench.view().unattributed_rewards) == (
            len(reference.held),
            reference.pending(),
            reference.unattributed(),
        )
        if has_units and not reference.held and rng.random() < 0.3:
            reference.combine = settings["combine"] = rng.choice(["first", "max", "sum"])
            bench.restart(home_config(**settings, grace="99d", repeat_window="99d"))
    assert bench.counts("de") == reference.counts("de")
    assert len(+reference.refused) >= 4


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("combine", ["first", "max", "sum"])
@pytest.mark.parametrize("feedback", ["explicit", "implicit"])
def test_the_engine_follows_the_reference(feedback, combine, seed):
    follow_the_reference(random.Random(seed), False, feedback=feedback, combine=combine)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("trial", ["decision", "unit"])
@pytest.mark.parametrize("feedback", ["explicit", "implicit"])
def test_the_engine_follows_the_reference_with_units(feedback, trial, seed):
    combine = ["first", "max", "sum"][seed % 3]
    settings = {"feedback": feedback, "combine": combine, "trial": trial}
    follow_the_reference(random.Random(seed), True, has_links=seed >= 3, **settings)


@pytest.mark.parametrize(
    "settings",
    [
        {"feedback": "implicit", "combine": "first", "half_life": "20m"},
        {
            "feedback": "implicit",
            "combine": "sum",
            "reward_range": [-1, 1],
            "wait_for_window": True,
        },
        {"feedback": "explicit", "combine": "max", "half_life": "20m"},
    ],
)
def test_the_order_of_arrival_does_not_change_the_posterior(settings):
    rng, ends = random.Random(3), []
    start = Bench().now - 4 * MINUTE
    events = [impression(n, rng.choice(ARMS), timestamp=start + 100 * n) for n in range(300)]
    for number in range(400):
        shown = rng.choice(events[:300])
        stamp = shown["timestamp"] + rng.randrange(3 * MINUTE)
        events.append(reward(shown["decision_id"], rng.random(), timestamp=stamp, event_id=number))
    for _ in range(3):
        bench = Bench(**settings)
        rng.shuffle(events)
        for batch in in_batches(rng, events, most=20):
            bench.send(*batch)
        bench.wait(3 * WINDOW)
        ends.append((bench.counts(), bench.segment().alpha, bench.segment().beta, bench.reasons))
    for counts, alpha, beta, reasons in ends:
        assert (counts, reasons) == (ends[0][0], [])
        assert (alpha, beta) == (pytest.approx(ends[0][1]), pytest.approx(ends[0][2]))
