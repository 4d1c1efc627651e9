"""Protobuf with Confluent's message indexes, read into records that JSON can hold.

Fields keep the names of their .proto file, and otherwise follow Protobuf's own JSON form.
Importing this module needs the extra `protobuf`.
"""

import base64
import importlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from google.protobuf import descriptor_pool, json_format, message_factory
from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet
from google.protobuf.message import DecodeError

from thompson_agent.codec.messages import check_depth, too_deep
from thompson_agent.core.refusals import Reason, Refusal

# protoc is run as a command. The import tells early if it is missing.
importlib.import_module("grpc_tools")

_GOOGLE = {
    "protobuf": "descriptor any source_context type api duration empty field_mask struct "
    "timestamp wrappers",
    "type": "calendar_period color date datetime dayofweek decimal expr fraction interval latlng "
    "localized_text money month phone_number postal_address quaternion timeofday",
}
_CONFLUENT = {
    "confluent/type/decimal.proto": """
        syntax = "proto3"; package confluent.type;
        message Decimal { bytes value = 1; uint32 precision = 2; int32 scale = 3; }
    """,
    "confluent/meta.proto": """
        syntax = "proto3"; package confluent; import "google/protobuf/descriptor.proto";
        message Meta { string doc = 1; map<string, string> params = 2; repeated string tags = 3; }
        extend google.protobuf.FileOptions { Meta file_meta = 1088; }
        extend google.protobuf.MessageOptions { Meta message_meta = 1088; }
        extend google.protobuf.FieldOptions { Meta field_meta = 1088; }
        extend google.protobuf.EnumOptions { Meta enum_meta = 1088; }
        extend google.protobuf.EnumValueOptions { Meta enum_value_meta = 1088; }
    """,
}
"""A registry knows these files and Google's, so a schema imports them without a reference."""

_ROOT = "thompson-agent-schema.proto"
_NEVER_ZERO = ("timestamp", "probability", "count", "slate", "trials", "previous_unit")
"""Fields of an event in which proto3's 0 can only mean that they were not set."""


class ProtobufReader:
    def __init__(self, schema: str, references: Mapping[str, str]) -> None:
        """Takes files by the name they are imported under, each before its users."""
        files = _google_files()
        sources = {name: text for name, text in references.items() if name not in files}
        sources[_ROOT] = schema
        for name, text in (_CONFLUENT | sources).items():
            if name in sources or any(_imports(each, name) for each in sources.values()):
                files[name] = _serialized(text) or _compiled(text, files)
                files[name].name = name
        self._pool = descriptor_pool.DescriptorPool()
        try:
            for file in files.values():
                self._pool.Add(file)
        except TypeError as error:
            raise Refusal(Reason.UNREADABLE, f"it is not valid Protobuf: {error!s:.300}") from error
        self._file = files[_ROOT]
        self._classes: dict[tuple[int, ...], Any] = {}

    def read(self, data: bytes, start: int = 0) -> Any:
        """The message whose indexes are at `start`. Raises `Refusal`."""
        try:
            indexes, start = _indexes(data, start)
            kind = self._classes.get(indexes) or self._class(indexes)
        except IndexError:
            raise Refusal(Reason.UNREADABLE, "the Protobuf schema has no such message") from None
        try:
            record = json_format.MessageToDict(
                kind.FromString(data[start:]),
                always_print_fields_with_no_presence=True,
                preserving_proto_field_name=True,
                descriptor_pool=self._pool,
            )
        except RecursionError:
            raise too_deep() from None
        except (DecodeError, json_format.Error, TypeError, ValueError) as error:
            if "MaxDepth" in str(error):
                raise too_deep() from None
            message = f"the Protobuf data is cut short, or does not fit its schema: {error!s:.200}"
            raise Refusal(Reason.UNREADABLE, message) from None
        if type(record) is dict:
            check_depth(record)
            _drop_unset(record)
        return record

    def _class(self, indexes: tuple[int, ...]) -> Any:
        names, choices = [self._file.package], self._file.message_type
        for index in indexes:
            names.append(choices[index].name)
            choices = choices[index].nested_type
        descriptor = self._pool.FindMessageTypeByName(".".join(filter(None, names)))
        self._classes[indexes] = message_factory.GetMessageClass(descriptor)
        return self._classes[indexes]


def _indexes(data: bytes, at: int) -> tuple[tuple[int, ...], int]:
    """The way from the file to the message: a count, and then that many places. None means [0]."""

    def number() -> int:
        nonlocal at
        zigzag = 0
        for shift in (0, 7, 14):
            zigzag |= (data[at] & 127) << shift
            at += 1
            if data[at - 1] < 128 and not zigzag & 1:
                return zigzag >> 1
        raise IndexError

    return tuple([number() for _ in range(number())]) or (0,), at


def _drop_unset(record: dict[str, Any]) -> None:
    for field in _NEVER_ZERO:
        if record.get(field) in (0, "0"):
            del record[field]
    if "trials" not in record and record.get("successes") in (0, "0"):
        del record["successes"]


def _google_files() -> dict[str, FileDescriptorProto]:
    files = {}
    for package, names in _GOOGLE.items():
        for name in names.split():
            file = importlib.import_module(f"google.{package}.{name}_pb2").DESCRIPTOR
            files[file.name] = FileDescriptorProto.FromString(file.serialized_pb)
    return files


def _imports(schema: str, name: str) -> bool:
    file = _serialized(schema)
    return name in (file.dependency if file else schema)


def _serialized(schema: str) -> FileDescriptorProto | None:
    """Some registries hand back the Base64 descriptor that a serializer gave them."""
    with suppress(ValueError, DecodeError):
        return FileDescriptorProto.FromString(base64.b64decode(schema, validate=True))
    return None


def _compiled(text: str, known: dict[str, FileDescriptorProto]) -> FileDescriptorProto:
    """Runs protoc in a process of its own, since it reports errors only on standard error."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, _ROOT).write_text(text, "utf-8", "replace")
        Path(folder, "known").write_bytes(
            FileDescriptorSet(file=known.values()).SerializeToString()
        )
        options = ["-I.", "--descriptor_set_in=known", "--descriptor_set_out=out", _ROOT]
        result = subprocess.run(
            [sys.executable, "-m", "grpc_tools.protoc", *options],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            capture_output=True,
        )
        if result.returncode:
            said = " ".join(result.stderr.decode(errors="replace").replace(_ROOT, "line").split())
            raise Refusal(Reason.UNREADABLE, f"it is not valid Protobuf: {said:.300}")
        return FileDescriptorSet.FromString(Path(folder, "out").read_bytes()).file[0]
