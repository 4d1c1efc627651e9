"""A bounded queue of events, and the thread that sends them.

An event leaves the queue only once Kafka has acknowledged it. After a fault it is sent again, and
the agent drops it if it arrived the first time.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from typing import Literal

import orjson

from thompson_agent.client.background import RetryingThread, log, unpatched, wait_until
from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.core import limits
from thompson_agent.core.errors import AgentError, BrokerFault
from thompson_agent.kafka.adapters.contract import OutgoingRecord
from thompson_agent.kafka.adapters.kafka_python.appender import KafkaPythonAppender
from thompson_agent.kafka.appender import Appender, WriterAppender
from thompson_agent.kafka.topics import partition_for

Kind = Literal["impression", "reward"]
Queued = tuple[str, bytes, Kind]
"""An event's experiment, its line of JSON, and its kind."""

_LINGER_SECONDS = 0.05
_FIRST_BATCH, _LARGEST_BATCH = 500, 10_000
"""Events in one write. It doubles after each success, so a slow broker gets what it can take."""
_LINES = 64
"""The most events in a message."""


class Sender:
    def __init__(self, settings: KafkaSettings, capacity: int) -> None:
        self._settings = settings
        # An impression that loses its reward would count as a failure, so rewards keep some room.
        self._limits = {"impression": capacity - capacity // 10, "reward": capacity}
        # Callers only append, which is atomic. They take no lock unless they drop.
        self._queue: list[Queued] = []
        # It is reentrant, since a signal handler may close the client in the middle of a call.
        self._lock = unpatched("_thread", "RLock")()
        self._overflowing = False
        self._sent = 0
        self._dropped: Counter[Kind] = Counter()
        self.thread = RetryingThread("sending events", self._send)

    def counts(self) -> tuple[int, int, int, int]:
        """Events sent and queued; impressions and rewards dropped."""
        with self._lock:
            dropped = self._dropped
            return self._sent, len(self._queue), dropped["impression"], dropped["reward"]

    def put(self, experiment: str, event: Mapping[str, object], kind: Kind) -> bool:
        """Queues the event. Returns False, and counts it as dropped, if there is no room."""
        if len(self._queue) < self._limits[kind]:
            # Adding the newline also makes a copy, without the 4 KB that orjson reserves.
            self._queue.append((experiment, orjson.dumps(event) + b"\n", kind))
            return True
        with self._lock:
            self._dropped[kind] += 1
            is_first, self._overflowing = not self._overflowing, True
        if is_first:
            why = "the queue is full" if self._limits["reward"] else "the client is closed"
            log.warning("dropping events: %s", why)
        return False

    def flush(self, timeout: float) -> bool:
        """Waits for the events that are queued now, however many come after them."""
        with self._lock:
            goal = self._sent + len(self._queue)
        self.thread.wake()
        return wait_until(lambda: self._sent >= goal, timeout)

    def close(self, timeout: float) -> None:
        self._limits = dict.fromkeys(self._limits, 0)
        if self._queue and timeout and not self.thread.running:
            self._send_without_thread()
        else:
            self.flush(timeout)
        with self._lock:
            self.thread.stop()
            unsent, self._queue = self._queue, []
            self._dropped.update(kind for _, _, kind in unsent)
        if unsent:
            why = self.thread.fault or "Kafka did not answer in time"
            log.warning("closed with %d events unsent: %s", len(unsent), why)

    def _open(self) -> "closing[Appender]":
        kind = WriterAppender if self._settings.client == "librdkafka" else KafkaPythonAppender
        return closing(kind(self._settings, self._settings.names.rewards))

    def _send_without_thread(self) -> None:
        """Makes one attempt on the caller's thread, for when ours could not be started."""
        try:
            with self._open() as appender:
                while not self.thread.stopping and (batch := self._queue[:_LARGEST_BATCH]):
                    self._write(appender, batch)
        except AgentError as error:
            self.thread.failed(error)

    def _send(self) -> None:
        with self._open() as appender:
            if not self._queue:
                self.thread.succeeded()
            size, is_fresh = _FIRST_BATCH, True
            while not self.thread.stopping:
                if batch := self._queue[:size]:
                    try:
                        self._write(appender, batch)
                    except BrokerFault:
                        if is_fresh:
                            raise
                        # Brokers close idle connections and move leaders, so first connect anew.
                        return
                if len(batch) < size:
                    self.thread.sleep(_LINGER_SECONDS)
                else:
                    size = min(2 * size, _LARGEST_BATCH)
                is_fresh = False

    def _write(self, appender: Appender, batch: list[Queued]) -> None:
        appender.append(list(_messages(batch, appender.partitions)))
        with self._lock:
            # If the thread is stopping, `close` has already counted these events as dropped.
            if not self.thread.stopping:
                del self._queue[: len(batch)]
                self._sent += len(batch)
                self._overflowing &= bool(self._queue)
        self.thread.succeeded()


def _messages(batch: Sequence[Queued], partitions: int) -> Iterator[OutgoingRecord]:
    """Packs each experiment's events as JSON Lines, for the partition that its owner reads."""
    grouped = defaultdict(list)
    for experiment, line, _ in batch:
        grouped[experiment].append(line)
    for experiment, lines in grouped.items():
        partition, key = partition_for(experiment, partitions), experiment.encode()
        for first in range(0, len(lines), _LINES):
            for value in _joined(lines[first : first + _LINES]):
                yield OutgoingRecord(partition, key, value)


def _joined(lines: list[bytes]) -> list[bytes]:
    """The lines as one value, or as several if contexts make them too large for a record."""
    value = b"".join(lines)
    if len(value) <= limits.RECORD_BYTES or len(lines) == 1:
        return [value]
    middle = len(lines) // 2
    return _joined(lines[:middle]) + _joined(lines[middle:])
