"""Which decisions still lack an outcome, by segment and arm, and claims on them.

Totals, and rewards that name only an arm, report on decisions without saying which. They claim that
many of the arm's decisions that have no reward, so that those do not count a second time as
silence. They claim open decisions first. Then they take back the silence of closed ones.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from thompson_agent.core.arm_table import ArmTable
from thompson_agent.core.arrays import Array, Flags, Floats, Indices
from thompson_agent.core.batch import UNSTAMPED
from thompson_agent.core.grouping import earlier_copies
from thompson_agent.core.observations import Observations
from thompson_agent.engine.statistics.claim_replay import (
    ARMS,
    CLAIM,
    LATE,
    SILENT,
    WAITING,
    Replay,
    Updates,
)
from thompson_agent.snapshots.cells import Journal


class Resolution(NamedTuple):
    late: list[bool]
    """For each decision that was given to `end_silence`, whether its silence is to be retracted."""
    taken: tuple[Observations, Floats] | None = None
    """The silence that claims take back, and the weight of one trial in each of its rows."""


class Claims:
    def __init__(self, cells: Mapping[str, bytes], any_granted: bool) -> None:
        self._waiting = ArmTable(["waiting"])
        """Open decisions with no reward of their own. It is counted anew from the stores."""
        self._table = ArmTable(
            ["claimed", "silent", "silent_successes", "silent_weight"], cells.get("claims", b"")
        )
        self._updates: list[Updates] = []
        self.any_granted = any_granted or bool(self.claimed.any())
        """Whether a claim has ever found a decision."""

    @property
    def claimed(self) -> Floats:
        """[segment, arm]: the open decisions that have been claimed."""
        return self._table["claimed"]

    @property
    def order_matters(self) -> bool:
        """Whether the result can depend on the order of the run's updates."""
        return self.any_granted or any(each.kind == CLAIM for each in self._updates)

    def pending(self, segment: int) -> int:
        """Open decisions that are neither rewarded nor claimed. Segment 0 is the whole."""
        unclaimed = self._waiting.of("waiting", segment) - self._table.of("claimed", segment)
        return int(unclaimed.sum())

    def wait(self, segments: Array, arms: Array, change: float, causes: Indices | None) -> None:
        """Open decisions begin or cease to wait. `causes` is None outside a run of events."""
        self._waiting.add(segments, arms, waiting=change)
        if causes is not None:
            self._updates.append(Updates(WAITING, causes, segments, arms, change))

    def close(self, segments: Array, arms: Array) -> Flags:
        """Waiting decisions close. Returns which of them a claim has covered."""
        self._waiting.add(segments, arms, waiting=-1.0)
        covered = _within(self.claimed, segments, arms)
        if np.count_nonzero(covered):
            self._table.add(segments[covered], arms[covered], claimed=-1.0)
        return covered

    def end_silence(self, segments: Array, arms: Array, causes: Indices) -> None:
        """Closed decisions get a reward. `resolve` says whether their silence is still counted."""
        self._updates.append(Updates(LATE, causes, segments, arms, 1.0))

    def add_silence(self, silence: Observations, weights: Floats, causes: Indices | None) -> None:
        """Notes silence that has been counted. Negative trials take it away."""
        segments, arms, _, _, trials, successes = silence[:6]
        self._table.add(
            segments,
            arms,
            silent=trials,
            silent_successes=successes,
            silent_weight=trials * weights,
        )
        if causes is not None:
            self._updates.append(Updates(SILENT, causes, segments, arms, trials))

    def claim(self, segments: Array, arms: Array, trials: Floats, causes: Indices) -> None:
        """Notes outcomes that name no decision. They take effect in `resolve`."""
        self._updates.append(Updates(CLAIM, causes, segments, arms, trials))

    def resolve(self, may_take_silence: bool) -> Resolution:
        """Replays the run's updates in their order."""
        updates, self._updates = self._updates, []
        kinds = {each.kind for each in updates}
        if not self._may_interact(kinds):
            return Resolution([])
        if kinds == {CLAIM} and self._table.shape[0] == 1 and not may_take_silence:
            # Nothing comes between these claims, so they add up.
            self._claim_open(updates)
            return Resolution([])
        replay = Replay(self._waiting["waiting"], self.claimed, self._table["silent"], updates)
        replay.play(may_take_silence)
        return Resolution(replay.late(), self._take_up(replay))

    def forget_waiting(self) -> None:
        """Sets the count of waiting decisions to 0, so that the caller can count them anew."""
        self._waiting.replace("waiting", 0)

    def fit_claims(self) -> None:
        """Where a segment has more claims than waiting decisions, moves them to other segments."""
        excess = self.claimed - self._waiting["waiting"]
        segments, arms = (excess > 0).nonzero()
        if len(arms):
            self._table.add(segments, arms, claimed=-excess[segments, arms])
            self.claim(segments, arms, excess[segments, arms], np.arange(len(arms)))
            self.resolve(may_take_silence=False)

    def grow(self, segments: int, arms: int) -> None:
        self._waiting.grow(segments, arms)
        self._table.grow(segments, arms)

    def rescale(self, factor: float | None) -> None:
        table = self._table
        weights = table["silent"] if factor is None else table["silent_weight"] * factor
        table.replace("silent_weight", weights)

    def clear_arms(self, arms: list[int]) -> None:
        self._table.clear_arms(arms)

    def save(self, journal: Journal) -> None:
        journal.append("claims", self._table.pack(journal.whole))

    def _may_interact(self, kinds: set[int]) -> bool:
        if kinds == {CLAIM}:
            tables = self._waiting["waiting"], self._table["silent"]
            return any(np.count_nonzero(each) for each in tables)
        if kinds & {CLAIM, LATE}:
            return True
        return bool(kinds and np.count_nonzero(self.claimed))

    def _claim_open(self, updates: list[Updates]) -> None:
        unclaimed = self._waiting["waiting"][0] - self.claimed[0]
        wanted = np.zeros(len(unclaimed))
        for each in updates:
            np.add.at(wanted, each.arms, each.amounts)
        granted = np.minimum(wanted, unclaimed)
        arms = granted.nonzero()[0]
        self.any_granted |= len(arms) > 0
        self._table.add(np.zeros(len(arms), np.intp), arms, claimed=granted[arms])

    def _take_up(self, replay: Replay) -> tuple[Observations, Floats] | None:
        table = self._table
        self.any_granted |= bool(replay.more_claimed or replay.taken)
        if replay.more_claimed:
            segments, arms, amounts = _columns(replay.more_claimed)
            table.add(segments, arms, claimed=amounts)
        if not replay.taken:
            return None
        segments, arms, trials = _columns(replay.taken)
        # Which decisions they were is not known, so each is taken to be like the average.
        silent = np.maximum(table["silent"][segments, arms], trials)
        successes = np.round(table["silent_successes"][segments, arms] * trials / silent)
        weights = np.maximum(table["silent_weight"][segments, arms], 0) / silent
        place = segments, arms, np.full(len(arms), UNSTAMPED), np.zeros_like(arms)
        return Observations(*place, -trials, -successes, np.zeros(len(arms))), weights


def _within(quotas: Floats, segments: Array, arms: Array) -> Flags:
    """Picks the first rows of each segment and arm, as many as its quota."""
    if not np.count_nonzero(quotas):
        return np.zeros(len(arms), bool)
    return earlier_copies(segments.astype(np.intp) * ARMS + arms) < quotas[segments, arms]


def _columns(amounts: Mapping[int, float]) -> tuple[Indices, Indices, Floats]:
    segments, arms = np.divmod(np.fromiter(amounts, np.intp), ARMS)
    return segments, arms, np.fromiter(amounts.values(), np.float64)
