"""Takes a message apart: framing, JSON Lines, arrays, batches and envelopes.

Each part comes with bytes that hold it alone and split again to the same part. A message with one
part keeps its bytes.
"""

import base64
import codecs
import itertools
import json
import re
from collections.abc import Callable, Iterator
from typing import Any

import msgspec
import orjson
import xxhash

from thompson_agent.codec.connect import with_logical_types
from thompson_agent.codec.fields import Record, is_set, past_limit, shown
from thompson_agent.codec.spelling import respelled
from thompson_agent.core import limits
from thompson_agent.core.refusals import Reason, Refusal

Part = tuple[bytes, Record | Refusal]

FRAME_BYTES = 5
"""The Schema Registry's framing: a zero byte and the schema's id."""

_BATCH_KEYS = ("batch", "events", "records")
_ENVELOPE_KEYS = ("payload", "specversion", *_BATCH_KEYS)
_EVENT_FIELDS = frozenset(["experiment", "arm", "decision_id", "reward", "unit"])
_OPENING = re.compile(r"\s*(?=[{\[])")

_NEEDS_REGISTRY = "set schema_registry.url, or send JSON"
_FORMATS = {
    b"Obj\x01": "an Avro container",
    b"\xc3\x01": "Avro",
    b"\x1f\x8b": "gzip data; let Kafka's producer compress the batch instead",
}


def has_event_fields(record: Record) -> bool:
    return not _EVENT_FIELDS.isdisjoint(respelled(record))


def split(raw: bytes, is_record: Callable[[Record], bool] = has_event_fields) -> list[Part]:
    """The objects in the message, and a refusal for each part that is not one. Never empty.

    An object such as `{"batch": […]}` stands for the items of its list, unless `is_record` is true
    of it.
    """
    if len(raw) > limits.MESSAGE_BYTES:
        return [(raw, past_limit("the message's size in bytes", len(raw), limits.MESSAGE_BYTES))]
    try:
        document = orjson.loads(raw)
    except ValueError:
        return _limited(raw, _unbatched(_message(raw, 0), is_record, 0))
    return unwrap(raw, document, is_record)


def unwrap(raw: bytes, document: Any, is_record: Callable[[Record], bool]) -> list[Part]:
    """`split` for a message that is parsed already."""
    if _is_plain(document):
        return [(raw, document)]
    return _limited(raw, _unbatched(_document(raw, document, 0), is_record, 0))


def is_framed_json(raw: bytes) -> bool:
    body = _unframed(raw).strip()
    return body.startswith((b'{"', b"{\n", b"{ ", b"{\r", b"[{", b"[\n")) and body[-1] in b"}]"


def _is_plain(document: Any) -> bool:
    """True of most objects that are not envelopes, and of none that is."""
    return type(document) is dict and (
        "experiment" in document or document.keys().isdisjoint(_ENVELOPE_KEYS)
    )


def _unbatched(
    parts: Iterator[Part], is_record: Callable[[Record], bool], depth: int
) -> Iterator[Part]:
    for raw, part in parts:
        if isinstance(part, Refusal) or _is_plain(part):
            yield raw, part
        elif (items := _batch_in(part)) and not is_record(part):
            yield from _unbatched(_document(raw, items, depth + 1), is_record, depth + 1)
        else:
            yield raw, part


def _batch_in(record: Record) -> list[Any] | None:
    lists = (items for key in _BATCH_KEYS if type(items := record.get(key)) is list)
    return next((items for items in lists if dict in map(type, items)), None)


def _limited(raw: bytes, found: Iterator[Part]) -> list[Part]:
    try:
        parts = list(itertools.islice(found, limits.MESSAGE_EVENTS + 1))
    except RecursionError:
        return [(raw, too_deep())]
    if len(parts) > limits.MESSAGE_EVENTS:
        message = f"the message holds more than {limits.MESSAGE_EVENTS} events, which is the limit"
        return [(raw, Refusal(Reason.LIMIT, message))]
    if len(parts) == 1 and len(raw) <= limits.EVENT_BYTES:
        return [(raw, parts[0][1])]
    return parts


def is_shallow(raw: bytes) -> bool:
    """A quick test that is never true of JSON nested past the limit."""
    return raw.count(b"{") + raw.count(b"[") <= limits.NESTING


def check_size(raw: bytes, record: Record) -> None:
    if len(raw) > limits.EVENT_BYTES:
        raise too_large(raw)
    if len(raw) > 2 * limits.NESTING and not is_shallow(raw):
        check_depth(record)


def check_depth(record: Record) -> None:
    level: list[Any] = [record]
    for _ in range(limits.NESTING):
        children = (each.values() if type(each) is dict else each for each in level)
        level = [item for items in children for item in items if type(item) in (dict, list)]
        if not level:
            return
    raise too_deep()


def encode(document: object) -> bytes:
    """JSON that parses to `document` again."""
    try:
        # Not orjson, each of whose results holds on to 4 KB.
        raw = msgspec.json.encode(document)
        # NaN is written as null, which would change what a refusal says, or hide it.
        if b"null" not in raw or orjson.loads(raw) == document:
            return raw
    except (TypeError, ValueError):
        pass
    return json.dumps(document, separators=(",", ":")).encode()


def too_large(raw: bytes) -> Refusal:
    return past_limit("the event's size in bytes", len(raw), limits.EVENT_BYTES)


def too_deep() -> Refusal:
    return Refusal(Reason.LIMIT, f"the JSON is nested more than {limits.NESTING} levels deep")


def _unreadable(message: str) -> Refusal:
    return Refusal(Reason.UNREADABLE, message)


def _message(raw: bytes, depth: int) -> Iterator[Part]:
    body = _unframed(raw)
    try:
        document = _parse(body)
    except RecursionError:
        fault = too_deep()
    except ValueError as error:
        fault = _unreadable(_diagnose(raw, body, error))
    else:
        if depth <= limits.NESTING and _is_plain(document):
            yield raw, document
        else:
            yield from _document(raw, document, depth)
        return
    lines = [line for line in body.splitlines() if line.strip()]
    if depth < limits.NESTING and _are_json_lines(lines):
        for line in lines:
            yield from _message(line, depth + 1)
    elif depth < limits.NESTING and len(pieces := _concatenated(body)) > 1:
        for piece in pieces:
            yield from _message(piece, depth + 1)
    else:
        yield raw, fault


def _unframed(raw: bytes) -> bytes:
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        try:
            return raw.decode("utf-16").encode()
        except UnicodeError:
            return raw
    if raw.startswith(b"\0"):
        raw = raw[FRAME_BYTES:]
    return raw.removeprefix(codecs.BOM_UTF8)


def _parse(body: bytes) -> Any:
    try:
        return orjson.loads(body)
    except ValueError:
        # Python producers write NaN. It is a fault of one field at most, not of the message.
        return json.loads(body.decode())


def _are_json_lines(lines: list[bytes]) -> bool:
    """False of binary data, and of one broken document that is spread over lines."""
    if len(lines) < 2 or lines[0].strip() in (b"{", b"["):
        return False
    return any(line.startswith((b"{", b"[")) and line.rstrip()[-1] in b"}]" for line in lines)


def _concatenated(body: bytes) -> list[bytes]:
    """Documents with nothing between them, as Firehose writes them. The last may be broken."""
    text, parser = body.decode(errors="surrogateescape"), json.JSONDecoder()
    starts: list[int] = []
    end = 0
    while len(starts) <= limits.MESSAGE_EVENTS and (opening := _OPENING.match(text, end)):
        starts.append(opening.end())
        try:
            end = parser.raw_decode(text, starts[-1])[1]
        except (ValueError, RecursionError):
            break
    pieces = (text[start:stop] for start, stop in itertools.pairwise([*starts, len(text)]))
    return [piece.encode(errors="surrogateescape") for piece in pieces]


def _holds_json(value: object) -> bool:
    """True of JSON that was encoded twice or more."""
    return type(value) is str and value.lstrip().lstrip('"\\').startswith(("{", "["))


def _diagnose(raw: bytes, body: bytes, error: ValueError) -> str:
    start = body.lstrip()[:1]
    if not raw.strip():
        return "the message is empty"
    if raw.startswith(b"\0") and start not in (b"{", b"["):
        return "the message has Schema Registry framing around Avro or Protobuf; " + _NEEDS_REGISTRY
    for magic, name in _FORMATS.items():
        if raw.startswith(magic):
            return f"the message is not JSON but {name}"
    undecodable = isinstance(error, UnicodeError)
    if start not in (b"{", b"[") and (undecodable or min(raw) < 9 or b"\x12" in raw):
        return "the message is binary, perhaps Avro or Protobuf; send JSON"
    return "the JSON is not in UTF-8" if undecodable else f"broken JSON: {error}"


def _document(raw: bytes, document: Any, depth: int) -> Iterator[Part]:
    if depth > limits.NESTING:
        yield raw, too_deep()
    elif type(document) is list:
        if not any(type(item) in (dict, list) or _holds_json(item) for item in document):
            yield raw, _unreadable("the array holds no events")
            return
        for item in document:
            if depth < limits.NESTING and _is_plain(item):
                yield encode(item), item
            else:
                yield from _document(encode(item), item, depth + 1)
    elif _holds_json(document):
        yield from _contents(raw, document, depth)
    elif type(document) is not dict:
        yield raw, _unreadable(f"an event is a JSON object, but this is {shown(document)}")
    elif "experiment" in document:
        yield raw, document
    elif "schema" in document and "payload" in document:
        payload = with_logical_types(document["payload"], document["schema"])
        yield from _contents(raw, payload, depth)
    elif "specversion" in document and ("data" in document or "data_base64" in document):
        yield from _cloud_event(raw, document, depth)
    else:
        yield raw, document


def _contents(raw: bytes, contents: Any, depth: int) -> Iterator[Part]:
    if contents is None:
        yield raw, _unreadable("the envelope is empty")
    elif type(contents) is str:
        yield from _message(contents.encode(errors="surrogatepass"), depth + 1)
    elif type(contents) is bytes:
        yield from _message(contents, depth + 1)
    else:
        yield from _document(encode(contents), contents, depth + 1)


def _cloud_event(raw: bytes, envelope: Record, depth: int) -> Iterator[Part]:
    """The envelope's identity and time stand in for an `event_id` and a `timestamp`."""
    data = envelope.get("data")
    if data is None and is_set(envelope, "data_base64"):
        try:
            data = base64.b64decode(envelope["data_base64"], validate=True)
        except (ValueError, TypeError):
            yield raw, _unreadable("data_base64 is not Base64")
            return
    for index, (alone, part) in enumerate(_contents(raw, data, depth)):
        if isinstance(part, Refusal):
            yield alone, part
            continue
        if is_set(envelope, "id") and not is_set(part, "event_id"):
            identity = encode([envelope.get("source"), envelope["id"], index])
            part["event_id"] = xxhash.xxh3_128_hexdigest(identity)
        if is_set(envelope, "time") and not is_set(part, "timestamp"):
            part["timestamp"] = envelope["time"]
        yield encode(part), part
