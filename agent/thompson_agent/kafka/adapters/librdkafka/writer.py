"""Writing with librdkafka's producer."""

from collections import deque
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from itertools import repeat
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Producer, TopicPartition

from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.errors import AgentError
from thompson_agent.kafka.adapters import faults, tuning
from thompson_agent.kafka.adapters.librdkafka.link import STEP_SECONDS, Link, close_in_time
from thompson_agent.kafka.client import Assignment, Headers, Partition

_OPTIONS = {
    "enable.idempotence": True,
    "partitioner": "murmur2_random",
    "linger.ms": tuning.LINGER_MS,
    "batch.size": tuning.BATCH_BYTES,
    "message.max.bytes": tuning.REQUEST_BYTES,
    "message.timeout.ms": tuning.TRANSACTION_TIMEOUT_MS,
    "request.timeout.ms": tuning.REQUEST_TIMEOUT_MS,
    "socket.timeout.ms": tuning.REQUEST_TIMEOUT_MS,
    "retry.backoff.ms": tuning.PRODUCER_RETRY_MS,
    # The caller bounds what it sends between flushes.
    "queue.buffering.max.messages": 0,
}
_ANY_PARTITION = -1


class LibrdkafkaWriter:
    def __init__(self, settings: KafkaSettings, transactional_id: str | None) -> None:
        self._link = Link(settings)
        self._id = transactional_id
        self._failure: AgentError | None = None
        """The first failed send. Nothing commits after it."""
        self._ends: dict[Partition, int] = {}
        self._open = False
        options = self._link.options() | _OPTIONS
        if transactional_id is not None:
            options["transactional.id"] = transactional_id
            options["transaction.timeout.ms"] = tuning.TRANSACTION_TIMEOUT_MS
        with self._link.guard(faults.connecting(settings)):
            self._producer = Producer(options)
        if transactional_id is None:
            return
        try:
            with self._link.guard(f"take the transactional id {transactional_id}"):
                self._resume(self._producer.init_transactions)
        except BaseException:
            self.close()
            raise

    def begin(self) -> None:
        with self._link.guard(f"begin a transaction as {self._id}"):
            self._producer.begin_transaction()
        self._open = True

    def send(
        self,
        topic: str,
        partition: int | None,
        key: bytes | None,
        value: bytes | None,
        headers: Headers = (),
    ) -> None:
        target = _ANY_PARTITION if partition is None else partition
        try:
            self._producer.produce(topic, value, key, target, self._note_end, headers=[*headers])
        except Exception as error:
            raise self._note_failure(topic, error) from error

    def send_many(self, topic: str, partition: int, key: bytes, values: Iterable[bytes]) -> None:
        values = list(values)
        # A report costs as much as a send. In a transaction the last one tells of all: the first
        # failure fails what is queued behind it, and the library then refuses to commit.
        unwatched = values[:-1] if self._open else []
        produce = self._producer.produce
        try:
            deque(map(produce, repeat(topic), unwatched, repeat(key), repeat(partition)), maxlen=0)
            for value in values[len(unwatched) :]:
                produce(topic, value, key, partition, self._note_report)
        except Exception as error:
            raise self._note_failure(topic, error) from error

    def flush(self) -> dict[Partition, int]:
        with self._link.guard("write"):
            tuning.wait_while_progressing(self._flush_briefly)
        ends, self._ends = self._ends, {}
        return ends

    def commit(self, offsets: Mapping[Partition, int], assignment: Assignment) -> None:
        self.flush()
        with self._link.guard(f"commit as {self._id}"):
            if offsets:
                marks = [
                    TopicPartition(*partition, offset) for partition, offset in offsets.items()
                ]
                group = assignment.generation
                self._producer.send_offsets_to_transaction(marks, group, tuning.PATIENCE)
            self._resume(self._producer.commit_transaction)
        self._open = False

    def close(self) -> None:
        with suppress(Exception):
            if self._id is None:
                self._producer.flush(tuning.CLOSE_SECONDS)
            elif self._open:
                # Spares readers the wait for the transaction's timeout.
                self._producer.abort_transaction(tuning.CLOSE_SECONDS)
        close_in_time(self._destroy)

    def _destroy(self) -> None:
        self._producer.purge()
        self._producer.close()

    def _note_end(self, error: KafkaError | None, message: Any) -> None:
        if error is None:
            self._ends[message.topic(), message.partition()] = message.offset() + 1
        else:
            self._note_report(error, message)

    def _note_report(self, error: KafkaError | None, message: Any) -> None:
        if error is not None:
            self._note_failure(message.topic(), KafkaException(error))

    def _note_failure(self, topic: str, error: BaseException) -> AgentError:
        self._failure = self._failure or self._link.explain(f"write to {topic}", error)
        return self._failure

    def _flush_briefly(self) -> int:
        left = self._producer.flush(STEP_SECONDS)
        if self._failure:
            raise self._failure
        if left:
            self._link.check()
        return left

    def _resume(self, call: Callable[[float], None]) -> None:
        """Runs a call that carries on where its last timeout stopped it."""

        def step() -> int:
            try:
                call(STEP_SECONDS)
            except KafkaException as error:
                if not error.args[0].retriable():
                    raise
                self._producer.poll(0)
                self._link.check()
                return 1
            return 0

        tuning.wait_while_progressing(step)
