"""Reading committed records with a librdkafka consumer that joins no group."""

import time
from collections.abc import Iterable, Mapping
from itertools import groupby
from operator import call, itemgetter
from typing import Any

import numpy as np
from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.core.batch import Messages
from thompson_agent.kafka.adapters import faults, tuning
from thompson_agent.kafka.adapters.contract import Headers, OutOfRange, Partition, Record
from thompson_agent.kafka.adapters.librdkafka.link import Link, close_in_time
from thompson_agent.kafka.adapters.throttle import Throttle

_OPTIONS = {
    "isolation.level": "read_committed",
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "auto.offset.reset": "error",
    "check.crcs": True,
    # Only these events tell of a gap that compaction left at the end of a partition.
    "enable.partition.eof": True,
    "fetch.wait.max.ms": tuning.FETCH_WAIT_MS,
    "max.partition.fetch.bytes": tuning.PARTITION_FETCH_BYTES,
    "queued.min.messages": 50_000,
    # By default a full queue stops fetching for a second, and an error for half of one.
    "fetch.queue.backoff.ms": 5,
    "fetch.error.backoff.ms": tuning.RECONNECT_MS,
}
_MOST = 1_000_000
"""What the library lets one call ask for."""


class LibrdkafkaReader:
    def __init__(self, settings: KafkaSettings, throttle: Throttle) -> None:
        self._link = Link(settings, throttle=throttle)
        self._consumer: Consumer | None = None
        self._least_positions: dict[Partition, int] = {}
        """Each partition's start or last reported end. The library's position may lag behind."""
        self._doing = "read"

    def assign(self, offsets: Mapping[Partition, int]) -> None:
        """Makes a new consumer, since an old one keeps its positions and its pending fetch."""
        self.close()
        self._least_positions = dict(offsets)
        self._doing = f"read {faults.topics_of(offsets)}"
        if not offsets:
            return
        with self._link.guard(self._doing):
            settings = self._link.settings
            options = {
                # The library insists on a group's name, and does no more than look it up.
                "group.id": settings.group,
                "fetch.max.bytes": settings.max_fetch_bytes,
                "queued.max.messages.kbytes": settings.max_fetch_bytes >> 10,
                # It must be a second longer than a fetch waits.
                "socket.timeout.ms": max(settings.request_timeout, tuning.FETCH_WAIT_MS + 1000),
            }
            self._consumer = Consumer(self._link.options() | _OPTIONS | options)
            self._consumer.assign([TopicPartition(*p, offset) for p, offset in offsets.items()])

    def poll(self, timeout: float, limit: int) -> list[Messages]:
        return [_columns(group) for group in _by_topic(self._consume(timeout, limit))]

    def poll_records(self, timeout: float, limit: int) -> list[Record]:
        records: list[Record] = []
        for group in _by_topic(self._consume(timeout, limit)):
            sources = _columns(group).sources()
            records += map(Record, sources, map(Message.key, group), map(_headers, group))
        return records

    def positions(self) -> dict[Partition, int]:
        if self._consumer is None:
            return dict(self._least_positions)
        with self._link.guard(self._doing):
            read = self._consumer.position(
                [TopicPartition(*each) for each in self._least_positions]
            )
        pairs = zip(self._least_positions.items(), read, strict=True)
        return {partition: max(least, each.offset) for (partition, least), each in pairs}

    def close(self) -> None:
        consumer, self._consumer = self._consumer, None
        if consumer is not None:
            close_in_time(consumer.close)

    def _consume(self, timeout: float, limit: int) -> list[Message]:
        if self._consumer is None:
            time.sleep(timeout)
            return []
        limit = min(limit, _MOST)
        with self._link.guard(self._doing):
            messages = self._consumer.consume(limit, 0)
            if not messages and timeout > 0:
                # Asked for more, the library would wait until it has them all.
                messages = self._consumer.consume(1, timeout)
                if messages and limit > 1:
                    messages += self._consumer.consume(limit - 1, 0)
            if any(map(Message.error, messages)):
                for event in filter(Message.error, messages):
                    self._handle_event(event)
                messages = [each for each in messages if not each.error()]
            if not messages:
                self._link.check(self._consumer)
        return messages

    def _handle_event(self, event: Any) -> None:
        """The library reports errors, and the end of a partition, among the records."""
        error = event.error()
        if error.code() == KafkaError._PARTITION_EOF:
            partition = (event.topic(), event.partition())
            self._least_positions[partition] = max(self._least_positions[partition], event.offset())
        elif error.code() == KafkaError._AUTO_OFFSET_RESET:
            raise OutOfRange(f"cannot read {event.topic()}[{event.partition()}]: {error.str()}")
        elif error.code() != KafkaError.GROUP_AUTHORIZATION_FAILED:
            raise KafkaException(error)


def _by_topic(messages: list[Message]) -> Iterable[list[Message]]:
    groups: dict[str | None, list[Message]] = {}
    for topic, run in groupby(messages, Message.topic):
        groups.setdefault(topic, []).extend(run)
    return groups.values()


def _columns(messages: list[Message]) -> Messages:
    """One topic's messages as columns. As the hottest loop, it runs no Python per record."""
    count = len(messages)
    return Messages(
        str(messages[0].topic()),
        list(map(Message.value, messages)),
        np.fromiter(map(Message.partition, messages), np.int32, count),
        np.fromiter(map(Message.offset, messages), np.int64, count),
        np.fromiter(map(itemgetter(1), map(Message.timestamp, messages)), np.int64, count),
    )


def _headers(message: Any) -> Headers:
    """The headers, or none at all if one has a key that is not UTF-8.

    The library then sets an error and still returns its list, with a null pointer for that key.
    A direct call, once the interpreter has specialised it, would miss the error and crash.
    """
    try:
        return [(name, value or b"") for name, value in call(message.headers) or ()]
    except (UnicodeDecodeError, SystemError):
        return []
