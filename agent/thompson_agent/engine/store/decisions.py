"""Decisions that are remembered, so that rewards can join them. `ids` adds how they are found."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import DTypeLike, NDArray

from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core.arrays import Array, Flags, Indices, Times
from thompson_agent.core.observations import NO_UNITS, Observations
from thompson_agent.engine.silence import SilenceRule
from thompson_agent.engine.store.chunks import ChunkedRows
from thompson_agent.engine.store.states import (
    IS_PLACEHOLDER,
    ROLES_OF,
    STATE_OF,
    SUCCESS,
    Role,
    State,
    Window,
)

_FOREVER = 2**62
_DECISION: dict[str, DTypeLike] = {
    "arm": np.uint16,
    "segment": np.uint16,
    "position": np.uint8,
    "state": np.uint8,
}
_OUTCOME: dict[str, DTypeLike] = {
    "state": np.uint8,
    "reward": np.float64,  # What its rewards amount to, in their own units.
    "wait": np.float32,  # Milliseconds from the decision to the earliest of its rewards.
    "delay": np.uint8,  # The bin of the delay that was learned from it, or 0.
}


class DecisionStore(ChunkedRows):
    def __init__(
        self,
        family: str,
        cells: Mapping[str, bytes],
        head: Mapping[str, int],
        kept: Mapping[str, DTypeLike],
        **columns: DTypeLike,
    ) -> None:
        """`kept` are columns that are handed back with a decision's outcome."""
        super().__init__(family, cells, head, {**_DECISION, **columns, **kept}, _OUTCOME)
        self._kept = kept
        self._silent_from, self._silent_to = head.get("silent_from", 0), head.get("silent_to", 0)
        """The rows between these two close while silence counts."""
        self.waiting = sum(len(self.having(rows, Role.WAITING)) for rows in self.open_slices())
        """How many open decisions have no reward. `join.ledger` keeps it up to date."""

    @property
    def head(self) -> dict[str, int]:
        return super().head | {"silent_from": self._silent_from, "silent_to": self._silent_to}

    @property
    def room(self) -> int:
        """How many more decisions may be open."""
        return self._silence.room(self.end - self.closed)

    def configure(self, settings: ExperimentSettings) -> None:
        super().configure(settings)
        self._silence = SilenceRule(settings)
        if self._silence.counts and self._silent_to < _FOREVER:
            self._silent_from, self._silent_to = self.closed, _FOREVER
        elif not self._silence.counts and self._silent_to >= _FOREVER:
            self._silent_to = self.closed

    def keys(self, rows: Indices) -> NDArray[np.uint64]:
        """A number for each row that no restart changes. Its coin flip is made from it."""
        return rows.astype(np.uint64)

    def stamps(self, rows: Indices) -> Times:
        """When each decision says that it was made."""
        return self.arrivals(rows)

    def times(self, rows: Indices) -> Times:
        """When each decision is believed to have been made."""
        return self.arrivals(rows)

    def is_in(self, rows: Indices, state: State) -> Flags:
        return np.equal(STATE_OF.take(self.get("state", rows)), int(state))

    def is_shown(self, rows: Indices) -> Flags:
        """Whether each row is a real decision: no placeholder, and not −1."""
        if np.count_nonzero(is_shown := rows >= 0):
            is_shown[is_shown] = ~IS_PLACEHOLDER.take(self.get("state", rows[is_shown]))
        return is_shown

    def roles(self, rows: Indices, states: Array | None = None) -> Array:
        """What each row counts as, or would count as with this in its column `state`."""
        states = self.get("state", rows) if states is None else states
        roles: Array = ROLES_OF[int(Window.OPEN)].take(states)
        if len(at := (rows < self.closed).nonzero()[0]):
            is_silent = (rows[at] >= self._silent_from) & (rows[at] < self._silent_to)
            windows = np.where(is_silent, int(Window.CLOSED_COUNTING_SILENCE), int(Window.CLOSED))
            roles[at] = ROLES_OF[windows, states[at]]
        return roles

    def having(self, rows: Indices, roles: int) -> Indices:
        """Those of the rows that have any of these roles."""
        return rows[self.roles(rows) & roles > 0]

    def observations(self, rows: Indices, roles: int, sign: float) -> Observations:
        """These rows, as far as these roles concern them. A sign of −1 retracts."""
        place = self.get("segment", rows), self.get("arm", rows), self.times(rows)
        positions, trials = self.get("position", rows), np.full(len(rows), sign)
        if not roles & Role.ANY_OUTCOME:
            units = self._unit_hashes(rows, roles & Role.PULL)
            nothing = np.zeros(len(rows))
            return Observations(*place, positions, trials, nothing, nothing, units=units)
        successes = np.where(self.get("state", rows) & SUCCESS, sign, 0.0)
        kept = {name: self.get(name, rows) for name in self._kept}
        rewards = self.get("reward", rows)
        units = self._unit_hashes(rows, roles & (Role.PULL | Role.ANY_REWARD) or successes.any())
        return Observations(*place, positions, trials, successes, rewards, kept, units)

    def _unit_hashes(self, rows: Indices, are_needed: object) -> Array:
        """Most rows only wait and close in silence, which no unit's sums need to know of."""
        return self.units.hashes(rows) if are_needed and len(self.units) else NO_UNITS
