"""Group membership, through the coordinator of a kafka-python consumer that never fetches."""

import threading
from contextlib import suppress
from typing import Any

from kafka import KafkaConsumer
from kafka.coordinator.assignors.range import RangePartitionAssignor

from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.kafka.adapters import tuning
from thompson_agent.kafka.adapters.contract import Assignment
from thompson_agent.kafka.adapters.kafka_python import internals
from thompson_agent.kafka.adapters.kafka_python.link import Link


class KafkaPythonMember:
    def __init__(self, settings: KafkaSettings, group: str, topic: str) -> None:
        self._link = Link(settings, tuning.MEMBER_CLIENT_ID)
        self._topic = topic
        self._doing = f"join group {group} on {topic}"
        self._assignment: Assignment | None = None
        self._joining: Any = None
        self._joined = threading.Event()
        with self._link.opening(self._doing):
            self._consumer = self._link.adopt(
                KafkaConsumer,
                group_id=group,
                enable_auto_commit=False,
                metrics_enabled=False,
                partition_assignment_strategy=[RangePartitionAssignor],
                session_timeout_ms=settings.session_timeout,
                heartbeat_interval_ms=tuning.heartbeat_ms(settings),
                max_poll_interval_ms=tuning.max_poll_interval_ms(settings),
                retry_backoff_ms=tuning.RECONNECT_MS,
            )
            self._consumer.subscribe([topic])
        self._coordinator = internals.coordinator_of(self._consumer)

    def poll(self) -> Assignment | None:
        with self._link.guard(self._doing):
            self._link.check()
            self._coordinator.poll_heartbeat()
            if self._joining is None and self._coordinator.need_rejoin():
                # The library's poll drops a join that ends between two polls, and starts again.
                # So the join runs on the I/O thread without a timeout, and polls only watch it.
                self._assignment = None
                self._joined.clear()
                self._joining = self._link.call_soon(self._join)
                self._joining.add_both(lambda _: self._joined.set())
            if self._joining is not None and self._joined.wait(tuning.JOIN_SECONDS):
                joining, self._joining = self._joining, None
                if joining.failed():
                    raise joining.exception
                self._assignment = joining.value
        return self._assignment

    def close(self) -> None:
        with suppress(Exception):
            self._coordinator.close(autocommit=False, timeout_ms=tuning.CLOSE_SECONDS * 1000)
        self._link.shut()

    async def _join(self) -> Assignment:
        cluster = self._link.cluster
        # A leader that has not heard of the topic would assign nothing.
        while not cluster.partitions_for_topic(self._topic):
            await cluster.request_update()
        while self._coordinator.need_rejoin():
            await self._coordinator.ensure_active_group_async()
        partitions = frozenset(each.partition for each in self._consumer.assignment())
        return Assignment(partitions, self._consumer.group_metadata())
