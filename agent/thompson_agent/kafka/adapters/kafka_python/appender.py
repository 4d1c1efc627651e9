"""Appending with kafka-python's connections, on the caller's thread.

The library's producer starts a thread, and closes itself at exit before the client has flushed.
"""

import time
from collections import defaultdict, deque
from collections.abc import Sequence

from kafka import errors
from kafka.protocol.metadata import MetadataRequest
from kafka.protocol.producer import ProduceRequest
from kafka.record.memory_records import MemoryRecordsBuilder

from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.core import limits
from thompson_agent.kafka.adapters.contract import OutgoingRecord
from thompson_agent.kafka.adapters.faults import missing_topic
from thompson_agent.kafka.adapters.kafka_python.link import Link

_ALL_REPLICAS = -1
_PAUSE_SECONDS = 0.05


class KafkaPythonAppender:
    def __init__(self, settings: KafkaSettings, topic: str) -> None:
        self._link = Link(settings)
        self._topic, self._timeout = topic, settings.request_timeout
        with self._link.opening(f"look up {topic}"):
            request = MetadataRequest(
                topics=[MetadataRequest.MetadataRequestTopic(name=topic)],
                allow_auto_topic_creation=False,
            )
            (found,) = self._link.run(self._link.send, request).topics
            if found.error_code == errors.UnknownTopicOrPartitionError.errno:
                raise missing_topic(topic)
            self._check(found.error_code)
        self._leaders = {each.partition_index: each.leader_id for each in found.partitions}
        self.partitions = len(self._leaders)

    def append(self, records: Sequence[OutgoingRecord]) -> None:
        waiting: dict[int, deque[OutgoingRecord]] = defaultdict(deque)
        for record in records:
            waiting[record.partition].append(record)
        with self._link.guard(f"write to {self._topic}"):
            for leader in {self._leaders[partition] for partition in waiting}:
                led = {p: queue for p, queue in waiting.items() if self._leaders[p] == leader}
                # A request holds at most one batch for each partition.
                while batches := {p: _take_batch(queue) for p, queue in led.items() if queue}:
                    self._produce(leader, batches)

    def close(self) -> None:
        self._link.shut()

    def _produce(self, leader: int, batches: dict[int, bytes]) -> None:
        topic = ProduceRequest.TopicProduceData
        data = [topic.PartitionProduceData(index=p, records=each) for p, each in batches.items()]
        request = ProduceRequest(
            transactional_id=None,
            acks=_ALL_REPLICAS,
            timeout_ms=self._timeout,
            topic_data=[topic(name=self._topic, partition_data=data)],
            # These are the versions that the library's producer uses for today's record format.
            min_version=3,
            max_version=9,
        )
        # A quota pauses the connection for as long as the broker has asked.
        while self._link.get_connection(leader).paused:
            self._link.run(self._link.loop.sleep, _PAUSE_SECONDS)
        (written,) = self._link.run(self._link.send, request, leader).responses
        for partition in written.partition_responses:
            self._check(partition.error_code)

    def _check(self, error_code: int) -> None:
        if error_code:
            raise errors.for_code(error_code)(self._topic)


def _take_batch(queue: deque[OutgoingRecord]) -> bytes:
    """Removes as many records as fit in a record batch, and at least one, and encodes them."""
    builder = MemoryRecordsBuilder(magic=2, compression_type=0, batch_size=limits.RECORD_BYTES)
    now = time.time_ns() // 1_000_000
    while queue and builder.append(now, queue[0].key, queue[0].value):
        queue.popleft()
    builder.close()
    return bytes(builder.buffer())
