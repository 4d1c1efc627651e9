"""The latest records of a topic, read from outside the group."""

from collections.abc import Iterator
from contextlib import closing

from thompson_agent.config.root import Config
from thompson_agent.core.events import Source
from thompson_agent.kafka.adapter import connect
from thompson_agent.kafka.reading import read_between
from thompson_agent.kafka.stored import partitions_of

_LOOKBACKS = (2, 20, 200)
"""Offsets to go back for each record wanted. Transaction markers and compaction leave gaps."""


def latest_records(config: Config, count: int) -> Iterator[tuple[str, list[Source]]]:
    """Each input topic that exists, with up to `count` of its latest records, the oldest first."""
    adapter = connect(config.kafka)
    with closing(adapter.cluster()) as cluster:
        counts = cluster.partition_counts(config.input_topics)
        for topic in filter(counts.__contains__, config.input_topics):
            partitions = partitions_of(topic, counts)
            firsts, ends = cluster.first_offsets(partitions), cluster.end_offsets(partitions)
            for lookback in _LOOKBACKS:
                starts = {each: max(firsts[each], ends[each] - lookback * count) for each in ends}
                sources = [record.source for record in read_between(adapter, starts, ends)]
                if len(sources) >= count or starts == firsts:
                    break
            sources.sort(key=lambda source: (source.timestamp, source.offset))
            yield topic, sources[-count:]
