"""One transaction: everything that a step writes, committed together or not at all."""

from collections.abc import Iterable, Mapping

import orjson

from thompson_agent.config.kafka import Topics
from thompson_agent.core.events import AllocationEvent, DeadLetter, allocation_key
from thompson_agent.host import Host
from thompson_agent.kafka import dead_letters
from thompson_agent.kafka.adapters.contract import Assignment, Partition, Writer
from thompson_agent.kafka.routing import Partitioner
from thompson_agent.kafka.shard import Shard
from thompson_agent.kafka.step_limit import StepLimit


class Transaction:
    """The first write begins the transaction."""

    def __init__(
        self,
        writer: Writer,
        assignment: Assignment,
        names: Topics,
        counts: Mapping[str, int],
        limit: StepLimit,
        host: Host,
    ) -> None:
        self._writer, self._assignment, self._names = writer, assignment, names
        self._decisions = Partitioner(counts[names.decisions])
        self._allocations = Partitioner(counts[names.allocations])
        self._dead_letter_partitions = counts[names.dead_letters]
        self._limit, self._host, self._begun_at = limit, host, 0.0
        self.is_open = False
        self._saving: list[Shard] = []

    def decisions(self, experiment: str, values: list[bytes]) -> None:
        partition = self._decisions[experiment]
        self._limit.note_decisions(len(values))
        self._open().send_many(self._names.decisions, partition, experiment.encode(), values)

    def allocation(self, allocation: AllocationEvent) -> None:
        key = allocation_key(allocation["experiment"], allocation["segment"])
        value = orjson.dumps(allocation) if allocation["probabilities"] else None
        self._open().send(self._names.allocations, self._allocations[key.decode()], key, value)

    def dead_letter(self, letter: DeadLetter) -> None:
        partition = letter.source.partition % self._dead_letter_partitions
        # A compacted topic refuses a record with no key, and keeps only one record for each key.
        key = self._host.entropy(12).hex().encode()
        self._open().send(self._names.dead_letters, partition, key, *dead_letters.encode(letter))

    def forward(self, home: int, values: Iterable[bytes]) -> None:
        for value in values:
            self._open().send(self._names.rekeyed, home, None, value)

    def state(self, shard: Shard, records: Iterable[tuple[bytes, bytes]]) -> None:
        self._saving.append(shard)
        for key, value in records:
            self._open().send(self._names.snapshots, shard.home, key, value)

    def commit(self, offsets: Mapping[Partition, int]) -> None:
        """Commits. Pass some offsets unless state was written: without any, nothing is fenced.

        The records are written before the offsets. So if the group accepts the offsets, the next
        owner finds this transaction in the log, and waits for its outcome.
        """
        ends, offsets = self._writer.flush(), dict(offsets)
        for shard in self._saving:
            partition = self._names.snapshots, shard.home
            shard.written(ends[partition])
            offsets[partition] = shard.log.committed_offset
        self._writer.commit(offsets, self._assignment)
        self.is_open, self._saving = False, []
        now = self._host.monotonic()
        self._limit.committed(now - self._begun_at, now)

    def _open(self) -> Writer:
        if not self.is_open:
            self._writer.begin()
            self.is_open, self._begun_at = True, self._host.monotonic()
        return self._writer
