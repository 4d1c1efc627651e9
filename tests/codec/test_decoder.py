import base64
import json

import pytest

from tests.support.engines import START
from tests.support.events import config_of, decode, events_of, messages_of
from tests.support.strategies import WRAPPINGS
from thompson_agent.codec.decoder import Decoder
from thompson_agent.core import limits
from thompson_agent.core.batch import COLUMNS, Kind

REWARD = {"experiment": "home", "arm": "a", "reward": 1}
REQUEST = {"type": "request", "experiment": "home"}
IMPRESSION = {"type": "impression", "experiment": "home", "decision_id": "d", "arm": "a"}
IDS = {"unit": "user", "previous_unit": "anon"}
IDENTIFY = {"type": "identify", "experiment": "home"} | IDS
ARMS = {"type": "arms", "experiment": "home", "add": ["d"]}
CONTROL = {"type": "control", "experiment": "home", "action": "reset"}
TOTALS = {"experiment": "home", "arm": "a", "trials": 8, "successes": 2}


def refusal(message, **where):
    events, [letter] = decode(message, **where)
    assert not events
    return letter


def fields_of(event):
    """The fields that differ from their defaults, apart from the experiment and the origin."""
    shared = ("raw", "topic", "arrival", "experiment")
    own = ((name, value) for name, value in vars(event).items() if name not in shared)
    return {name: value for name, value in own if value != COLUMNS[name].default}


REWARDED = {"arm": "a", "reward": 1.0}
SHOWN = {"kind": Kind.IMPRESSION, "arm": "a", "decision_id": "d"}


@pytest.mark.parametrize(
    ("record", "expected"),
    [
        (REWARD | {"other": {"x": [1]}}, REWARDED),
        (REWARD | {"count": 2, "action": "click", "probability": 7, "position": 1}, REWARDED),
        (REWARD | {"arm": "", "decision_id": 12.0}, {"decision_id": "12", "reward": 1.0}),
        (REWARD | {"arm": True, "event_id": 0}, REWARDED | {"arm": "true", "event_id": "0"}),
        (REWARD | {"event_id": 2**64 - 1}, REWARDED | {"event_id": str(2**64 - 1)}),
        (REWARD | {"reward": "FALSE", "unread": float("nan")}, {"arm": "a"}),
        (REWARD | {"arm": None, "unit": 42}, {"unit": "42", "reward": 1.0}),
        (
            TOTALS | {"trials": "8", "successes": 2.0},
            {"kind": Kind.TOTALS, "arm": "a", "trials": 8, "successes": 2},
        ),
        (
            TOTALS | {"successes": 2.5},
            {"kind": Kind.TOTALS, "arm": "a", "trials": 8, "successes": 2.5},
        ),
        (REQUEST | {"type": "Request", "count": None}, {"kind": Kind.REQUEST}),
        (
            REQUEST | {"count": 2, "slate": 3, "eligible": [7, "7", "a"], "exclude": []},
            {"kind": Kind.REQUEST, "count": 2, "slate": 3, "eligible": ["7", "a"], "exclude": []},
        ),
        (
            IMPRESSION | {"probability": 1, "restricted": True},
            SHOWN | {"probability": 1.0, "restricted": True},
        ),
        (
            IMPRESSION | {"position": "2", "fallback": True, "unit": "u"},
            SHOWN | {"position": 2, "fallback": True, "unit": "u"},
        ),
        (
            IMPRESSION | {"decision_id": None, "unit": "u"},
            {"kind": Kind.IMPRESSION, "arm": "a", "unit": "u"},
        ),
        (IMPRESSION | {"position": 0, "fallback": "cache", "unit": {"id": 1}}, SHOWN),
        (IMPRESSION | {"position": "top", "unit": "u" * 257}, SHOWN),
        (IMPRESSION | {"position": limits.SLATE + 1}, SHOWN),
        (IDENTIFY | {"segment": "de", "arm": "a"}, {"kind": Kind.IDENTIFY} | IDS),
        (
            IDENTIFY | {"unit": 42, "previous_unit": None, "previousUnit": 7.0},
            {"kind": Kind.IDENTIFY, "unit": "42", "previous_unit": "7"},
        ),
        (IDENTIFY | {"unit": 7, "previous_unit": "7"}, {"kind": Kind.IDENTIFY, "unit": "7"}),
        (REWARD | IDS, REWARDED | IDS),
        (IMPRESSION | IDS, SHOWN | IDS),
        (REQUEST | IDS, {"kind": Kind.REQUEST} | IDS),
        (REWARD | {"previous_unit": "anon"}, REWARDED),
        *(
            (REWARD | IDS | {"previous_unit": stray}, REWARDED | {"unit": "user"})
            for stray in (None, "", "user", 1.5, {"kg": 1}, "u" * 257)
        ),
        (
            ARMS | {"retire": ["b"], "prior": [1, 99]},
            {"kind": Kind.ARMS, "add": ["d"], "retire": ["b"], "prior": (1.0, 99.0)},
        ),
        (ARMS | {"prior": "fitted"}, {"kind": Kind.ARMS, "add": ["d"], "prior": "fitted"}),
        (
            CONTROL | {"action": "pause", "arm": 7},
            {"kind": Kind.CONTROL, "action": "pause", "arm": "7"},
        ),
    ],
)
def test_each_type_is_read(record, expected):
    [event], refused = decode(record)
    assert not refused
    assert fields_of(event) == expected
    assert (event.experiment, event.arrival) == ("home", START)
    assert event.raw == json.dumps(record).encode()


@pytest.mark.parametrize("field", IDS)
@pytest.mark.parametrize(("value", "said"), [(None, "null"), ("", "''"), (1.5, "1.5")])
def test_an_identify_event_needs_both_ids(field, value, said):
    assert refusal(IDENTIFY | {field: value}).message.startswith(f"{field} is {said}; it must be")
    without = {key: each for key, each in IDENTIFY.items() if key != field}
    assert refusal(without).message.startswith(f"{field} is missing; it must be text")


def test_a_column_that_no_event_has_is_left_out():
    events = Decoder(config_of()).decode(messages_of([REWARD | {"count": 2}, IMPRESSION])).events
    assert [name for name in ("arm", "count", "segment") if events.has(name)] == ["arm"]


@pytest.mark.parametrize(
    ("most", "consumed", "arms", "refused", "skipped"),
    [(1, 1, "a", 0, 0), (2, 3, "abc", 0, 1), (4, 4, "abc", 1, 1), (5, 5, "abcd", 1, 1)],
)
def test_decoding_stops_after_the_message_that_fills_it(most, consumed, arms, refused, skipped):
    a, b, c, d = (REWARD | {"arm": arm} for arm in "abcd")
    decoded = Decoder(config_of()).decode(messages_of([a, None, [b, c], b"junk", d, a]), most)
    assert "".join(decoded.events.arm) == arms
    assert (decoded.consumed, len(decoded.refused), decoded.skipped) == (consumed, refused, skipped)


def test_parsed_records_keep_the_bytes_and_the_origin_that_they_are_given():
    records = [REWARD | {"reward": "x"}, REWARD | {"reward": "0.5"}]
    decoded = Decoder(config_of()).decode_records(records, messages_of([b"one", b"two"], "f.csv"))
    [event], [letter] = events_of(decoded.events), decoded.refused
    assert (event.raw, event.topic, event.offset, event.reward) == (b"two", "f.csv", 1, 0.5)
    assert letter.source == (b"one", "f.csv", 0, 0, START)


def test_the_default_type_follows_the_topic():
    assert decode({"experiment": "home"}, topic="bandit.requests")[0][0].kind == Kind.REQUEST
    assert decode(REWARD | {"type": "reward"}, topic="bandit.requests")[0][0].kind == Kind.REWARD
    assert "reward is missing" in refusal({"experiment": "home"}).message


@pytest.mark.parametrize(
    ("record", "start"),
    [
        ({"arm": "a", "reward": 1}, "experiment is missing"),
        (REWARD | {"experiment": "a\x1fb"}, "experiment is 'a\\x1fb'"),
        (REWARD | {"type": "decision"}, "type is 'decision'"),
        (REWARD | {"arm": None}, "arm and decision_id are both missing"),
        (REWARD | {"arm": 0.5}, "arm is 0.5"),
        (REWARD | {"arm": None, "unit": [1]}, "unit is [1]"),
        (REWARD | {"reward": None}, "reward is null; it must be a number in [0, 1]"),
        (IMPRESSION | {"decision_id": None}, "decision_id is missing"),
        (TOTALS | {"successes": 8.5}, "successes is 8.5; it must be at most trials, which is 8"),
        (REQUEST | {"exclude": ["a", "\ud800"]}, "exclude holds '\\ud800'"),
        (REWARD | {"segment": "\ud800"}, "segment is '\\ud800'"),
        (REWARD | {"event_id": 2**64 + 1}, "event_id is"),
        (REWARD | {"timestamp": "01/02/2026"}, "timestamp is '01/02/2026'"),
        (REWARD | {"timestamp": -1}, "timestamp is -1"),
        (TOTALS | {"reward": 1}, "reward is 1; it must be left out"),
        (TOTALS | {"trials": "8.000"}, "trials is '8.000', whose separator"),
        (REQUEST | {"count": 0}, "count is 0"),
        (REQUEST | {"eligible": "a"}, "eligible is 'a'"),
        (REQUEST | {"exclude": [None]}, "exclude holds null"),
        (IMPRESSION | {"probability": 0}, "probability is 0"),
        (IMPRESSION | {"restricted": "maybe"}, "restricted is 'maybe'"),
        (ARMS | {"add": []}, "add and retire are both empty"),
        (ARMS | {"retire": ["d"]}, "'d' is in both"),
        (ARMS | {"prior": [0, 1]}, "prior is [0, 1]"),
        (CONTROL | {"action": "pause"}, "arm is missing"),
        (CONTROL | {"arm": "a"}, "arm is 'a'; it must be left out"),
        (CONTROL | {"segment": "de"}, "segment is 'de'; it must be left out"),
    ],
)
def test_a_refusal_names_the_field_and_its_value(record, start):
    letter = refusal(record)
    assert letter.reason == "invalid"
    assert letter.message.startswith(start)


def nested(levels):
    return REWARD | {"x": json.loads("[" * (levels - 1) + "]" * (levels - 1))}


def padded(size):
    return json.dumps(REWARD).encode()[:-1].ljust(size - 1) + b"}"


@pytest.mark.parametrize(
    ("build", "limit"),
    [
        (padded, limits.EVENT_BYTES),
        (lambda size: json.dumps([REWARD]).encode().ljust(size), limits.MESSAGE_BYTES),
        (nested, limits.NESTING),
        (lambda size: REWARD | {"event_id": "é" * size}, limits.ID_LENGTH),
        (lambda size: REQUEST | {"exclude": ["x" * size]}, limits.ID_LENGTH),
        (lambda size: REQUEST | {"count": size}, limits.COUNT),
        (lambda size: REQUEST | {"count": size, "slate": 2}, limits.COUNT // 2),
        (lambda size: REQUEST | {"slate": size}, limits.SLATE),
        (lambda size: TOTALS | {"trials": size}, limits.TRIALS),
        (lambda size: ARMS | {"add": list(range(size))}, limits.ARMS),
    ],
)
def test_a_limit_is_reached_but_not_passed(build, limit):
    assert len(decode(build(limit))[0]) == 1
    assert refusal(build(limit + 1)).reason == "limit"


@pytest.mark.parametrize("depth", [300, 100_000])
def test_deep_nesting_does_not_sink_the_next_line(depth):
    deep = b'{"experiment":"home","x":' + b"[" * depth + b"]" * depth + b"}"
    events, refused = decode(deep + b"\n" + json.dumps(REWARD).encode())
    assert (len(events), [letter.reason for letter in refused]) == (1, ["limit"])


@pytest.mark.parametrize("wrapping", WRAPPINGS)
def test_one_bad_event_does_not_sink_the_others(wrapping):
    items = [REWARD, REWARD | {"reward": float("nan")}, REWARD | {"arm": "b"}]
    events, [letter] = decode(WRAPPINGS[wrapping](items))
    assert [event.arm for event in events] == ["a", "b"]
    assert b"NaN" in letter.source.value
    assert letter.source.value.count(b"experiment") == 1


def test_bytes_that_are_not_utf_8_are_refused_in_any_field():
    for field in (b"segment", b"other"):
        raw = b'{"experiment":"home","arm":"a","reward":1,"%s":"\xff"}' % field
        assert refusal(raw).message == "the JSON is not in UTF-8"


def test_a_broken_indented_message_is_one_dead_letter():
    raw = b'[\n{"experiment": "home", "arm": "a", "reward": 1}\n'
    assert refusal(raw).source.value == raw


def test_a_cloud_event_lends_its_identity_and_time():
    envelope = {"specversion": "1.0", "source": "/a", "id": "1", "time": "2026-01-01T00:00:05Z"}
    encoded = base64.b64encode(json.dumps(REWARD).encode()).decode()
    [first], _ = decode(envelope | {"data": REWARD})
    [same], _ = decode(envelope | {"data_base64": encoded})
    [other], _ = decode(envelope | {"data": REWARD, "source": "/b"})
    [own], _ = decode(envelope | {"data": REWARD | {"event_id": "e", "timestamp": START}})
    pair, _ = decode(envelope | {"data": [REWARD, REWARD]})
    assert first.timestamp == START + 5000
    assert first.event_id == same.event_id != other.event_id
    assert (own.event_id, own.timestamp) == ("e", START)
    assert pair[0].event_id != pair[1].event_id


def test_a_bad_reward_names_its_own_experiments_range():
    decoder = Decoder(config_of('[experiments.home]\narms = ["a"]\nreward_range = [1, 5]'))
    assert "[1, 5]" in refusal(REWARD | {"reward": "x"}, decoder=decoder).message


def test_fields_are_read_however_they_are_spelled():
    spelled = {"EXPERIMENT": "home", "decisionId": "d", "Event-ID": 5, "Reward": "1"}
    [event], _ = decode(spelled)
    assert event.experiment == "home"
    assert fields_of(event) == {"decision_id": "d", "event_id": "5", "reward": 1.0}


def test_another_spelling_yields_to_the_field_itself_and_never_refuses_an_event():
    [event], _ = decode(REWARD | {"Arm": "b", "Type": "click", "TimeStamp": "noon"})
    assert fields_of(event) == REWARDED


@pytest.mark.parametrize("field", ["reward", "Reward"])
def test_an_impression_with_a_reward_is_the_impression_and_its_reward(field):
    (shown, rewarded), _ = decode(IMPRESSION | {field: 1, "event_id": "e"})
    assert fields_of(shown) == SHOWN | {"event_id": "e"}
    assert fields_of(rewarded) == REWARDED | {"decision_id": "d", "event_id": "e"}
    assert [decode(each.raw)[0] for each in (shown, rewarded)] == [[shown], [rewarded]]


def test_an_impression_outlives_its_bad_reward():
    [shown], [letter] = decode(IMPRESSION | {"reward": "gold"})
    assert fields_of(shown) == SHOWN
    assert letter.message.startswith("reward is 'gold'")


def test_a_document_that_is_cut_short_does_not_sink_those_before_it():
    whole = json.dumps(REWARD).encode()
    events, [letter] = decode(whole + whole + whole[:-5])
    assert (len(events), letter.source.value) == (2, whole[:-5])


DECIMAL = {"name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}


@pytest.mark.parametrize(("digits", "amount"), [("F2Y=", 59.9), ("6Jo=", -59.9), ("AA==", 0)])
def test_a_decimal_in_base64_is_read_with_its_scale_or_refused_by_name(digits, amount):
    schema = {"fields": [DECIMAL | {"field": "reward"}]}
    [with_schema], _ = decode({"schema": schema, "payload": REWARD | {"reward": digits}})
    [with_scale], _ = decode(REWARD | {"reward": {"scale": 2, "value": digits}})
    assert with_schema.reward == with_scale.reward == amount
    assert "decimal.handling.mode" in refusal(REWARD | {"reward": digits}).message


def test_a_connect_date_is_not_taken_for_seconds():
    schema = {"fields": [{"name": "io.debezium.time.Date", "field": "timestamp"}]}
    [event], _ = decode({"schema": schema, "payload": REWARD | {"timestamp": START // 86_400_000}})
    assert event.timestamp == START
