"""A shop's own log, through `process`: buyers who log in, clocks that differ, and refunds."""

import json
import random

import pytest
from click.testing import CliRunner

from tests.support.engines import DAY, MINUTE, SECOND, START, bought, identify, viewed
from thompson_agent.cli import main

SHOP = {"feedback": "implicit", "window": "1h"}


def status_after(work, events, *options, **settings):
    work.configure('[experiments.home]\narms = ["a", "b"]\n', **SHOP, **settings)
    work.apply(events, "--strict", *options)
    result = CliRunner().invoke(main, ["status", "--state", str(work.state), "--json"])
    (status,) = json.loads(result.stdout)["experiments"]
    return status


@pytest.mark.parametrize("trial", ["decision", "unit"])
def test_the_better_arm_wins_though_more_of_its_buyers_log_in_first(work, trial):
    rng, events = random.Random(0), []
    for number in range(4000):
        arm, unit, time = "ab"[number % 2], f"anon-{number}", START + number * 10 * SECOND
        events.append(viewed(unit, arm, timestamp=time))
        if number // 2 % {"a": 20, "b": 8}[arm] == 0:
            if rng.random() < {"a": 0.1, "b": 0.9}[arm]:
                unit, login = f"user-{number}", time + rng.randrange(-MINUTE, 9 * MINUTE)
                events.append(identify(unit, f"anon-{number}", timestamp=login))
            events.append(bought(unit, timestamp=time + 5 * MINUTE))
    status = status_after(work, events, "--close-windows", trial=trial)
    assert work.counts() == {"a": (100, 1900), "b": (250, 1750)}
    assert (status["winner"], status["unattributed_rewards"]) == ("b", 0)


def test_an_order_counts_if_its_clock_is_slow_or_keeps_whole_seconds(work):
    events = [viewed("u", "a", timestamp=START), bought("u", timestamp=START - 2 * SECOND)]
    events += [viewed("v", "b", timestamp=START + 700), bought("v", timestamp=START // SECOND)]
    status_after(work, events, "--close-windows")
    assert work.counts() == {"a": (1, 0), "b": (1, 0)}


@pytest.mark.parametrize("trial", ["decision", "unit"])
def test_a_refund_on_the_next_day_leaves_both_arms_at_0(work, trial):
    settings = {"model": "value", "combine": "sum", "trial": trial}
    events = [viewed("u", "a", timestamp=START), bought("u", 80, timestamp=START + MINUTE)]
    events += [viewed("u", "b", timestamp=START + DAY)]
    events += [bought("u", -80, timestamp=START + DAY + MINUTE)]
    status = status_after(work, events, "--close-windows", **settings)
    assert (work.counts(), status["rewards"]) == ({"a": (0, 1), "b": (0, 1)}, 2)
    assert not work.views()["home"].periods.earned.any()
