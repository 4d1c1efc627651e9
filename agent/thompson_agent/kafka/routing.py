"""Decoding records into events, and grouping those by their experiment's home partition."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import groupby
from operator import attrgetter

import numpy as np

from thompson_agent.codec.decoder import Decoded, Decoder
from thompson_agent.codec.framing import RegistryUnavailable
from thompson_agent.config.root import Config
from thompson_agent.core import limits
from thompson_agent.core.batch import EventBatch, Kind, Messages
from thompson_agent.core.events import DeadLetter, LostRewards, Refused, Source, lost_rewards
from thompson_agent.core.grouping import groups, numbered
from thompson_agent.core.refusals import Reason
from thompson_agent.host import Host
from thompson_agent.kafka import repartition
from thompson_agent.kafka.input_notices import InputNotices
from thompson_agent.kafka.schema_registry import registry_of
from thompson_agent.kafka.shard import Shard
from thompson_agent.kafka.topics import partition_for
from thompson_agent.snapshots.format import Damaged

_REMEMBERED_NAMES = 100_000
_NOTHING = Decoded(EventBatch(0, {}), [], skipped=0, consumed=1)


@dataclass
class Routed:
    events: dict[int, EventBatch] = field(default_factory=dict)
    refused: list[DeadLetter] = field(default_factory=list)
    skipped: int = 0
    records: int = 0
    """How many of the polled records were decoded."""
    experiments: int = 0
    """How many experiments its events name."""
    waiting: str | None = None
    """Why the next record cannot be read yet. No window may close meanwhile."""
    lost: dict[int, list[LostRewards]] = field(default_factory=dict)
    """By home partition, like the events."""


class Partitioner(dict[str, int]):
    """A cache of each name's partition, since the hash is too slow to compute for every event."""

    def __init__(self, count: int) -> None:
        self.count = count

    def __missing__(self, name: str) -> int:
        if len(self) >= _REMEMBERED_NAMES:
            self.clear()
        self[name] = partition_for(name, self.count)
        return self[name]


class Router:
    def __init__(
        self, config: Config, home_count: int, shards: Mapping[int, Shard], host: Host
    ) -> None:
        self._decoder = Decoder(config, registry_of(config, host))
        self._notices = InputNotices(host)
        self._rekeyed = config.kafka.names.rekeyed
        self._homes = Partitioner(home_count)
        self._shards = shards
        self._lost: list[LostRewards] = []
        """What the rekeyed records of this call of `route` have told."""

    def route(self, polled: list[Messages], most: int = limits.MESSAGE_EVENTS) -> Routed:
        """Stops early after the message that reaches `most` events, or at a message whose schema
        the registry cannot give now."""
        parts: list[Decoded] = []
        waiting = None
        try:
            for part in self._read(polled, most):
                parts.append(part)
        except RegistryUnavailable as fault:
            waiting = str(fault)
        self._notices.report(waiting, self._decoder.unmatched)
        events, refused, skipped, records = _joined(parts)
        if len(events.commands()):
            events = _in_time_order(events)
        names, numbers = numbered(events.experiment.tolist())
        homes = np.array([self._homes[name] for name in names], np.intp)
        by_home = {home: events.take(rows) for home, rows in groups(homes[numbers])}
        lost: dict[int, list[LostRewards]] = {}
        for each in (*self._lost, *lost_rewards(refused)):
            lost.setdefault(self._homes[each.experiment], []).append(each)
        self._lost = []
        return Routed(by_home, refused, skipped, records, len(names), waiting, lost)

    def _read(self, polled: list[Messages], room: int) -> Iterator[Decoded]:
        for messages in polled:
            parts: Iterable[Decoded]
            if messages.topic == self._rekeyed:
                parts = map(self._read_forwarded, messages.sources())
            else:
                parts = [self._decoder.decode(messages, room)]
            unread = len(messages)
            for part in parts:
                yield part
                unread -= part.consumed
                room -= len(part.events) + len(part.refused)
                if room <= 0:
                    return
            if unread:
                return

    def _read_forwarded(self, record: Source) -> Decoded:
        """Decodes a rekeyed record. If the registry is unavailable, the shard stays unchanged."""
        shard = self._shards[record.partition]
        try:
            forwarded = repartition.unpack(record.value or b"")
        except Damaged:
            shard.unsaved = True
            message = "this topic is the agent's own, and no agent wrote this record"
            return _NOTHING._replace(refused=[DeadLetter(record, Reason.UNREADABLE, message)])
        if forwarded.watermark:
            shard.watermarks |= dict.fromkeys(*forwarded.watermark)
            return _NOTHING
        parts = list(self._decode_all(forwarded.sources))
        shard.unsaved = True
        if forwarded.retry and not shard.admit_retry(*forwarded.retry):
            return _NOTHING
        decoded = _joined(parts)._replace(consumed=1)
        self._lost += forwarded.lost
        return self._retried(decoded, forwarded.reason) if forwarded.retry else decoded

    def _retried(self, decoded: Decoded, reason: str) -> Decoded:
        """A reward that can now be read is lost no longer. One that cannot has been counted."""
        names = decoded.events.experiment[decoded.events.kind <= Kind.TOTALS].tolist()
        self._lost += [LostRewards(name, -1, Refused(0, reason, "")) for name in names]
        return decoded._replace(refused=[each._replace(experiments=()) for each in decoded.refused])

    def _decode_all(self, sources: list[Source]) -> Iterator[Decoded]:
        for topic, run in groupby(sources, attrgetter("topic")):
            messages = Messages.of(topic, list(run))
            while len(messages):
                yield (decoded := self._decoder.decode(messages))
                messages = messages[decoded.consumed :]


def _joined(parts: list[Decoded]) -> Decoded:
    return Decoded(
        EventBatch.concatenate(part.events for part in parts),
        [letter for part in parts for letter in part.refused],
        sum(part.skipped for part in parts),
        sum(part.consumed for part in parts),
    )


def _in_time_order(events: EventBatch) -> EventBatch:
    """Interleaves the partitions by time, so that an arm is added before it is used elsewhere."""
    _, topics = numbered(events.topic.tolist())
    keys = 2 * events.arrival + (events.kind != Kind.ARMS)
    for _, rows in groups(topics << 32 | events.partition):
        keys[rows] = np.maximum.accumulate(keys[rows])
    return events.take(keys.argsort(kind="stable"))
