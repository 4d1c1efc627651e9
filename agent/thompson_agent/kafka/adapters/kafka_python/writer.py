"""Writing with kafka-python's producer. Its own commit can succeed with records missing."""

from bisect import bisect
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import accumulate, repeat
from operator import add
from typing import Any

from kafka import KafkaProducer, OffsetAndMetadata, TopicPartition, errors

from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.core.errors import AgentError
from thompson_agent.kafka.adapters import faults, tuning
from thompson_agent.kafka.adapters.contract import Assignment, Headers, Partition
from thompson_agent.kafka.adapters.kafka_python import batches, internals
from thompson_agent.kafka.adapters.kafka_python.link import Link
from thompson_agent.kafka.adapters.throttle import Throttle

_STEP_SECONDS = 0.2


class KafkaPythonWriter:
    def __init__(
        self, settings: KafkaSettings, transactional_id: str | None, throttle: Throttle
    ) -> None:
        self._link = Link(settings, throttle=throttle)
        self._id = transactional_id
        self._failure: AgentError | None = None
        """The first failed send, or a commit in doubt. Nothing commits after it."""
        self._ends: dict[Partition, int] = {}
        self._in_flight: set[Any] = set()
        with self._link.opening(faults.connecting(settings)):
            self._producer = self._link.adopt(
                KafkaProducer,
                client_id=tuning.CLIENT_ID,
                transactional_id=transactional_id,
                transaction_timeout_ms=settings.transaction_timeout,
                delivery_timeout_ms=settings.transaction_timeout,
                request_timeout_ms=settings.request_timeout,
                max_block_ms=self._link.progress_timeout * 1000,
                retry_backoff_ms=tuning.PRODUCER_RETRY_MS,
                linger_ms=tuning.TRANSACTION_LINGER_MS if transactional_id else tuning.LINGER_MS,
                batch_size=tuning.BATCH_BYTES,
                max_request_size=settings.max_request_bytes,
                metrics_enabled=False,
            )
        self._parts = internals.ProducerParts(self._producer)
        self._transactions = self._parts.transactions
        if transactional_id is None:
            return
        try:
            with self._link.guard(f"take the transactional id {transactional_id}"):
                self._await(self._transactions.initialize_transactions())
        except BaseException:
            self.close()
            raise

    def begin(self) -> None:
        with self._link.guard(f"begin a transaction as {self._id}"):
            self._producer.begin_transaction()

    def send(
        self,
        topic: str,
        partition: int,
        key: bytes | None,
        value: bytes | None,
        headers: Headers = (),
    ) -> None:
        self._send(topic, partition, key, value, headers, note_end=True)

    def send_many(self, topic: str, partition: int, key: bytes, values: Iterable[bytes]) -> None:
        """The library opens each batch with one value, and the rest are added in bulk."""
        values, encoder = list(values), batches.RecordEncoder(key)
        target = TopicPartition(topic, partition)
        # How many bytes the records before each value take at most.
        sizes = list(accumulate(map(add, map(len, values), repeat(encoder.overhead)), initial=0))
        sent = 0
        while sent < len(values):
            with self._parts.open_batch(target) as batch:
                if batch:
                    end = bisect(sizes, sizes[sent] + batch.room, sent + 1) - 1
                    batch.extend(encoder.encode(values[sent:end], batch.count), end - sent)
                    sent = end
            if sent < len(values):
                self._send(topic, partition, key, values[sent], (), note_end=False)
                sent += 1

    def flush(self) -> dict[Partition, int]:
        with self._link.guard("write"):
            tuning.wait_while_progressing(self._flush_briefly, self._link.progress_timeout)
        ends, self._ends = self._ends, {}
        return ends

    def commit(self, offsets: Mapping[Partition, int], assignment: Assignment) -> None:
        self.flush()
        with self._link.guard(f"commit as {self._id}"):
            if offsets:
                positions = {
                    TopicPartition(*p): OffsetAndMetadata(o, "", -1) for p, o in offsets.items()
                }
                group = assignment.generation
                self._await(self._transactions.send_offsets_to_transaction(positions, group))
            disconnects = self._link.disconnects
            self._await(self._transactions.begin_commit())
        if self._link.disconnects != disconnects:
            self._failure = faults.commit_resent(self._id)
            raise self._failure

    def close(self) -> None:
        with suppress(Exception):
            if self._id is None:
                self._producer.flush(tuning.CLOSE_SECONDS)
            else:
                # Spares readers the wait for a timeout. Raises unless a transaction is open.
                aborted = self._transactions.begin_abort()
                self._parts.sender.wakeup()
                aborted.wait(tuning.CLOSE_SECONDS * 1000)
        self._parts.close()

    def _send(
        self,
        topic: str,
        partition: int,
        key: bytes | None,
        value: bytes | None,
        headers: Headers,
        note_end: bool,
    ) -> None:
        try:
            future = self._producer.send(topic, value, key, list(headers), partition)
        except Exception as error:
            raise self._note_failure(topic, error) from error
        self._in_flight.add(future)
        future.add_errback(self._note_failure, topic)
        if note_end:
            future.add_callback(self._note_end)
        # Callbacks run in order, so the outcome is noted before the send counts as done.
        future.add_both(lambda _: self._in_flight.discard(future))

    def _note_end(self, written: Any) -> None:
        self._ends[written.topic, written.partition] = written.offset + 1

    def _note_failure(self, topic: str, error: BaseException) -> AgentError:
        self._failure = self._failure or self._link.explain(f"write to {topic}", error)
        return self._failure

    def _flush_briefly(self) -> int:
        """Returns how many sends are left."""
        if self._in_flight:
            with suppress(errors.KafkaTimeoutError):
                self._producer.flush(_STEP_SECONDS)
        left = len(self._in_flight)
        if self._failure:
            raise self._failure
        if left:
            self._link.check()
        return left

    def _await(self, request: Any) -> None:
        """Waits for a request of the transaction, and gives up if the broker is down."""

        def step() -> int:
            if request.wait(_STEP_SECONDS * 1000):
                return 0
            self._link.check()
            return 1

        self._parts.sender.wakeup()
        tuning.wait_while_progressing(step, self._link.progress_timeout)
