"""How often clean traffic fails a check on the data, under repeated looks: docs/evidence.md."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

import click
import numpy as np

from benchmarks import people
from benchmarks.paper import table
from benchmarks.studies import HOME, START, runs_option
from thompson_agent.analysis.checks import CHECKS, findings
from thompson_agent.analysis.summary import Summary
from thompson_agent.config.root import Config
from thompson_agent.core.arrays import Array, Floats, Indices, Times
from thompson_agent.core.batch import EventBatch, Kind
from thompson_agent.engine.engine import Engine
from thompson_agent.engine.view import ExperimentView

HOUR, DAY = 3_600_000, 86_400_000
LOOKS = [0, *range(HOUR, 12 * HOUR, 2 * HOUR), *range(DAY // 2, 14 * DAY + 1, DAY // 2)]
"""Every two hours at first, when counts are small, and then twice a day."""
_VISITS_A_DAY, _USERS = 4800, 20_000


@dataclass(frozen=True)
class Scenario:
    settings: dict[str, object] = field(default_factory=dict)
    """Feedback is implicit, with a window of a day, unless they say otherwise."""
    arms: int = 3
    """The last is 20% better than the others, which convert 3%."""
    trend: Callable[[Floats], Floats] = np.ones_like
    """The factor on all rates, by the age of the experiment in days."""
    delay: int = 60_000
    """The mean of an exponential delay."""
    is_nightly: bool = False
    """Rewards are delivered at the end of their day."""
    sends_totals: bool = False
    slate: int = 1
    returns: bool = False
    """Visitors come back, some very often, and keep their arms."""
    by_unit: bool = False
    other_orders: float = 0.0
    """For each visit, orders that follow no view. Half are of people who never see the test."""
    spread: float = 0.0
    """The standard deviation of the logarithm of an order's amount."""
    refunds: float = 0.0
    decimals: int = 12
    """Of the logged probabilities."""


_EXPLICIT, _FLOOR = {"feedback": "explicit"}, {"min_probability": 0.05}
_MONEY = {"model": "value", "combine": "sum", "window": "3d"}
SCENARIOS = {
    "implicit": Scenario(),
    "explicit": Scenario(_EXPLICIT),
    "explicit, slow": Scenario(_EXPLICIT | {"window": "3d"}, delay=12 * HOUR),
    "implicit, slow": Scenario({"window": "2d"}, delay=12 * HOUR),
    "daily cycle": Scenario(trend=lambda days: 1 + 0.8 * np.sin(2 * np.pi * days)),
    "sale and slump": Scenario(trend=lambda days: np.select([days < 5, days < 8], [1, 3], 0.3)),
    "nightly batches": Scenario({"window": "2d"}, is_nightly=True),
    "totals": Scenario(_EXPLICIT, sends_totals=True),
    "slates": Scenario(arms=8, slate=3),
    "40 arms": Scenario(arms=40),
    "rounded probabilities": Scenario(_FLOOR, arms=6, decimals=2),
    "heavy tails and refunds": Scenario(_MONEY, by_unit=True, spread=1.5, refunds=0.1),
    "all of a shop's orders": Scenario(_FLOOR, by_unit=True, other_orders=0.2),
    "sticky": Scenario(_FLOOR, returns=True),
    "sticky, all orders": Scenario(_FLOOR, returns=True, by_unit=True, other_orders=0.05),
    "sticky, unit as trial": Scenario(_FLOOR | {"trial": "unit"}, returns=True, by_unit=True),
}


class Site:
    """Serves visitors from the engine's last allocation, and logs what a client would."""

    def __init__(self, scenario: Scenario, seed: int) -> None:
        self._is, self._rng = scenario, np.random.default_rng([seed, 2])
        self._names = np.arange(scenario.arms).astype(str).astype(object)
        home = {"arms": self._names.tolist(), "decide": "on_request", "feedback": "implicit"}
        home |= {"window": "1d", "seed": seed} | scenario.settings
        self._engine = Engine(Config.model_validate({"experiments": {HOME: home}}), None, b"")
        self._is_explicit = home["feedback"] == "explicit"
        habits = self._rng.lognormal(0, 2, _USERS)
        self._habits, self._keys = habits / habits.sum(), self._luck(_USERS)
        self._keenness = self._rng.gamma(2, 0.5, _USERS)
        self._visits, self._waiting = 0, EventBatch(0, {})

    def looks(self) -> Iterator[ExperimentView]:
        engine = self._engine
        for start, end in pairwise(START + np.array(LOOKS)):
            events = EventBatch.concatenate([self._waiting, *self._events(start, end)])
            events = events.take(events.arrival.argsort(kind="stable"))
            self._waiting = events.where(events.arrival >= end)
            engine.apply(events.where(events.arrival < end), int(end))
            engine.advance(int(end))
            engine.decide(int(end))
            engine.take_outputs()
            yield engine.views()[HOME]

    def _events(self, start: int, end: int) -> Iterator[EventBatch]:
        scenario, rng = self._is, self._rng
        count = _VISITS_A_DAY * (end - start) // DAY
        times, visits = np.sort(rng.integers(start, end, count)), self._visits + np.arange(count)
        self._visits += count
        users = rng.choice(_USERS, count, p=self._habits) if scenario.returns else visits
        for position, (arms, chances) in enumerate(self._draws(users), 1):
            rates = 0.03 * (1 + 0.2 * (arms == scenario.arms - 1)) / position
            rates *= scenario.trend((times - START) / DAY)
            won = rng.random(count) < rates * (self._keenness[users] if scenario.returns else 1)
            if scenario.sends_totals:
                trials, successes = (np.bincount(arms, each, scenario.arms) for each in (None, won))
                when = np.full(scenario.arms, end - 1)
                totals = {"arm": self._names, "trials": trials, "successes": successes}
                yield _batch(Kind.TOTALS, when, when, **totals).where(trials > 0)
                continue
            ids = {"decision_id": _texts(visits * scenario.slate + position)}
            unit = {"unit": _texts(users)} if scenario.returns or scenario.by_unit else {}
            place = np.full(count, position * (scenario.slate > 1), np.uint8)
            shown = {"arm": self._names[arms], "probability": chances.round(scenario.decimals)}
            yield _batch(Kind.IMPRESSION, times, times, position=place, **ids, **unit, **shown)
            yield from self._rewards(times, won, unit if scenario.by_unit else ids)
        if others := int(scenario.other_orders * count):
            known = rng.choice(_USERS, others, p=self._habits) if scenario.returns else None
            buyers = rng.integers(self._visits, size=others) if known is None else known
            buyers = np.where(rng.random(others) < 0.5, buyers, -1 - buyers)
            when = rng.integers(start, end, others)
            yield _batch(Kind.REWARD, when, when, unit=_texts(buyers), reward=np.ones(others))

    def _draws(self, users: Indices) -> Iterator[tuple[Indices, Floats]]:
        """For each position, each visit's arm and the probability of that arm at that position."""
        odds = np.maximum(self._engine.views()[HOME].allocation, 1e-12)
        luck = self._keys[users] if self._is.returns else self._luck(len(users))
        ranked = (luck / odds).argsort(axis=1)
        yield ranked[:, 0], odds[ranked[:, 0]]
        if self._is.slate > 1:  # As in the client, these probabilities are estimates.
            sample = (self._luck(4000) / odds).argsort(axis=1)
            for position in range(1, self._is.slate):
                counts = np.bincount(sample[:, position], minlength=len(odds))
                yield ranked[:, position], np.maximum(counts, 1)[ranked[:, position]] / 4000

    def _rewards(self, times: Times, won: Array, names: dict[str, Array]) -> Iterator[EventBatch]:
        scenario, rng, count = self._is, self._rng, len(times)
        amounts = won * (rng.lognormal(3, scenario.spread, count) if scenario.spread else 1.0)
        stamps = times + rng.exponential(scenario.delay, count).astype(np.int64)
        arrivals = (stamps // DAY + 1) * DAY - 1 if scenario.is_nightly else stamps
        rewards = _batch(Kind.REWARD, stamps, arrivals, reward=amounts, **names)
        yield rewards.where(won | self._is_explicit)
        later = stamps + rng.integers(1, 2 * DAY, count)
        refunds = _batch(Kind.REWARD, later, later, reward=-amounts, **names)
        yield refunds.where(won & (rng.random(count) < scenario.refunds))

    def _luck(self, visitors: int) -> Floats:
        return self._rng.exponential(size=(visitors, self._is.arms))


def _batch(kind: Kind, stamps: Times, arrivals: Times, **columns: Array) -> EventBatch:
    size = len(stamps)
    fixed = {"experiment": np.full(size, HOME, object), "kind": np.full(size, kind, np.uint8)}
    return EventBatch(size, fixed | {"timestamp": stamps, "arrival": arrivals} | columns)


def _texts(numbers: Indices) -> Array:
    return numbers.astype(str).astype(object)


def real_looks(visits: people.Visits, seed: int, **settings: object) -> Iterator[ExperimentView]:
    """Real customers, split 50/50 at random, whose views log a probability of 0.5."""
    home = {"arms": ["a", "b"], "decide": "on_request", "feedback": "implicit", "window": "7d"}
    engine = Engine(Config.model_validate({"experiments": {HOME: home | settings}}), None, b"")
    arms = np.random.default_rng(seed).choice(np.array(["a", "b"], object), visits.users.max() + 1)
    for (users, times, rewards), end in people.steps(visits, 52):
        unit, half = _texts(users), np.full(len(users), 0.5)
        views = _batch(Kind.IMPRESSION, times, times, unit=unit, arm=arms[users], probability=half)
        orders = _batch(Kind.REWARD, times, times, unit=unit, reward=rewards).where(rewards != 0)
        events = EventBatch.concatenate([views, orders])
        engine.apply(events.take(events.arrival.argsort(kind="stable")), end)
        engine.advance(end)
        engine.decide(end)
        yield engine.views()[HOME]


def failed_checks(looks: Iterable[ExperimentView]) -> Counter[str]:
    """At how many of the looks each check failed."""
    return Counter(each.kind for view in looks for each in findings(CHECKS, Summary(view)))


def _row(name: str, runs: list[Counter[str]]) -> list[str]:
    kinds = ", ".join(f"{kind} at {looks} looks" for kind, looks in sum(runs, Counter()).items())
    return [name, f"{sum(map(bool, runs))} of {len(runs)}", kinds]


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice([*SCENARIOS, "real"]))
@people.data_option
@runs_option(6)
def main(names: tuple[str, ...], data: Path | None, runs: int) -> None:
    def rows() -> Iterator[list[str]]:
        for name, scenario in SCENARIOS.items():
            if name in names or not names:
                yield _row(name, [failed_checks(Site(scenario, n).looks()) for n in range(runs)])
        shops = people.real_shops(data) if data and ("real" in names or not names) else {}
        for name, (visits, settings) in shops.items():
            for trial in people.TRIALS:
                looks = (real_looks(visits, n, trial=trial, **settings) for n in range(runs))
                yield _row(f"{name}, trial = {trial}", list(map(failed_checks, looks)))

    table("Clean traffic", ["Scenario", "Runs in which a check failed", "Which"], rows())


if __name__ == "__main__":
    main()
