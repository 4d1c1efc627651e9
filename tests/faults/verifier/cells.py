"""A second reader of an experiment's cells, which docs/state.md lists."""

import json
import struct
from bisect import bisect
from collections import Counter, defaultdict

from msgspec import msgpack

_CODES = {"|u1": "B", "<u2": "H", "<u4": "I", "<i8": "q", "<u8": "Q", "<f4": "f", "<f8": "d"}
_PERIOD_COLUMNS = {
    "periods": ("pulls", "trials", "successes", "silent"),
    "periods-earned": ("earned", "squares", "roots"),
}
ANSWERED, PLACEHOLDER, REPEAT_VIEW = 1, 4, 32
"""Bits of a remembered decision's `state`."""


def rows_of(cell):
    """The rows of a cell that holds blocks of columns."""
    at = 0
    while at < len(cell):
        start = at + 2
        at = start + int.from_bytes(cell[at:start], "little")
        count, types = json.loads(cell[start:at])
        columns = []
        for kind in types.values():
            code = f"{kind[2:]}s" * count if kind.startswith("|V") else f"{count}{_CODES[kind]}"
            layout = struct.Struct(f"<{code}")
            columns.append(layout.unpack_from(cell, at))
            at += layout.size
        yield from (dict(zip(types, row, strict=True)) for row in zip(*columns, strict=True))


class Experiment(dict):
    """Its cells, by name. Segment None holds what names no segment."""

    @property
    def format(self):
        return int(self.get("format", b"1"))

    @property
    def head(self):
        return json.loads(self["head"])

    @property
    def settings(self):
        return json.loads(self["settings"])["settings"]

    def arms(self):
        """By slot: the name, the prior, when it was retired, and its features."""
        return dict(map(json.loads, self["arms"].splitlines()))

    def segments(self):
        return [None, *map(json.loads, self.get("segments", b"").splitlines())]

    def sums(self, cell):
        """A table of sums, by segment, arm and column. Zeros are left out."""
        segments = self.segments()
        return {(segments[row], *key): each for (row, *key), each in self.table(cell).items()}

    def table(self, cell):
        """The same by the number of its row, which stands for a segment or a group of units."""
        arms = self.arms()
        latest = {(row.pop("segment"), row.pop("arm")): row for row in rows_of(self.get(cell, b""))}
        return {
            (number, arms[slot][0], column): amount
            for (number, slot), row in latest.items()
            for column, amount in row.items()
            if amount
        }

    def periods(self):
        """Sums by span of time, segment, arm, position and column, and each time's span.

        Records whose times overlap are summed, which leaves spans that are apart.
        """
        records = sorted(
            (record, columns)
            for cell, columns in _PERIOD_COLUMNS.items()
            for record in struct.iter_unpack(f"<{3 + len(columns)}d", self.get(cell, b""))
        )
        arms, segments, sums, starts, end = self.arms(), self.segments(), Counter(), [], -1
        for (first, last, key, *amounts), columns in records:
            if first > end:
                starts.append(first)
            end, key = max(end, last), int(key)
            where = starts[-1], segments[key >> 24], arms[key >> 8 & 0xFFFF][0], key & 0xFF
            for column, amount in zip(columns, amounts, strict=True):
                sums[*where, column] += amount
        return sums, lambda time: starts[bisect(starts, time) - 1] if starts else None

    def remembered(self, family):
        """The rows of a family of chunks, such as `decisions` or `links`, with their changes."""
        for name, cell in self._family(family):
            first, start = name.split("/")[1], int(name.rpartition("-")[2], 16)
            rows = [defaultdict(int, row) for row in rows_of(cell)]
            for change in rows_of(self.get(f"{family}-changes/{first}", b"")):
                rows[change["row"]] |= change
            for number, row in enumerate(rows, int(first)):
                yield row | {"number": number, "arrival": start + row["elapsed"]}

    def ids(self):
        """The hashes of the event and request ids that it remembers."""
        cells = (bytes(cell) for _, cell in self._family("ids"))
        return {cell[at : at + 16] for cell in cells for at in range(0, len(cell), 16)}

    def delivered(self):
        """The times of the newest rewards."""
        return [time for (time,) in struct.iter_unpack("<q", self.get("deliveries", b""))][3:]

    def regression(self):
        """The trials and the successes that a contextual model rests on: its sums and its rows."""
        rows = list(rows_of(self.get("model-rows", b"")))
        trials, successes = (sum(row[name] for row in rows) for name in ("trials", "successes"))
        if "model-learner" in self:
            parts = msgpack.decode(self["model-learner"])["parts"]
            (_, _, width), data = msgpack.decode(parts.data)
            firsts = struct.unpack(f"<{len(data) // 8}d", data)[::width]
            trials, successes = trials + sum(firsts[3::4]), successes + sum(firsts[::4])
        return trials, successes

    def is_waiting(self):
        """For a decision to be made, a reward to be joined, or an implicit window to close."""
        if self.format == 1:  # For its next owner to upgrade it.
            return True
        head = self.head
        implicit = self.settings["feedback"] == "implicit"
        stores = (head["joiner"][kind] for kind in ("decisions", "impressions"))
        return (
            bool(head["decider"]["owed"])
            or any(name.startswith(("held/", "queue/", "deferred/")) for name in self)
            or (implicit and any(each["closed"] < each["end"] for each in stores))
        )

    def _family(self, family):
        return [(name, cell) for name, cell in self.items() if name.startswith(f"{family}/")]
