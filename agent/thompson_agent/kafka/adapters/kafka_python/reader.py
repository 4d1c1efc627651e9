"""Reading committed records with kafka-python's fetcher.

The fetcher runs in the caller's thread, and only once all that it last fetched has been returned.
So memory is bounded by one fetch from each broker, and every fetch asks for all partitions: one
for the idle ones alone would make a busy one wait until the broker responds to it.
"""

import sys
import time
from collections import deque
from collections.abc import Mapping

from kafka import TopicPartition, errors
from kafka.consumer.subscription_state import SubscriptionState

from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.core.batch import Messages
from thompson_agent.kafka.adapters import faults, polled, tuning
from thompson_agent.kafka.adapters.contract import OutOfRange, Partition, Record
from thompson_agent.kafka.adapters.kafka_python import batches
from thompson_agent.kafka.adapters.kafka_python.batches import RecordBatch, RecordColumns
from thompson_agent.kafka.adapters.kafka_python.internals import BatchFetcher
from thompson_agent.kafka.adapters.kafka_python.link import Link
from thompson_agent.kafka.adapters.throttle import Throttle

_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.002, 0.05
_DECODED_BYTES = 16 << 20
"""Once a poll has decompressed this much, it leaves further batches to the next one."""


class KafkaPythonReader:
    def __init__(self, settings: KafkaSettings, throttle: Throttle) -> None:
        self._link = Link(settings, throttle=throttle)
        self._state = SubscriptionState("none")
        self._fetcher = BatchFetcher(
            self._link.client,
            self._state,
            request_timeout_ms=settings.request_timeout,
            isolation_level="read_committed",
            fetch_max_wait_ms=tuning.FETCH_WAIT_MS,
            fetch_max_bytes=settings.max_fetch_bytes,
            max_partition_fetch_bytes=tuning.PARTITION_FETCH_BYTES,
        )
        self._backlogs: deque[tuple[Partition, deque[RecordBatch]]] = deque()
        """Batches that have been fetched and not yet decoded."""
        self._decoded_to: dict[Partition, int] = {}
        self._decoded: deque[RecordColumns] = deque()
        """Records that have been decoded and not yet returned."""
        self._doing = "read"
        self._asked_at = 0.0
        self._pause = _SHORTEST_PAUSE

    def assign(self, offsets: Mapping[Partition, int]) -> None:
        self._backlogs.clear()
        self._decoded.clear()
        self._decoded_to = dict(offsets)
        self._doing = f"read {faults.topics_of(offsets)}"
        with self._link.guard(self._doing):
            self._state.assign_from_user([TopicPartition(*each) for each in offsets])
            for partition, offset in offsets.items():
                self._state.seek(TopicPartition(*partition), offset)
            self._link.cluster.set_topics({topic for topic, _ in offsets})

    def poll(self, timeout: float, limit: int) -> list[Messages]:
        with self._link.guard(self._doing):
            return [each.messages for each in self._poll(timeout, limit)]

    def poll_records(self, timeout: float, limit: int) -> list[Record]:
        with self._link.guard(self._doing):
            return [record for each in self._poll(timeout, limit) for record in each.records()]

    def positions(self) -> dict[Partition, int]:
        return self._decoded_to | polled.first_offsets([each.messages for each in self._decoded])

    def close(self) -> None:
        self._link.shut()

    def _poll(self, timeout: float, limit: int) -> list[RecordColumns]:
        if not self._decoded and not self._backlogs:
            self._fetch(timeout)
        self._decode(limit - sum(len(each.messages) for each in self._decoded))
        found = []
        while self._decoded and limit:
            decoded = self._decoded.popleft()
            if len(decoded.messages) > limit:
                self._decoded.appendleft(decoded[limit:])
                decoded = decoded[:limit]
            found.append(decoded)
            limit -= len(decoded.messages)
        return found

    def _decode(self, wanted: int) -> None:
        """Decodes at least this many records if it has them, a batch of each partition in turn."""
        taken: dict[str, list[tuple[int, RecordBatch, bytes]]] = {}
        room = _DECODED_BYTES
        while self._backlogs and wanted > 0 and room > 0:
            partition, waiting = backlog = self._backlogs.popleft()
            batch, (topic, number) = waiting.popleft(), partition
            body, start = batch.decompressed(), self._decoded_to[partition]
            if batch.base_offset >= start:
                taken.setdefault(topic, []).append((number, batch, body))
            else:  # Brokers send whole batches, so a partition's first may start too early.
                decoded = batches.decode(topic, [number], [batch], [body])
                if (skipped := int(decoded.messages.offsets.searchsorted(start))) < batch.size:
                    self._decoded.append(decoded[skipped:])
            wanted, room = wanted - batch.size, room - len(body)
            if waiting:
                self._backlogs.append(backlog)
                self._decoded_to[partition] = max(start, batch.next_offset)
            else:
                self._decoded_to[partition] = self._fetched_to(partition)
        for topic, parts in taken.items():
            self._decoded.append(batches.decode(topic, *zip(*parts, strict=True)))

    def _fetch(self, timeout: float) -> None:
        """Waits until there are batches, or a position has moved past markers."""
        deadline = time.monotonic() + timeout
        while True:
            fetched = self._fetch_once(max(0.0, deadline - time.monotonic()))
            self._backlogs.extend(((t, p), deque(got)) for (t, p), got in fetched.items())
            passed = {
                partition: offset
                for partition, position in self._decoded_to.items()
                if partition not in fetched and (offset := self._fetched_to(partition)) != position
            }
            self._decoded_to.update(passed)
            if fetched or passed:
                self._share_fetch_among(max(len(fetched), 1))
                self._pause = _SHORTEST_PAUSE
                return
            self._link.check()
            if denied := self._link.cluster.unauthorized_topics & {t for t, _ in self._decoded_to}:
                raise errors.TopicAuthorizationFailedError(denied)
            if time.monotonic() >= deadline:
                return

    def _share_fetch_among(self, busy: int) -> None:
        """Lets a few busy partitions fill most of a fetch, so that steps can be large."""
        config = self._fetcher.config
        share = config["fetch_max_bytes"] // (busy + 1)
        config["max_partition_fetch_bytes"] = max(share, tuning.PARTITION_FETCH_BYTES)

    def _fetch_once(self, timeout: float) -> dict[Partition, list[RecordBatch]]:
        fetched: dict[Partition, list[RecordBatch]]
        if not self._fetcher.in_flight_fetches():
            self._asked_at = time.monotonic()
        try:
            # After an election, these find out whether the log was cut below a position.
            self._fetcher.maybe_validate_positions()
            self._fetcher.validate_offsets_if_needed()
            fetched, idle = self._fetcher.fetch_records(sys.maxsize, timeout_ms=timeout * 1000)
        except (errors.OffsetOutOfRangeError, errors.LogTruncationError) as error:
            raise OutOfRange(f"cannot {self._doing}: {error}") from error
        if idle:  # No leader is known or connected yet.
            self._link.loop.poll(timeout_ms=min(timeout * 1000, tuning.RECONNECT_MS))
        elif not fetched and self._returned_early():
            time.sleep(min(timeout, self._pause))
            self._pause = min(2 * self._pause, _LONGEST_PAUSE)
        return fetched

    def _returned_early(self) -> bool:
        """Whether an empty fetch came back at once, as on an error or on the embedded broker."""
        waited = time.monotonic() - self._asked_at
        return waited < tuning.FETCH_WAIT_MS / 2000 and not self._fetcher.in_flight_fetches()

    def _fetched_to(self, partition: Partition) -> int:
        return int(self._state.assignment[partition].position.offset)
