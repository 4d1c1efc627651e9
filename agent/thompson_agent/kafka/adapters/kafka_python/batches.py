"""Kafka's record batches (format 2), read and written many records at a time.

The library's own code makes several objects for each record, which would be most of the agent's
work, and it cannot get past a header key that is not UTF-8. After a batch's header, a record is

    length, attributes (a byte), timestamp delta, offset delta, key, value, count, headers

where numbers are zigzag varints, and bytes follow their length, which is -1 for null.
"""

import struct
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from crc32c import crc32c
from kafka import codec
from kafka.record import MemoryRecords
from kafka.record.util import decode_varint, encode_varint
from numpy.typing import NDArray

from thompson_agent.core.batch import UNSTAMPED, Messages
from thompson_agent.kafka.adapters.contract import Headers, Record

Positions = NDArray[np.int64]

_PREFIX = struct.Struct(">qiib")
"""What every format starts with: base offset, length, leader epoch or checksum, and format."""
_HEADER = struct.Struct(">qiibIhiqqqhii")
_LENGTH_ENDS, _CHECKSUM_ENDS = 12, 21
_CODEC, _LOG_APPEND_TIME, _TRANSACTIONAL, _CONTROL = 0x07, 0x08, 0x10, 0x20
_DECOMPRESS: dict[int, Callable[[bytes], bytes]] = {
    1: codec.gzip_decode,
    2: codec.snappy_decode,
    3: codec.lz4_decode,
    4: codec.zstd_decode,
}
_ABORT_KEY = b"\0\0"
"""How the key of a marker ends if it aborts its transaction."""


class RecordBatch(NamedTuple):
    base_offset: int
    size: int
    """The number of records."""
    timestamp: int
    """Records give theirs relative to this one, unless the broker has dated them all with it."""
    attributes: int
    next_offset: int
    leader_epoch: int
    producer_id: int
    body: bytes
    """The records, perhaps compressed."""

    def decompressed(self) -> bytes:
        compression = self.attributes & _CODEC
        return bytes(_DECOMPRESS[compression](self.body)) if compression else self.body


def split(data: bytes) -> Iterator[RecordBatch]:
    """The whole batches of a fetch. A broker may cut the last one short."""
    at, view = 0, memoryview(data)
    while at + _PREFIX.size <= len(data):
        _, length, _, version = _PREFIX.unpack_from(data, at)
        if (end := at + _LENGTH_ENDS + length) > len(data):
            return
        if version < 2:
            yield _from_old_format(data[at:end])
        else:
            header = _HEADER.unpack_from(data, at)
            base, _, epoch, _, checksum, flags, last, first, latest, producer, _, _, size = header
            if crc32c(view[at + _CHECKSUM_ENDS : end]) != checksum:
                raise ValueError(f"the batch at offset {base} fails its checksum")
            time = latest if flags & _LOG_APPEND_TIME else first
            body = data[at + _HEADER.size : end]
            yield RecordBatch(base, size, time, flags, base + last + 1, epoch, producer, body)
        at = end


def committed(
    batches: Iterable[RecordBatch], aborted: Iterable[tuple[int, int]]
) -> Iterator[RecordBatch]:
    """Leaves out markers, empty batches and aborted transactions.

    `aborted` holds the first offset and the producer id of each aborted transaction.
    """
    upcoming, aborting = deque(sorted(aborted)), set()
    for batch in batches:
        while upcoming and upcoming[0][0] < batch.next_offset:
            aborting.add(upcoming.popleft()[1])
        if not batch.size:  # Compaction can empty a batch, even that of a marker.
            continue
        if batch.attributes & _CONTROL:
            if batch.producer_id in aborting and _is_abort_marker(batch):
                aborting.remove(batch.producer_id)
        elif not (batch.attributes & _TRANSACTIONAL and batch.producer_id in aborting):
            yield batch


@dataclass(slots=True)
class RecordColumns:
    """Records as columns, with what it takes to read their keys and headers later."""

    messages: Messages
    data: bytes
    keys_at: Positions

    def __getitem__(self, part: slice) -> "RecordColumns":
        return RecordColumns(self.messages[part], self.data, self.keys_at[part])

    def records(self) -> list[Record]:
        places = zip(self.messages.sources(), self.keys_at.tolist(), strict=True)
        return [Record(source, *_key_and_headers(self.data, at)) for source, at in places]


def decode(
    topic: str, partitions: Sequence[int], batches: Sequence[RecordBatch], bodies: Sequence[bytes]
) -> RecordColumns:
    """The records of these batches, each of which has its partition and its decompressed body.

    Python only steps from each record to the next, and cuts out the values. Numpy reads the rest.
    """
    data = b"".join(bodies)
    base_offsets, sizes, timestamps, attributes = np.array([each[:4] for each in batches]).T
    bounds = np.array(_record_bounds(data, int(sizes.sum())), np.int64)
    octets = np.frombuffer(data, np.uint8)
    _, at = _varints(octets, bounds[:-1])
    delays, at = _varints(octets, at + 1)
    offset_deltas, keys_at = _varints(octets, at)
    key_sizes, at = _varints(octets, keys_at)
    value_sizes, starts = _varints(octets, at + np.maximum(key_sizes, 0))
    ends = starts + np.maximum(value_sizes, 0)
    batch_ends = np.cumsum([len(body) for body in bodies])
    if (bounds[sizes.cumsum()] != batch_ends).any() or (ends >= bounds[1:]).any():
        raise ValueError(f"a batch of {topic} is damaged, at or after offset {base_offsets[0]}")

    values: list[bytes | None] = [
        data[start:end] for start, end in zip(starts.tolist(), ends.tolist(), strict=True)
    ]
    for row in np.flatnonzero(value_sizes < 0).tolist():
        values[row] = None
    delays *= ((attributes & _LOG_APPEND_TIME) == 0).repeat(sizes)
    messages = Messages(
        topic,
        values,
        np.array(partitions, np.int32).repeat(sizes),
        base_offsets.repeat(sizes) + offset_deltas,
        timestamps.repeat(sizes) + delays,
    )
    return RecordColumns(messages, data, keys_at)


class RecordEncoder:
    """Encodes values under one key. They have no headers, and their batch's first timestamp."""

    def __init__(self, key: bytes) -> None:
        self._key = _varint(len(key)) + key
        self.overhead = len(self._key) + 12
        """The most bytes that a record takes beside its value."""

    def encode(self, values: Sequence[bytes], first_delta: int) -> bytes:
        """Records whose offset deltas count up from `first_delta`."""
        # The delta's varint grows by a byte at each of these, and with it each record's length.
        cuts = [min(max(wider - first_delta, 0), len(values)) for wider in (0, 64, 8192, 1 << 20)]
        return b"".join(
            self._encode_run(values[start:end], first_delta + start)
            for start, end in pairwise(cuts)
            if start < end
        )

    def _encode_run(self, values: Sequence[bytes], first_delta: int) -> bytes:
        """All that surrounds a value and its delta depends only on the value's size."""
        count, sizes = len(values), list(map(len, values))
        deltas = _counting((first_delta + count).bit_length())[first_delta : first_delta + count]
        fixed = 3 + len(deltas[0])
        before_value = {size: self._key + _varint(size) for size in set(sizes)}
        # Each starts with the previous record's last byte: its count of headers.
        before_delta = {
            size: b"\0%b\0\0" % _varint(fixed + len(keyed) + size)
            for size, keyed in before_value.items()
        }
        parts = [b"\0"] * (4 * count + 1)
        parts[0:-1:4] = map(before_delta.__getitem__, sizes)
        parts[1::4] = deltas
        parts[2::4] = map(before_value.__getitem__, sizes)
        parts[3::4] = values
        parts[0] = parts[0][1:]
        return b"".join(parts)


@cache
def _counting(bits: int) -> list[bytes]:
    """The varints of 0, 1, 2 and so on, below 2 to the power of `bits`."""
    return list(map(_varint, range(1 << bits)))


@lru_cache(4096)
def _varint(number: int) -> bytes:
    digits = bytearray()
    encode_varint(number, digits.append)
    return bytes(digits)


def _record_bounds(data: bytes, count: int) -> list[int]:
    """Where each record starts, and where the last one ends."""
    bounds, at = [0], 0
    for _ in range(count):
        if (low := data[at]) < 128:
            at += 1 + (low >> 1)
        elif (high := data[at + 1]) < 128:
            at += (low >> 1) + (high << 6) - 62  # 2 for the varint, less 64 for its flag.
        else:
            at = sum(decode_varint(data, at))
        bounds.append(at)
    return bounds


def _varints(octets: NDArray[np.uint8], at: Positions) -> tuple[NDArray[np.int64], Positions]:
    """The varint at each position, and the position after it."""
    digits, after = octets[at], at + 1
    numbers = (digits & 127).astype(np.uint64)
    rows, shift = np.flatnonzero(digits > 127), 7
    while len(rows):
        places = after[rows]
        digits, after[rows] = octets[places], places + 1
        numbers[rows] |= (digits & 127).astype(np.uint64) << np.uint64(shift)
        rows, shift = rows[digits > 127], shift + 7
    return (numbers >> 1).view(np.int64) ^ -(numbers & 1).view(np.int64), after


def _key_and_headers(data: bytes, at: int) -> tuple[bytes | None, Headers]:
    key, at = _sized(data, at)
    size, at = decode_varint(data, at)
    count, at = decode_varint(data, at + max(size, 0))
    headers = []
    for _ in range(count):
        name, at = _sized(data, at)
        value, at = _sized(data, at)
        headers.append(((name or b"").decode(errors="replace"), value or b""))
    return key, headers


def _sized(data: bytes, at: int) -> tuple[bytes | None, int]:
    size, at = decode_varint(data, at)
    return (None, at) if size < 0 else (data[at : at + size], at + size)


def _is_abort_marker(batch: RecordBatch) -> bool:
    data = batch.decompressed()
    at = decode_varint(data, 0)[1] + 1
    at = decode_varint(data, decode_varint(data, at)[1])[1]
    return (_sized(data, at)[0] or b"")[2:4] == _ABORT_KEY


def _from_old_format(data: bytes) -> RecordBatch:
    """Rewrites a message of format 0 or 1, which a topic from before Kafka 4 may still hold."""
    old = MemoryRecords(data).next_batch()
    if not old.validate_crc():
        raise ValueError("a message of an old format fails its checksum")
    records: list[Any] = list(old)
    base, body = records[0].offset, b""
    for each in records:
        fields = b"\0" + _varint(each.timestamp or UNSTAMPED) + _varint(each.offset - base)
        for part in (each.key, each.value):
            fields += _varint(-1) if part is None else _varint(len(part)) + part
        body += _varint(len(fields) + 1) + fields + b"\0"
    return RecordBatch(base, len(records), 0, 0, records[-1].offset + 1, -1, -1, body)
