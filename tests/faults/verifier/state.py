"""A second reader of the format in docs/state.md, from records to each experiment's cells."""

import json
import struct
from collections import defaultdict
from typing import NamedTuple

import xxhash
import zstandard

from tests.faults.verifier.cells import Experiment

ENVELOPE = struct.Struct("<8sH8s")
HEADER = struct.Struct("<QqqQH??II")


class Frame(NamedTuple):
    sequence: int
    full: bool
    part: int
    parts: int
    body: bytes


def opened(record):
    """What is inside the envelope, or None if it is damaged."""
    if len(record or b"") < ENVELOPE.size:
        return None
    _, version, checksum = ENVELOPE.unpack_from(record)
    body = record[ENVELOPE.size :]
    return body if xxhash.xxh3_64_digest(body, version) == checksum else None


def frame_of(record):
    if (body := opened(record)) is None:
        return None
    sequence, *_, full, part, parts = HEADER.unpack_from(body)
    return Frame(sequence, full, part, parts, body[HEADER.size :])


class Home:
    """One partition of the snapshots topic, replayed from its first record."""

    def __init__(self):
        self.experiments = defaultdict(Experiment)
        self.findings = []
        self.is_whole = False
        self._sequence = -1
        self._parts = []

    def add(self, record):
        if (frame := frame_of(record.value)) is None:
            return
        self._parts = [*self._parts, frame] if frame.part else [frame]
        wanted = [(frame.sequence, frame.full, part) for part in range(frame.parts)]
        if [each[:3] for each in self._parts] == wanted:
            where = f"offset {record.offset} of partition {record.partition}"
            self._write(frame, b"".join(each.body for each in self._parts), where)

    def _write(self, frame, packed, where):
        step = frame.sequence - self._sequence
        if step < (0 if frame.full else 1):
            self.findings.append(f"two owners: the state forks at {where}")
            return
        self._sequence = frame.sequence
        if not frame.full:
            # Compaction leaves gaps in old generations. The next snapshot mends them.
            self.is_whole &= step == 1
            self._apply(packed)
            return
        before = self._counts() if self.is_whole and not step else None
        self.experiments.clear()
        self._apply(packed)
        self.is_whole = True
        if before not in (None, self._counts()):
            self.findings.append(f"snapshot differs from the deltas before it, at {where}")

    def _counts(self):
        """Those of format 1 are not decoded. They are judged once they have been upgraded."""
        experiments = ((name, each) for name, each in self.experiments.items() if name)
        return {
            name: each.sums("counts") if each.format > 1 else None for name, each in experiments
        }

    def _apply(self, packed):
        plain = zstandard.decompress(packed[1:]) if packed[0] else packed[1:]
        at = 4 + int.from_bytes(plain[:4], "little")
        for operation, owner, name, size in json.loads(plain[4:at]):
            cells, data = self.experiments[owner], plain[at : at + size]
            at += size
            match ("put", "append", "drop", "erase")[operation]:
                case "put":
                    cells[name] = bytearray(data)
                case "append":
                    cells.setdefault(name, bytearray()).extend(data)
                case "drop":
                    cells.pop(name, None)
                case "erase":
                    del self.experiments[owner]


class State:
    """All partitions of the snapshots topic."""

    def __init__(self):
        self.homes = defaultdict(Home)

    def add(self, records):
        for record in records:
            self.homes[record.partition].add(record)

    def experiments(self):
        homes = self.homes.values()
        return {name: each for home in homes for name, each in home.experiments.items() if name}

    def offsets(self):
        """How far each partition of the input has been read."""
        offsets = {}
        for home in self.homes.values():
            notes = json.loads(home.experiments[""]["engine"])["notes"]
            for topic, each in notes["offsets"].items():
                offsets |= {(topic, int(partition)): at for partition, at in each.items()}
        return offsets
