"""Input that breaks systems of this kind, through the decoder and the engine.

Experiment `home` has the arms `a`, `b` and `7`. What needs a broker is in tests/kafka.
"""

import json
from collections import Counter

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from jsonschema import Draft202012Validator

from schemas.events import OUTPUTS
from tests.support import strategies as inputs
from tests.support.engines import DAY, MINUTE, START, Bench, home_config, impression, reward, totals
from tests.support.events import messages_of
from tests.support.strategies import seeded
from thompson_agent.codec.decoder import Decoder
from thompson_agent.core.tally import Outcome

WIN = {"arm": "a", "reward": 1}
LINE = json.dumps({"experiment": "home"} | WIN).encode()
VALIDATORS = {kind: Draft202012Validator(schema) for kind, schema in OUTPUTS.items()}


def home(**settings):
    return Bench(arms=["a", "b", 7], **settings)


def send_bytes(bench, raw):
    """Returns how many events and dead letters the decoder made of them."""
    events, refused, _, _ = Decoder(bench.config).decode(messages_of([raw], at=bench.now))
    bench.dead_letters += refused
    bench.engine.apply(events, bench.now)
    bench.wait(0)
    return len(events) + len(refused)


def untouched(bench):
    return bench.counts() == dict.fromkeys("ab7", (0, 0, 0)) and [*bench.engine.views()] == ["home"]


def test_a_fractional_reward_is_a_coin_flip():
    bench = home()
    bench.send(*[WIN | {"reward": 0.3}] * 2000)
    _, won, lost = bench.counts()["a"]
    assert won + lost == 2000
    assert won == pytest.approx(600, abs=80)


@pytest.mark.parametrize(("value", "won"), [(True, 1), ("1", 1), ("0", 0), (1.0, 1), (False, 0)])
def test_other_spellings_of_a_reward(value, won):
    bench = home()
    bench.send(WIN | {"reward": value})
    assert bench.counts()["a"] == (0, won, 1 - won)


@pytest.mark.parametrize("value", ["-1", "2", "null", "NaN", '"abc"', "missing"])
def test_a_bad_reward_names_the_field_the_value_and_the_range(value):
    bench = home()
    field = "" if value == "missing" else f', "reward": {value}'
    send_bytes(bench, f'{{"experiment": "home", "arm": "a"{field}}}'.encode())
    [letter] = bench.dead_letters
    assert letter.message.replace("'", '"').startswith(f"reward is {value}")
    assert "[0, 1]" in letter.message
    assert untouched(bench)


def test_reward_range_rescales():
    bench = home(reward_range=[1, 5])
    bench.send(*[WIN | {"reward": stars} for stars in (5, 5, 1, 0)])
    assert (bench.counts()["a"], bench.reasons) == ((0, 2, 1), ["invalid"])


def test_numbers_are_names():
    bench = home()
    bench.send({"type": "arms", "experiment": 1, "add": [7]})
    bench.send(
        impression(2, 7, experiment="1"),
        reward("2", experiment=1),
        {"arm": 7, "reward": 1, "event_id": 3},
        {"arm": "7", "reward": 1, "event_id": "3"},
    )
    assert bench.counts()["7"] == (0, 1, 0)
    assert bench.view("1").segments[0].successes.tolist() == [1]


@pytest.mark.parametrize(
    ("change", "reason", "nearest"),
    [({"arm": "bb"}, "unknown_arm", "b"), ({"experiment": "hom"}, "unknown_experiment", "home")],
)
def test_an_unknown_name_gets_the_nearest_and_creates_nothing(change, reason, nearest):
    bench = home()
    bench.send(WIN | {"segment": "de"} | change)
    assert bench.reasons == [reason]
    assert bench.dead_letters[0].message.endswith(repr(nearest))
    assert untouched(bench)
    assert len(bench.view().segments) == 1


@pytest.mark.parametrize(("won", "trials"), [(10, 8), (-1, 8), (0, -1), (1, 8.5), (1, None)])
def test_impossible_totals(won, trials):
    bench = home()
    bench.send(totals("a", won, trials))
    assert bench.reasons == ["invalid"]
    assert untouched(bench)


@pytest.mark.parametrize("feedback", ["explicit", "implicit"])
@pytest.mark.parametrize("event", [reward("d"), reward("d", arm="a"), WIN | {"event_id": "e"}])
def test_the_same_reward_twice_counts_once(event, feedback):
    bench = home(feedback=feedback)
    bench.send(impression("d"), event, event)
    bench.restart()
    bench.send(event)
    assert bench.counts()["a"] == (1, 1, 0)
    assert bench.tally["reward", Outcome.REPEAT] == 2


@pytest.mark.parametrize("feedback", ["explicit", "implicit"])
def test_a_reward_before_its_impression_is_held_then_joined(feedback):
    bench = home(feedback=feedback)
    bench.send(reward("d"))
    assert bench.view().held == 1
    bench.show("d", "b")
    assert (bench.counts()["b"], bench.view().held) == ((1, 1, 0), 0)


def test_a_reward_that_contradicts_its_decision():
    bench = home()
    bench.send(impression("d", "a"), reward("d", arm="b"))
    assert bench.reasons == ["arm_mismatch"]
    assert bench.counts() == {"a": (1, 0, 0), "b": (0, 0, 0), "7": (0, 0, 0)}


def test_a_retired_arm_counts_and_returns_with_its_history():
    bench = home()
    bench.send({"type": "arms", "retire": ["a"]}, totals("a", 500, 500))
    assert "a" not in {each["arm"] for each in bench.ask(50)}
    bench.send({"type": "arms", "add": ["a"]})
    assert bench.counts()["a"] == (0, 500, 0)
    assert bench.ask()[0]["probability"] > 0.99


@pytest.mark.parametrize(
    "stamp",
    [
        "2026-01-01T00:00:00.123Z",
        "2026-01-01t00:00:00.123456789z",
        "2026-01-01 00:00:00.123",
        "2026/01/01 00:00:00.123",
        "2026-01-01 00:00:00.123 UTC",
        "2026-01-01T05:30:00.123+05:30",
        "2025-12-31 19:00:00.123-0500",
        *(1767225600.123, 1767225600123, 1767225600123456, 1767225600123456789),
        *("1767225600.123", "1767225600123", "1767225600123456"),
    ],
)
def test_every_form_of_timestamp_is_the_same_instant(stamp):
    bench = home(feedback="implicit", window="1s")
    for name, early in (("in time", 1000), ("late", 1001)):
        bench.send(impression(name, timestamp=START + 123 - early), reward(name, timestamp=stamp))
    assert (bench.counts()["a"][1], bench.reasons) == (1, ["late"])


@pytest.mark.parametrize("years", [-20, 20])
def test_one_stray_timestamp_moves_no_time(work, years):
    events = [
        impression("d", timestamp=START),
        totals("7", 0, 100, timestamp=START),
        {"arm": "b", "reward": 1, "timestamp": START + years * 365 * DAY},
        reward("d", timestamp=START + MINUTE),
        impression("open", timestamp=START + MINUTE),
    ]
    settings = {"feedback": "implicit", "half_life": "7d"}
    bench = home(**settings)
    bench.send(*events)
    work.configure(**settings)
    work.apply(events, "--strict")
    for view in (bench.view(), work.views()["home"]):
        whole = view.segments[0]
        assert (whole.successes.tolist(), whole.pending) == ([1, 1, 0], 1)
        assert whole.beta[2] == pytest.approx(101, rel=0.01)


def test_the_order_of_rewards_does_not_change_a_decayed_posterior(work):
    events = [
        {"arm": "ab7"[n % 3], "reward": n % 2, "timestamp": START - (40 - n) * DAY}
        for n in range(40)
    ]
    work.configure(half_life="7d")
    streamed, filed = [], []
    for order in (events, events[::-1]):
        bench = home(half_life="7d")
        bench.send(*order)
        streamed.append(bench.segment())
        work.state.unlink(missing_ok=True)
        work.apply(order)
        filed.append(work.views()["home"].segments[0])
    for forward, backward in (streamed, filed):
        assert 1 < forward.alpha[0] < 1 + forward.successes[0] / 2
        np.testing.assert_allclose([forward.alpha, forward.beta], [backward.alpha, backward.beta])


def test_a_prior_of_zero_is_a_config_error():
    with pytest.raises(ValueError, match=r"prior\.0"):
        home_config(prior=[0, 1])


def test_counts_decay_to_the_prior():
    bench = home(half_life="1s", prior=[2, 3])
    bench.send(totals("a", 10**9, 10**9))
    bench.wait(400 * DAY)
    bench.send(totals("b", 1, 1))
    assert bench.segment().alpha.tolist() == pytest.approx([2, 3, 2])
    assert bench.ask(eligible=["a", 7])[0]["probability"] == pytest.approx(0.5)


@pytest.mark.parametrize("eligible", [[], ["zz", "yy"]])
def test_no_eligible_arm(eligible):
    bench = home()
    assert (bench.ask(eligible=eligible), bench.reasons) == ([], ["no_eligible_arm"])


def test_unknown_names_among_eligible_ones_are_ignored_and_counted():
    bench = home()
    [decision] = bench.ask(eligible=["zz", 7])
    assert (decision["arm"], decision["probability"], bench.view().ignored_names) == ("7", 1, 1)


@pytest.mark.parametrize(
    ("raw", "cause"),
    [
        (b"", "empty"),
        (LINE[:-5], "broken JSON"),
        (b"\xff\x00\x80\n\x01", "binary"),
        (b"42", "JSON object"),
        (b"[]", "no events"),
        (b"\0\0\0\0\x07\x08home\x02a\x02", "Avro or Protobuf"),
        (b"\n\x04home\x12\x01a\x18\x01", "Avro or Protobuf"),
        (b"Obj\x01\x04\x14avro.codec", "Avro"),
    ],
)
def test_unreadable_bytes_become_a_dead_letter_and_the_next_event_counts(raw, cause):
    bench = home()
    send_bytes(bench, raw)
    send_bytes(bench, LINE)
    [letter] = bench.dead_letters
    assert (letter.reason, letter.source.value) == ("unreadable", raw)
    assert cause in letter.message
    assert bench.counts()["a"] == (0, 1, 0)


@pytest.mark.parametrize(
    "form",
    [
        b"\xef\xbb\xbf%b",
        b"\0\0\0\0\x2a%b",
        b'{"schema": {"type": "struct"}, "payload": %b}',
        b'{"specversion": "1.0", "type": "com.shop.click", "source": "/", "id": "1", "data": %b}',
    ],
)
def test_wrapped_json_is_read(form):
    bench = home()
    send_bytes(bench, form % LINE)
    assert bench.counts()["a"] == (0, 1, 0)


@pytest.mark.parametrize("arm", ["<script>", "=1+1", 'a"b\n', "日本語", "%d", "\x1b[2J"])
def test_an_odd_name_stays_text(work, arm):
    result = work.apply(
        [
            {"type": "arms", "add": [arm]},
            {"type": "request", "eligible": [arm], "segment": arm, "request_id": arm},
            {"arm": arm + "?", "reward": 1},
        ]
    )
    [decision] = result.outputs
    assert decision["arm"] == decision["segment"] == decision["request_id"] == arm
    assert repr(arm) in result.stderr
    assert "\x1b" not in result.stderr


def test_a_spreadsheets_csv_gives_the_clean_files_counts(work):
    clean = "arm,reward\n" + "a,0.5\nb,1\n7,0\n" * 20
    saved = "Rewards in May;\r\n;\r\nARM;Reward\r\n" + "a;0,5\r\nb;1\r\n;\r\n7;0\r\n" * 20
    results = []
    for content in (clean, saved.encode("utf-8-sig"), saved.encode("utf-16")):
        work.state.unlink(missing_ok=True)
        work.apply(content, "--experiment=home", "--strict")
        results.append(work.counts())
    assert results[0] == results[1] == results[2]
    assert min(results[0]["a"]) > 0


def test_an_ambiguous_number_is_named(work):
    result = work.apply("arm;trials;successes\na;1.000;1\n", "--experiment=home")
    assert "'1.000', whose separator could mark thousands or decimals" in result.stderr
    assert work.counts() == {}


def test_real_outputs_match_their_schemas(work):
    asked = [{}, {"request_id": 1, "segment": "de"}, {"slate": 3}, {"slate": 2, "segment": "de"}]
    work.configure(decide="on_reward")
    events = [WIN, *({"type": "request"} | each for each in asked)]
    outputs = work.apply(events, "--allocations").outputs
    assert {each["type"] for each in outputs} == set(OUTPUTS)
    for output in outputs:
        validator = VALIDATORS[output["type"]]
        validator.validate(output)
        assert output.keys() <= validator.schema["properties"].keys()


steps = st.lists(
    inputs.batches.map(lambda batch: batch[0])
    | inputs.records.map(lambda record: json.dumps(record).encode())
    | inputs.damaged
    | st.sampled_from(["restart", MINUTE, 15 * MINUTE, 40 * DAY]),
    min_size=5,
    max_size=25,
)
modes = st.fixed_dictionaries(
    {
        "decide": st.sampled_from(["on_reward", "on_request"]),
        "feedback": st.sampled_from(["explicit", "implicit"]),
        "combine": st.sampled_from(["first", "max", "sum"]),
        "half_life": st.sampled_from([None, "1m"]),
        "max_held": st.sampled_from([1, 100]),
        "max_segments": st.sampled_from([1, 100]),
    }
)


@seeded(120)
@given(steps, modes)
@example(
    [
        b'{"experiment": "home", "decision_id": "d1", "arm": "b", "reward": 1}',
        b'{"experiment": "home", "decision_id": "d1", "arm": "a", "type": "impression"}',
    ],
    {},
)
@example([b'{"experiment": "home", "type": "arms", "retire": ["a", "b", 7]}', 40 * DAY], {})
def test_no_input_stops_the_engine_and_every_event_ends_somewhere(steps, settings):
    bench, sent = home(**settings), 0
    for step in steps:
        if isinstance(step, bytes):
            sent += send_bytes(bench, step)
        elif step == "restart":
            bench.restart()
        else:
            bench.wait(step)
    bench.wait(DAY)
    while bench.engine.busy:
        bench.wait(0)
    ends = Counter()
    for (_, outcome), count in bench.tally.items():
        ends[outcome] += count
    ended = ends[Outcome.APPLIED] + ends[Outcome.REPEAT] + ends[Outcome.UNATTRIBUTED]
    # An unmatched reward that its impression contradicts was applied, and is then refused too.
    retracted = sum(letter.source.offset == -1 for letter in bench.dead_letters)
    assert ended + len(bench.dead_letters) - retracted == sent
    for view in bench.engine.views().values():
        for each in view.segments:
            assert min([*each.successes, *each.failures, each.pending]) >= 0
            assert np.isfinite([each.alpha, each.beta]).all()
    for output in (*bench.decisions[:5], *bench.allocations[-2:]):
        VALIDATORS[output["type"]].validate(output)
