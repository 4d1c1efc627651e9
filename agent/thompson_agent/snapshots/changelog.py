"""State as a log of records, fit for one partition of a compacted topic.

Each commit writes a delta with the next sequence number. A chain is a full snapshot and the deltas
after it. A snapshot repeats the sequence number before it and adds nothing, so a damaged one can be
rebuilt exactly from the chain before. Chains take turns between two sets of keys, so that
compaction keeps the newest two and needs no tombstones.
"""

import struct
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from thompson_agent.core import limits
from thompson_agent.core.errors import StateError
from thompson_agent.snapshots.cells import Cells, Change, as_changes, replay
from thompson_agent.snapshots.format import Damaged, pack, seal, unpack, unseal

_HEADER = struct.Struct("<QqqQH??II")
_RECORD_COST = 1000
"""Replaying one more delta takes about as long as this many more bytes."""
_LEAST_WORTH_A_SNAPSHOT = 1_000_000
_MOST_PARTS = 1 << 20


class Header(NamedTuple):
    sequence: int
    base: int
    """An offset at or before the chain's full snapshot, and after all earlier writes."""
    earlier_base: int
    """The same for the chain before, or −1."""
    time: int
    home_count: int
    """The partition count that experiments were spread over."""
    odd_keys: bool
    full: bool
    part: int
    parts: int


class Frame(NamedTuple):
    offset: int
    header: Header
    body: memoryview


class LogRange:
    """Consecutive records of the log, as the `frames` that could be read and the `faults`."""

    def __init__(self, records: Iterable[tuple[int, bytes | None]], end: int) -> None:
        self.end = end
        self.frames: list[Frame] = []
        self.faults: list[tuple[int, StateError]] = []
        for offset, value in records:
            try:
                body = unseal(value or b"")
                if len(body) < _HEADER.size:
                    raise Damaged("it is not a record of the state")
            except StateError as fault:
                self.faults.append((offset, fault))
            else:
                header = Header(*_HEADER.unpack_from(body))
                self.frames.append(Frame(offset, header, body[_HEADER.size :]))
        # A commit ends with a marker. So a part that is last belongs to a write still under way.
        if self.frames and self.frames[-1].offset == end - 1:
            last = self.frames[-1].header
            if last.part + 1 < last.parts:
                del self.frames[-last.part - 1 :]
        self.newest = max((frame.header for frame in self.frames), default=None)


class Changelog:
    """Where one partition's log stands, and what to write next."""

    def __init__(self, home_count: int, end: int) -> None:
        """Starts a new log at or after the offset `end`. It does not build on earlier records."""
        self.end = end
        """The lowest offset that the log's next record can have."""
        self.committed_offset = 0
        """The offset after the last record that changed the state."""
        self.snapshot_time = self.snapshot_bytes = 0
        self._header = Header(end, -1, -1, 0, home_count, True, False, 0, 0)
        self._keys = self._cost_since = 0
        self._changes_state = False
        self._needs_repair = False
        """Some records are damaged or gone, so a full snapshot is due at once."""

    @property
    def is_new(self) -> bool:
        return self._header.base < 0

    @property
    def changed(self) -> bool:
        """Deltas have followed the last full snapshot."""
        return self._cost_since > 0

    def wants_snapshot(self, now: int, interval: int) -> bool:
        if self._needs_repair or self._cost_since > max(
            self.snapshot_bytes, _LEAST_WORTH_A_SNAPSHOT
        ):
            return True
        return self.changed and now - self.snapshot_time >= interval

    def delta(self, changes: Sequence[Change], now: int) -> list[tuple[bytes, bytes]]:
        """The keys and values to write."""
        packed = pack(changes)
        self._cost_since += len(packed) + _RECORD_COST
        self._changes_state = True
        self._header = self._header._replace(sequence=self._header.sequence + 1, full=False)
        return self._records(packed, now)

    def snapshot(self, cells: Cells, now: int) -> list[tuple[bytes, bytes]]:
        """Unless the log is new, `cells` must be what its records already amount to."""
        packed, last = pack(as_changes(cells)), self._header
        self._changes_state = self.is_new
        self._header = last._replace(
            sequence=last.sequence + self.is_new,
            base=self.end,
            earlier_base=last.base,
            odd_keys=not last.odd_keys,
            full=True,
        )
        self._keys = self._cost_since = 0
        self._needs_repair = False
        self.snapshot_time, self.snapshot_bytes = now, len(packed)
        return self._records(packed, now)

    def written(self, end: int) -> None:
        """The last records have been written, up to this offset."""
        # Offsets only fall when the partition was truncated or recreated. Memory has it all.
        was_cut, self.end = end <= self.end, end
        self._needs_repair |= was_cut
        if self._changes_state or was_cut:
            self.committed_offset = end

    def _records(self, packed: bytes, now: int) -> list[tuple[bytes, bytes]]:
        starts = range(0, len(packed), limits.RECORD_BYTES)
        records = []
        for part, start in enumerate(starts):
            header = _HEADER.pack(*self._header._replace(time=now, part=part, parts=len(starts)))
            key = b"%d/%d" % (self._header.odd_keys, self._keys)
            records.append((key, seal(header + packed[start : start + limits.RECORD_BYTES])))
            self._keys += 1
        return records

    @classmethod
    def recover(
        cls, log_range: LogRange, committed_offset: int | None
    ) -> tuple[Cells, "Changelog"]:
        """The state at the end of the range. Raises `Damaged` unless it is surely exact.

        `committed_offset` is the consumer group's record of where the last change ends, if any.
        """
        newest = log_range.newest
        for offset, fault in log_range.faults:
            if not isinstance(fault, Damaged) and (newest is None or offset >= newest.base):
                raise StateError(f"the record at offset {offset} cannot be read: {fault}")
        if newest is None:
            raise Damaged(_with_last_fault("no record of the state is left", log_range))
        writes = _whole_writes(log_range.frames)
        chain, sequence = [], newest.sequence
        while (sequence, True) not in writes:
            if (sequence, False) not in writes:
                raise Damaged(_with_last_fault(f"write number {sequence} is missing", log_range))
            chain.append(writes[sequence, False])
            sequence -= 1
        chain.append(writes[sequence, True])
        chain.reverse()
        last = chain[-1][0].header
        reached = max(frame.offset for frame in log_range.frames if frame.header >= last) + 1
        if committed_offset is None:
            # With no committed offset, an unreadable record at the end may have been a change.
            committed_offset = max((offset + 1 for offset, _ in log_range.faults), default=0)
        if reached < committed_offset:
            why = f"the state ends at offset {reached} and was written up to {committed_offset}"
            raise Damaged(_with_last_fault(why, log_range))

        packed = [b"".join(frame.body for frame in write) for write in chain]
        log = cls(newest.home_count, log_range.end)
        log._header, log.committed_offset = newest, min(reached, committed_offset or reached)
        log.snapshot_time, log.snapshot_bytes = chain[0][0].header.time, len(packed[0])
        log._cost_since = sum(len(each) + _RECORD_COST for each in packed[1:])
        ours = [write for write in chain if write[0].header.base == newest.base]
        log._keys = sum(map(len, ours))
        log._needs_repair = bool(log_range.faults)
        if chain[0][0].header.base != newest.base:
            # The newest snapshot is damaged, so the chain before it must not be overwritten.
            # Until the next snapshot, deltas use the damaged chain's set of keys, with numbers
            # above any that it can have used.
            known = sum(frame.header.base == newest.base for frame in log_range.frames)
            log._keys += known + _MOST_PARTS
            log._needs_repair = True
        return replay(change for each in packed for change in unpack(each)), log


def _whole_writes(frames: Iterable[Frame]) -> dict[tuple[int, bool], list[Frame]]:
    """By sequence number and whether it is a full snapshot, each write that has all its parts."""
    parts: dict[tuple[int, bool, int], dict[int, Frame]] = {}
    for frame in frames:
        header = frame.header
        write = parts.setdefault((header.sequence, header.full, header.base), {})
        write.setdefault(header.part, frame)
    return {
        (sequence, full): [write[part] for part in range(len(write))]
        for (sequence, full, _), write in parts.items()
        if 0 in write and len(write) == write[0].header.parts
    }


def _with_last_fault(what: str, log_range: LogRange) -> str:
    if not log_range.faults:
        return what
    offset, fault = log_range.faults[-1]
    return f"{what} (the record at offset {offset} cannot be read: {fault})"
