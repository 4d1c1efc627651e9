"""Reading the state of home partitions back from the snapshots topic."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from thompson_agent import logs
from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.core.errors import StateError
from thompson_agent.kafka.adapter import Adapter
from thompson_agent.kafka.adapters.contract import Cluster
from thompson_agent.kafka.reading import read_between
from thompson_agent.snapshots.cells import Cells
from thompson_agent.snapshots.changelog import Changelog, LogRange
from thompson_agent.snapshots.format import Damaged

_TAIL = 16


class RestoredState(NamedTuple):
    """What one home partition holds, and the changelog that its next owner carries on."""

    cells: Cells
    log: Changelog


class Recovery:
    """Reads from the newest snapshot on, so its time depends on the state's size, not its age."""

    def __init__(
        self,
        adapter: Adapter,
        cluster: Cluster,
        settings: KafkaSettings,
        home_count: int,
        on_poll: Callable[[], None] = lambda: None,
        most_bytes: float = math.inf,
    ) -> None:
        """Calls `on_poll` before each poll. Raises `StateError` on reading over `most_bytes`."""
        self._most_bytes = most_bytes
        self._adapter, self._cluster, self._on_poll = adapter, cluster, on_poll
        self._group, self._home_count = settings.group, home_count
        self._topic, self._rekeyed = settings.names.snapshots, settings.names.rekeyed

    def restore(
        self, wanted: Collection[int], any_layout: bool = False
    ) -> dict[int, RestoredState]:
        """Raises `StateError` unless every partition's state is exact, or was never written."""
        try:
            return self._restore(wanted, any_layout)
        except Damaged:
            # If an owner wrote new snapshots meanwhile, compaction may have removed the old ones
            # before they were read. The second try reads up to the new end.
            return self._restore(wanted, any_layout)

    def _restore(self, wanted: Collection[int], any_layout: bool) -> dict[int, RestoredState]:
        topic, cluster = self._topic, self._cluster
        # The group's offsets are read before the log's end, so that they cannot be ahead of it.
        in_group = [(each, home) for each in (topic, self._rekeyed) for home in wanted]
        committed = cluster.group_offsets(self._group, in_group)
        partitions = [(topic, home) for home in {0, *wanted}]
        self._ends = {home: end for (_, home), end in cluster.end_offsets(partitions).items()}
        self._firsts = {home: at for (_, home), at in cluster.first_offsets(partitions).items()}
        ranges = self._tails(wanted)
        if not any_layout:
            # An empty partition may have been added since. Partition 0 has the earlier count.
            unsure = 0 not in wanted and any(not each.newest for each in ranges.values())
            self._check_layout([*ranges.values(), *self._tails([0] if unsure else []).values()])
        bases = {home: tail.newest.base for home, tail in ranges.items() if tail.newest}
        ranges |= self._read(bases)

        restored = {}
        for home, log_range in ranges.items():
            written_to = committed.get((topic, home))
            ever_written = written_to or (self._rekeyed, home) in committed or self._firsts[home]
            if not (home in bases or log_range.faults or ever_written):
                restored[home] = RestoredState({}, Changelog(self._home_count, self._ends[home]))
                continue
            try:
                restored[home] = self._recover(home, log_range, written_to)
            except Damaged as error:
                raise Damaged(
                    f"the state in partition {home} of {topic} is lost or damaged: {error}. "
                    "Restore it with `snapshot import --force`, or start afresh under another "
                    "topic_prefix"
                ) from error
            except StateError as error:
                raise StateError(f"partition {home} of {topic}: {error}") from error
        return restored

    def _recover(self, home: int, log_range: LogRange, committed: int | None) -> RestoredState:
        try:
            stored = RestoredState(*Changelog.recover(log_range, committed))
        except Damaged:
            if log_range.newest is None or log_range.newest.earlier_base < 0:
                raise
            log_range = self._read({home: log_range.newest.earlier_base})[home]
            stored = RestoredState(*Changelog.recover(log_range, committed))
        else:
            if not log_range.faults:
                return stored
        logs.warning(
            "state_damaged",
            f"partition {home} of {self._topic} has damaged or missing records; "
            "the sound ones hold all of the state",
            partition=home,
        )
        return stored

    def _tails(self, homes: Collection[int]) -> dict[int, LogRange]:
        """Reads back from each partition's end until it finds an intact record, or the start."""
        tails: dict[int, LogRange] = {}
        length = _TAIL
        while homes:
            tails |= self._read({home: self._ends[home] - length for home in homes})
            longer = [home for home in homes if self._ends[home] - length > self._firsts[home]]
            homes = [home for home in longer if not tails[home].frames]
            length *= 16
        return tails

    def _read(self, starts: Mapping[int, int]) -> dict[int, LogRange]:
        topic, size = self._topic, 0
        records: dict[int, list[tuple[int, bytes | None]]] = {home: [] for home in starts}
        for source, _, _ in read_between(
            self._adapter,
            {(topic, home): max(start, self._firsts[home]) for home, start in starts.items()},
            {(topic, home): self._ends[home] for home in starts},
            self._on_poll,
        ):
            records[source.partition].append((source.offset, source.value))
            if (size := size + len(source.value or b"")) > self._most_bytes:
                raise StateError(
                    f"the state in partition {source.partition} of {topic} is over "
                    f"{self._most_bytes / 2**20:g} MB; ask its owner, or use `status`"
                )
        return {home: LogRange(found, self._ends[home]) for home, found in records.items()}

    def _check_layout(self, tails: Collection[LogRange]) -> None:
        for tail in tails:
            if tail.newest and tail.newest.home_count != self._home_count:
                raise StateError(
                    f"topic {self._topic} has {self._home_count} partitions, and its state was "
                    f"spread over {tail.newest.home_count}. Spread it anew: `snapshot export "
                    "FILE`, then `snapshot import --force FILE`"
                )
