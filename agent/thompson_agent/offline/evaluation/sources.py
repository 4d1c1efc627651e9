"""Feeds `evaluate` from files, or from the agent's own topics."""

import time
from collections.abc import Callable
from contextlib import closing
from itertools import groupby, islice
from operator import attrgetter

from thompson_agent.core.batch import UNSTAMPED
from thompson_agent.core.errors import ConfigError
from thompson_agent.core.events import Source
from thompson_agent.kafka.adapter import Adapter
from thompson_agent.kafka.reading import read_between
from thompson_agent.offline.evaluation.collector import LogCollector
from thompson_agent.offline.progress import share_read
from thompson_agent.offline.readers.inputs import find_inputs
from thompson_agent.offline.readers.reader import FileReader

Progress = Callable[[float, float | None], object]
"""Is told how much has been read, and of how much if that is known."""

_REPORT_EVERY = 5000


def read_file(
    collector: LogCollector, path: str, reader: FileReader, topic: str, progress: Progress
) -> None:
    """Reads a file, a folder, or standard input for `-`, as if its records were on `topic`."""
    inputs = find_inputs(path)
    for source in inputs:
        for lines in reader.read(source):
            for line, value, fault in lines.faults:
                collector.refuse(Source(value, topic, 0, line, UNSTAMPED), source.name, fault)
            numbered = zip(lines.numbers, lines.values, strict=True)
            sources = (Source(value, topic, 0, line, UNSTAMPED) for line, value in numbered)
            collector.take(topic, sources, source.name)
            progress(share_read(inputs), None if source.size is None else 1)


def read_topics(collector: LogCollector, client: Adapter, progress: Progress) -> list[str]:
    """Reads all that has been committed by now. It joins no group and writes nothing.

    Returns the topics that have lost their oldest records.
    """
    config, now = collector.config, time.time_ns() // 1_000_000
    decisions = config.kafka.names.decisions
    with closing(client.cluster()) as cluster:
        counts = cluster.partition_counts([decisions, *config.input_topics])
        if decisions not in counts:
            raise ConfigError(
                f"topic {decisions} does not exist; has the agent run on this config?"
            )
        partitions = [(topic, each) for topic, count in counts.items() for each in range(count)]
        firsts, ends = cluster.first_offsets(partitions), cluster.end_offsets(partitions)
    total = sum(ends.values()) - sum(firsts.values())
    sources, count = (record.source for record in read_between(client, firsts, ends)), 0
    while block := list(islice(sources, _REPORT_EVERY)):
        for topic, run in groupby(block, attrgetter("topic")):
            collector.take(topic, (source for source in run if source.value is not None))
        progress(count := count + len(block), total)
    for history in collector.histories.values():
        history.reach(now)
    return sorted({topic for (topic, _), offset in firsts.items() if offset})
