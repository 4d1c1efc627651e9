"""Reading the input of an agent's shards, and knowing how far in time that has got.

That time is the watermark. Once the reader has passed an end offset, the partition's watermark is
the time at which that offset was fetched. In a backlog it follows the records' own timestamps. So a
window never closes because the agent is late, and time still passes on an idle topic.
"""

from collections import deque
from collections.abc import Mapping

import numpy as np

from thompson_agent.codec.timestamps import MILLISECONDS_FROM
from thompson_agent.config.root import Config
from thompson_agent.core.batch import Messages
from thompson_agent.core.errors import BrokerFault
from thompson_agent.host import Every, Host
from thompson_agent.kafka.adapter import Cluster, Partition, Reader
from thompson_agent.kafka.adapters import polled
from thompson_agent.kafka.open_transactions import OpenTransactions
from thompson_agent.kafka.shard import Shard
from thompson_agent.kafka.starts import Starts
from thompson_agent.kafka.step_limit import FULL, StepLimit
from thompson_agent.kafka.topics import changed_topics
from thompson_agent.monitoring.monitor import Monitor

_LEAD = 30_000
"""How far one partition may run ahead of the slowest under backpressure."""
_BACKLOG = 2000
"""A poll that returns this many records has likely left more behind."""
_MOST_POLLS, _REFILL_SECONDS = 12, 0.05
_ID_CHECK_SECONDS = 0.1
"""Less than it takes to delete a topic, make it anew, fill it, and have a reader find it."""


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
        homes = counts[rekeyed]
        self.shares = {
            home: [
                (topic, partition)
                for topic in (rekeyed, *config.input_topics)
                for partition in range(home, counts[topic], homes)
            ]
            for home in shards
        }
        """Each shard's partitions, its rekeyed one first."""
        partitions = [each for share in self.shares.values() for each in share]
        starts = Starts(cluster, config, partitions, monitor)
        self.positions: dict[Partition, int] = {}
        for home, share in self.shares.items():
            self.positions |= starts.of(shards[home], share)
        # An owner whose snapshots topic is made anew must go on: only it still has the state.
        snapshots = config.kafka.names.snapshots
        self._topic_ids = {t: known for t, known in starts.topic_ids.items() if t != snapshots}
        self._id_check = Every(host, _ID_CHECK_SECONDS)
        self._open_transactions = OpenTransactions(cluster)
        self._watermarks = {each: 0 for each in self.positions if each[0] != rekeyed}
        self._sampled = dict(self._watermarks)
        """The earliest timestamp in each partition's last poll."""
        self._probes: dict[Partition, deque[tuple[int, int]]] = {
            p: deque() for p in self._watermarks
        }
        """End offsets that have not been reached, each with when it was fetched."""
        # What an earlier owner forwarded is older than what follows it in the input.
        self._draining = {each: end for each, end in starts.ends.items() if each[0] == rekeyed}
        self._fetched: list[Messages] = []
        self._paused: set[Partition] = set()
        self._reading: set[Partition] = set()
        self._assign_reader()

    def watermark(self, now: int) -> int:
        """All of this agent's input that arrived before this time has been consumed."""
        return 0 if self._draining else min(self._watermarks.values(), default=now)

    def poll(self, timeout: float) -> list[Messages]:
        """The next records. They come again until they are consumed."""
        if not self._fetched:
            self._fetched = self._fetch(timeout)
            if self._fetched:
                self._check_topic_ids()
        return polled.split(self._fetched, self._limit.size)[0]

    def consume(self, count: int) -> None:
        """Marks this many of the polled records as used, counting in order through the list."""
        used, self._fetched = polled.split(self._fetched, count)
        self.positions |= self._reader.positions() | polled.first_offsets(self._fetched)
        self._pass_probes()
        self._note_timestamps(used)
        if self._draining:
            self._assign_reader()

    def probe(self, now: int, needs_backpressure: bool) -> None:
        """Fetches the end offsets. `now` must have been read before the call."""
        ends = self._cluster.end_offsets(self.positions)
        self._check_topic_ids()
        for partition, probes in self._probes.items():
            if len(probes) > 100:
                probes.pop()
            probes.append((ends[partition], now))
        self._pass_probes()
        self._monitor.lag({each: max(ends[each] - at, 0) for each, at in self.positions.items()})
        self._monitor.blocked(self._open_transactions.blocking(self.positions, ends, now))
        slowest = self.watermark(now)
        self._paused = {
            p for p, to in self._watermarks.items() if needs_backpressure and to > slowest + _LEAD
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
        """A reader would carry its old offsets into a new topic of the same name."""
        ids = self._cluster.topic_ids(self._topic_ids) if self._id_check.due() else {}
        if changed := changed_topics(self._topic_ids, ids):
            raise BrokerFault(f"topic {', '.join(sorted(changed))} was made anew")

    def _assign_reader(self) -> None:
        """Reads what an earlier owner forwarded, and after that every partition not paused."""
        if all(self.positions[each] >= end for each, end in self._draining.items()):
            self._draining = {}
        wanted = set(self._draining) or self.positions.keys() - self._paused
        if wanted != self._reading:
            self._reading, self._fetched = wanted, []
            self._reader.assign({each: self.positions[each] for each in wanted})

    def _pass_probes(self) -> None:
        for partition, probes in self._probes.items():
            while probes and self.positions[partition] >= probes[0][0]:
                self._watermarks[partition] = max(self._watermarks[partition], probes.popleft()[1])

    def _note_timestamps(self, used: list[Messages]) -> None:
        """Moves watermarks on in a backlog, to the earliest timestamp of the last two polls.

        So one record with a wrong clock moves nothing.
        """
        earliest: dict[Partition, int] = {}
        for messages in used:
            partitions, times = messages.partitions, messages.timestamps
            if times.min() < MILLISECONDS_FROM:
                # Some producers stamp seconds. What is still too small then, such as -1, is absent.
                times = np.where((times > 0) & (times < MILLISECONDS_FROM), times * 1000, times)
                is_known = times >= MILLISECONDS_FROM
                partitions, times = partitions[is_known], times[is_known]
            for number, timestamp in polled.least_by_partition(partitions, times):
                partition = messages.topic, number
                earliest[partition] = min(earliest.get(partition, timestamp), timestamp)
        for partition, timestamp in earliest.items():
            if probes := self._probes.get(partition):
                reached = min(timestamp, self._sampled[partition])
                if self._watermarks[partition] < reached < probes[0][1]:
                    self._watermarks[partition] = reached
                self._sampled[partition] = timestamp
