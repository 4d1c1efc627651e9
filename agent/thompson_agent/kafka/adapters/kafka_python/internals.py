"""Every use of a name that kafka-python keeps private, each with its reason.

A release may change what such a name means and raise no error, so only `TESTED_RELEASES` run.
To add one, read its changes to these names, and run the Kafka tests and `make soak` on it.
"""

import socket
import ssl
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from kafka import TopicPartition
from kafka.consumer.fetcher import Fetcher
from kafka.errors import KafkaConnectionError
from kafka.net.manager import KafkaConnectionManager

from thompson_agent.kafka.adapters import tuning
from thompson_agent.kafka.adapters.kafka_python import batches


class ConnectionManager(KafkaConnectionManager):  # type: ignore[misc]
    """The library's own loses a response that comes just before a disconnect, as at a bad login."""

    async def _build_transport(self, node: object, timeout_at: float | None = None) -> Any:
        transport = await super()._build_transport(node, timeout_at)
        transport._sock_recv = lambda: _receive(transport._sock)
        return transport


def _receive(connection: socket.socket) -> tuple[bytes, Exception | None]:
    chunks = []
    cause: object = "socket disconnected"
    try:
        while chunk := connection.recv(1 << 16):
            chunks.append(chunk)
    except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
        return b"".join(chunks), None
    except OSError as error:
        cause = error
    # The next read meets the disconnect again.
    return b"".join(chunks), None if chunks else KafkaConnectionError(cause)


def forget_coordinators(cluster: Any) -> None:
    """The admin client would go on asking a coordinator that has moved."""
    cluster._coordinators.clear()


def coordinator_of(consumer: Any) -> Any:
    """The consumer itself cannot join a group without fetching, nor finish a slow join."""
    return consumer._coordinator


class ProducerParts:
    """The parts of a producer, whose own methods wait without end while the broker is down."""

    def __init__(self, producer: Any) -> None:
        self._producer = producer
        self.sender = producer._sender
        self.transactions = producer._transaction_manager
        # `send_many` watches one record of each batch, which stands for all unless it is split.
        self.sender._can_split = lambda *_: False
        if producer.config["transactional_id"] is not None:
            # A fenced producer would take a new epoch by itself, and so fence its successor.
            self.transactions._supports_epoch_bump = lambda: False

    @contextmanager
    def open_batch(self, partition: TopicPartition) -> Iterator["OpenBatch | None"]:
        """The partition's open batch, if it has one. The producer cannot send it meanwhile."""
        queue = self._producer._accumulator
        with queue._tp_lock(partition):
            waiting = queue._batches.get(partition)
            # A batch that is queued again for a retry counts as full.
            is_open = waiting and not waiting[-1].records.is_full()
            yield OpenBatch(waiting[-1].records) if is_open else None

    def close(self) -> None:
        """The library's `close` flushes first, and stays open if that times out."""
        self._producer._closed = True
        self._producer.close()
        self.sender.force_close()
        self.sender.join(tuning.CLOSE_SECONDS)


class OpenBatch:
    """A producer's batch that still takes records. The library adds only one at a time."""

    def __init__(self, records: Any) -> None:
        self._records = records
        self.count: int = records.next_offset()
        self.room: int = tuning.BATCH_BYTES - records.size_in_bytes()

    def extend(self, encoded: bytes, count: int) -> None:
        builder = self._records._builder
        builder._buffer += encoded
        self.count = builder._num_records = self._records._next_offset = self.count + count
        builder._last_offset = self.count - 1


class BatchFetcher(Fetcher):  # type: ignore[misc]
    """A fetcher that returns committed batches, still encoded, in place of records."""

    class PartitionRecords:
        """One partition's part of a fetch. It is true until its batches have been taken."""

        def __init__(
            self,
            fetch_offset: int,
            partition: TopicPartition,
            records: Any,
            aborted_transactions: Sequence[Any] | None,
            on_drain: Callable[[Any], None],
            **_: object,
        ) -> None:
            self.topic_partition, self.next_fetch_offset = partition, fetch_offset
            self.leader_epoch, self.bytes_read = -1, records.size_in_bytes()
            self._data: bytes | None = bytes(records._buffer)
            self._aborted = [(t.first_offset, t.producer_id) for t in aborted_transactions or ()]
            self._on_drain = on_drain

        def __bool__(self) -> bool:
            return self._data is not None

        def take(self, _: int) -> list[batches.RecordBatch]:
            fetched = list(batches.split(self._data or b""))
            if fetched:
                self.next_fetch_offset = max(self.next_fetch_offset, fetched[-1].next_offset)
                self.leader_epoch = fetched[-1].leader_epoch
            self.drain()
            return list(batches.committed(fetched, self._aborted))

        def drain(self) -> None:
            if self:
                self._data = None
                self._on_drain(self)
