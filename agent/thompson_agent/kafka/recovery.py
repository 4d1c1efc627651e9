"""Reading the state of home partitions back from the snapshots topic."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from thompson_agent import logs
from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.core.errors import StateError
from thompson_agent.kafka.adapter import Adapter, Cluster
from thompson_agent.kafka.reading import read_between
from thompson_agent.snapshots.cells import Cells
from thompson_agent.snapshots.changelog import Changelog, Stretch
from thompson_agent.snapshots.format import Damaged

_TAIL = 16


class RestoredState(NamedTuple):
    """What one home partition holds, and the changelog that its next owner carries on."""

    cells: Cells
    log: Changelog


class Recovery:
    """Reads only the newest generation, so its time depends on the state's size and not its age."""

    def __init__(
        self,
        adapter: Adapter,
        cluster: Cluster,
        settings: KafkaSettings,
        homes: int,
        heartbeat: Callable[[], None] = lambda: None,
        most_bytes: float = math.inf,
    ) -> None:
        """A read of more than `most_bytes` is given up with a `StateError`."""
        self._most_bytes = most_bytes
        self._adapter, self._cluster, self._heartbeat = adapter, cluster, heartbeat
        self._group, self._homes = settings.group, homes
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
        # The group's offsets are read first, so that the log cannot be behind them.
        in_group = [(each, home) for each in (topic, self._rekeyed) for home in wanted]
        committed = cluster.group_offsets(self._group, in_group)
        places = [(topic, home) for home in {0, *wanted}]
        self._ends = {home: end for (_, home), end in cluster.end_offsets(places).items()}
        self._firsts = {home: at for (_, home), at in cluster.first_offsets(places).items()}
        stretches = self._tails(wanted)
        if not any_layout:
            # An empty partition may have been added later, which partition 0's records would show.
            unsure = 0 not in wanted and any(not each.newest for each in stretches.values())
            self._check_layout([*stretches.values(), *self._tails([0] if unsure else []).values()])
        bases = {home: tail.newest.base for home, tail in stretches.items() if tail.newest}
        stretches |= self._read(bases)

        restored = {}
        for home, stretch in stretches.items():
            committed_offset = committed.get((topic, home))
            ever_written = (
                committed_offset or (self._rekeyed, home) in committed or self._firsts[home]
            )
            if not (home in bases or stretch.faults or ever_written):
                restored[home] = RestoredState({}, Changelog(self._homes, self._ends[home]))
                continue
            try:
                restored[home] = self._recover(home, stretch, committed_offset)
            except Damaged as error:
                raise Damaged(
                    f"the state in partition {home} of {topic} is lost or damaged: {error}. "
                    "Restore it with `snapshot import --force`, or start afresh under another "
                    "topic_prefix"
                ) from error
            except StateError as error:
                raise StateError(f"partition {home} of {topic}: {error}") from error
        return restored

    def _recover(self, home: int, stretch: Stretch, committed_offset: int | None) -> RestoredState:
        try:
            stored = RestoredState(*Changelog.recover(stretch, committed_offset))
        except Damaged:
            if stretch.newest is None or stretch.newest.earlier_base < 0:
                raise
            stretch = self._read({home: stretch.newest.earlier_base})[home]
            stored = RestoredState(*Changelog.recover(stretch, committed_offset))
        else:
            if not stretch.faults:
                return stored
        logs.warning(
            "state_damaged",
            f"partition {home} of {self._topic} has damaged or missing records; "
            "the sound ones hold all of the state",
            partition=home,
        )
        return stored

    def _tails(self, homes: Collection[int]) -> dict[int, Stretch]:
        """Reads back from each partition's end until it finds a sound record, or the start."""
        tails: dict[int, Stretch] = {}
        length = _TAIL
        while homes:
            tails |= self._read({home: self._ends[home] - length for home in homes})
            longer = [home for home in homes if self._ends[home] - length > self._firsts[home]]
            homes = [home for home in longer if not tails[home].frames]
            length *= 16
        return tails

    def _read(self, starts: Mapping[int, int]) -> dict[int, Stretch]:
        topic, size = self._topic, 0
        records: dict[int, list[tuple[int, bytes | None]]] = {home: [] for home in starts}
        for source, _, _ in read_between(
            self._adapter,
            {(topic, home): max(start, self._firsts[home]) for home, start in starts.items()},
            {(topic, home): self._ends[home] for home in starts},
            self._heartbeat,
        ):
            records[source.partition].append((source.offset, source.value))
            if (size := size + len(source.value or b"")) > self._most_bytes:
                raise StateError(
                    f"the state in partition {source.partition} of {topic} is over "
                    f"{self._most_bytes / 2**20:g} MB; ask its owner, or use `status`"
                )
        return {home: Stretch(found, self._ends[home]) for home, found in records.items()}

    def _check_layout(self, tails: Collection[Stretch]) -> None:
        for tail in tails:
            if tail.newest and tail.newest.homes != self._homes:
                raise StateError(
                    f"topic {self._topic} has {self._homes} partitions, and its state was spread "
                    f"over {tail.newest.homes}. Spread it anew: `snapshot export FILE`, then "
                    "`snapshot import --force FILE`"
                )
