"""The Avro reader, held to what fastavro writes."""

import base64
import io
import json
import sys
import tracemalloc
import uuid
from datetime import UTC, date, datetime
from decimal import Decimal

import fastavro
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.avro import CLICK, REWARD, record_of, written
from tests.support.engines import START
from tests.support.events import config_of, decode, messages_of
from tests.support.registries import MemoryRegistry
from tests.support.strategies import seeded
from thompson_agent.codec.avro import AvroReader, read_container
from thompson_agent.codec.decoder import Decoder
from thompson_agent.core import limits
from thompson_agent.core.errors import InputError


def number(value):
    return written("long", value)


EVERYTHING = record_of(
    flag="boolean",
    small="int",
    large="long",
    real="double",
    text="string",
    kind={"type": "enum", "name": "shop.Kind", "symbols": ["view", "buy"]},
    either=["null", "string", "long", record_of("Inner", again="shop.Kind")],
    grid={"type": "array", "items": {"type": "array", "items": "long"}},
    table={"type": "map", "values": ["null", "Inner"]},
)
kinds, longs = st.sampled_from(["view", "buy"]), st.integers(-(2**63), 2**63 - 1)
inners = st.fixed_dictionaries({"again": kinds})
rows = st.fixed_dictionaries(
    {
        "flag": st.booleans(),
        "small": st.integers(-(2**31), 2**31 - 1),
        "large": longs,
        "real": st.floats(allow_nan=False),
        "text": st.text() | st.just("é" * 200),
        "kind": kinds,
        "either": st.none() | st.text() | longs | inners,
        "grid": st.lists(st.lists(longs, max_size=3), max_size=3),
        "table": st.dictionaries(st.text(), st.none() | inners, max_size=3),
    }
)


def decoder_of(schema):
    registry = MemoryRegistry()
    return Decoder(config_of(), registry), registry.add("AVRO", json.dumps(schema))


READER = AvroReader(EVERYTHING)
DECODER, FRAME = decoder_of(EVERYTHING)


@seeded(150)
@given(rows)
def test_what_is_written_is_read(row):
    assert READER.read(written(EVERYTHING, row)) == row


@seeded(200)
@given(rows, st.integers(0, 60), st.sampled_from([0, 1, 1000]), st.binary(max_size=3))
def test_damaged_data_is_one_dead_letter(row, at, cut, junk):
    data = written(EVERYTHING, row)
    events, [letter] = decode(FRAME + data[:at] + junk + data[at + cut :], DECODER)
    assert not events
    assert letter.reason in ("unreadable", "limit") or "experiment is missing" in letter.message


def logical(kind, name, /, **more):
    return {"type": kind, "logicalType": name, **more}


ID = uuid.UUID(int=2**100 + 7)
MOMENT = datetime.fromtimestamp(START / 1000, UTC)
MONEY = {"precision": 30, "scale": 2}


@pytest.mark.parametrize(
    ("kind", "value", "read"),
    [
        (logical("bytes", "decimal", **MONEY), Decimal("-59.90"), -59.9),
        (logical("fixed", "decimal", name="Money", size=16, **MONEY), Decimal("59.90"), 59.9),
        (logical("bytes", "decimal", precision=30), Decimal(2**60 + 1), 2**60 + 1),
        (logical("bytes", "decimal", precision=30), Decimal(2**70 + 1), str(2**70 + 1)),
        (logical("string", "uuid"), ID, str(ID)),
        (logical("fixed", "uuid", name="Id", size=16), ID.bytes, str(ID)),
        ("bytes", b"\xff\0", base64.b64encode(b"\xff\0").decode()),
        ("float", 0.1, 0.1),
        ("float", 16_777_215.0, 16_777_215.0),
    ],
)
def test_logical_types_become_what_json_can_hold(kind, value, read):
    schema = record_of(field=kind)
    assert AvroReader(schema).read(written(schema, {"field": value})) == {"field": read}


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        (logical("long", "timestamp-millis"), MOMENT),
        (logical("long", "timestamp-micros"), MOMENT),
        (logical("long", "timestamp-nanos"), START * 10**6),
        (logical("long", "local-timestamp-micros"), MOMENT.replace(tzinfo=None)),
        (logical("int", "date"), date(2026, 1, 1)),
        ({"type": "int", "connect.name": "io.debezium.time.Date"}, START // 86_400_000),
    ],
)
def test_every_type_of_time_is_the_same_instant(kind, value):
    schema = record_of(experiment="string", arm="string", reward="double", timestamp=["null", kind])
    decoder, frame = decoder_of(schema)
    [event], _ = decode(frame + written(schema, CLICK | {"timestamp": value}), decoder)
    assert event.timestamp == START


def test_blocks_may_state_their_size():
    data = number(-2) + number(2) + number(5) + number(6) + number(1) + number(7) + number(0)
    assert AvroReader({"type": "array", "items": "int"}).read(data) == [5, 6, 7]


def array_of(items):
    return record_of(x={"type": "array", "items": items})


CHAIN = record_of("Link", next=["null", "Link"])


@pytest.mark.parametrize(
    ("schema", "data"),
    [
        (record_of(x="string"), number(2**40)),
        (record_of(x="bytes"), number(2**31 - 1) + b"x"),
        (array_of("long"), number(2**60)),
        (array_of("null"), number(2**60) + number(0)),
        (array_of(record_of("Empty")), number(-(2**60)) + number(0) + number(0)),
        (record_of(x={"type": "map", "values": "null"}), number(2**60)),
        (CHAIN, number(1) * 100_000 + number(0)),
        (CHAIN, number(1) * limits.NESTING + number(0)),
        (record_of(x="bytes"), written("bytes", bytes(limits.EVENT_BYTES))),
    ],
    ids=range(9),
)
def test_a_length_or_depth_past_the_limits_is_refused_without_allocating_for_it(schema, data):
    decoder, frame = decoder_of(schema)
    decode(frame, decoder)
    raw = frame + data
    tracemalloc.start()
    try:
        _, [letter] = decode(raw, decoder)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert letter.reason == "limit"
    assert peak < 100_000


def test_nesting_may_reach_the_limit():
    assert AvroReader(CHAIN).read(number(1) * (limits.NESTING - 1) + number(0))


def test_items_that_take_no_bytes_take_no_memory():
    data = number(limits.EVENT_BYTES) * 1000 + number(0)
    assert AvroReader(array_of("null")).read(data) == {"x": []}


def test_names_in_a_schema_stay_data():
    name = "x'] = 1\nraise SystemExit #"
    assert AvroReader(record_of(**{name: "int"})).read(number(3)) == {name: 3}


@pytest.mark.parametrize("text", ["{", '"Missing"', '{"type": "record"}', '{"type": "array"}', "5"])
def test_a_bad_schema_makes_dead_letters_that_name_it(text):
    registry = MemoryRegistry()
    _, [letter] = decode(registry.add("AVRO", text) + b"x", Decoder(config_of(), registry))
    assert letter.message.startswith("cannot use schema 1: it is not valid Avro")


def test_events_are_read_alike_before_and_after_their_schema_is_at_hand():
    decoder, frame = decoder_of(REWARD)
    rows = [
        CLICK,
        CLICK | {"reward": float("nan")},
        CLICK | {"arm": ""},
        CLICK | {"experiment": "\n"},
    ]
    good, *bad = (frame + written(REWARD, row) for row in rows)
    messages = messages_of([good, *bad, good[:-1], None, CLICK, good])
    first, again = decoder.decode(messages), decoder.decode(messages)
    assert (len(first.events), len(first.refused), first.skipped) == (3, 4, 1)
    assert (again.events.rows(), again[1:]) == (first.events.rows(), first[1:])


def test_a_flood_of_unknown_ids_is_asked_about_a_few_at_a_time():
    registry = MemoryRegistry()
    decoder = Decoder(config_of(), registry)
    same = decoder.decode(messages_of([b"\0\0\0\0\7x"] * 1000))
    assert (len(same.refused), registry.lookups) == (1000, 1)
    different = decoder.decode(messages_of([n.to_bytes(5) + b"x" for n in range(1000)]))
    assert 0 < different.consumed == len(different.refused) == registry.lookups - 1 < 100


def container(codec, count=3000):
    buffer = io.BytesIO()
    fastavro.writer(buffer, REWARD, [CLICK] * count, codec)
    return buffer.getvalue()


@pytest.mark.parametrize("codec", ["null", "deflate", "snappy", "zstandard", "bzip2", "xz"])
def test_a_file_is_read(codec):
    assert list(read_container(io.BytesIO(container(codec)))) == [CLICK] * 3000


@pytest.mark.parametrize("kept", [4, 100, -20])
def test_a_file_that_is_cut_short_is_an_error(kept):
    with pytest.raises(InputError, match=r"cannot read the Avro file: \w"):
        list(read_container(io.BytesIO(container("deflate")[:kept])))


def test_the_missing_extra_is_named(monkeypatch):
    data = container("null")
    monkeypatch.setitem(sys.modules, "fastavro", None)
    decoder, frame = decoder_of(REWARD)
    assert "thompson-agent[avro]" in decode(frame + b"x", decoder)[1][0].message
    with pytest.raises(InputError, match=r"thompson-agent\[avro\]"):
        list(read_container(io.BytesIO(data)))
