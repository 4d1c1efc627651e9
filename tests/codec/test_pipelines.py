"""Real agents on topics whose producers know nothing of them."""

import json
import random
import sqlite3
import time
from contextlib import closing

import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from tests.support.agents import Deployment
from tests.support.avro import record_of
from tests.support.clients import Clients, until
from tests.support.registries import Gate

MINUTE = 60_000
NAMES = ("home", "search", "checkout")
COMMON = {
    "id": "string",
    "user": "string",
    "at": {"type": "long", "logicalType": "timestamp-millis"},
}
ACTION = {"type": "enum", "name": "Action", "symbols": ["view", "exposure", "purchase"]}
TEST = record_of("Test", name="string", variant="string")
MONEY = {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}
SCHEMAS = {
    "view": record_of("PageView", **COMMON, action=ACTION, path="string"),
    "exposure": record_of("Exposure", **COMMON, action=ACTION, test=["null", TEST]),
    "purchase": record_of("Purchase", **COMMON, action=ACTION, total=["null", MONEY]),
}

EXPECTED = """
    WITH exposures AS (SELECT DISTINCT * FROM events WHERE action = 'exposure'),
    credited AS (
        SELECT DISTINCT seen.id
        FROM events AS bought
        JOIN exposures AS seen ON seen.user = bought.user
        WHERE bought.action = 'purchase'
          AND bought.at - seen.at BETWEEN 0 AND :window
          AND NOT EXISTS (
              SELECT 1 FROM exposures AS later
              WHERE later.user = seen.user AND later.name = seen.name
                AND later.at > seen.at AND later.at <= bought.at
          )
        UNION
        -- With no exposure in the window before it, a purchase goes to the first just after it.
        SELECT seen.id
        FROM events AS bought
        JOIN exposures AS seen ON seen.user = bought.user
        WHERE bought.action = 'purchase'
          AND seen.at - bought.at BETWEEN 1 AND :skew
          AND NOT EXISTS (
              SELECT 1 FROM exposures AS earlier
              WHERE earlier.user = seen.user AND earlier.name = seen.name
                AND earlier.at >= bought.at - :window AND earlier.at < seen.at
          )
    )
    SELECT name, variant, count(*), count(credited.id), count(*) - count(credited.id)
    FROM exposures LEFT JOIN credited USING (id)
    GROUP BY name, variant
"""


def now():
    return time.time_ns() // 1_000_000


@pytest.fixture
def gate(registry):
    with Gate(registry) as gate:
        yield gate


@pytest.fixture
def shop(apache_kafka, gate, prefix, tmp_path):
    """Three experiments, and two inputs for one Avro topic."""
    with Clients(apache_kafka.bootstrap, "kafka-python", prefix) as clients:
        topic = clients.topic("events", partitions=4)
    common = {"unit": "user", "event_id": "id", "timestamp": "at"}
    exposures = {"type": "impression", "where": {"action": "exposure"}}
    exposures["fields"] = common | {"experiment": "test.name", "arm": "test.variant"}
    purchases = {"where": {"action": "purchase"}, "values": {"experiment": "*", "reward": 1}}
    inputs = [exposures | {"topic": topic}, purchases | {"topic": topic, "fields": common}]
    settings = {"arms": ["a", "b"], "decide": "on_request", "feedback": "implicit", "window": "10m"}
    experiments = {name: dict(settings) for name in NAMES}
    sections = {"inputs": inputs, "schema_registry": {"url": gate.url}}
    with Deployment(tmp_path, apache_kafka.bootstrap, prefix, experiments, sections) as deployment:
        yield deployment


@pytest.fixture
def produce(shop, registry):
    """Sends events as the shop does: with confluent-kafka's serializer, and keyed by user."""
    client = SchemaRegistryClient({"url": registry})
    options = {"subject.name.strategy.type": "TOPIC_RECORD"}
    serializers = {
        action: AvroSerializer(client, json.dumps(schema), conf=options)
        for action, schema in SCHEMAS.items()
    }
    context = SerializationContext(f"{shop.prefix}.events", MessageField.VALUE)

    def produce(*events):
        for event in events:
            value = serializers[event["action"]](event, context)
            shop.send(value, topic="events", key=event["user"], timestamp=event["at"])

    return produce


def exposure(user, name="home", variant="a", at=None):
    test = {"name": name, "variant": variant}
    return {
        "action": "exposure",
        "id": f"{user}-{name}",
        "user": user,
        "at": at or now(),
        "test": test,
    }


def purchase(user):
    return {"action": "purchase", "id": f"{user}-order", "user": user, "at": now(), "total": None}


def traffic(rng, start):
    """An hour of 120 users who come back, buy with or without an exposure, and are sent twice."""
    for number, offset in enumerate(sorted(rng.sample(range(60 * MINUTE), 1500))):
        [action] = rng.choices(list(SCHEMAS), [3, 5, 2])
        event = {"action": action, "id": f"e{number}", "at": start + offset}
        event |= {"user": f"user-{rng.randrange(120)}", "path": "/", "total": None}
        event["test"] = {"name": rng.choice(NAMES), "variant": rng.choice("ab")}
        yield from [event] * rng.choices([1, 2], [20, 1])[0]


def counts_by_sql(events):
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute("CREATE TABLE events (id, user, at, action, name, variant)")
        insert = "INSERT INTO events VALUES (:id, :user, :at, :action, :name, :variant)"
        database.executemany(insert, (event | event["test"] for event in events))
        counts = {name: {} for name in NAMES}
        spans = {"window": 10 * MINUTE, "skew": 5 * MINUTE}
        for name, variant, *numbers in database.execute(EXPECTED, spans):
            counts[name][variant] = tuple(numbers)
        return counts


def test_a_mixed_avro_topic_gives_the_counts_that_sql_does(shop, produce):
    events = list(traffic(random.Random(1), now() - 120 * MINUTE))
    expected = counts_by_sql(events)
    assert all(min(row) > 10 for counts in expected.values() for row in counts.values())
    produce(*events)
    agent = shop.start()

    def observed():
        return {name: shop.counts(name) for name in NAMES}

    def outcomes(counts):
        return sum(wins + losses for arms in counts.values() for _, wins, losses in arms.values())

    until(lambda: outcomes(observed()) >= outcomes(expected))
    assert observed() == expected
    assert not agent.logs("dead_letter")


def test_the_agent_waits_for_the_registry_and_closes_no_window(shop, gate, produce):
    shop.sections["experiments"]["home"]["window"] = "15s"
    shop.write_config()
    agent = shop.start()
    produce(shown := exposure("u"))
    until(lambda: agent.metric("bandit_events_total", type="impression", outcome="applied"))
    gate.outage = 503, b""
    produce(purchase("u"))
    assert "503" in agent.await_log("registry_unavailable")["message"]
    status, why = agent.get("/readyz")
    assert (status, "schema registry" in why) == (503, True)
    assert agent.metric("bandit_schema_registry_unavailable") == 1
    for command in (["check", "--sample", "5"], ["evaluate"]):
        assert "registry is unavailable" in shop.command(*command, code=1).stderr
    until(lambda: now() > shown["at"] + 20_000)
    assert (shop.counts()["a"], agent.get("/healthz")[0]) == ((1, 0, 0), 200)
    gate.outage = None
    until(lambda: shop.counts()["a"] == (1, 1, 0))
    assert (agent.get("/readyz")[0], agent.logs("dead_letter")) == (200, [])


def test_avro_is_forwarded_and_retried_through_an_outage(shop, gate, produce):
    agents = [shop.start(), shop.start()]
    until(lambda: all(agent.metric("bandit_snapshot_timestamp_seconds") for agent in agents))
    users = [f"user-{number}" for number in range(20)]
    produce(*(exposure(user, name) for user in users for name in NAMES), *map(purchase, users[:7]))
    produce(exposure("late", variant="c"))
    until(lambda: all(shop.counts(name)["a"] == (20, 7, 0) for name in NAMES))
    assert sum(agent.metric("bandit_forwarded_events_total") for agent in agents)
    until(lambda: "unknown_arm" in shop.command("dead-letters", "list").stdout)
    assert [agent.stop() for agent in agents] == [0, 0]

    gate.outage = 503, b""
    agent = shop.start()
    shop.command("arms", "add", "home", "c")
    assert "Sent 1" in shop.command("dead-letters", "retry").stdout
    agent.await_log("registry_unavailable")
    gate.outage = None
    until(lambda: shop.counts()["c"] == (1, 0, 0))
    assert not agent.logs("dead_letter")


def test_a_sample_shows_what_records_become_and_changes_nothing(shop, produce):
    at = now() - 5 * MINUTE
    view = {"action": "view", "id": "v", "user": "u", "at": at + 1, "path": "/"}
    produce(exposure("old", at=at - 1), exposure("u", at=at), view)
    produce(exposure("u", "hoem", at=at + 2), exposure("w", at=at + 3) | {"test": None})
    result = shop.command("check", "--sample", "4")
    summary, *lines, idle = result.stdout.partition(f"topic {shop.prefix}.events, ")[2].splitlines()
    assert summary.endswith("1 event, 1 skipped, 2 refused")
    event, skipped, mistyped, incomplete = (line.split(maxsplit=1)[1] for line in lines)
    assert event.startswith("event   impression experiment=home timestamp=")
    assert event.endswith("event_id=u-home unit=u arm=a")
    assert skipped == "skipped no input wants it: action is 'view'"
    assert mistyped.startswith("refused") and "nearest known name is 'home'" in mistyped
    assert incomplete.endswith("(inputs[0] reads experiment from test.name)")
    assert "inputs[1] matched none of 4 records" in idle
    with Clients(shop.bootstrap, "kafka-python", shop.prefix) as clients:
        assert clients.cluster.partition_counts(clients.settings.names) == {}

    warning = shop.start().await_log("input_unmatched")
    assert "it wants action = 'purchase', and the values seen are" in warning["message"]
