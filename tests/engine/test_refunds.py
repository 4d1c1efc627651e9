"""A refund that names only a unit takes back what that unit's decisions earned."""

import random
from itertools import permutations

import numpy as np
import pytest

from tests.engine.reference import Reference
from tests.support.engines import DAY, HOUR, MINUTE, Bench, bought, home_config, identify, viewed
from thompson_agent.core import limits

SHOP = {"model": "value", "feedback": "implicit", "combine": "sum", "window": "1h"}


def earned(bench):
    """What arms a and b have earned."""
    periods = bench.view().periods
    return np.bincount(periods.arm, periods.earned, 3)[:2].round(6).tolist()


def live(bench, events, pause):
    for event in events:
        bench.send(event)
        bench.wait(pause)
        bench.restart(whole=event.get("reward", 0) < 0)


@pytest.mark.parametrize("pause", [MINUTE, 50 * MINUTE, DAY], ids=["open", "closed", "forgotten"])
@pytest.mark.parametrize(
    ("orders", "refunds", "left"),
    [
        ((80, 0), [80], [0, 0]),
        ((80, 0), [30], [50, 0]),
        ((0.3, 0), [0.1, 0.2], [0, 0]),
        ((80, 90), [80], [80, 10]),
        ((80, 30), [80], [0, 30]),
        ((80, 80), [80, 80], [0, 0]),
        ((80, 30), [30, 90], [-10, 0]),
    ],
)
def test_a_refund_goes_to_the_latest_decision_that_can_pay_it(orders, refunds, left, pause):
    bench = Bench(**SHOP)
    for arm, amount in zip("ab", orders, strict=True):
        bench.send(viewed("u", arm), bought("u", amount))
        bench.wait(pause)
    live(bench, [bought("u", -amount) for amount in refunds], pause)
    bench.wait(DAY)
    assert earned(bench) == left
    assert [each[1] for each in bench.counts().values()] == [left[0] > 0, left[1] > 0, 0]
    assert bench.tally["reward", "applied"] == bench.view().rewards == 2 + len(refunds)


def test_a_refund_finds_its_order_in_any_order_of_arrival():
    start = Bench().now - 3 * HOUR
    events = [viewed("u", "a"), bought("u", 80), viewed("u", "b"), bought("u", -80)]
    stamps = start, start + MINUTE, start + 2 * HOUR, start + 2 * HOUR + MINUTE
    for order in permutations(range(4)):
        bench = Bench(**SHOP)
        for at in order:
            bench.send(events[at] | {"timestamp": stamps[at]})
        assert (earned(bench), bench.view().unattributed_rewards) == ([0, 0], 0)


def test_a_refund_leaves_an_old_order_for_its_own_when_that_arrives():
    bench = Bench(**SHOP)
    bench.send(viewed("u", "a"), bought("u", 80))
    bench.wait(DAY)
    then = bench.now - MINUTE
    live(bench, [bought("u", -80)], MINUTE)
    assert earned(bench) == [0, 0]
    bench.send(viewed("u", "b", timestamp=then), bought("u", 90, timestamp=then))
    assert (earned(bench), bench.counts()["a"], bench.view().rewards) == ([80, 10], (1, 1, 0), 3)


def test_a_refund_prefers_the_arm_that_it_names():
    bench = Bench(**SHOP)
    live(bench, [viewed("u", "a"), bought("u", 80), viewed("u", "b"), bought("u", 80)], MINUTE)
    bench.send(bought("u", -80, arm="a"), bought("u", -5, arm="c"))
    assert earned(bench) == [0, 75]


def test_a_refund_of_no_known_order_is_unattributed():
    bench = Bench(**SHOP)
    live(bench, [viewed("u", "a"), bought("u", -80), bought("u", 30)], 10 * MINUTE)
    assert (earned(bench), bench.view().unattributed_rewards) == ([30, 0], 1)


def test_a_negative_reward_within_the_range_is_no_refund():
    bench = Bench(combine="sum", reward_range=[-1, 1])
    live(bench, [viewed("u", "a"), bought("u", 1), viewed("u", "b"), bought("u", -1)], MINUTE)
    assert bench.counts() == {"a": (1, 1, 0), "b": (1, 0, 1), "c": (0, 0, 0)}


def test_a_refund_takes_back_an_old_order_as_a_new_range_has_counted_it():
    bench = Bench(**SHOP)
    live(bench, [viewed("u", "a"), bought("u", 80)], 50 * MINUTE)
    bench.wait(DAY)
    bench.restart(home_config(**SHOP, reward_range=[0, 50], clip=True))
    bench.send(bought("u", -80))
    assert earned(bench) == [0, 0]


@pytest.mark.parametrize("trial", ["decision", "unit"])
def test_forgetting_decisions_changes_nothing_for_refunds(trial):
    rng, bench = random.Random(trial), Bench(feedback="implicit", combine="sum", trial=trial)
    reference = Reference("abc", 10 * MINUTE, "implicit", "sum", trial)
    for step in range(80):
        unit, other = rng.sample("stuvwxyz", 2)
        events = [viewed(unit, rng.choice("abc")), *[bought(unit)] * rng.randrange(3)]
        events = rng.choice([events, events, [bought(unit, -rng.choice([1, 1, 2]))]])
        # A later link would move refunds of orders that only the reference still remembers.
        events += [identify(unit, other)] * (step < 2)
        for event in events:
            reference.apply(event, bench.now)
        bench.send(*events)
        bench.wait(rng.choice([1, 7, 30]) * MINUTE)
        reference.advance(bench.now)
        assert bench.counts() == reference.counts()
    assert cells(bench)


def cells(bench):
    return [name for name in bench.engine.dump()["home"] if name.startswith("earners")]


@pytest.mark.parametrize(("combine", "is_kept"), [("sum", True), ("max", False)])
def test_an_order_is_kept_only_where_it_can_be_refunded_and_not_for_ever(combine, is_kept):
    bench = Bench(**SHOP | {"combine": combine})
    bench.send(viewed("u", "a"), bought("u", 80))
    bench.wait(limits.UNIT_MEMORY)
    assert bool(cells(bench)) == is_kept
    bench.wait(DAY)
    bench.restart()
    bench.send(bought("u", -80))
    assert (cells(bench), earned(bench)) == ([], [80, 0])


def test_the_oldest_orders_are_forgotten_past_max_pending():
    bench = Bench(**SHOP, max_pending=2)
    for unit in "uvw":
        bench.send(viewed(unit, "a"), bought(unit, 10))
        bench.wait(DAY)
    bench.send(bought("u", -1), bought("w", -2))
    assert (earned(bench), bench.view().forgotten_early) == ([28, 0], 1)
