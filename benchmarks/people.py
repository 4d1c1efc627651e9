"""Verdicts on real customers, and on visitors who return and keep their arms: docs/evidence.md."""

import csv
from collections.abc import Iterator
from itertools import pairwise, product, starmap
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np

from benchmarks.paper import table
from benchmarks.studies import HOME, START, runs_option
from thompson_agent.analysis.summary import Summary
from thompson_agent.analysis.verdict import Verdict
from thompson_agent.config.root import Config
from thompson_agent.core.arrays import Floats, Indices, Times
from thompson_agent.core.batch import EventBatch, Kind
from thompson_agent.engine.engine import Engine

DAY = 86_400_000
TRIALS = ("decision", "unit")
_BIG_BASKET = 10

data_option = click.option(
    "--data",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="The folder with retail.csv and grocery.csv. Without it, their rows are left out.",
)


class Visits(NamedTuple):
    """In order of time."""

    users: Indices
    """Numbered from 0."""
    times: Times
    rewards: Floats
    """What each earns on an arm that changes nothing."""

    def between(self, start: int, end: int) -> "Visits":
        at = slice(*self.times.searchsorted([start, end]))
        return Visits(self.users[at], self.times[at], self.rewards[at])


Shops = dict[str, tuple[Visits, dict[str, object]]]


def read_visits(path: Path) -> Visits:
    """A CSV file with the columns `user`, `time` and `amount`."""
    with path.open(newline="") as file:
        rows = sorted((row["time"], row["user"], row["amount"]) for row in csv.DictReader(file))
    times, users, amounts = zip(*rows, strict=True)
    stamps = np.array(times, "datetime64[ms]").astype(np.int64)
    return Visits(np.unique(users, return_inverse=True)[1], stamps, np.array(amounts, np.float64))


def real_shops(folder: Path) -> Shops:
    """Each data set with its settings. Retail earns its invoices, and grocery a large basket."""
    grocery = read_visits(folder / "grocery.csv")
    return {
        "retail": (read_visits(folder / "retail.csv"), {"model": "value", "combine": "sum"}),
        "grocery": (grocery._replace(rewards=1.0 * (grocery.rewards >= _BIG_BASKET)), {}),
    }


class Shop:
    """The real engine, told of each visit as the client would tell of a sticky choice."""

    def __init__(self, arms: int = 2, **settings: object) -> None:
        self._names = np.array(list("abcdefgh"[:arms]), object)
        home = {"arms": self._names.tolist(), "decide": "on_request", "feedback": "implicit"}
        config = Config.model_validate({"experiments": {HOME: home | settings}})
        self._engine = Engine(config, None, b"")

    @property
    def verdict(self) -> Verdict:
        return Verdict(Summary(self._engine.views()[HOME]))

    def play(self, visits: Visits, arms: Indices, until: int, has_units: bool = True) -> None:
        """Each visit is an impression, and at once a reward if it earns anything."""
        visit = np.sort(np.append(np.arange(len(arms)), visits.rewards.nonzero()[0]))
        is_view, times = np.diff(visit, prepend=-1) > 0, visits.times[visit]
        columns = {
            "experiment": np.full(len(visit), HOME, object),
            "kind": np.where(is_view, Kind.IMPRESSION, Kind.REWARD).astype(np.uint8),
            "decision_id": np.array([f"{until}-{each}" for each in visit.tolist()], object),
            "arm": self._names[arms[visit]],
            "reward": visits.rewards[visit],
            "timestamp": times,
            "arrival": times,
        }
        if has_units:
            columns |= {"unit": visits.users[visit].astype(str).astype(object)}
            columns |= {"restricted": is_view}
        self._engine.apply(EventBatch(len(visit), columns), until)
        self._engine.advance(until)
        self._engine.decide(until)
        assert not self._engine.take_outputs().dead_letters


def steps(visits: Visits, count: int) -> Iterator[tuple[Visits, int]]:
    """The visits in this many equal stretches of time, each with its end."""
    ends = np.linspace(visits.times[0], visits.times[-1] + 1, count + 1).astype(np.int64).tolist()
    return ((visits.between(start, end), end) for start, end in pairwise(ends))


def repeat_visitors(seed: int, days: int = 28) -> Visits:
    """Of 20,000 users, a few make most of the 4,800 visits a day. Each has a rate of their own."""
    rng, count = np.random.default_rng([seed, 1]), 4800 * days
    habits, rates = rng.lognormal(0, 2, 20_000), rng.beta(0.5, 16.17, 20_000)
    users = rng.choice(len(habits), count, p=habits / habits.sum())
    times = START + np.sort(rng.integers(days * DAY, size=count))
    return Visits(users, times, 1.0 * (rng.random(count) < rates[users]))


def watch(
    visits: Visits,
    seed: int,
    looks: int,
    lift: float = 0.0,
    adapts: bool = False,
    **settings: object,
) -> list[Verdict]:
    """Each user keeps an arm, of a 50/50 split or, if it `adapts`, of the last allocation.

    Arm `a` loses rewards at random, so that `b` has this lift over it.
    """
    rng, shop = np.random.default_rng(seed), Shop(baseline="a", **settings)
    keys, shares, verdicts = rng.exponential(size=(visits.users.max() + 1, 2)), np.ones(2), []
    for some, end in steps(visits, looks):
        arms = (shares / keys[some.users]).argmax(axis=1)
        is_kept = (arms == 1) | (rng.random(len(arms)) < 1 / (1 + lift))
        shop.play(some._replace(rewards=some.rewards * is_kept), arms, end)
        verdicts.append(shop.verdict)
        if adapts:
            shares = verdicts[-1].summary.view.allocation
    return verdicts


def errors(looks: list[Verdict], lift: float = 0.0) -> tuple[bool, bool, bool]:
    """Whether any look had a wrong winner, a gain that excluded 0, or a lift that was off."""
    return (
        any(each.winner not in (None, 1 if lift else None) for each in looks),
        not lift
        and any(each.gain and not each.gain.lower <= 0 <= each.gain.upper for each in looks),
        any(each.lifts.lower[1] > lift or each.lifts.upper[1] < lift for each in looks),
    )


def split_by_customer(runs: int, shops: Shops) -> None:
    def row(name: str, trial: str, lift: float) -> list[str]:
        visits, settings = shops[name]
        found = []
        for seed in range(runs):
            looks = watch(visits, seed, 12, lift, window="7d", trial=trial, **settings)
            is_found = any(each.winner == 1 for each in looks)
            found.append((*errors(looks, lift), is_found, looks[-1].summary.view.design_effect))
        *counts, effects = np.array(found, np.float64).T
        cells = [f"{each.sum():.0f}" for each in counts]
        return [name, trial, f"{lift:.0%}", *cells, f"{np.median(effects):.1f}"]

    cases = [(name, trial, 0.0) for name in shops for trial in TRIALS]
    cases += [(name, "decision", 0.2) for name in shops]
    header = ["Data", "Trial", "Lift", "Wrong winner", "Gain missed", "Lift missed", "b called"]
    table(f"Split by customer, {runs} runs", [*header, "Design effect"], starmap(row, cases))


def closed_loop(runs: int, shops: Shops) -> None:
    def play(name: str, seed: int, lift: float, trial: str) -> list[Verdict]:
        if name in shops:
            return watch(shops[name][0], seed, 52, lift, True, window="28d", trial=trial)
        return watch(repeat_visitors(seed), seed, 28, lift, True, window="7d", trial=trial)

    def row(name: str, trial: str) -> list[str]:
        found = []
        for seed in range(runs):
            equal, *unequal = (play(name, seed, lift, trial) for lift in (0.0, 0.1, 0.2))
            shares, *others = (each[-1].summary.view.allocation for each in (equal, *unequal))
            found.append((shares.max() > 0.99, *errors(equal), *(a > 0.9 for a, _ in others)))
        return [name, trial, *map(str, np.sum(found, axis=0))]

    names = [*shops.keys() & {"grocery"}, "simulated"]
    header = ["Visitors", "Trial", "Equal: over 99%", "Winner", "Gain missed", "Lift missed"]
    rows = starmap(row, product(names, TRIALS))
    header += ["Worse over 90%, lift 10%", "Lift 20%"]
    table(f"Sticky units in a closed loop, {runs} runs", header, rows)


def come_once(seed: int, has_units: bool, visitors: int = 48_000) -> Verdict:
    """Arms of 4, 5 and 8%, with the README's settings. The allocation changes every two hours."""
    rng, shop = np.random.default_rng(seed), Shop(3, window="1h", min_probability=0.1)
    visits = Visits(np.arange(visitors), START + 3600 * np.arange(visitors), rng.random(visitors))
    for some, end in steps(visits, visitors // 2000):
        arms = rng.choice(3, len(some.users), p=shop.verdict.summary.view.allocation)
        rewards = 1.0 * (some.rewards < np.take([0.04, 0.05, 0.08], arms))
        shop.play(some._replace(rewards=rewards), arms, end, has_units)
    return shop.verdict


def one_time_visitors(runs: int, shops: Shops) -> None:
    same, ratios = 0, []
    for seed in range(runs):
        named, nameless = come_once(seed, True), come_once(seed, False)
        same += named.winner == nameless.winner
        widths = (each.gain.upper - each.gain.lower for each in (named, nameless))
        ratios.append(next(widths) / next(widths))
    print(
        f"\nWith a unit on one-time visitors, the winner is the same in {same} of {runs} runs, and "
        f"the gain's interval is {min(ratios):.2f} to {max(ratios):.2f} times as wide."
    )


STUDIES = {"split": split_by_customer, "loop": closed_loop, "once": one_time_visitors}


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(STUDIES)))
@data_option
@runs_option(100)
def main(names: tuple[str, ...], data: Path | None, runs: int) -> None:
    shops = real_shops(data) if data else {}
    for name in names or STUDIES:
        STUDIES[name](runs, shops)


if __name__ == "__main__":
    main()
