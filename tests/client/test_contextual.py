"""The client chooses for a visitor as the agent would."""

from collections import Counter

import numpy as np
import pytest

from tests.support.clients import until
from tests.support.engines import MINUTE
from tests.support.personal import taught

CONTEXTS = [
    {},
    {"kind": "x", "age": 19},
    {"kind": "y", "age": 47.3, "new": True},
    {"kind": "ünknown", "age": 1e300},
    {"kind": None, "age": "old"},
]


def following(topics, bench):
    bench.wait(MINUTE)
    record = dict(bench.allocations[-1])
    topics.publish(record.pop("probabilities"), **record)
    client = topics.serving(seed=1)
    assert client.wait_for("home", 60)
    return client


MANY = ["a", "b", *map(str, range(38))]


@pytest.mark.parametrize("settings", [{}, {"min_probability": 0.1, "reshape": 2}, {"arms": MANY}])
def test_its_probabilities_are_the_agents(topics, settings):
    bench = taught(rounds=2, size=25, **settings)
    client, compared = following(topics, bench), 0
    for context in CONTEXTS:
        for narrowing in ({}, {"exclude": ["a"]}, {"segment": "fr"}):
            made = bench.ask(500, context=context, **narrowing)
            agents = {each["arm"]: each["probability"] for each in made}
            chosen = [client.choose("home", context=context, **narrowing) for _ in range(30)]
            chosen += [client.choose("home", context=context, unit=7, **narrowing)]
            chosen += client.slate("home", 2, context=context, **narrowing)[:1]
            for each in (each for each in chosen if each.arm in agents):
                assert each.probability == pytest.approx(agents[each.arm], rel=1e-9)
                compared += 1
    assert compared > 450


@pytest.mark.parametrize("settings", [{}, {"min_probability": 0.2}, {"arms": MANY}])
def test_draws_and_units_fall_as_the_probabilities_say(topics, settings):
    client, context = following(topics, taught(rounds=1, size=10, **settings)), {"kind": "y"}
    shares = client.allocation("home", context=context)
    for units in ([None] * 3000, range(3000)):
        arms = Counter(client.choose("home", context=context, unit=unit).arm for unit in units)
        assert {arm: arms[arm] / 3000 for arm in shares} == pytest.approx(shares, abs=0.03)
    slates = [client.slate("home", 3, context=context, unit=7) for _ in range(5)]
    assert len({tuple(each.arm for each in slate) for slate in slates}) == 1


def test_an_impression_says_how_many_arms_it_was_drawn_among(topics):
    client = following(topics, taught(rounds=1, min_probability=0.1))
    client.choose("home", context={"kind": "x"})
    client.choose("home", exclude=["a"])
    client.slate("home", 1, eligible=["a", "b"])
    assert client.flush(60)
    assert [event["arm_count"] for event in topics.events()] == [3, 2, 2]


def test_a_pause_holds_unless_its_arm_is_excluded(topics):
    bench = taught()
    bench.send({"type": "control", "action": "pause", "arm": "c"})
    client = following(topics, bench)
    assert client.choose("home", context={"kind": "x"})[2:4] == ("c", 1)
    assert client.choose("home", context={"kind": "x"}, exclude=["c"]).arm == "a"
    assert [each.arm for each in client.slate("home", 2, context={"kind": "y"})] == ["c", "b"]


def test_a_fallback_logs_a_copy_of_its_context_and_a_bad_one_logs_nothing(topics):
    client, context = topics.serving(), {"age": np.float32(41), "spend": np.nan}
    with pytest.raises(ValueError, match="the feature 'tags'"):
        client.choose("home", context={"tags": []}, fallback="a")
    client.choose("home", context=context, fallback="a")
    context["age"] = 0
    assert client.flush(60)
    assert [event["context"] for event in topics.events()] == [{"age": 41}]


@pytest.mark.parametrize("fault", [{"means": "AAAA"}, {"features": [{"type": "number"}]}])
def test_a_malformed_model_leaves_the_overall_allocation(topics, fault):
    record = taught(rounds=1).allocations[-1]
    topics.publish({"a": 1.0}, posteriors=record["posteriors"] | fault)
    client = topics.serving()
    until(lambda: client.knows("home"))
    assert client.choose("home", context={"kind": "y"}).arm == "a"
