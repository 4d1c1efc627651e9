"""From records to events, sorted by the home partition that is to apply them."""

import heapq
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from thompson_agent.config.root import Config
from thompson_agent.events.decoder import Decoder
from thompson_agent.events.refusals import Reason
from thompson_agent.events.types import Arms, Control, DeadLetter, Event, Source
from thompson_agent.kafka import forwarding
from thompson_agent.kafka.shard import Shard
from thompson_agent.kafka.topics import partition_for
from thompson_agent.snapshots.format import Damaged

_REMEMBERED_NAMES = 100_000


@dataclass
class Batch:
    events: dict[int, list[Event]] = field(default_factory=lambda: defaultdict(list))
    refused: list[DeadLetter] = field(default_factory=list)
    skipped: int = 0


class Partitions(dict[str, int]):
    """Each name's partition. The hash is too slow to work out for every event."""

    def __init__(self, count: int) -> None:
        self.count = count

    def __missing__(self, name: str) -> int:
        if len(self) >= _REMEMBERED_NAMES:
            self.clear()
        self[name] = partition_for(name, self.count)
        return self[name]


class Router:
    def __init__(self, config: Config, homes: int, shards: Mapping[int, Shard]) -> None:
        self._decode = Decoder(config).decode
        self._rekeyed = config.kafka.names.rekeyed
        self._homes = Partitions(homes)
        self._shards = shards

    def route(self, sources: Iterable[Source]) -> Batch:
        batch = Batch()
        events: list[Event] = []
        self._read(sources, events, batch)
        if not {Arms, Control}.isdisjoint(map(type, events)):
            events = _in_time_order(events)
        homes, by_home = self._homes, batch.events
        for event in events:
            by_home[homes[event.experiment]].append(event)
        return batch

    def _read(self, sources: Iterable[Source], events: list[Event], batch: Batch) -> None:
        decode, rekeyed, refused = self._decode, self._rekeyed, batch.refused
        for source in sources:
            if source.value is None:
                batch.skipped += 1
            elif source.topic == rekeyed:
                self._read(self._open(source, batch), events, batch)
            else:
                before = len(events) + len(refused)
                decode(source, events, refused)
                if len(events) + len(refused) == before:
                    batch.skipped += 1

    def _open(self, record: Source, batch: Batch) -> list[Source]:
        shard = self._shards[record.partition]
        try:
            parcel = forwarding.unpack(record.value or b"")
        except Damaged:
            message = "this topic is the agent's own, and no agent wrote this record"
            batch.refused.append(DeadLetter(record, Reason.UNREADABLE, message))
            shard.unsaved = True
            return []
        if parcel.progress:
            homes, read = parcel.progress
            shard.progress |= dict.fromkeys(homes, read)
            return []
        shard.unsaved = True
        if parcel.retry:
            lane, offset = parcel.retry
            if offset < shard.retried.get(lane, 0):
                return []
            shard.retried[lane] = offset + 1
        return parcel.sources


def _in_time_order(events: list[Event]) -> list[Event]:
    """Interleaves the partitions by time, so that an arm is added before it is used elsewhere."""
    by_partition = defaultdict(list)
    for event in events:
        by_partition[event.source.topic, event.source.partition].append(event)

    def order(event: Event) -> tuple[int, bool]:
        return event.source.timestamp, type(event) is not Arms

    return list(heapq.merge(*by_partition.values(), key=order))
