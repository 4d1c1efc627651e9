"""Signs that an experiment's events do not mean what its settings take them to mean."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import orjson

from thompson_agent.core.arrays import Indices
from thompson_agent.core.batch import Kind
from thompson_agent.core.events import DeadLetter, Refused, with_refusals
from thompson_agent.core.refusals import Reason
from thompson_agent.engine.run import Run, Status
from thompson_agent.engine.view import RecentShare
from thompson_agent.snapshots.cells import Journal

_RECENT_REWARDS, _RECENT_IMPRESSIONS = 500, 5000
"""An event's weight falls by a factor of e over this many that follow it."""
_FORGOTTEN = 0.1
"""A share is dropped once the weight of its bad events has fallen below this."""


class DataQuality:
    def __init__(self, cells: Mapping[str, bytes], head: Mapping[str, Any]) -> None:
        self.refused = RecentShare(*head.get("refused", ()))
        """Among the rewards that were not 0, and not late."""
        self.fallbacks = RecentShare(*head.get("fallbacks", ()))
        self.refusals = tuple(Refused(*each) for each in orjson.loads(cells.get("refusals", b"[]")))
        self._has_new_refusals = False

    @property
    def head(self) -> dict[str, Any]:
        shares = {"refused": self.refused, "fallbacks": self.fallbacks}
        return {name: tuple(share) for name, share in shares.items() if share.part}

    def note_run(self, run: Run, shown: Indices, letters: Sequence[DeadLetter]) -> None:
        """`shown` are the impressions that the run has counted, and `letters` its refusals."""
        events = run.events
        if run.kinds[Kind.REWARD]:
            is_reward = events.kind == Kind.REWARD
            earned = np.count_nonzero(is_reward & run.having(Status.APPLIED) & (events.reward != 0))
            refused = 0
            if letters:
                late = sum(letter.reason is Reason.LATE for letter in letters)
                is_refused = is_reward & run.having(Status.REFUSED)
                refused = max(int(np.count_nonzero(is_refused)) - late, 0)
            self.refused = _after(self.refused, refused, refused + int(earned), _RECENT_REWARDS)
        if len(shown):
            fallbacks = int(np.count_nonzero(events.fallback[shown]))
            self.fallbacks = _after(self.fallbacks, fallbacks, len(shown), _RECENT_IMPRESSIONS)
        self.note_refusals(letters)

    def note_refusals(self, letters: Sequence[DeadLetter]) -> None:
        if letters:
            self.refusals = with_refusals(self.refusals, letters)
            self._has_new_refusals = True

    def save(self, journal: Journal) -> None:
        if self.refusals and (self._has_new_refusals or journal.whole):
            journal.put("refusals", orjson.dumps(list(map(tuple, self.refusals))))
        self._has_new_refusals = False


def _after(before: RecentShare, part: int, whole: int, memory: int) -> RecentShare:
    """A batch counts as if its events had come one at a time, evenly mixed."""
    if not whole:
        return before
    kept = math.exp(-whole / memory)
    if not part and before.part * kept < _FORGOTTEN:
        return RecentShare()
    weight = memory * (1 - kept) / whole
    return RecentShare(before.part * kept + part * weight, before.whole * kept + whole * weight)
