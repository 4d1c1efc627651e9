"""Sends the traffic to Kafka through producers of two kinds, and shows it the agents' output."""

import itertools
import json
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaException, Producer, TopicPartition

from tests.faults.traffic import Traffic


def _now():
    return time.time_ns() // 10**6


class Load:
    """Runs in a thread of its own inside `with`, which may be entered again."""

    def __init__(self, bootstrap, prefix, seed, window, released=0):
        self._prefix, self._random = prefix, random.Random(seed)
        self.traffic = Traffic(seed, window, _now(), released)
        self.mark = self.traffic.mark
        self.pause = 0.1
        """Seconds between two ticks of the traffic."""
        self._followed = set()
        self._stopping = threading.Event()
        common = {"bootstrap.servers": bootstrap, "log_level": 0, "reconnect.backoff.max.ms": 500}
        common["topic.metadata.refresh.interval.ms"] = 1000
        self._common, self._producers = common, []
        reading = {"group.id": f"{prefix}-load", "enable.auto.commit": False}
        self._consumer = Consumer(common | reading | {"isolation.level": "read_committed"})

    def __enter__(self):
        # New producers: old ones stall on a topic that has been made anew since an election.
        self._close_producers()
        self._producers = [
            Producer(self._common | {"enable.idempotence": True, "message.timeout.ms": 0} | own)
            for own in (
                {"partitioner": "murmur2_random", "compression.type": "lz4"},
                {"partitioner": "consistent_random"},
            )
        ]
        self._stopping.clear()
        self._thread = ThreadPoolExecutor(1)
        self._running = self._thread.submit(self._run)
        return self

    def __exit__(self, kind, *_):
        self._stopping.set()
        self._thread.shutdown()
        self._running.result()
        if kind is None:
            assert not any(producer.flush(120) for producer in self._producers)

    def close(self):
        self._consumer.close()
        self._close_producers()

    def answered_since(self, mark):
        """As the traffic's. Raises what the thread has raised."""
        if self._running.done():
            self._running.result()
        return self.traffic.answered_since(mark)

    def _close_producers(self):
        for producer in self._producers:
            producer.purge()
            producer.close()

    def _run(self):
        for tick in itertools.count():
            if not tick % 20:
                self._follow()
            polled = self._consumer.consume(2000, 0)
            outputs = [json.loads(each.value()) for each in polled if not each.error()]
            self._send(self.traffic.tick(_now(), outputs))
            if self._stopping.wait(self.pause):
                self._send(self.traffic.finish())
                return

    def _follow(self):
        for topic in (f"{self._prefix}.decisions", f"{self._prefix}.allocations"):
            try:
                partitions = self._consumer.list_topics(topic, 0.5).topics[topic].partitions
            except KafkaException:
                continue
            new = {(topic, number) for number in partitions} - self._followed
            self._followed |= new
            self._consumer.incremental_assign([TopicPartition(*p, OFFSET_BEGINNING) for p in new])

    def _send(self, messages):
        """Messages that name their partition share one producer, which keeps their order."""
        for name, value, partition in messages:
            topic = f"{self._prefix}.{name}"
            if partition is None:
                producer = self._random.choice(self._producers)
                key = self._random.choice([None, "loop", f"user-{self._random.randrange(1000)}"])
                producer.produce(topic, value, key)
            else:
                producer = self._producers[0]
                producer.produce(topic, value, partition=partition)
            producer.poll(0)
