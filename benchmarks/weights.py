"""Regret under trends, batches, stalls, slow arms and position bias: docs/evidence.md."""

from dataclasses import replace
from functools import cache

import click
import numpy as np

from benchmarks.paper import table
from benchmarks.studies import mean_cell, ratio_cell, runs_option
from thompson_agent.bandit.best import probability_best
from thompson_agent.core.arrays import Floats, Indices
from thompson_agent.offline.simulation.engine_runs import (
    Delay,
    EnginePlayer,
    Successes,
    Traffic,
    play,
)

DAY = 24
_HOURS = np.arange(28 * DAY)
_QUANTILES = np.arange(0.5, 10_000) / 10_000


def exponential(mean: float, of_first: float | None = None) -> Delay:
    return lambda luck, arms: -np.log1p(-luck) * np.where(arms == 0, of_first or mean, mean)


def _on_days(factor: float, first: int, last: int) -> tuple[float, ...]:
    days = _HOURS // DAY + 1
    return tuple(np.where((first <= days) & (days <= last), factor, 1.0))


def _joined_by(mean: float, factor: float) -> Traffic:
    trend = _on_days(factor, 15, 21)
    return replace(SHOP, means=(*SHOP.means, mean), trend=trend, last_arm_joins=14 * DAY)


SHOP = Traffic((0.03, 0.03, 0.03, 0.036), len(_HOURS), 200, step_length=3_600_000)
EIGHT = Traffic((0.05, 0.045, 0.04, 0.04, 0.035, 0.03, 0.03, 0.02), 240, 500)
_BATCHES = range(0, EIGHT.steps, 48)
SCENARIOS = {
    "steady": SHOP,
    "daily-cycle": replace(SHOP, trend=tuple(1 + 0.5 * np.sin(2 * np.pi * _HOURS / DAY))),
    "short-sale": replace(SHOP, trend=_on_days(2, 3, 5)),
    "doubling": replace(SHOP, trend=_on_days(2, 3, 28)),
    "launch": replace(SHOP, trend=tuple(0.3 + 1.7 * 2 ** (-_HOURS / 48))),
    "new-in-sale": _joined_by(0.03, 2),
    "new-in-slump": _joined_by(0.0432, 0.5),
    "new-in-sale-late": replace(_joined_by(0.03, 2), delay=exponential(12)),
    "batches": replace(EIGHT, deliveries=_BATCHES),
    "late-batches": replace(EIGHT, deliveries=_BATCHES, delay=exponential(10)),
    "batch-stamps": replace(EIGHT, deliveries=_BATCHES, delay=exponential(10), batch_stamps=True),
    "stall": replace(EIGHT, deliveries=(*range(20), *range(80, EIGHT.steps)), delay=exponential(5)),
    "one-delay": replace(EIGHT, delay=exponential(20)),
    "slower-best": replace(EIGHT, delay=exponential(20, 30)),
    "much-slower-best": replace(EIGHT, delay=exponential(5, 30)),
    "slates": Traffic(
        tuple(np.linspace(0.08, 0.02, 20)), 500, 200, positions=(1, 0.6, 0.4, 0.25, 0.15)
    ),
}


class Oracle:
    """Thompson Sampling that is told each pull's true weight."""

    def __init__(self, traffic: Traffic, seed: int) -> None:
        self._traffic, self._rng = traffic, np.random.default_rng(seed)
        arms = len(traffic.means)
        self._pulls, self._successes = np.zeros((traffic.steps, arms)), np.zeros(arms)
        self._delivered_at = 0
        ages = np.minimum(np.arange(traffic.steps + 1), traffic.window)
        delays = (traffic.delay(_QUANTILES, np.full(len(_QUANTILES), arm)) for arm in range(arms))
        arrived = np.array([each.searchsorted(ages) for each in delays]).T
        self._arrived = arrived / arrived[-1]

    def choose(self, step: int, delivered: Successes) -> Indices:
        traffic, arms = self._traffic, self._traffic.arms_at(step)
        seen = np.array(traffic.positions or (1.0,))
        waits = delivered.times - delivered.pulls // (traffic.visits * len(seen))
        np.add.at(self._successes, delivered.arms[waits <= traffic.window], 1)
        if step in traffic.deliveries:
            self._delivered_at = step
        known = self._delivered_at
        trials = (self._pulls[:known] * self._arrived[known:0:-1]).sum(axis=0)
        alpha = 1 + self._successes[:arms]
        beta = 1 + np.maximum(trials - self._successes, 0)[:arms]
        if traffic.positions:
            draws = self._rng.beta(alpha, beta, (traffic.visits, arms))
            chosen = (-draws).argsort(axis=1)[:, : len(seen)]
        else:
            chosen = self._rng.choice(arms, (traffic.visits, 1), p=probability_best(alpha, beta))
        weights = np.tile(seen, traffic.visits) * traffic.trend_at(step)
        np.add.at(self._pulls[step], chosen.ravel(), weights)
        return chosen.ravel()


def engine_run(traffic: Traffic, seed: int, trend: str | None = None) -> tuple[float, bool]:
    """The regret, and whether a look after each 24 steps ever gave a wrong arm 95%."""
    player, wrong = EnginePlayer(traffic, seed, trend=trend), []

    def look(step: int) -> None:
        if step % DAY == DAY - 1:
            best = player.probability_best()
            wrong.append(
                best.max() >= 0.95 and best.argmax() != np.argmax(traffic.means[: len(best)])
            )

    return float(play(traffic, player, seed, look).sum()), any(wrong)


@cache
def oracle_regret(traffic: Traffic, seed: int) -> float:
    return float(play(traffic, Oracle(traffic, seed), seed).sum())


def compare(
    traffic: Traffic, seeds: range, trend: str | None = None
) -> tuple[Floats, Floats, Floats]:
    """For each seed: the engine's regret, the oracle's, and whether it was sure and wrong."""
    regret, wrong = np.array([engine_run(traffic, seed, trend) for seed in seeds]).T
    return regret, np.array([oracle_regret(traffic, seed) for seed in seeds]), wrong


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(SCENARIOS)))
@runs_option(60)
@click.option("--first-seed", type=click.IntRange(0), default=0, show_default=True)
@click.option(
    "--trend", type=click.Choice(["shared", "none"]), help="The setting. Unset by default."
)
def main(names: tuple[str, ...], runs: int, first_seed: int, trend: str | None) -> None:
    def row(name: str) -> list[str]:
        regret, oracle, wrong = compare(
            SCENARIOS[name], range(first_seed, first_seed + runs), trend
        )
        cells = mean_cell(regret), mean_cell(oracle), ratio_cell(regret, oracle)
        return [name, *cells, f"{wrong.sum():.0f}"]

    header = ["Scenario", "Regret", "Oracle", "Ratio", "Runs sure and wrong"]
    table(f"{runs} runs", header, map(row, names or SCENARIOS))


if __name__ == "__main__":
    main()
