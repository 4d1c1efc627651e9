"""Records of the rekeyed topic: what is for an experiment's owner, retries, and watermarks."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import orjson

from thompson_agent.core import limits
from thompson_agent.core.events import LostRewards, Refused, Source
from thompson_agent.snapshots.format import Damaged, seal, unseal

VERSION = 1
"""These records have a version of their own. During an upgrade, old agents read what new ones
write, so a release may write a new version only once the release before it can read that."""

_ORIGIN_BYTES = 80
"""The most that a source adds to a record, beside its value and its topic's name."""
_LOST_PER_RECORD = 100


class RepartitionRecord(NamedTuple):
    sources: list[Source]
    watermark: tuple[list[int], int] | None = None
    """Home partitions, and the time up to which their input has been read and forwarded."""
    retry: tuple[str, int] | None = None
    """For a retry: the `retry_key` and offset of the dead letter that is its only source."""
    reason: str = ""
    """For a retry: why the dead letter was refused."""
    lost: Sequence[LostRewards] = ()


def pack(forwarded: RepartitionRecord) -> bytes:
    values = [source.value or b"" for source in forwarded.sources]
    origins = [(len(source.value or b""), *source[1:]) for source in forwarded.sources]
    header = orjson.dumps((origins, forwarded.watermark, forwarded.retry))
    # These follow the values, where an agent that does not know them does not look.
    if forwarded.reason or forwarded.lost:
        values.append(orjson.dumps((forwarded.reason, forwarded.lost), default=tuple))
    return seal(b"".join([header, b"\n", *values]), VERSION)


def unpack(record: bytes) -> RepartitionRecord:
    """Raises `Damaged` for a record that no agent wrote."""
    header, _, values = bytes(unseal(record, VERSION)).partition(b"\n")
    try:
        origins, watermark, retry = orjson.loads(header)
    except ValueError as error:
        raise Damaged("it is not a repartition record") from error
    sources, at = [], 0
    for size, *origin in origins:
        sources.append(Source(values[at : at + size], *origin))
        at += size
    reason, rows = orjson.loads(values[at:]) if at < len(values) else ("", ())
    lost = tuple(LostRewards(name, number, Refused(*latest)) for name, number, latest in rows)
    return RepartitionRecord(sources, watermark, retry, reason, lost)


def pack_events(sources: Iterable[Source]) -> Iterator[bytes]:
    """The sources in order, in as few records as will hold them."""
    taken: list[Source] = []
    room = limits.RECORD_BYTES
    for source in sources:
        size = len(source.value or b"") + len(source.topic) + _ORIGIN_BYTES
        if size > room and taken:
            yield pack(RepartitionRecord(taken))
            taken, room = [], limits.RECORD_BYTES
        taken.append(source)
        room -= size
    if taken:
        yield pack(RepartitionRecord(taken))


def pack_lost(lost: Sequence[LostRewards]) -> Iterator[bytes]:
    for start in range(0, len(lost), _LOST_PER_RECORD):
        yield pack(RepartitionRecord([], lost=lost[start : start + _LOST_PER_RECORD]))


def pack_watermark(homes: Sequence[int], watermark: int) -> bytes:
    return pack(RepartitionRecord([], watermark=(list(homes), watermark)))
