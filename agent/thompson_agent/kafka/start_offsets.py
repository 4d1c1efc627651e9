"""The offset at which each partition is read, even if it has expired, shrunk or been recreated."""

from collections.abc import Sequence

from thompson_agent import logs
from thompson_agent.config.root import Config
from thompson_agent.kafka.adapters.contract import Cluster, Partition
from thompson_agent.kafka.shard import Shard
from thompson_agent.monitoring.monitor import Monitor


class StartOffsets:
    """Reading starts at the state's offset, or else the group's, or else at `kafka.start_from`."""

    def __init__(
        self, cluster: Cluster, config: Config, partitions: Sequence[Partition], monitor: Monitor
    ) -> None:
        settings = self._settings = config.kafka
        self._input_topics, self._monitor = config.input_topics, monitor
        # The ids come first, so that the reader notices a topic recreated between these calls.
        topics = {topic for topic, _ in partitions} | {settings.names.dead_letters}
        self.topic_ids = cluster.topic_ids(topics | {settings.names.snapshots})
        self._committed = cluster.group_offsets(settings.group, partitions)
        self._firsts = cluster.first_offsets(partitions)
        self.ends = cluster.end_offsets(partitions)

    def of(self, shard: Shard, partitions: Sequence[Partition]) -> dict[Partition, int]:
        """The start offsets of one shard's partitions, which the shard also stores."""
        names = self._settings.names
        recreated = shard.adopt_topic_ids(self.topic_ids, names.snapshots)
        if names.dead_letters in recreated:
            shard.forget_retries(list(shard.retried))
        starts = {}
        for each in partitions:
            if each[0] in recreated:
                starts[each] = self._firsts[each]
                _report_cut(each, "its topic was recreated", starts[each])
            else:
                starts[each] = self._start(each, shard)
        shard.start_at(starts, self._input_topics)
        return starts

    def _start(self, partition: Partition, shard: Shard) -> int:
        first, end = self._firsts[partition], self.ends[partition]
        is_new = partition[0] != self._settings.names.rekeyed and partition[0] not in shard.topics
        fresh = end if is_new and self._settings.start_from == "latest" else first
        start = shard.offsets.get(partition, self._committed.get(partition, fresh))
        if start < first:
            self._report_loss(partition, first - start)
            return first
        if start > end:
            # Deleting a topic deletes the group's offsets on it. Truncation does not.
            restart = end if partition in self._committed else first
            why = f"it was read up to offset {start} and now ends at {end}"
            _report_cut(partition, f"{why}, so it was truncated or recreated", restart)
            return restart
        return start

    def _report_loss(self, partition: Partition, count: int) -> None:
        topic, number = partition
        self._monitor.lost(topic, count)
        logs.warning(
            "input_lost",
            f"retention removed {count} records from partition {number} of {topic} "
            "before they were read",
            topic=topic,
            partition=number,
            count=count,
        )


def _report_cut(partition: Partition, why: str, start: int) -> None:
    topic, number = partition
    message = f"reading partition {number} of {topic} from offset {start}: {why}"
    logs.warning("input_cut", message, topic=topic, partition=number)
