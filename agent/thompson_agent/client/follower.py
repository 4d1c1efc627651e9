"""Keeps a copy of the allocations topic.

Each connection reads the topic from its start, because a tombstone may have come and gone since
the last one. What it finds is held back until it is up to date, so history is never served.
"""

import time
from collections.abc import Mapping
from contextlib import closing

import orjson

from thompson_agent.client.allocation import Allocation, LatestAllocations, Scope
from thompson_agent.client.background import RetryingThread, log
from thompson_agent.client.policies import personal_policy, plain_policy
from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.core.events import Source, split_allocation_key
from thompson_agent.kafka.adapter import connect
from thompson_agent.kafka.adapters.contract import Partition, Reader
from thompson_agent.kafka.appender import partition_count

_MALFORMED = (ValueError, LookupError, TypeError, AttributeError)
_POLL_SECONDS = 0.2
_POLL_RECORDS = 1000
_STALL_SECONDS = 2.0
"""A dead agent's open transaction hides the end of a partition for up to a minute."""
_RECOUNT_SECONDS = 60.0
"""How often to look for partitions that were added."""


class Follower:
    def __init__(
        self, settings: KafkaSettings, only: frozenset[str] | None, allocations: LatestAllocations
    ) -> None:
        self._kafka = connect(settings)
        self._topic = settings.names.allocations
        self._only = only
        self._allocations = allocations
        self._places: dict[Scope, tuple[int, int]] = {}
        """The partition and time of each scope's newest record on this connection."""
        self._unserved: dict[Scope, Source] = {}
        self.thread = RetryingThread("following allocations", self._follow)

    def _follow(self) -> None:
        self._places.clear()
        self._unserved.clear()
        with closing(self._kafka.cluster()) as cluster:
            count = partition_count(cluster, self._topic)
            partitions = [(self._topic, number) for number in range(count)]
            starts, ends = cluster.first_offsets(partitions), cluster.end_offsets(partitions)
        with closing(self._kafka.reader()) as reader:
            reader.assign(starts)
            self._catch_up(reader, ends)
            while self._keep_up(reader):
                with closing(self._kafka.cluster()) as cluster:
                    if partition_count(cluster, self._topic) != count:
                        return

    def _catch_up(self, reader: Reader, ends: Mapping[Partition, int]) -> None:
        least, moved_at = None, 0.0
        while left := sum(max(ends[each] - at, 0) for each, at in reader.positions().items()):
            if self.thread.stopping:
                return
            if left != least:
                least, moved_at = left, time.monotonic()
            elif time.monotonic() - moved_at > _STALL_SECONDS:
                self._serve()
                self._allocations.mark_caught_up()
            self._read(reader)
        self._serve()
        for withdrawn in self._allocations.keys() - self._places.keys():
            del self._allocations[withdrawn]
        self._allocations.mark_caught_up()
        self.thread.succeeded()

    def _keep_up(self, reader: Reader) -> bool:
        """Reads until it is time to count the partitions again. False when stopped."""
        until = time.monotonic() + _RECOUNT_SECONDS
        while not self.thread.stopping:
            self._read(reader)
            self._serve()
            if time.monotonic() > until:
                return True
        return False

    def _read(self, reader: Reader) -> None:
        for source, key, _ in reader.poll_records(_POLL_SECONDS, _POLL_RECORDS):
            scope = split_allocation_key(key or b"")
            if self._only is not None and scope[0] not in self._only:
                continue
            # Adding partitions moves a key, and leaves its last record in the old one for good.
            partition, timestamp = self._places.get(scope, (source.partition, 0))
            if source.partition == partition or source.timestamp >= timestamp:
                self._places[scope] = source.partition, source.timestamp
                self._unserved[scope] = source

    def _serve(self) -> None:
        while self._unserved:
            scope, source = self._unserved.popitem()
            if source.value is None:
                self._allocations.pop(scope, None)
                continue
            try:
                self._allocations[scope] = _allocation(source.value, source)
            except _MALFORMED as error:
                log.warning(
                    "skipped a record in %s that is no allocation: %r", _place(source), error
                )


def _allocation(value: bytes, source: Source) -> Allocation:
    record = orjson.loads(value)
    allocation = Allocation.of_weights(record["probabilities"])
    try:
        plain, personal = plain_policy(record), personal_policy(record)
        if plain or personal:
            weights = dict.fromkeys(record["posteriors"]["arms"], 0.0) | allocation.as_dict()
            return Allocation(weights, plain, personal)
    except _MALFORMED as error:
        log.warning("ignored the posteriors of the allocation in %s: %r", _place(source), error)
    return allocation


def _place(source: Source) -> str:
    return f"{source.topic}[{source.partition}] at offset {source.offset}"
