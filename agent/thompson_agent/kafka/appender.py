"""Appends records to one topic, at least once, without starting a Python thread.

Python 3.12 refuses to start a thread once the program is exiting, which is when a client may have
to connect and send its last events. Faults are raised as in `adapters.contract`.
"""

from collections.abc import Sequence
from contextlib import closing
from typing import Protocol

from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.kafka.adapter import connect
from thompson_agent.kafka.adapters.contract import Cluster, OutgoingRecord
from thompson_agent.kafka.adapters.faults import missing_topic


def partition_count(cluster: Cluster, topic: str) -> int:
    if count := cluster.partition_counts([topic]).get(topic):
        return count
    raise missing_topic(topic)


class Appender(Protocol):
    partitions: int
    """The topic's number of partitions, as it was when this was opened."""

    def append(self, records: Sequence[OutgoingRecord]) -> None:
        """Waits until Kafka has them all. After a fault, any of them may have been written."""

    def close(self) -> None: ...


class WriterAppender:
    """Appends through the adapter's writer. librdkafka can, since its threads are not Python's."""

    def __init__(self, settings: KafkaSettings, topic: str) -> None:
        kafka = connect(settings)
        with closing(kafka.cluster()) as cluster:
            self.partitions = partition_count(cluster, topic)
        self._topic = topic
        self._writer = kafka.writer()

    def append(self, records: Sequence[OutgoingRecord]) -> None:
        for record in records:
            self._writer.send(self._topic, *record)
        self._writer.flush()

    def close(self) -> None:
        self._writer.close()
