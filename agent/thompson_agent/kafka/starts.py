"""Where reading starts in each partition, after whatever has happened to its topic meanwhile."""

from collections.abc import Sequence

from thompson_agent import logs
from thompson_agent.config.root import Config
from thompson_agent.kafka.adapter import Cluster, Partition
from thompson_agent.kafka.shard import Shard
from thompson_agent.monitoring.monitor import Monitor


class Starts:
    """Reading starts at the offset in the state, or else at the group's, or else afresh."""

    def __init__(
        self,
        cluster: Cluster,
        config: Config,
        partitions: Sequence[Partition],
        monitor: Monitor,
    ) -> None:
        settings = self._settings = config.kafka
        self._input_topics, self._monitor = config.input_topics, monitor
        # The ids first: if a topic is made anew between these calls, the reader notices by its id.
        topics = {topic for topic, _ in partitions} | {settings.names.dead_letters}
        self.topic_ids = cluster.topic_ids(topics | {settings.names.snapshots})
        self._committed = cluster.group_offsets(settings.group, partitions)
        self._firsts = cluster.first_offsets(partitions)
        self.ends = cluster.end_offsets(partitions)

    def of(self, shard: Shard, share: Sequence[Partition]) -> dict[Partition, int]:
        """The starts of one shard's partitions. The shard takes note of any change."""
        names = self._settings.names
        made_anew = shard.adopt_topic_ids(self.topic_ids, names.snapshots)
        if names.dead_letters in made_anew:
            shard.forget_retries(list(shard.retried))
        starts = {}
        for each in share:
            if each[0] in made_anew:
                starts[each] = self._firsts[each]
                _report_cut(each, "its topic was made anew", starts[each])
            else:
                starts[each] = self._start(each, shard)
        shard.start_at(starts, self._input_topics)
        return starts

    def _start(self, place: Partition, shard: Shard) -> int:
        first, end = self._firsts[place], self.ends[place]
        is_new = place[0] != self._settings.names.rekeyed and place[0] not in shard.topics
        fresh = end if is_new and self._settings.start_from == "latest" else first
        start = shard.offsets.get(place, self._committed.get(place, fresh))
        if start < first:
            self._report_loss(place, first - start)
            return first
        if start > end:
            # Deleting a topic deletes the group's offsets on it. Truncation does not.
            anew = end if place in self._committed else first
            why = f"it was read up to offset {start} and now ends at {end}, so it was cut or remade"
            _report_cut(place, why, anew)
            return anew
        return start

    def _report_loss(self, place: Partition, count: int) -> None:
        topic, partition = place
        self._monitor.lost(topic, count)
        logs.warning(
            "input_lost",
            f"retention removed {count} records from partition {partition} of {topic} "
            "before they were read",
            topic=topic,
            partition=partition,
            count=count,
        )


def _report_cut(place: Partition, why: str, start: int) -> None:
    topic, partition = place
    message = f"reading partition {partition} of {topic} from offset {start}: {why}"
    logs.warning("input_cut", message, topic=topic, partition=partition)
