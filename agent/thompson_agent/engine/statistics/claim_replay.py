"""Replaying a run's claims in their order among its other events.

Only a decision that came before a claim can be claimed. Everything else about a run is applied to
whole columns, so this replay is what keeps the result the same for any size of run.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from thompson_agent.core.arrays import Array, Floats, Indices

WAITING, SILENT, CLAIM, LATE = range(4)
"""The kinds of update: decisions wait, are silent, are claimed, or are rewarded after silence."""
ARMS = 1 << 16
"""A segment and an arm make one number, a pair: segment × this + arm."""


class Updates(NamedTuple):
    """Updates of one kind, each with the index in the run of the event that caused it."""

    kind: int
    causes: Indices
    segments: Array
    arms: Array
    amounts: Floats | float


class Replay:
    """The tables that it is given already include the updates of the first two kinds."""

    def __init__(
        self, waiting: Floats, claimed: Floats, silent: Floats, updates: list[Updates]
    ) -> None:
        self._tables = {WAITING: waiting.item, SILENT: silent.item}
        self._claimed, self._updates = claimed.item, updates
        self._supply = waiting + silent if len(waiting) > 1 else None
        self._ahead: dict[int, dict[int, float]] = {WAITING: {}, SILENT: {}}
        """By pair, the sum of the updates that lie ahead of the replay."""
        self.more_claimed: dict[int, float] = defaultdict(float)
        self.taken: dict[int, float] = defaultdict(float)
        """By pair, the silence that claims take back."""
        self._retracted: dict[int, float] = defaultdict(float)
        """The same for late rewards."""
        self._late: dict[int, bool] = {}

    def play(self, may_take_silence: bool) -> None:
        updates = self._in_order()
        for kind, pair, amount, _ in updates:
            if kind < CLAIM:
                self._ahead[kind][pair] = self._ahead[kind].get(pair, 0) + amount
        for kind, pair, amount, number in updates:
            if kind < CLAIM:
                self._ahead[kind][pair] -= amount
                if amount < 0 and (unclaimed := self._unclaimed(pair)) < 0:
                    self.more_claimed[pair] += unclaimed
            elif kind == CLAIM:
                self._claim(pair, amount, may_take_silence)
            else:
                self._late[number] = self._silent(pair) > 0
                self._retracted[pair] += self._late[number]

    def late(self) -> list[bool]:
        """For each late reward, as they were given: whether there was silence left to retract."""
        return [self._late[number] for number in sorted(self._late)]

    def _in_order(self) -> list[tuple[int, int, float, int]]:
        """Each update's kind, pair and amount, and its number among them as they were given."""
        columns = [
            np.broadcast_arrays(causes, kind, segments.astype(np.intp) * ARMS + arms, amounts)
            for kind, causes, segments, arms, amounts in self._updates
        ]
        causes, kinds, pairs, amounts = map(np.concatenate, zip(*columns, strict=True))
        if len(self._updates) == 1 and self._updates[0].kind == CLAIM and self._supply is None:
            sums = np.bincount(pairs, amounts)  # Nothing comes between them, so they add up.
            return [(CLAIM, pair, sums.item(pair), 0) for pair in sums.nonzero()[0].tolist()]
        sorter = causes.argsort(kind="stable")
        in_turn = (each[sorter].tolist() for each in (kinds, pairs, amounts))
        return list(zip(*in_turn, sorter.tolist(), strict=True))

    def _now(self, kind: int, pair: int) -> float:
        return self._tables[kind](divmod(pair, ARMS)) - self._ahead[kind].get(pair, 0)

    def _unclaimed(self, pair: int) -> float:
        claimed = self._claimed(divmod(pair, ARMS)) + self.more_claimed.get(pair, 0)
        return self._now(WAITING, pair) - claimed

    def _silent(self, pair: int) -> float:
        return self._now(SILENT, pair) - self.taken.get(pair, 0) - self._retracted.get(pair, 0)

    def _claim(self, own: int, trials: float, may_take_silence: bool) -> None:
        for pair in self._pairs_for(own):
            if (count := min(trials, self._unclaimed(pair))) > 0:
                self.more_claimed[pair] += count
                trials -= count
            if trials and may_take_silence and (count := min(trials, self._silent(pair))) > 0:
                self.taken[pair] += count
                trials -= count
            if not trials:
                return

    def _pairs_for(self, pair: int) -> list[int]:
        """The pairs whose decisions an outcome may report on, its own first.

        An outcome and a decision match if they name the same segment, or if one names none.
        """
        segment, arm = divmod(pair, ARMS)
        if self._supply is None:
            return [pair]
        if segment:
            return [pair, arm]
        named = self._supply[1:, arm].nonzero()[0] + 1
        return [pair, *(named * ARMS + arm).tolist()]
