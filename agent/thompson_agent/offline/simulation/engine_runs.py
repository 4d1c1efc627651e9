"""Visitors who are not steady, played against the real engine on a simulated clock.

Only successes are reported, each by the id of its decision. Runs with the same seed meet the same
visitors: an arm's n-th pull has the same luck whoever plays. So players can be compared run by run.
"""

import sys
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from thompson_agent.bandit.best import probability_best
from thompson_agent.config.root import Config
from thompson_agent.core.arrays import Floats, Indices
from thompson_agent.core.batch import EventBatch, Kind
from thompson_agent.engine.engine import Engine
from thompson_agent.engine.view import ExperimentView

_START = 1_767_225_600_000
_NAME = "simulation"

Delay = Callable[[Floats, Indices], Floats]
"""Turns uniform numbers from [0, 1) into the delays, in steps, of successes on these arms."""


@dataclass(frozen=True)
class Traffic:
    """What a player is up against. Steps are counted from 0."""

    means: tuple[float, ...]
    steps: int
    visits: int
    """In each step. A visit gets one decision, or one slate."""
    trend: tuple[float, ...] = (1.0,)
    """What every mean is multiplied by at each step. It repeats if it is too short."""
    last_arm_joins: int = 0
    """The step at which the last arm is added."""
    positions: tuple[float, ...] = ()
    """How often each position of a slate is seen. If it is empty, there are no slates."""
    delay: Delay = lambda luck, arms: np.zeros(len(luck))
    deliveries: Container[int] = range(sys.maxsize)
    """The steps at which the rewards that have happened are delivered."""
    batch_stamps: bool = False
    """Rewards carry the time of their delivery, and not the time at which they happened."""
    window: int = 100
    """In steps."""
    step_length: int = 60_000
    """In milliseconds."""

    def arms_at(self, step: int) -> int:
        return len(self.means) - (step < self.last_arm_joins)

    def trend_at(self, step: int) -> float:
        return self.trend[step % len(self.trend)]

    def rates_at(self, step: int) -> Floats:
        """The probability of a success, for each arm that has joined."""
        return np.minimum(np.array(self.means[: self.arms_at(step)]) * self.trend_at(step), 1)


class Successes(NamedTuple):
    """Pulls that succeeded, as columns."""

    pulls: Indices
    """Each one's number among all the pulls of its run."""
    arms: Indices
    times: Floats
    """When its reward happens, in steps."""


class TrafficPlayer(Protocol):
    def choose(self, step: int, delivered: Successes) -> Indices:
        """The arm of each pull of this step. A slate's pulls follow one another, in order."""


class EnginePlayer:
    """The engine, with one experiment that has these settings beside those of the traffic."""

    def __init__(
        self,
        traffic: Traffic,
        seed: int,
        amounts: Callable[[Indices], Floats] = lambda arms: np.ones(len(arms)),
        /,
        **settings: object,
    ) -> None:
        """`amounts` gives the rewards of successes on these arms."""
        self._traffic, self._amounts = traffic, amounts
        self.pulls = np.zeros(len(traffic.means), np.intp)
        self._numbers = {str(arm): arm for arm in range(len(traffic.means))}
        needed = {
            "arms": list(self._numbers)[: traffic.arms_at(0)],
            "decide": "on_request",
            "feedback": "implicit",
            "window": f"{traffic.window * traffic.step_length}ms",
            "allocation_interval": "100w",
            "seed": seed,
        }
        config = Config.model_validate({"experiments": {_NAME: needed | settings}})
        self._engine = Engine(config, None, b"simulation")
        self._ids: list[str] = []

    @property
    def view(self) -> ExperimentView:
        """Arm 0 is named "0", and so on."""
        return self._engine.views()[_NAME]

    def probability_best(self) -> Floats:
        """For each arm that has joined."""
        whole = self.view.segments[0]
        return probability_best(whole.alpha, whole.beta)

    def choose(self, step: int, delivered: Successes) -> Indices:
        traffic, engine = self._traffic, self._engine
        now = _START + step * traffic.step_length
        if count := len(delivered.pulls):
            times = np.full(count, step) if traffic.batch_stamps else delivered.times
            columns = {
                "experiment": np.full(count, _NAME, object),
                "decision_id": np.array([self._ids[pull] for pull in delivered.pulls], object),
                "reward": self._amounts(delivered.arms),
                "timestamp": _START + (times * traffic.step_length).astype(np.int64),
            }
            engine.apply(EventBatch(count, columns), now)
        if step == traffic.last_arm_joins > 0:
            self._send({"kind": Kind.ARMS, "add": list(self._numbers)[-1:]}, now)
        slate = len(traffic.positions)
        self._send({"kind": Kind.REQUEST, "count": traffic.visits, "slate": slate}, now)
        engine.advance(now)
        while engine.busy:
            engine.decide(now)
        arms: list[str] = []
        for decisions in engine.take_outputs().decisions:
            self._ids += decisions.decision_ids
            arms += decisions.arms
        chosen = np.fromiter(map(self._numbers.__getitem__, arms), np.intp, len(arms))
        self.pulls += np.bincount(chosen, minlength=len(self.pulls))
        return chosen

    def _send(self, fields: Mapping[str, object], now: int) -> None:
        self._engine.apply(EventBatch.from_rows([{"experiment": _NAME, **fields}]), now)


def play(
    traffic: Traffic,
    player: TrafficPlayer,
    seed: int,
    look: Callable[[int], None] = lambda step: None,
) -> Floats:
    """Returns the regret of each step, in successes lost. `look` is called after each step."""
    seen = np.array(traffic.positions or (1.0,))
    lucks = [np.random.default_rng([seed, arm]) for arm in range(len(traffic.means))]
    nothing = pending = Successes(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))
    regret, pulls = np.zeros(traffic.steps), 0
    for step in range(traffic.steps):
        delivered = nothing
        if step in traffic.deliveries:
            order = pending.times.argsort(kind="stable")
            due, later = np.split(order, [np.count_nonzero(pending.times < step)])
            delivered, pending = _only(pending, due), _only(pending, later)
        arms = player.choose(step, delivered)
        rates = traffic.rates_at(step)
        chances = (rates[arms].reshape(-1, len(seen)) * seen).ravel()
        best = np.sort(rates)[::-1][: len(seen)] @ np.sort(seen)[::-1]
        regret[step] = best * traffic.visits - chances.sum()
        luck = np.empty(len(arms))
        for arm in np.unique(arms):
            luck[arms == arm] = lucks[arm].random(np.count_nonzero(arms == arm))
        won = np.flatnonzero(luck < chances)
        times = step + traffic.delay(luck[won] / chances[won], arms[won])
        new = Successes(pulls + won, arms[won], times)
        pending, pulls = Successes._make(map(np.append, pending, new)), pulls + len(arms)
        look(step)
    return regret


def _only(successes: Successes, which: Indices) -> Successes:
    return Successes(successes.pulls[which], successes.arms[which], successes.times[which])
