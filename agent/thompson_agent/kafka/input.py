"""Reading the input of an agent's shards, and tracking its watermark.

The watermark is the time up to which the input has been read. Once the reader has passed an end
offset, the partition's watermark is the time at which that offset was fetched. In a backlog it
follows the records' own timestamps. So a window never closes because the agent is late, and time
still passes on an idle topic.
"""

from collections import deque
from collections.abc import Mapping

import numpy as np

from thompson_agent.codec.timestamps import MILLISECONDS_FROM
from thompson_agent.config.root import Config
from thompson_agent.core.batch import Messages
from thompson_agent.core.errors import BrokerFault
from thompson_agent.host import Every, Host
from thompson_agent.kafka.adapters import polled
from thompson_agent.kafka.adapters.contract import Cluster, Partition, Reader
from thompson_agent.kafka.open_transactions import OpenTransactions
from thompson_agent.kafka.shard import Shard
from thompson_agent.kafka.start_offsets import StartOffsets
from thompson_agent.kafka.step_limit import FULL, StepLimit
from thompson_agent.kafka.topics import changed_topics
from thompson_agent.monitoring.monitor import Monitor

_MOST_AHEAD = 30_000
"""Under backpressure, the milliseconds by which a partition's watermark may exceed the least."""
_BACKLOG = 2000
"""A poll that returns this many records has likely left more behind."""
_MOST_POLLS, _REFILL_SECONDS = 12, 0.05
_ID_CHECK_SECONDS = 0.1
"""Less than it takes to delete a topic, recreate it, fill it, and have a reader find it."""


class InputReader:
    def __init__(
        self,
        reader: Reader,
        cluster: Cluster,
        config: Config,
        counts: Mapping[str, int],
        shards: Mapping[int, Shard],
        monitor: Monitor,
        limit: StepLimit,
        host: Host,
    ) -> None:
        self._reader, self._cluster, self._monitor = reader, cluster, monitor
        self._limit, rekeyed = limit, config.kafka.names.rekeyed
        self.partitions = {
            home: [
                (topic, partition)
                for topic in (rekeyed, *config.input_topics)
                for partition in range(home, counts[topic], counts[rekeyed])
            ]
            for home in shards
        }
        """Each shard's partitions, its rekeyed one first."""
        partitions = [each for own in self.partitions.values() for each in own]
        starts = StartOffsets(cluster, config, partitions, monitor)
        self.positions: dict[Partition, int] = {}
        for home, own in self.partitions.items():
            self.positions |= starts.of(shards[home], own)
        # If the snapshots topic is recreated, the owner must go on: only its memory has the state.
        snapshots = config.kafka.names.snapshots
        self._topic_ids = {t: known for t, known in starts.topic_ids.items() if t != snapshots}
        self._id_check = Every(host, _ID_CHECK_SECONDS)
        self._open_transactions = OpenTransactions(cluster)
        self._watermarks = {each: 0 for each in self.positions if each[0] != rekeyed}
        self._last_earliest = dict(self._watermarks)
        """The earliest timestamp in each partition's last poll."""
        self._ends_ahead = {each: deque[tuple[int, int]]() for each in self._watermarks}
        """End offsets that have not been reached, each with when it was fetched."""
        # Events that an earlier owner forwarded are read first, to keep each partition in order.
        self._draining = {each: end for each, end in starts.ends.items() if each[0] == rekeyed}
        self._fetched: list[Messages] = []
        self._paused: set[Partition] = set()
        self._reading: set[Partition] = set()
        self._assign_reader()

    def watermark(self, now: int) -> int:
        """All of this agent's input that arrived before this time has been consumed."""
        return 0 if self._draining else min(self._watermarks.values(), default=now)

    def poll(self, timeout: float) -> list[Messages]:
        """Returns the next records. Later polls return them again until they are consumed."""
        if not self._fetched:
            self._fetched = self._fetch(timeout)
            if self._fetched:
                self._check_topic_ids()
        return polled.split(self._fetched, self._limit.size)[0]

    def consume(self, count: int) -> None:
        """Marks this many of the polled records as used, counting in order through the list."""
        used, self._fetched = polled.split(self._fetched, count)
        self.positions |= self._reader.positions() | polled.first_offsets(self._fetched)
        self._note_ends_reached()
        self._note_timestamps(used)
        if self._draining:
            self._assign_reader()

    def fetch_end_offsets(self, now: int, needs_backpressure: bool) -> None:
        """Also pauses partitions that run ahead. `now` must have been read before the call."""
        ends = self._cluster.end_offsets(self.positions)
        self._check_topic_ids()
        for partition, ahead in self._ends_ahead.items():
            if len(ahead) > 100:
                ahead.pop()
            ahead.append((ends[partition], now))
        self._note_ends_reached()
        self._monitor.unread = {p: max(ends[p] - at, 0) for p, at in self.positions.items()}
        self._monitor.blocked_for = self._open_transactions.blocking(self.positions, ends, now)
        slowest = self.watermark(now)
        self._paused = {
            p
            for p, to in self._watermarks.items()
            if needs_backpressure and to > slowest + _MOST_AHEAD
        }
        self._assign_reader()

    def close(self) -> None:
        self._reader.close()

    def _fetch(self, timeout: float) -> list[Messages]:
        """Polls once. A step larger than `FULL` polls again while a backlog lasts."""
        fetched, room = [], self._limit.size
        for _ in range(_MOST_POLLS if room > FULL else 1):
            fetched += (more := self._reader.poll(timeout, room))
            count = sum(map(len, more))
            room, timeout = room - count, _REFILL_SECONDS
            if count < _BACKLOG or not room:
                break
        return fetched

    def _check_topic_ids(self) -> None:
        """Raises if a topic was recreated, since the reader would go on at its old offsets."""
        ids = self._cluster.topic_ids(self._topic_ids) if self._id_check.due() else {}
        if changed := changed_topics(self._topic_ids, ids):
            raise BrokerFault(f"topic {', '.join(sorted(changed))} was recreated")

    def _assign_reader(self) -> None:
        """Reads what an earlier owner forwarded, and after that every partition not paused."""
        if all(self.positions[each] >= end for each, end in self._draining.items()):
            self._draining = {}
        wanted = set(self._draining) or self.positions.keys() - self._paused
        if wanted != self._reading:
            self._reading, self._fetched = wanted, []
            self._reader.assign({each: self.positions[each] for each in wanted})

    def _note_ends_reached(self) -> None:
        for partition, ahead in self._ends_ahead.items():
            while ahead and self.positions[partition] >= ahead[0][0]:
                self._watermarks[partition] = max(self._watermarks[partition], ahead.popleft()[1])

    def _note_timestamps(self, used: list[Messages]) -> None:
        """Moves watermarks on in a backlog, to the earliest timestamp of the last two polls.

        Taking two polls keeps a single record with a wrong timestamp from moving a watermark.
        """
        earliest: dict[Partition, int] = {}
        for messages in used:
            partitions, times = messages.partitions, messages.timestamps
            if times.min() < MILLISECONDS_FROM:
                # Some producers stamp seconds. A time too small even for that, like -1, is ignored.
                times = np.where((times > 0) & (times < MILLISECONDS_FROM), times * 1000, times)
                is_known = times >= MILLISECONDS_FROM
                partitions, times = partitions[is_known], times[is_known]
            for number, timestamp in polled.least_by_partition(partitions, times):
                partition = messages.topic, number
                earliest[partition] = min(earliest.get(partition, timestamp), timestamp)
        for partition, timestamp in earliest.items():
            if ahead := self._ends_ahead.get(partition):
                reached = min(timestamp, self._last_earliest[partition])
                if self._watermarks[partition] < reached < ahead[0][1]:
                    self._watermarks[partition] = reached
                self._last_earliest[partition] = timestamp
