"""Changes as bytes: versioned, compressed and checksummed. docs/state.md gives the layout."""

import struct
from collections.abc import Iterable

import orjson
import xxhash
import zstandard

from thompson_agent.core.errors import StateError
from thompson_agent.snapshots.cells import Change

MAGIC = b"THOMPSON"
VERSION = 3
"""Covers snapshot files, the records on the snapshots topic, and the meaning of every cell."""

_HEADER = struct.Struct("<8sH8s")
_LENGTH = struct.Struct("<I")
_WORTH_COMPRESSING = 1024


class Damaged(StateError):
    """The bytes are not what was written."""


def seal(body: bytes, version: int | None = None) -> bytes:
    """The envelope. It is the same in every version, so that newer can be told from damaged."""
    version = version or VERSION
    return _HEADER.pack(MAGIC, version, xxhash.xxh3_64_digest(body, version)) + body


def unseal(sealed: bytes, newest: int | None = None) -> memoryview:
    """The body. Raises `StateError` if its version is past `newest`, by default the state's."""
    if len(sealed) < _HEADER.size or not sealed.startswith(MAGIC):
        raise Damaged("it is not a snapshot of thompson-agent")
    _, version, checksum = _HEADER.unpack_from(sealed)
    body = memoryview(sealed)[_HEADER.size :]
    if xxhash.xxh3_64_digest(body, version) != checksum:
        raise Damaged("it is damaged or cut short: its checksum does not match")
    if version > (newest := newest or VERSION):
        raise StateError(why_too_new(version, newest))
    return body


def why_too_new(version: int, newest: int) -> str:
    return (
        f"it has format version {version}, and this release reads up to version {newest}; "
        "upgrade thompson-agent"
    )


def pack(changes: Iterable[Change]) -> bytes:
    changes = list(changes)
    index = orjson.dumps([(op, owner, name, len(data)) for op, owner, name, data in changes])
    plain = b"".join([_LENGTH.pack(len(index)), index, *[change[3] for change in changes]])
    if len(plain) < _WORTH_COMPRESSING:
        return b"\0" + plain
    return b"\1" + zstandard.compress(plain, 1)


def unpack(packed: bytes | memoryview) -> list[Change]:
    body = memoryview(packed)[1:]
    plain = zstandard.decompress(body) if packed[0] else bytes(body)
    end = _LENGTH.size + _LENGTH.unpack_from(plain)[0]
    changes = []
    for op, owner, name, size in orjson.loads(plain[_LENGTH.size : end]):
        changes.append((op, owner, name, plain[end : end + size]))
        end += size
    return changes
