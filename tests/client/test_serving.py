import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import pytest
from scipy import stats

from tests.support.clients import until
from thompson_agent.client import Client, NoAllocation
from thompson_agent.core.errors import ConfigError

HOME = {"a": 0.5, "b": 0.375, "c": 0.125}


@pytest.fixture
def client(topics):
    topics.publish(HOME)
    client = topics.serving(seed=1)
    assert client.wait_for("home", 90)
    return client


def shares(decisions):
    """Each arm's logged probability, once the draws are seen to follow them."""
    counts = Counter((each.arm, each.probability) for each in decisions)
    expected = [probability * counts.total() for _, probability in counts]
    assert stats.chisquare(list(counts.values()), expected).pvalue > 0.001
    return dict(counts.keys())


def test_draws_follow_the_probability_that_they_carry(client):
    def draws(experiment="home", **options):
        return shares(client.choose(experiment, **options) for _ in range(3000))

    assert draws() == HOME
    assert draws(exclude=["a"]) == {"b": 0.75, "c": 0.25}
    assert draws(eligible=["c", "a", "a", "unknown"]) == {"a": 0.8, "c": 0.2}
    assert draws("other", fallback=["x", "y"]) == {"x": 0.5, "y": 0.5}
    assert draws("other", fallback={"x": 3, "y": 1, "z": 0}) == {"x": 0.75, "y": 0.25}
    assert shares(client.choose("home", unit=unit) for unit in range(3000)) == HOME
    narrowed = (client.choose("home", unit=unit, exclude={"a"}) for unit in range(3000))
    assert shares(narrowed) == {"b": 0.75, "c": 0.25}
    assert len({client.choose("home", unit=unit).arm for unit in [42, "42"] * 20}) == 1


def test_only_a_plain_draw_is_logged_as_unrestricted(client, topics):
    plain = [{}, {"fallback": "a"}, {"exclude": ["unknown"]}, {"eligible": [*HOME]}]
    restricted = [{"unit": "u"}, {"exclude": ["a"]}, {"eligible": [], "fallback": "a"}]
    for options in plain + restricted:
        client.choose("home", **options)
    assert client.flush(90)
    flags = [event.get("restricted", False) for event in topics.events()]
    assert flags == [False] * len(plain) + [True] * len(restricted)


def test_a_draw_that_may_be_among_a_subset_says_among_how_many(client, topics):
    subsets = [{"exclude": ["a"]}, {"eligible": ["c"]}, {"eligible": [], "fallback": ["a", "b"]}]
    for options in [{}, {"eligible": [*HOME, "unknown"]}, *subsets]:
        client.choose("home", unit="u", **options)
        client.slate("home", 1, unit="u", **options)
    assert client.flush(90)
    counts = [event.get("arm_count") for event in topics.events()]
    assert counts[::2] == counts[1::2] == [None, None, 2, 1, 2]


def test_every_call_can_link_two_ids(client, topics):
    ids = {"unit": 42, "previous_unit": "x" * 300}
    decision = client.choose("home", **ids)
    client.slate("home", 1, **ids)
    assert client.reward(decision, **ids) and client.reward(experiment="home", **ids)
    assert client.identify(**ids, experiment="home") and client.identify(*ids.values())
    assert client.choose("home", unit=42, previous_unit="").arm == decision.arm
    client.choose("home", unit=ids["previous_unit"])
    assert client.flush(90)
    (*linking, plain, anonymous), [everywhere] = topics.events(), topics.events("*")
    links = [(event["unit"], event["previous_unit"]) for event in (*linking, everywhere)]
    assert links == [("42", anonymous["unit"])] * 6
    assert linking[-1]["type"] == everywhere["type"] == "identify"
    assert "previous_unit" not in plain


def test_events_carry_what_the_agent_needs(topics_on_each):
    topics_on_each.publish({"a": 1.0})
    client, elsewhere = topics_on_each.serving(), topics_on_each.serving(experiments=())
    assert client.wait_for("home", 90)
    began = time.time() * 1000 - 1
    decision = client.choose("home", segment="fr")
    client.reward(decision, 0.25)
    assert client.flush(90)
    elsewhere.reward(decision.decision_id, experiment="home", event_id="order-1")
    assert elsewhere.flush(90)

    impression, first, second = events = topics_on_each.events()
    assert all(began <= event.pop("timestamp") <= time.time() * 1000 for event in events)
    assert first.pop("event_id")
    ids = {"experiment": "home", "decision_id": decision.decision_id}
    shown = ids | {"arm": "a", "segment": "fr"}
    assert impression == shown | {"type": "impression", "probability": 1}
    assert first == shown | {"type": "reward", "reward": 0.25}
    assert second == ids | {"type": "reward", "reward": 1, "event_id": "order-1"}


def test_a_reward_may_name_a_unit_an_arm_or_totals(client, topics):
    noon = datetime(2026, 1, 1, 12, tzinfo=UTC)
    assert client.reward(unit=42, value=0.5, experiment="home", event_id=1, timestamp=noon)
    assert client.reward(arm="a", segment="fr", experiment="home", event_id=2, timestamp=5)
    totals = {"experiment": "home", "arm": "b", "trials": 9, "successes": 0}
    assert client.report(totals | {"event_id": None, "unknown": "x" * 100_000})
    assert client.flush(90)
    by_unit, by_arm, reported = topics.events()
    shared = {"type": "reward", "experiment": "home"}
    stamp = noon.timestamp()
    assert by_unit == shared | {"unit": "42", "reward": 0.5, "event_id": "1", "timestamp": stamp}
    stamps = {"event_id": "2", "timestamp": 5}
    assert by_arm == shared | {"arm": "a", "segment": "fr", "reward": 1} | stamps
    assert reported.pop("event_id") and reported.pop("timestamp")
    assert reported == shared | totals


def test_it_tells_an_unknown_experiment_from_one_not_yet_read(open_topics):
    with open_topics() as topics:
        client = topics.serving()
        until(lambda: client.stats().fault)
        assert not client.caught_up
        topics.create().publish(HOME)
        until(lambda: client.caught_up and client.knows("home"))
        assert not client.knows("other")


def test_a_fallback_respects_the_subset_where_it_can(client):
    assert client.choose("other", fallback=["x", "y"], exclude=["x"])[2:] == ("y", 1, None, True)
    assert client.choose("home", exclude=HOME, fallback="a")[2:] == ("a", 1, None, True)
    assert not client.choose("home", fallback="x").is_fallback
    assert client.stats().fallbacks == 2


def test_a_bad_call_names_its_cause_and_logs_nothing(client):
    for error, message, call in [
        (NoAllocation, "no allocation of 'hme'", lambda: client.choose("hme")),
        (NoAllocation, "leave no arm", lambda: client.choose("home", eligible=["z"])),
        (TypeError, r"write \['a'\]", lambda: client.choose("home", exclude="a")),
        (TypeError, "segment must be text", lambda: client.choose("home", segment=0.5)),
        (ValueError, "1 to 256", lambda: client.choose("home", segment="x" * 257)),
        (ValueError, "fallback: no arm", lambda: client.choose("other", fallback=[])),
        (ValueError, "'a' is -1", lambda: client.choose("other", fallback={"a": -1})),
        (ValueError, "finite", lambda: client.reward("id", float("nan"), experiment="home")),
        (ValueError, "decision_id", lambda: client.reward("", experiment="home")),
        (TypeError, "experiment=", lambda: client.reward("id")),
        (TypeError, "unit= or arm=", lambda: client.reward(experiment="home")),
        (ValueError, "timestamp", lambda: client.reward(1, experiment="home", timestamp="noon")),
        (ValueError, "the limit", lambda: client.report({"experiment": "h", "arm": "x" * 20_000})),
        (TypeError, "an arm in exclude", lambda: client.choose("home", exclude=[["a"]])),
        (TypeError, r"write \[101\]", lambda: client.choose("home", exclude=101)),
        (TypeError, "unit must be", lambda: client.choose("home", unit={"id": 1})),
        (TypeError, "needs a unit", lambda: client.choose("home", previous_unit="v")),
        (TypeError, "previous_unit is missing", lambda: client.identify("u", None)),
        (ValueError, "unit must have 1 to", lambda: client.identify("", "v")),
        (ValueError, "1 to 200 positions", lambda: client.slate("home", 0)),
        (TypeError, "whole number", lambda: client.slate("home", "2")),
    ]:
        with pytest.raises(error, match=message):
            call()
    assert client.stats()[:5] == (0, 0, 0, 0, 0)


def test_a_bad_setting_is_refused_at_once():
    with pytest.raises(ConfigError, match="topic_prefx"):
        Client("127.0.0.1:1", topic_prefx="bandit")
    with pytest.raises(ConfigError, match="host:port"):
        Client("kafka://127.0.0.1:1")


def test_threads_share_a_client_and_lose_nothing(client, topics):
    with ThreadPoolExecutor(8) as pool:
        batches = pool.map(lambda _: [client.choose("home") for _ in range(3000)], range(8))
        ids = [decision.decision_id for batch in batches for decision in batch]
    client.close(90)
    assert len(set(ids)) == client.stats().sent == 24_000
    assert sorted(event["decision_id"] for event in topics.events()) == sorted(ids)


def test_from_config_connects_as_the_agent_does(topics, tmp_path):
    topics.publish(HOME)
    config = tmp_path / "agent.toml"
    servers = topics.settings.bootstrap_servers
    config.write_text(f'[kafka]\nbootstrap_servers = "{servers}"\ntopic_prefix = "{topics.prefix}"')
    with Client.from_config(config) as client:
        assert until(lambda: client.allocation("home")) == HOME


def test_importing_it_leaves_out_the_heavy_libraries():
    code = "import sys, thompson_agent.client; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"scipy", "rich", "click", "prometheus_client"} & set(loaded)
