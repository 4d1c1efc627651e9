"""Logged decisions and rewards, gathered in any order and then joined as the settings say.

An experiment is logged in one of two ways. Either decisions (or impressions) and rewards are
separate records that share a `decision_id`, or each record is a row that holds all three of arm,
probability and reward. Whatever is left out is counted, with its reason.
"""

import sys
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from thompson_agent.bandit.arrays import Floats
from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.offline.clock import UNSTAMPED


class Pull(NamedTuple):
    """One decision."""

    arm: str
    probability: float
    timestamp: int
    segment: str | None
    restricted: bool
    targets: tuple[float, ...]
    """Other policies' probabilities of this arm, where the log has columns for them."""


class Payoff(NamedTuple):
    """One reward, scaled to [0, 1]."""

    share: float
    timestamp: int
    arm: str | None


@dataclass(frozen=True)
class Period:
    """Which decisions are evaluated."""

    since: int | None = None
    until: int | None = None
    segment: str | None = None

    def holds(self, pull: Pull) -> bool:
        return (
            (self.since is None or pull.timestamp >= self.since)
            and (self.until is None or UNSTAMPED < pull.timestamp < self.until)
            and self.segment in (None, pull.segment)
        )


class Joined(NamedTuple):
    pulls: list[Pull]
    rewards: Floats
    left_out: Counter[str]


class History:
    """The log of one experiment."""

    def __init__(self, settings: ExperimentSettings) -> None:
        self.settings = settings
        self.latest = UNSTAMPED
        """The time up to which the log is taken to be whole."""
        self.left_out: Counter[str] = Counter()
        self._decisions: dict[Hashable, Pull] = {}
        self._rows: dict[Hashable, Pull] = {}
        self._payoffs: dict[Hashable, list[Payoff]] = defaultdict(list)
        self._event_ids: set[str] = set()

    @property
    def has_decisions(self) -> bool:
        """Whether decisions are records of their own."""
        return bool(self._decisions)

    def is_repeat(self, event_id: str | None) -> bool:
        if event_id in self._event_ids:
            self.left_out["repeated events"] += 1
            return True
        if event_id is not None:
            self._event_ids.add(event_id)
        return False

    def add_decision(self, decision_id: str, pull: Pull) -> None:
        self.latest = max(self.latest, pull.timestamp)
        if self._decisions.setdefault(decision_id, pull) is not pull:
            self.left_out["repeated decisions"] += 1

    def add_reward(self, decision_id: str | None, payoff: Payoff, row: Pull | None) -> None:
        """`row` is the decision, if the reward's own record describes it."""
        self.latest = max(self.latest, payoff.timestamp)
        # A number is no one's id, and gives a reward without one a place of its own.
        key = len(self._payoffs) if decision_id is None else decision_id
        self._payoffs[key].append(payoff)
        if row:
            self._rows.setdefault(key, row)

    def join(self, period: Period, close_windows: bool = False) -> Joined:
        decisions, left_out = self._decisions or self._rows, self.left_out.copy()
        for key in self._payoffs.keys() - decisions.keys():
            left_out[self._why_unjoined(key)] += len(self._payoffs[key])
        implicit = self.has_decisions and self.settings.feedback == "implicit"
        window = self.settings.window if implicit else sys.maxsize
        pulls, rewards = [], []
        for key, pull in decisions.items():
            if not period.holds(pull):
                continue
            # Those that have a reward already must wait too, or clicks would be over-counted.
            if implicit and not close_windows and self.latest - window < pull.timestamp > UNSTAMPED:
                left_out["decisions whose window is still open (see --close-windows)"] += 1
                continue
            shares = list(_fitting(self._payoffs.get(key, []), pull, window, left_out))
            if shares or implicit:
                pulls.append(pull)
                rewards.append(self._combined(shares, left_out) if shares else 0.0)
            else:
                left_out["decisions with no reward (if silence means 0, see --implicit)"] += 1
        return Joined(pulls, np.array(rewards), left_out)

    def _why_unjoined(self, key: Hashable) -> str:
        if self._rows and not self.has_decisions:
            return "rows without an arm or a valid probability"
        if isinstance(key, int):
            return "rewards that name no decision"
        return "rewards whose decision is not in the log"

    def _combined(self, shares: list[float], left_out: Counter[str]) -> float:
        if self.settings.combine != "first":
            return max(shares) if self.settings.combine == "max" else min(sum(shares), 1.0)
        if len(shares) > 1:
            left_out["rewards after their decision's first"] += len(shares) - 1
        return shares[0]


def _fitting(
    payoffs: list[Payoff], pull: Pull, window: int, left_out: Counter[str]
) -> Iterator[float]:
    """The rewards that count for this decision, the earliest first."""
    for share, timestamp, arm in sorted(payoffs, key=lambda payoff: payoff.timestamp):
        if arm not in (None, pull.arm):
            left_out["rewards whose arm contradicts their decision"] += 1
        elif pull.timestamp != UNSTAMPED and timestamp - pull.timestamp > window:
            left_out["rewards stamped after their window"] += 1
        else:
            yield share
