"""Messages with the Schema Registry's framing: a zero byte, a schema's id, and then the data."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import orjson

from thompson_agent.codec import messages
from thompson_agent.codec.avro import AvroReader
from thompson_agent.codec.fields import Record
from thompson_agent.codec.messages import FRAME_BYTES, Part
from thompson_agent.core import limits
from thompson_agent.core.errors import AgentError
from thompson_agent.core.refusals import Reason, Refusal

_MOST_SCHEMAS = 1000
_MOST_LOOKUPS = 20


class RegistryUnavailable(AgentError):
    """The registry gave no answer. The message is not at fault, and must be decoded again later."""


class Schema(NamedTuple):
    kind: str
    """AVRO, PROTOBUF or JSON."""
    text: str
    references: dict[str, str]
    """The text of all that it refers to, at any remove, by name. Each comes before its users."""


class Registry(Protocol):
    def schema(self, schema_id: int) -> Schema:
        """Raises `Refusal` if the registry knows no such schema, or `RegistryUnavailable`."""


_Reader = Callable[[bytes, int], Any]


class FramedMessages:
    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self._readers: dict[bytes, _Reader | Refusal | None] = {}
        """By frame. None stands for JSON, which needs no schema."""
        self._unknown: dict[bytes, Refusal] = {}
        self._lookups = 0

    def begin_batch(self) -> None:
        """An id that was unknown may have been registered since."""
        self._unknown, self._lookups = {}, 0

    @property
    def has_asked_enough(self) -> bool:
        """True once the batch should end, so that a flood of bad ids cannot stall the caller."""
        return self._lookups >= _MOST_LOOKUPS

    def known_reader(self) -> Callable[[bytes], Any]:
        """Reads a message whose schema is at hand. Raises `KeyError` for another, or `Refusal`."""
        readers = {frame: each for frame, each in self._readers.items() if callable(each)}
        return lambda raw: readers[raw[:FRAME_BYTES]](raw, FRAME_BYTES)

    def split(self, raw: bytes, is_record: Callable[[Record], bool]) -> list[Part]:
        """`messages.split` for any message, framed or not."""
        if len(raw) < FRAME_BYTES or raw[0]:
            return messages.split(raw, is_record)
        frame = raw[:FRAME_BYTES]
        if frame not in self._readers and messages.is_framed_json(raw):
            return messages.split(raw, is_record)
        reader = self._readers[frame] if frame in self._readers else self._fetch(frame)
        if reader is None:
            return messages.split(raw, is_record)
        if isinstance(reader, Refusal):
            return [(raw, reader)]
        if len(raw) > limits.EVENT_BYTES:
            return [(raw, messages.too_large(raw))]
        try:
            return messages.unwrap(raw, reader(raw, FRAME_BYTES), is_record)
        except Refusal as refusal:
            return [(raw, refusal)]

    def _fetch(self, frame: bytes) -> _Reader | Refusal | None:
        if frame in self._unknown:
            return self._unknown[frame]
        self._lookups += 1
        schema_id = int.from_bytes(frame)
        try:
            schema = self._registry.schema(schema_id)
        except Refusal as refusal:
            self._unknown[frame] = refusal
            return refusal
        if len(self._readers) >= _MOST_SCHEMAS:
            del self._readers[next(iter(self._readers))]
        try:
            self._readers[frame] = _reader(schema)
        except Refusal as refusal:
            message = f"cannot use schema {schema_id}: {refusal.message}"
            self._readers[frame] = Refusal(refusal.reason, message)
        return self._readers[frame]


def _reader(schema: Schema) -> _Reader | None:
    if schema.kind == "AVRO":
        try:
            *references, main = map(orjson.loads, (*schema.references.values(), schema.text))
        except ValueError:
            raise Refusal(Reason.UNREADABLE, "it is not valid Avro") from None
        return AvroReader(main, references).read
    if schema.kind != "PROTOBUF":
        return None
    try:
        from thompson_agent.codec.protobuf import ProtobufReader

        return ProtobufReader(schema.text, schema.references).read
    except ImportError:
        advice = "Protobuf needs the extra `protobuf`: pip install 'thompson-agent[protobuf]'"
        raise Refusal(Reason.UNREADABLE, advice) from None
