"""An experiment's segments. Each has a number: its row in every table. Row 0 is for none."""

from collections.abc import Mapping
from itertools import repeat

import numpy as np
import orjson

from thompson_agent.core import limits
from thompson_agent.core.arrays import Indices
from thompson_agent.snapshots.cells import Journal


def why_too_large(segments: int, arms: int) -> str:
    return (
        f"{arms} arms in {segments} segments are past the limit of {limits.POSTERIORS} posteriors"
    )


class Segments:
    def __init__(self, cells: Mapping[str, bytes]) -> None:
        stored = map(orjson.loads, cells.get("segments", b"").splitlines())
        self.names: list[str | None] = [None, *stored]
        self._numbers = {name: number for number, name in enumerate(self.names)}
        self._saved = len(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def numbers(self, names: list[str | None]) -> Indices:
        """−1 for a segment that does not exist."""
        return np.fromiter(map(self._numbers.get, names, repeat(-1)), np.intp, len(names))

    def past_limit(self, names: list[str | None], limit: int, arms: int) -> dict[str | None, str]:
        """Those of the new segments that there is no room for, each with the reason."""
        new = [name for name in dict.fromkeys(names) if name not in self._numbers]
        most = min(limit + 1, limits.POSTERIORS // max(arms, 1))
        return {
            name: why_too_large(most + 1, arms)
            if most <= limit
            else f"segment {name!r} is past max_segments, {limit}"
            for name in new[max(most - len(self), 0) :]
        }

    def add(self, names: list[str | None]) -> Indices:
        """Creates those that are new, and returns the number of each."""
        for name in dict.fromkeys(names):
            if self._numbers.setdefault(name, len(self)) == len(self):
                self.names.append(name)
        return self.numbers(names)

    def save(self, journal: Journal) -> None:
        new = self.names[1 if journal.whole else self._saved :]
        journal.append("segments", b"".join(orjson.dumps(name) + b"\n" for name in new))
        self._saved = len(self.names)
