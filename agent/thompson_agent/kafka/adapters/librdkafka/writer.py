"""Writing with librdkafka's producer."""

import logging
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future, wait
from contextlib import suppress
from itertools import repeat
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Producer, TopicPartition

from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.core import limits
from thompson_agent.core.errors import AgentError
from thompson_agent.kafka.adapters import faults, tuning
from thompson_agent.kafka.adapters.contract import Assignment, Headers, Partition
from thompson_agent.kafka.adapters.librdkafka.link import STEP_SECONDS, Link, close_in_time
from thompson_agent.kafka.adapters.throttle import Throttle

_OPTIONS = {
    "enable.idempotence": True,
    "linger.ms": tuning.LINGER_MS,
    "batch.size": tuning.BATCH_BYTES,
    "retry.backoff.ms": tuning.PRODUCER_RETRY_MS,
    # The caller bounds what it sends between flushes.
    "queue.buffering.max.messages": 0,
}
_TRANSACTIONAL = {
    "debug": "eos",
    "linger.ms": tuning.TRANSACTION_LINGER_MS,
    "batch.size": limits.RECORD_BYTES,
}
_LONGEST_PAUSE = 0.01

# A writer is closed after a fault that has been reported already, and in better words.
warnings.filterwarnings("ignore", "Producer .* during close", RuntimeWarning)


class _CommitWatch:
    """Stands in for the logger, since only a debug line shows that a commit got no response."""

    def __init__(self, logger: logging.Logger) -> None:
        self._logger = logger
        self.response_lost = False

    def log(self, level: int, form: str, facility: str, name: str, text: str) -> None:
        # The names of the library's own errors, unlike the broker's, start with an underscore.
        self.response_lost |= facility == "ENDTXN" and "EndTxn returned _" in text
        if level > logging.DEBUG:
            self._logger.log(level, form, facility, name, text)


class LibrdkafkaWriter:
    def __init__(
        self, settings: KafkaSettings, transactional_id: str | None, throttle: Throttle
    ) -> None:
        self._link = Link(settings, throttle=throttle)
        self._id = transactional_id
        self._failure: AgentError | None = None
        """The first failed send, or a commit in doubt. Nothing commits after it."""
        self._ends: dict[Partition, int] = {}
        self._open = False
        self._may_begin_at = 0.0
        self._offsets_sent: Future[None] | None = None
        options = self._link.options() | _OPTIONS
        options |= {
            "message.max.bytes": settings.max_request_bytes,
            "message.timeout.ms": settings.transaction_timeout,
            "request.timeout.ms": settings.request_timeout,
            "socket.timeout.ms": settings.request_timeout,
        }
        self._watch = _CommitWatch(options["logger"])
        if transactional_id is not None:
            options |= _TRANSACTIONAL | {"transaction.timeout.ms": settings.transaction_timeout}
            options |= {"transactional.id": transactional_id, "logger": self._watch}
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
        # After its response, the broker needs about as long as the commit took to write markers.
        # To start the next one sooner costs a back-off of 20 ms that librdkafka has no setting for.
        if (pause := self._may_begin_at - time.monotonic()) > 0:
            time.sleep(pause)
        with self._link.guard(f"begin a transaction as {self._id}"):
            self._producer.begin_transaction()
        self._open = True

    def send(
        self,
        topic: str,
        partition: int,
        key: bytes | None,
        value: bytes | None,
        headers: Headers = (),
    ) -> None:
        try:
            self._producer.produce(topic, value, key, partition, self._note_end, headers=[*headers])
        except Exception as error:
            raise self._note_failure(topic, error) from error

    def send_many(self, topic: str, partition: int, key: bytes, values: Iterable[bytes]) -> None:
        values = list(values)
        # A delivery report costs as much as a send. In a transaction the last record's is enough,
        # since sequence numbers let that record be written only after all the others.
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
            tuning.wait_while_progressing(self._flush_briefly, self._link.progress_timeout)
        ends, self._ends = self._ends, {}
        return ends

    def commit(self, offsets: Mapping[Partition, int], assignment: Assignment) -> None:
        self.flush()
        start = time.monotonic()
        with self._link.guard(f"commit as {self._id}"):
            if offsets:
                positions = [
                    TopicPartition(*partition, offset) for partition, offset in offsets.items()
                ]
                self._send_offsets(positions, assignment.generation)
            self._resume(self._producer.commit_transaction)
            self._open = False
            self._producer.poll(0)
        if self._watch.response_lost:
            self._failure = faults.commit_resent(self._id)
            raise self._failure
        end = time.monotonic()
        self._may_begin_at = end + min(end - start, _LONGEST_PAUSE)

    def close(self) -> None:
        with suppress(Exception):
            if self._id is None:
                self._producer.flush(tuning.CLOSE_SECONDS)
            elif self._open:
                # Spares readers the wait for the transaction's timeout.
                self._producer.abort_transaction(tuning.CLOSE_SECONDS)
        close_in_time(self._destroy)

    def _send_offsets(self, positions: list[TopicPartition], group: object) -> None:
        """Uses a thread, since the call cannot be resumed and outlasts its timeout in an outage."""
        sent = self._offsets_sent = Future()

        def send() -> None:
            try:
                self._producer.send_offsets_to_transaction(
                    positions, group, self._link.progress_timeout
                )
            except Exception as error:
                sent.set_exception(error)
            else:
                sent.set_result(None)

        def step() -> int:
            if wait([sent], STEP_SECONDS).done:
                return 0
            self._listen()
            return 1

        threading.Thread(target=send, name="librdkafka-offsets", daemon=True).start()
        tuning.wait_while_progressing(step, self._link.progress_timeout)
        sent.result()

    def _listen(self) -> None:
        self._producer.poll(0)
        self._link.check(self._producer)

    def _destroy(self) -> None:
        if self._offsets_sent:
            wait([self._offsets_sent])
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
        if self._open and (left or self._failure):
            self._check_transaction()
        if self._failure:
            raise self._failure
        if left:
            self._link.check(self._producer)
        return left

    def _check_transaction(self) -> None:
        """Raises if a send without a delivery report has failed. Later sends would not say why."""
        try:
            self._producer.begin_transaction()  # Changes nothing, as one is open.
        except KafkaException as error:
            if error.args[0].code() != KafkaError._STATE:
                raise

    def _resume(self, call: Callable[[float], None]) -> None:
        """Runs a call that carries on where its last timeout stopped it."""

        def step() -> int:
            try:
                call(STEP_SECONDS)
            except KafkaException as error:
                if not error.args[0].retriable():
                    raise
                self._listen()
                return 1
            return 0

        tuning.wait_while_progressing(step, self._link.progress_timeout)
