"""Feeds `evaluate` from files, or from the agent's own topics."""

from contextlib import closing
from itertools import groupby, islice
from operator import attrgetter

from thompson_agent.core.batch import UNSTAMPED
from thompson_agent.core.errors import ConfigError
from thompson_agent.core.events import Source
from thompson_agent.host import REAL
from thompson_agent.kafka.adapter import connect
from thompson_agent.kafka.reading import read_between
from thompson_agent.offline.evaluation.collector import LogCollector
from thompson_agent.offline.readers.inputs import find_inputs, share_read
from thompson_agent.offline.readers.reader import FileReader
from thompson_agent.offline.terminal import progress_bar

_REPORT_EVERY = 5000


def read_file(collector: LogCollector, path: str, reader: FileReader, topic: str) -> None:
    """Reads a file, a folder, or standard input for `-`, as if its records were on `topic`."""
    inputs = find_inputs(path)
    with progress_bar("Reading") as show:
        for file in inputs:
            for lines in reader.read(file):
                for letter in lines.faults:
                    collector.refuse(letter.source, letter.message)
                rows = zip(lines.numbers, lines.values, strict=True)
                sources = (Source(value, file.name, 0, line, UNSTAMPED) for line, value in rows)
                collector.take(topic, sources)
                show(completed=share_read(inputs), total=None if file.size is None else 1)


def read_topics(collector: LogCollector) -> list[str]:
    """Reads all that has been committed by now. It joins no group and writes nothing.

    Returns the topics that have lost their oldest records.
    """
    config, now = collector.config, REAL.now()
    client, decisions = connect(config.kafka), config.kafka.names.decisions
    with progress_bar("Reading topics") as show:
        with closing(client.cluster()) as cluster:
            counts = cluster.partition_counts([decisions, *config.input_topics])
            if decisions not in counts:
                raise ConfigError(
                    f"topic {decisions} does not exist; has the agent run on this config?"
                )
            partitions = [(topic, each) for topic, count in counts.items() for each in range(count)]
            firsts, ends = cluster.first_offsets(partitions), cluster.end_offsets(partitions)
        total = sum(ends.values()) - sum(firsts.values())
        sources = (record.source for record in read_between(client, firsts, ends))
        while block := list(islice(sources, _REPORT_EVERY)):
            for topic, run in groupby(block, attrgetter("topic")):
                collector.take(topic, (source for source in run if source.value is not None))
            show(advance=len(block), total=total)
    for history in collector.histories.values():
        history.reach(now)
    return sorted({topic for (topic, _), offset in firsts.items() if offset})
