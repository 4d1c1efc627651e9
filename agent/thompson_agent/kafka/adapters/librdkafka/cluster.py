"""Facts about topics and groups, through librdkafka's admin client."""

import ctypes
import struct
import sys
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from concurrent.futures import Future, wait
from importlib.metadata import version
from itertools import count
from typing import Any, TypeVar

from confluent_kafka import (
    Consumer,
    IsolationLevel,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
    Uuid,
)
from confluent_kafka.admin import (  # type: ignore[attr-defined]
    AdminClient,
    ConfigResource,
    NewTopic,
    OffsetSpec,
    ResourceType,
)

from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.kafka.adapters import faults
from thompson_agent.kafka.adapters.contract import Partition
from thompson_agent.kafka.adapters.librdkafka.link import STEP_SECONDS, Link, close_in_time

T = TypeVar("T")

_RETRIABLE = {
    KafkaError._TIMED_OUT,
    KafkaError._TRANSPORT,
    KafkaError._DESTROY_BROKER,
    KafkaError._NOENT,
    KafkaError._WAIT_COORD,
    KafkaError._UNKNOWN_PARTITION,
    KafkaError.COORDINATOR_LOAD_IN_PROGRESS,
    KafkaError.COORDINATOR_NOT_AVAILABLE,
    KafkaError.FENCED_LEADER_EPOCH,
    KafkaError.LEADER_NOT_AVAILABLE,
    KafkaError.NOT_CONTROLLER,
    KafkaError.NOT_COORDINATOR,
    KafkaError.NOT_LEADER_FOR_PARTITION,
    KafkaError.OFFSET_NOT_AVAILABLE,
    KafkaError.REQUEST_TIMED_OUT,
    KafkaError.UNKNOWN_LEADER_EPOCH,
    KafkaError.UNKNOWN_TOPIC_OR_PART,
}
# Under `read_committed` the broker would withhold offsets while a transaction is open.
_OFFSET_READER = {"enable.auto.commit": False, "isolation.level": "read_uncommitted"}
_LEAKS_TOPIC_IDS = version("confluent-kafka") in ("2.16.0", "2.16.1", "2.16.2")
"""Add a release only if `tests/kafka/test_memory.py` fails on it for the same reason."""


class LibrdkafkaCluster:
    def __init__(self, settings: KafkaSettings) -> None:
        self._link = Link(settings)
        self._timeout = settings.request_timeout / 1000
        self._consumers: dict[str, Consumer] = {}
        doing = faults.connecting(settings)
        with self._link.guard(doing):
            self._admin = AdminClient(self._link.options())
        try:
            self._connect(doing)
        except BaseException:
            self.close()
            raise

    def partition_counts(self, topics: Collection[str]) -> dict[str, int]:
        return {each.name: len(each.partitions) for each in self._describe(topics)}

    def permissions(self, topics: Collection[str]) -> dict[str, set[str]]:
        return {
            each.name: {operation.name for operation in each.authorized_operations}
            for each in self._describe(topics, permissions=True)
            if each.authorized_operations
        }

    def topic_ids(self, topics: Collection[str]) -> dict[str, str]:
        described = self._describe(topics)
        return {each.name: each.topic_id for each in described if int(each.topic_id, 16)}

    def create_topic(
        self, topic: str, partitions: int, settings: Mapping[str, str], validate_only: bool = False
    ) -> None:
        def ask() -> None:
            replicas = self._link.settings.replication_factor or -1
            wanted = NewTopic(topic, partitions, replicas, config=dict(settings))
            futures = self._admin.create_topics(
                [wanted], request_timeout=self._timeout, validate_only=validate_only
            )
            try:
                self._result(futures[topic])
            except KafkaException as error:
                if error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                    raise

        self._retry(f"create {topic}", ask)

    def topic_settings(self, topic: str) -> dict[str, str]:
        def ask() -> dict[str, str]:
            resource = ConfigResource(ResourceType.TOPIC, topic)
            (future,) = self._admin.describe_configs(
                [resource], request_timeout=self._timeout
            ).values()
            entries = self._result(future).values()
            return {each.name: each.value for each in entries if each.value is not None}

        return self._retry(f"read the settings of {topic}", ask)

    def first_offsets(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        return self._offsets(partitions, OffsetSpec.earliest())  # type: ignore[no-untyped-call]

    def end_offsets(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        return self._offsets(partitions, OffsetSpec.latest())  # type: ignore[no-untyped-call]

    def stable_offsets(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        latest = OffsetSpec.latest()  # type: ignore[no-untyped-call]
        return self._offsets(partitions, latest, IsolationLevel.READ_COMMITTED)

    def group_offsets(self, group: str, partitions: Collection[Partition]) -> dict[Partition, int]:
        """Uses a consumer that never joins: the admin client crashes if a coordinator moves."""
        timeouts = self._growing_timeouts()

        def ask() -> dict[Partition, int]:
            if group not in self._consumers:
                options = self._link.options() | _OFFSET_READER | {"group.id": group}
                self._consumers[group] = Consumer(options)
            consumer, wanted = self._consumers[group], [TopicPartition(*p) for p in partitions]
            # A missing ACL shows as one event for each consumer. The call itself only times out.
            if (event := consumer.poll(0)) is not None:
                close_in_time(self._consumers.pop(group).close)
                raise KafkaException(event.error())
            found = consumer.committed(wanted, next(timeouts))
            if error := next((each.error for each in found if each.error), None):
                raise KafkaException(error)
            return {(each.topic, each.partition): each.offset for each in found if each.offset >= 0}

        return self._retry(f"read the offsets of group {group}", ask) if partitions else {}

    def close(self) -> None:
        def close_all() -> None:
            self._admin.__exit__(None, None, None)
            while self._consumers:
                self._consumers.popitem()[1].close()

        close_in_time(close_all)

    def _connect(self, doing: str) -> None:
        """Waits until a broker says anything about a topic, even that it is unknown or forbidden.

        A lone broker that has just started, or has hung, lists no brokers for a while. On that
        answer `describe_cluster` aborts the process. Other requests wait out their timeout.
        """
        topic, timeouts = self._link.settings.names.rewards, self._growing_timeouts()

        def ask() -> None:
            futures = self._admin.describe_topics(
                TopicCollection([topic]), request_timeout=next(timeouts)
            )
            try:
                self._result(futures[topic])
            except KafkaException as error:
                if error.args[0].code() < 0:  # The library's own errors, unlike the broker's.
                    raise

        self._retry(doing, ask)

    def _growing_timeouts(self) -> Iterator[float]:
        """For a request that the library may leave waiting, although a new one would succeed."""
        return (min(0.5 * 2**attempt, self._link.progress_timeout / 3) for attempt in count())

    def _describe(self, topics: Collection[str], permissions: bool = False) -> list[Any]:
        def ask() -> list[Any]:
            futures = self._admin.describe_topics(
                TopicCollection(list(dict.fromkeys(topics))),
                include_authorized_operations=permissions,
                request_timeout=self._timeout,
            )
            found = []
            for topic, future in futures.items():
                try:
                    found.append(_with_id_as_text(self._result(future)))
                except KafkaException as error:
                    if (code := error.args[0].code()) != KafkaError.UNKNOWN_TOPIC_OR_PART:
                        raise KafkaException(KafkaError(code, topic)) from error
            return found

        return self._retry("look up topics", ask) if topics else []

    def _offsets(
        self,
        partitions: Collection[Partition],
        which: Any,
        isolation: IsolationLevel = IsolationLevel.READ_UNCOMMITTED,
    ) -> dict[Partition, int]:
        def ask() -> dict[Partition, int]:
            futures = self._admin.list_offsets(
                {TopicPartition(*partition): which for partition in partitions},
                isolation_level=isolation,
                request_timeout=self._timeout,
            )
            try:
                found = {(p.topic, p.partition): self._result(f).offset for p, f in futures.items()}
            except KafkaException as error:
                if error.args[0].code() == KafkaError._NOENT:
                    # The library says this of a forbidden topic too; a look-up tells them apart.
                    self.partition_counts({topic for topic, _ in partitions})
                raise
            # The library reports a request that timed out as a success, with an offset below zero.
            if min(found.values()) < 0:
                raise KafkaException(KafkaError(KafkaError._TIMED_OUT))
            return found

        doing = f"read the offsets of {faults.topics_of(partitions)}"
        return self._retry(doing, ask) if partitions else {}

    def _retry(self, doing: str, ask: Callable[[], T]) -> T:
        """Retries while a topic is new, a leader is being elected or a connection is lost."""
        deadline = time.monotonic() + self._link.progress_timeout
        with self._link.guard(doing):
            while True:
                self._deadline = deadline
                self._listen()
                try:
                    return ask()
                except KafkaException as error:
                    if error.args[0].code() not in _RETRIABLE or time.monotonic() > deadline:
                        raise
                    time.sleep(0.05)

    def _result(self, future: Future[Any]) -> Any:
        while not future.done() and not wait([future], STEP_SECONDS).done:
            self._listen()
            if time.monotonic() > self._deadline:
                raise TimeoutError(f"no response for {self._link.progress_timeout:g} s")
        return future.result()

    def _listen(self) -> None:
        self._admin.poll(0)
        self._link.check(self._admin)


def _with_id_as_text(description: Any) -> Any:
    """Replaces a topic's id with kafka-python's spelling, so that an agent can change its client.

    Some releases of confluent-kafka never drop their own reference to the id. A busy agent asks for
    ids ten times a second, so it is dropped here. In another release that reference might be real.
    """
    topic_id, unshared = description.topic_id, Uuid(0, 0)
    halves = topic_id.get_most_significant_bits(), topic_id.get_least_significant_bits()
    description.topic_id = struct.pack(">qq", *halves).hex()
    if _LEAKS_TOPIC_IDS and sys.getrefcount(topic_id) == sys.getrefcount(unshared) + 1:
        ctypes.pythonapi.Py_DecRef(ctypes.py_object(topic_id))
    return description
