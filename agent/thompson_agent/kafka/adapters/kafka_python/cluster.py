"""Facts about topics and groups, through kafka-python's admin client."""

import time
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

from kafka import KafkaAdminClient, TopicPartition, errors
from kafka.admin import ACLOperation, ConfigResourceType, OffsetSpec
from kafka.protocol.admin import CreateTopicsRequest, DescribeConfigsRequest
from kafka.protocol.consumer import IsolationLevel
from kafka.protocol.metadata import MetadataRequest

from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.kafka.adapters import faults
from thompson_agent.kafka.adapters.contract import Partition
from thompson_agent.kafka.adapters.kafka_python import internals
from thompson_agent.kafka.adapters.kafka_python.link import Link

T = TypeVar("T")


class KafkaPythonCluster:
    def __init__(self, settings: KafkaSettings) -> None:
        self._link, self._settings = Link(settings), settings
        with self._link.opening(faults.connecting(settings)):
            self._admin = self._link.adopt(
                KafkaAdminClient, request_timeout_ms=settings.request_timeout
            )

    def partition_counts(self, topics: Collection[str]) -> dict[str, int]:
        return {each.name: len(each.partitions) for each in self._describe(topics)}

    def permissions(self, topics: Collection[str]) -> dict[str, set[str]]:
        return {
            each.name: {known.name for known in ACLOperation if known in each.authorized_operations}
            for each in self._describe(topics, permissions=True)
            if each.authorized_operations
        }

    def topic_ids(self, topics: Collection[str]) -> dict[str, str]:
        ids = {each.name: each.topic_id for each in self._describe(topics)}
        return {topic: each.hex for topic, each in ids.items() if each and each.int}

    def create_topic(
        self, topic: str, partitions: int, settings: Mapping[str, str], validate_only: bool = False
    ) -> None:
        def ask() -> None:
            # The library's `create_topics` would go on asking a controller that is gone.
            kind, controller = CreateTopicsRequest.CreatableTopic, self._link.cluster.controller
            wanted = kind(
                name=topic,
                num_partitions=partitions,
                replication_factor=self._settings.replication_factor or -1,
                configs=[kind.CreatableTopicConfig(name=k, value=v) for k, v in settings.items()],
            )
            request = CreateTopicsRequest(
                topics=[wanted],
                timeout_ms=self._settings.request_timeout,
                validate_only=validate_only,
            )
            node = controller.node_id if controller else None
            (result,) = self._link.run(self._link.send, request, node).topics
            if result.error_code != errors.TopicAlreadyExistsError.errno:
                _raise_for(result.error_code, result.error_message)

        self._retry(f"create {topic}", ask)

    def topic_settings(self, topic: str) -> dict[str, str]:
        def ask() -> dict[str, str]:
            # The library's `describe_configs` drops errors, a missing ACL among them.
            request = DescribeConfigsRequest(resources=[(ConfigResourceType.TOPIC, topic, None)])
            (result,) = self._link.run(self._link.send, request).results
            _raise_for(result.error_code, topic)
            return {each.name: each.value for each in result.configs if each.value is not None}

        return self._retry(f"read the settings of {topic}", ask)

    def first_offsets(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        return self._offsets(partitions, OffsetSpec.EARLIEST)

    def end_offsets(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        return self._offsets(partitions, OffsetSpec.LATEST)

    def stable_offsets(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        return self._offsets(partitions, OffsetSpec.LATEST, IsolationLevel.READ_COMMITTED)

    def group_offsets(self, group: str, partitions: Collection[Partition]) -> dict[Partition, int]:
        def ask() -> dict[Partition, int]:
            internals.forget_coordinators(self._link.cluster)
            return _known(self._admin.list_group_offsets({group: list(partitions)})[group])

        return self._retry(f"read the offsets of group {group}", ask) if partitions else {}

    def close(self) -> None:
        self._link.shut()

    def _describe(self, topics: Collection[str], permissions: bool = False) -> list[Any]:
        def ask() -> list[Any]:
            request = MetadataRequest(
                topics=[MetadataRequest.MetadataRequestTopic(name=topic) for topic in topics],
                allow_auto_topic_creation=False,
                include_topic_authorized_operations=permissions,
            )
            found = []
            for topic in self._link.run(self._link.send, request).topics:
                if topic.error_code != errors.UnknownTopicOrPartitionError.errno:
                    _raise_for(topic.error_code, topic.name)
                    found.append(topic)
            return found

        return self._retry("look up topics", ask) if topics else []

    def _offsets(
        self,
        partitions: Collection[Partition],
        which: int,
        isolation: int = IsolationLevel.READ_UNCOMMITTED,
    ) -> dict[Partition, int]:
        def ask() -> dict[Partition, int]:
            wanted = {TopicPartition(*partition): which for partition in partitions}
            try:
                return _known(self._admin.list_partition_offsets(wanted, isolation))
            except errors.UnknownTopicOrPartitionError:
                # The library says this of a forbidden topic too; a look-up tells them apart.
                self.partition_counts({topic for topic, _ in partitions})
                raise

        doing = f"read the offsets of {faults.topics_of(partitions)}"
        return self._retry(doing, ask) if partitions else {}

    def _retry(self, doing: str, ask: Callable[[], T]) -> T:
        """Retries while a topic is new, a leader is being elected or a connection is lost."""
        deadline = time.monotonic() + self._link.progress_timeout
        with self._link.guard(doing):
            while True:
                try:
                    return ask()
                except (errors.RetriableError, errors.UnknownBrokerIdError):
                    self._link.check()
                    if time.monotonic() > deadline:
                        raise
                    self._link.call_soon(self._link.cluster.request_update)
                    time.sleep(0.05)


def _raise_for(code: int, detail: str | None) -> None:
    if code:
        raise errors.for_code(code)(detail)


def _known(found: Mapping[Any, Any]) -> dict[Partition, int]:
    return {(t, p): each.offset for (t, p), each in found.items() if each.offset >= 0}
