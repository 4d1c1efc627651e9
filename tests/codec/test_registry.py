"""Avro and Protobuf from confluent-kafka's serializers, through a real registry."""

import base64
import importlib
import json
import ssl
import subprocess
import sys
from types import SimpleNamespace

import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from tests.support.avro import CLICK, REWARD, record_of, written
from tests.support.brokers_secured import KEY_PASSWORD, PASSWORD, certify
from tests.support.clients import toml
from tests.support.engines import START
from tests.support.events import HOME, config_of, decode, events_of, messages_of
from tests.support.registries import Gate, MemoryRegistry
from thompson_agent.codec.decoder import Decoder
from thompson_agent.codec.framing import RegistryUnavailable
from thompson_agent.core import limits
from thompson_agent.core.batch import Kind
from thompson_agent.demo.processes import LOOPBACK
from thompson_agent.kafka.schema_registry import registry_of


def decoder_of(url, inputs="", **settings):
    config = config_of(f"schema_registry = {toml({'url': url} | settings)}\n{HOME}{inputs}")
    return Decoder(config, registry_of(config))


@pytest.fixture
def client(registry):
    return SchemaRegistryClient({"url": registry})


@pytest.fixture
def context(prefix):
    return SerializationContext(prefix, MessageField.VALUE)


@pytest.fixture
def avro(client, context):
    def serialize(schema, value, references=()):
        described = Schema(json.dumps(schema), "AVRO", list(references))
        by_topic = {"subject.name.strategy.type": "TOPIC"}
        return AvroSerializer(client, described, conf=by_topic)(value, context)

    return serialize


def test_versions_of_a_schema_and_json_are_read_side_by_side(registry, avro):
    newer = record_of(segment=["null", "string"], reward="int", arm="long", experiment="string")
    values = [
        avro(REWARD, CLICK),
        avro(newer, CLICK | {"arm": 7, "reward": 0, "segment": "fr"}),
        CLICK | {"arm": "b"},
        b"\0\x7f\0\0\0" + json.dumps(CLICK).encode(),
    ]
    events, refused, *_ = decoder_of(registry).decode(messages_of(values))
    assert not refused
    assert events.arm.tolist() == ["a", "7", "b", "a"]
    assert events.segment.tolist() == [None, "fr", None, None]
    assert events.raw[1] == values[1]


def test_avro_references_are_followed(registry, client, avro, prefix):
    def register(name, schema, *references):
        subject = f"{prefix}-{name}"
        client.register_schema(subject, Schema(json.dumps(schema), "AVRO", list(references)))
        return SchemaReference(f"shop.{name}", subject, 1)

    arms = register("Arm", {"type": "enum", "name": "shop.Arm", "symbols": ["a", "b"]})
    item = register("Item", record_of("shop.Item", arm="shop.Arm"), arms)
    schema = record_of(item=["null", "shop.Item"], reward="int")
    raw = avro(schema, {"item": {"arm": "b"}, "reward": 1}, [item])
    decoder = decoder_of(registry, 'inputs = [{fields = {arm = "item.arm"}}]')
    [event], _ = decode(raw, decoder)
    assert (event.arm, event.reward) == ("b", 1)


PROTOS = {
    "shop_item.proto": """
        syntax = "proto3";
        package shop;
        enum Arm { a = 0; b = 1; }
        message Item { Arm arm = 1; }
    """,
    "shop_events.proto": """
        syntax = "proto3";
        package shop;
        import "google/protobuf/timestamp.proto";
        import "shop_item.proto";
        message Reward {
            string experiment = 1;
            string arm = 2;
            double reward = 3;
            int64 timestamp = 4;
            int32 trials = 5;
            int32 successes = 6;
            int64 unit = 7;
            int64 previous_unit = 8;
            string type = 9;
        }
        message Page {
            message Link { Link next = 1; }
            message View {
                Item item = 1;
                uint64 view_id = 2;
                google.protobuf.Timestamp seen_at = 3;
                map<string, string> labels = 4;
                oneof who { string user = 5; int32 device = 6; }
            }
        }
    """,
}
VIEWS = """[[experiments.home.inputs]]
topic = "web"
type = "impression"
[experiments.home.inputs.fields]
arm = "item.arm"
decision_id = "view_id"
timestamp = "seen_at"
segment = "labels.country"
unit = "user || device"
"""


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    """The classes that protoc generates for a producer."""
    folder = tmp_path_factory.mktemp("protos")
    for name, text in PROTOS.items():
        (folder / name).write_text(text)
    protoc = [sys.executable, "-m", "grpc_tools.protoc", "-I.", "--python_out=.", *PROTOS]
    subprocess.run(protoc, cwd=folder, check=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        return importlib.import_module("shop_events_pb2")


@pytest.fixture
def protobuf(client, context):
    options = {"subject.name.strategy.type": "TOPIC"}
    return lambda message: ProtobufSerializer(type(message), client, options)(message, context)


def test_a_nested_protobuf_message_with_a_reference_is_read(registry, shop, protobuf):
    view = shop.Page.View(item={}, view_id=2**64 - 1, labels={"country": "fr"}, device=5)
    view.seen_at.FromMilliseconds(START + 123)
    [event], _ = decode(protobuf(view), decoder_of(registry, VIEWS), "web")
    assert (event.arm, event.decision_id, event.timestamp) == ("a", str(2**64 - 1), START + 123)
    assert (event.segment, event.unit) == ("fr", "5")


def test_a_zero_that_protobuf_leaves_out_is_a_reward_and_not_a_time(registry, shop, protobuf):
    [event], _ = decode(protobuf(shop.Reward(experiment="home", arm="a")), decoder_of(registry))
    assert (event.kind, event.reward, event.timestamp) == (Kind.REWARD, 0, -1)


def test_ids_are_linked_in_avro_and_protobuf_but_never_to_an_unset_0(registry, shop, protobuf):
    login = {"type": "identify", "experiment": "*", "unit": 42, "previous_unit": 7}
    schema = record_of(type="string", experiment="string", unit="long", previous_unit="long")
    values = [protobuf(shop.Reward(**login)), protobuf(shop.Reward(experiment="home", unit=42))]
    memory = MemoryRegistry()
    in_avro = memory.add("AVRO", json.dumps(schema)) + written(schema, login)
    [first], _ = decode(in_avro, Decoder(config_of(), memory))
    second, reward = events_of(decoder_of(registry).decode(messages_of(values)).events)
    for event in (first, second):
        assert (event.kind, event.experiment) == (Kind.IDENTIFY, "home")
        assert (event.unit, event.previous_unit) == ("42", "7")
    assert (reward.unit, reward.previous_unit) == ("42", None)


@pytest.fixture(scope="module")
def serialized(shop):
    """A decoder whose registry hands back descriptors in Base64, and their frame."""
    root, item = (
        base64.b64encode(file.serialized_pb).decode()
        for file in (shop.DESCRIPTOR, shop.DESCRIPTOR.dependencies[1])
    )
    memory = MemoryRegistry()
    frame = memory.add("PROTOBUF", root, {"shop_item.proto": item})
    return SimpleNamespace(decoder=Decoder(config_of(), memory), frame=frame)


def test_a_serialized_descriptor_is_read(shop, serialized):
    raw = serialized.frame + b"\0" + shop.Reward(**CLICK).SerializeToString()
    assert decode(raw, serialized.decoder)[0][0].reward == 1


def chain(depth):
    data = b""
    for _ in range(depth):
        size = len(data)
        data = b"\n" + bytes([size] if size < 128 else [size & 127 | 128, size >> 7]) + data
    return b"\4\2\0" + data


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"", "unreadable"),
        (b"\2\x10", "unreadable"),
        (b"\2\1", "unreadable"),
        (b"\xfe\xff\xff\xff\x0f", "unreadable"),
        (b"\0\n\xff\xff\xff\xff\x07x", "unreadable"),
        (b"\0\n\1\xff", "unreadable"),
        (chain(limits.NESTING), "limit"),
        (chain(3000), "limit"),
    ],
    ids=range(8),
)
def test_bad_protobuf_is_a_dead_letter(serialized, data, reason):
    _, [letter] = decode(serialized.frame + data, serialized.decoder)
    assert letter.reason == reason


def test_confluents_own_imports_need_no_reference():
    text = """
        syntax = "proto3";
        import "confluent/meta.proto";
        import "confluent/type/decimal.proto";
        import "google/type/date.proto";
        message Order {
            string experiment = 1 [(confluent.field_meta) = {params: [{key: "a", value: "b"}]}];
            string arm = 2;
            confluent.type.Decimal reward = 3;
            google.type.Date day = 4;
        }
    """
    memory = MemoryRegistry()
    raw = memory.add("PROTOBUF", text) + b"\0\n\4home\x12\1a\x1a\6\n\2\x17\x66\x18\2"
    [event], _ = decode(raw, Decoder(config_of(), memory))
    assert event.reward == 59.9


def test_a_bad_proto_file_and_a_missing_extra_are_named(monkeypatch):
    memory = MemoryRegistry()
    raw = memory.add("PROTOBUF", 'syntax = "proto3"; message A { Missing b = 1; }') + b"\0"
    assert '"Missing" is not defined' in decode(raw, Decoder(config_of(), memory))[1][0].message
    monkeypatch.setitem(sys.modules, "thompson_agent.codec.protobuf", None)
    assert "thompson-agent[protobuf]" in decode(raw, Decoder(config_of(), memory))[1][0].message


@pytest.mark.parametrize("schema_id", [0, 10**6, 2**32 - 1])
def test_an_id_that_the_registry_does_not_know_is_a_dead_letter(registry, schema_id):
    _, [letter] = decode(schema_id.to_bytes(5) + b"x", decoder_of(registry))
    assert letter[1:3] == ("unreadable", f"the schema registry has no schema {schema_id}")


@pytest.mark.parametrize(
    "outage",
    [
        (503, b""),
        (500, b'{"error_code": 50001}'),
        (404, b"<html>"),
        (404, b'{"error_code": 404}'),
        (200, b"<html>"),
    ],
    ids=str,
)
def test_any_other_failure_refuses_nothing_and_passes(registry, avro, outage):
    raw = avro(REWARD, CLICK)
    with Gate(registry) as gate:
        decoder, gate.outage = decoder_of(gate.url), outage
        with pytest.raises(RegistryUnavailable, match=gate.url):
            decode(raw, decoder)
        gate.outage = None
        assert decode(raw, decoder)[0]
    assert decode(raw, decoder)[0], "a schema is fetched once"


def test_the_next_url_is_tried(registry, avro, unused_address):
    closed = f"http://{unused_address}"
    with pytest.raises(RegistryUnavailable, match="refused"):
        decode(avro(REWARD, CLICK), decoder_of(closed))
    assert decode(avro(REWARD, CLICK), decoder_of([closed, registry]))[0]


def test_a_registry_with_mutual_tls_and_a_login(registry, avro, tmp_path):
    certify(tmp_path, "ca")
    certify(tmp_path, "registry", "ca", f"subjectAltName=IP:{LOOPBACK}")
    certify(tmp_path, "agent", "ca", key_password=KEY_PASSWORD)
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=tmp_path / "ca.pem")
    tls.load_cert_chain(tmp_path / "registry.pem", tmp_path / "registry.key")
    tls.verify_mode = ssl.CERT_REQUIRED
    trust = {"ssl_ca_file": str(tmp_path / "ca.pem")}
    identity = {
        "ssl_certificate_file": str(tmp_path / "agent.pem"),
        "ssl_key_file": str(tmp_path / "agent.key"),
        "ssl_key_password": KEY_PASSWORD,
    }
    password = tmp_path / "password"
    password.write_text("outdated\n")
    login = {"username": "agent", "password_file": str(password)}
    raw = avro(REWARD, CLICK)
    with Gate(registry, tls, f"agent:{PASSWORD}".encode()) as gate:
        decoder = decoder_of(gate.url, **trust, **identity, **login)
        with pytest.raises(RegistryUnavailable, match=r"401.*username and password"):
            decode(raw, decoder)
        password.write_text(f"{PASSWORD}\n")
        assert decode(raw, decoder)[0]
        with pytest.raises(RegistryUnavailable, match="CERTIFICATE_VERIFY_FAILED"):
            decode(raw, decoder_of(gate.url, **identity, **login))
        with pytest.raises(RegistryUnavailable):
            decode(raw, decoder_of(gate.url, **trust, **login))
