"""Moving decisions between the states of `store.states`, and reporting what that changes.

A move retracts the roles that a row loses, and reports those that it gains. So whoever listens only
ever adds. `causes` has, for each row, the index in its run of the event that moved it. It is None
outside a run.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest

from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core.arrays import Array, Flags, Floats, Indices, Times
from thompson_agent.core.grouping import distinct, first_positions, groups
from thompson_agent.engine.join.combining import RULES, Combined, combine
from thompson_agent.engine.join.protocols import DelayObserver, Gate, Observer
from thompson_agent.engine.silence import SilenceRule
from thompson_agent.engine.store.decisions import DecisionStore
from thompson_agent.engine.store.states import CAN_MOVE, MOVED, SUCCESS, Move, Role


class Rewards(NamedTuple):
    """Rewards in their order of arrival, each with the row of its decision."""

    rows: Indices
    amounts: Floats
    times: Times
    arrivals: Times
    causes: Indices


class Ledger:
    def __init__(
        self,
        name: str,
        settings: ExperimentSettings,
        gate: Gate,
        observer: Observer,
        delays: DelayObserver,
    ) -> None:
        self.judge, self._observer, self._delays = gate.judge, observer, delays
        self._silence, self.rule = SilenceRule(settings), RULES[settings.combine]
        self._coin_seed = np.uint64(xxh3_64_intdigest(name.encode(), settings.seed or 0))

    def coins(self, keys: NDArray[np.uint64]) -> Floats:
        """The random numbers for Algorithm 2's coin flips.

        Each depends only on its key, so a reward that grows never turns a success into a failure.
        """
        bits: Array = keys * np.uint64(0x9E3779B97F4A7C15) + self._coin_seed  # SplitMix64
        bits = (bits ^ bits >> 30) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ bits >> 27) * np.uint64(0x94D049BB133111EB)
        coins: Floats = ((bits ^ bits >> 31) >> 11) * 2.0**-53
        return coins

    def add(self, store: DecisionStore, rows: Indices, causes: Indices | None) -> None:
        """Counts rows that have just been appended."""
        self._report(store, rows, store.roles(rows), 1.0, causes)

    def move(self, store: DecisionStore, rows: Indices, move: Move, causes: Indices | None) -> None:
        """Makes any move but `REWARD`, for those of these distinct rows that can make it."""
        if len(at := CAN_MOVE[move].take(store.get("state", rows)).nonzero()[0]):
            rows, causes = rows[at], None if causes is None else causes[at]
            self._move(store, rows, move, causes, False, reward=0, wait=0, delay=0)

    def credit(self, store: DecisionStore, rewards: Rewards, rules: Array | None = None) -> Flags:
        """Adds rewards to their rows, and returns which of them added something.

        With `rules`, the rewards are all that their rows have had, each with the rule of its time.
        """
        rows, which = distinct(rewards.rows)
        states = store.get("state", rows)
        had_reward = store.roles(rows, states) & Role.ANY_REWARD > 0
        before = Combined(store.get("reward", rows), store.get("wait", rows))
        waits = (rewards.times - store.times(rewards.rows)).astype(np.float32)
        new = Combined(rewards.amounts, waits)
        if rules is None:
            after, adds = combine(before, had_reward, new, which, np.full(len(which), self.rule))
        else:
            after, adds = combine(before, np.zeros_like(had_reward), new, which, rules)
        self._delays.note_rewards(store, *rewards[:4])
        changed = ~had_reward | (after.rewards != before.rewards) | (after.waits != before.waits)
        if len(at := (changed & CAN_MOVE[Move.REWARD].take(states)).nonzero()[0]):
            # A success stands while its reward does not fall, even if the seed has changed.
            won = (had_reward & (after.rewards >= before.rewards) & (states & SUCCESS > 0))[at]
            won |= self.judge(after.rewards[at], self.coins(store.keys(rows[at])))
            causes = rewards.causes[first_positions(which, len(rows))[at]]
            columns = {"reward": after.rewards[at], "wait": after.waits[at]}
            self._move(store, rows[at], Move.REWARD, causes, won, **columns)
        self._observer.note_times(rewards.times)
        return adds

    def close(self, store: DecisionStore, end: int) -> bool:
        """Closes the windows of the rows before this number. Returns whether any were open."""
        was_open = end > store.closed
        for rows in store.open_slices(end):
            self._delays.note_close(store, rows)
            for roles, at in groups(store.roles(rows) & (Role.ANY_OPEN | Role.IMPUTED_ZERO)):
                store.waiting -= len(at) if roles & Role.WAITING else 0
                if roles & Role.WAITING and self._silence.counts:
                    self._judge_silence(store, rows[at])
                    roles |= Role.SILENCE
                if roles:
                    self._observer.observe_close(roles, store.observations(rows[at], roles, 1.0))
            store.closed = int(rows[-1]) + 1
        return was_open

    def _move(
        self,
        store: DecisionStore,
        rows: Indices,
        move: Move,
        causes: Indices | None,
        won: Flags | bool,
        **columns: Any,
    ) -> None:
        before = store.get("state", rows)
        after = MOVED[move].take(before) | SUCCESS * won
        lost, gained = store.roles(rows, before), store.roles(rows, after)
        changing = (lost ^ gained) | Role.ANY_REWARD  # A reward that stays may change its amount.
        self._report(store, rows, lost & changing, -1.0, causes)
        store.change(rows, state=after, **columns)
        self._report(store, rows, gained & changing, 1.0, causes)

    def _report(
        self, store: DecisionStore, rows: Indices, roles: Array, sign: float, causes: Indices | None
    ) -> None:
        for alike, at in groups(roles):
            some, why = rows, causes
            if len(at) < len(rows):
                some, why = rows[at], None if causes is None else causes[at]
            store.waiting += int(sign) * len(at) if alike & Role.WAITING else 0
            if alike & Role.SILENCE and sign > 0:
                self._judge_silence(store, some)
            if alike:
                self._observer.observe(alike, store.observations(some, alike, sign), why)

    def _judge_silence(self, store: DecisionStore, rows: Indices) -> None:
        """Silence is a reward of 0, which can be a success where rewards can be negative."""
        if self.judge(np.zeros(1), np.zeros(1))[0]:
            won = rows[self.judge(np.zeros(len(rows)), self.coins(store.keys(rows)))]
            store.change(won, state=store.get("state", won) | SUCCESS)
