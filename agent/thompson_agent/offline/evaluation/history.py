"""Logged decisions and rewards, gathered in any order and then joined by the agent's own joiner.

An experiment is logged in one of two ways. Either decisions (or impressions) and rewards are
separate records, or each record is a row that holds all three of arm, probability and reward.
Whatever is left out is counted, with its reason.
"""

import sys
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core.arrays import Floats
from thompson_agent.core.batch import UNSTAMPED, EventBatch, Kind
from thompson_agent.core.contexts import Context
from thompson_agent.models import model_class
from thompson_agent.offline.evaluation.joining import LoggedLinks, join_log

_JOINED_BY = ("kind", "input", "event_id", "decision_id", "unit", "arm", "position", "reward")


class Pull(NamedTuple):
    """One decision."""

    arm: str
    probability: float
    timestamp: int
    segment: str | None
    restricted: bool
    targets: tuple[float, ...]
    """Other policies' probabilities of this arm, where the log has columns for them."""
    position: int = 0
    context: Context | None = None
    request_id: str | None = None
    """The agent's own decisions leave their context in their request."""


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


class JoinedLog(NamedTuple):
    pulls: list[Pull]
    rewards: Floats
    """Scaled to [0, 1], unless the model takes any reward."""
    left_out: Counter[str]
    features: Mapping[str, Context] | None = None
    """Of the arms, from the config."""


class ExperimentLog:
    """The log of one experiment."""

    def __init__(self, settings: ExperimentSettings, links: LoggedLinks) -> None:
        """`links` may yet grow."""
        self.settings, self._links = settings, links
        self._latest = UNSTAMPED
        self.left_out: Counter[str] = Counter()
        self._decisions: list[EventBatch] = []
        self._pulls: list[Pull] = []
        self._rewards: list[EventBatch] = []
        self._rows: list[Pull | None] = []
        """For each reward, the decision that its own record describes."""
        self._asked: dict[str | None, Context] = {}
        """The contexts of requests, by their ids."""

    @property
    def has_decisions(self) -> bool:
        """Whether decisions are records of their own."""
        return bool(self._pulls)

    def reach(self, time: int) -> None:
        """The log is whole up to this time."""
        self._latest = max(self._latest, time)

    def add_decisions(self, events: EventBatch, pulls: list[Pull]) -> None:
        self._decisions.append(self._slim(events))
        self._pulls += pulls

    def add_rewards(self, events: EventBatch, rows: list[Pull | None]) -> None:
        self._rewards.append(self._slim(events))
        self._rows += rows

    def add_requests(self, events: EventBatch) -> None:
        for request_id, context in zip(events.request_id, events.context, strict=True):
            if request_id and type(context) is dict:
                self._asked.setdefault(request_id, context)

    def join(self, period: Period, close_windows: bool = False) -> JoinedLog:
        settings, left_out = self.settings, self.left_out.copy()
        decisions, rewards = map(EventBatch.concatenate, (self._decisions, self._rewards))
        pulls = self._pulls
        if not self.has_decisions:
            settings = settings.model_copy(update={"feedback": "explicit"})
            decisions, rewards, pulls = self._from_rows(rewards, left_out)
        joins = rewards.is_present("decision_id") | rewards.is_present("unit")
        left_out["rewards that name no decision"] += int(np.count_nonzero(~joins))
        outcomes = join_log(settings, self._links, decisions, rewards.where(joins), left_out)

        # Decisions that have a reward already must wait too, or clicks would be over-counted.
        waits = settings.feedback == "implicit" and not close_windows
        open_after = self._latest - settings.window if waits else sys.maxsize
        counted = []
        for number in outcomes.is_pull.nonzero()[0].tolist():
            pull = pulls[number]
            if not period.holds(pull):
                continue
            if open_after < pull.timestamp > UNSTAMPED:
                left_out["decisions whose window is still open (see --close-windows)"] += 1
            elif outcomes.is_observed[number]:
                counted.append(number)
            else:
                left_out["decisions with no reward (if silence means 0, see --implicit)"] += 1
        shares = model_class(settings)(settings, {}).scaled(outcomes.rewards[counted])
        pulls = [pulls[number] for number in counted]
        if asked := self._asked:
            pulls = [p._replace(context=p.context or asked.get(p.request_id)) for p in pulls]
        return JoinedLog(pulls, shares, +left_out, settings.features)

    def _slim(self, events: EventBatch) -> EventBatch:
        """A copy with only what the joiner needs. `arrival` is the time, if any is known."""
        times = events.happened()
        self.reach(int(times.max(initial=UNSTAMPED)))
        names = filter(events.has, (*_JOINED_BY, "timestamp"))
        return EventBatch(len(events), {n: events.column(n) for n in names} | {"arrival": times})

    def _from_rows(
        self, rewards: EventBatch, left_out: Counter[str]
    ) -> tuple[EventBatch, EventBatch, list[Pull]]:
        """Each row as a decision and its reward. Rows with one id are one decision."""
        is_row = np.array([row is not None for row in self._rows], bool)
        if not is_row.any():
            return EventBatch(0, {}), rewards, []
        ids, named = rewards.decision_id.copy(), rewards.is_present("decision_id")
        # A row with no id gets one that no other can have, unless its event_id makes it a repeat.
        for number in (~named).nonzero()[0].tolist():
            event_id = rewards.event_id[number]
            ids[number] = f"\0{event_id}\0" if event_id else f"\0\0{number}"
        first_rows: dict[str, int] = {}
        for number in is_row.nonzero()[0].tolist():
            first_rows.setdefault(ids[number], number)
        described = np.fromiter(map(first_rows.__contains__, ids.tolist()), bool, len(ids))
        left_out["rows without an arm or a valid probability"] += int(np.count_nonzero(~described))
        firsts = np.fromiter(first_rows.values(), np.intp)
        # A row's time is its reward's as much as its decision's, so neither is early or late.
        arms, kinds = rewards.arm[firsts], np.full(len(firsts), Kind.IMPRESSION, np.uint8)
        decisions = EventBatch(
            len(firsts), {"kind": kinds, "decision_id": ids[firsts], "arm": arms}
        )
        pulls = [row for number in firsts.tolist() if (row := self._rows[number])]
        return decisions, rewards.replace(decision_id=ids).where(described), pulls
