"""Membership of the group, through a librdkafka consumer that never fetches."""

import math
import time

from confluent_kafka import Consumer, KafkaException, TopicPartition

from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.kafka.adapters import tuning
from thompson_agent.kafka.adapters.contract import Assignment
from thompson_agent.kafka.adapters.librdkafka.link import Link, close_in_time

_SECOND_JOIN_SECONDS = 2.0


class LibrdkafkaMember:
    def __init__(self, settings: KafkaSettings, group: str, topic: str) -> None:
        self._link = Link(settings)
        self._doing = f"join group {group} on {topic}"
        self._assignment: Assignment | None = None
        self._topic = topic
        self._has_joined = False
        self._join_again_at = math.inf
        options = {
            "client.id": tuning.MEMBER_CLIENT_ID,
            "group.id": group,
            "group.protocol": "classic",
            "partition.assignment.strategy": "range",
            "enable.auto.commit": False,
            "session.timeout.ms": settings.session_timeout,
            "heartbeat.interval.ms": tuning.heartbeat_ms(settings),
            "max.poll.interval.ms": tuning.max_poll_interval_ms(settings),
        }
        with self._link.guard(self._doing):
            self._consumer = Consumer(self._link.options() | options)
            self._subscribe()

    def poll(self) -> Assignment | None:
        deadline = time.monotonic() + tuning.JOIN_SECONDS
        with self._link.guard(self._doing):
            if time.monotonic() >= self._join_again_at:
                self._join_again_at, self._assignment = math.inf, None
                self._consumer.unsubscribe()
                self._subscribe()
            self._serve(0)
            while self._assignment is None and time.monotonic() < deadline:
                self._serve(0.01)
        return self._assignment

    def close(self) -> None:
        close_in_time(self._consumer.close)

    def _subscribe(self) -> None:
        self._consumer.subscribe(
            [self._topic], on_assign=self._gain, on_revoke=self._lose, on_lost=self._lose
        )

    def _serve(self, timeout: float) -> None:
        if (event := self._consumer.poll(timeout)) is not None:
            raise KafkaException(event.error())
        self._link.check(self._consumer)

    def _gain(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        # The group cannot move on until `assign` is called, so this is the matching generation.
        generation = consumer.consumer_group_metadata()
        consumer.assign([])
        self._assignment = Assignment(frozenset(each.partition for each in partitions), generation)
        # The group's leader assigns nothing if its broker has not heard of a new topic, and the
        # library does not try again. So a member whose first assignment is empty joins once more.
        is_suspect = not partitions and not self._has_joined
        self._join_again_at = time.monotonic() + _SECOND_JOIN_SECONDS if is_suspect else math.inf
        self._has_joined = True

    def _lose(self, *_: object) -> None:
        self._assignment = None
