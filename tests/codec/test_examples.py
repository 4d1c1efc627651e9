"""The example configs, on records in the shape that each tool documents."""

import itertools
import json
from pathlib import Path

import pytest

from tests.support.engines import HOUR, MINUTE, START, Bench
from tests.support.events import events_of, messages_of
from thompson_agent.codec.decoder import Decoder
from thompson_agent.config.loading import load_config
from thompson_agent.core.batch import Kind

EXAMPLES = Path(__file__).parents[2] / "docs/examples"
ISO = "2026-01-01T00:00:00.000Z"


def read(example, topic, records, skipped):
    """The experiment, the arm or reward, the unit and the id of each event."""
    decoder = Decoder(load_config(EXAMPLES / f"{example}.toml", {}))
    decoded = decoder.decode(messages_of(records, topic, at=-1))
    assert (decoded.refused, decoded.skipped) == ([], skipped)
    # The third input reads logins, which have a test of their own.
    assert decoder.unmatched().keys() <= {"inputs[2]"}
    assert set(decoded.events.timestamp) == {START}
    return [
        (e.experiment, e.arm if e.kind == Kind.IMPRESSION else e.reward, e.unit, e.event_id)
        for e in events_of(decoded.events)
    ]


def test_segment():
    call = {"type": "track", "anonymousId": "v1", "userId": None, "context": {"locale": "fr-FR"}}
    test = {"experiment_id": "7", "experiment_name": "home", "variation_name": "control"}
    viewed = call | {"event": "Experiment Viewed", "properties": test, "messageId": "m1"}
    ordered = call | {"event": "Order Completed", "properties": {"total": 9}, "messageId": "m2"}
    records = [
        viewed | {"timestamp": ISO},
        call | {"type": "page", "name": "Front"},
        {"batch": [ordered | {"userId": "u9", "originalTimestamp": ISO}], "sentAt": ISO},
    ]
    assert read("segment", "analytics.events", records, skipped=1) == [
        ("home", "control", "v1", "m1"),
        ("home", 1, "u9", "m2"),
        ("checkout", 1, "u9", "m2"),
    ]


@pytest.mark.parametrize("write", [dict, json.dumps])
def test_posthog(write):
    def event(uuid, name, properties):
        common = {"distinct_id": "v1", "timestamp": "2026-01-01 00:00:00.000000"}
        return common | {"uuid": uuid, "event": name, "properties": write(properties)}

    def called(uuid, flag, response):
        properties = {"$feature_flag": flag, "$feature_flag_response": response}
        return event(uuid, "$feature_flag_called", properties)

    records = [
        called("e1", "home", "test"),
        called("e2", "checkout", False),
        called("e3", "dark-mode", True),
        event("e4", "purchase", {"$feature/home": "test"}),
    ]
    assert read("posthog", "posthog.events", records, skipped=1) == [
        ("home", "test", "v1", "e1"),
        ("checkout", "false", "v1", "e2"),
        ("home", 1, "v1", "e4"),
        ("checkout", 1, "v1", "e4"),
    ]


def test_ga4():
    def row(name, **texts):
        params = [{"key": "ga_session_id", "value": {"int_value": "1"}}]
        params += [{"key": key, "value": {"string_value": text}} for key, text in texts.items()]
        common = {
            "event_date": "20260101",
            "event_timestamp": f"{START}000",
            "user_pseudo_id": "1.2",
        }
        return common | {
            "event_name": name,
            "event_params": params,
            "device": {"category": "mobile"},
        }

    records = [
        row("page_view", page_title="Front"),
        row("experience_impression", exp_variant_string="ABC-home-02"),
        row("purchase", currency="EUR", transaction_id="T1"),
    ]
    assert read("ga4", "ga4.events", records, skipped=1) == [
        ("home", "02", "1.2", None),
        ("home", 1, "1.2", "T1"),
    ]


def segment_call(kind, anonymous=None, user=None, **fields):
    return {"type": kind, "anonymousId": anonymous, "userId": user, "timestamp": ISO} | fields


def posthog_event(name, distinct_id, write=dict, **properties):
    common = {"event": name, "distinct_id": distinct_id, "timestamp": ISO}
    return common | {"properties": write(properties)}


def ga4_row(name, device, user=None, **texts):
    params = [{"key": key, "value": {"string_value": text}} for key, text in texts.items()]
    ids = {"user_pseudo_id": device, "user_id": user}
    return ids | {"event_name": name, "event_params": params, "event_timestamp": START * 1000}


TEST = {"experiment_name": "home", "variation_name": "control"}
FLAG = {"$feature_flag": "home", "$feature_flag_response": "control"}
VISITS = {
    "segment": (
        segment_call("track", "anon", event="Experiment Viewed", properties=TEST),
        segment_call("track", user="user", event="Order Completed"),
    ),
    "posthog": (
        posthog_event("$feature_flag_called", "anon", **FLAG),
        posthog_event("purchase", "user"),
    ),
    "ga4": (
        ga4_row("experience_impression", "anon", exp_variant_string="ABC-home-01"),
        ga4_row("purchase", "laptop", "user", transaction_id="T1"),
    ),
}
"""An anonymous view, and an order that does not have the anonymous id."""


@pytest.mark.parametrize(
    ("example", "login", "joins"),
    [
        ("segment", segment_call("identify", "anon", "user", traits={"plan": "free"}), True),
        ("segment", segment_call("alias", "other", "user", previousId="anon"), True),
        ("segment", segment_call("track", "anon", "user", event="Order Completed"), True),
        ("segment", segment_call("identify", "anon", traits={"plan": "free"}), False),
        ("segment", segment_call("identify", user="user", traits={"plan": "free"}), False),
        ("posthog", posthog_event("$identify", "user", **{"$anon_distinct_id": "anon"}), True),
        ("posthog", posthog_event("$create_alias", "anon", alias="user"), True),
        ("posthog", posthog_event("$merge_dangerously", "user", json.dumps, alias="anon"), True),
        ("posthog", posthog_event("$identify", "user", alias="anon"), False),
        ("ga4", ga4_row("login", "anon", "user"), True),
        ("ga4", ga4_row("purchase", "anon", "user", transaction_id="T2"), True),
        ("ga4", ga4_row("login", "anon"), False),
    ],
)
def test_an_anonymous_view_joins_an_order_after_a_login_in_any_order(example, login, joins):
    config = load_config(EXAMPLES / f"{example}.toml", {})
    decoder = Decoder(config)
    for records in itertools.permutations([*VISITS[example], login]):
        bench = Bench(config)
        for record in records:
            decoded = decoder.decode(messages_of([record], config.inputs[0].topic, bench.now))
            assert not decoded.refused
            bench.engine.apply(decoded.events, bench.now)
            bench.wait(MINUTE)
        bench.wait(2 * HOUR)
        assert bench.counts()[config.experiments["home"].arms[0]] == (1, joins, not joins)
        assert not bench.dead_letters


def test_debezium():
    def change(op, **columns):
        row = {"id": 1, "user_id": 42, "created_at": START * 1000} | columns
        before, after = (row, None) if op == "d" else (None, row)
        return {"before": before, "after": after, "source": {"schema": "public"}, "op": op}

    exposures = [change(op, experiment="home", variant="b") for op in "cud"]
    assert read("debezium", "shop.public.exposures", [*exposures, None], skipped=3) == [
        ("home", "b", "42", "1")
    ]
    total = {"field": "total", "type": "bytes", "name": "org.apache.kafka.connect.data.Decimal"}
    after = {"field": "after", "type": "struct", "fields": [total | {"parameters": {"scale": "2"}}]}
    order = {"schema": {"type": "struct", "fields": [after]}, "payload": change("r", total="F2Y=")}
    assert read("debezium", "shop.public.orders", [order], skipped=0) == [("home", 59.9, "42", "1")]
