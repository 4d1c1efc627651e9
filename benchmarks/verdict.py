"""False winners, time to a true one, and the gain, under daily looks: docs/evidence.md."""

from dataclasses import replace
from typing import NamedTuple

import click
import numpy as np

from benchmarks import weights
from benchmarks.paper import table
from benchmarks.studies import ratio_cell, runs_option
from thompson_agent.analysis.summary import Summary
from thompson_agent.analysis.verdict import Verdict
from thompson_agent.core.arrays import Floats
from thompson_agent.offline.simulation.engine_runs import EnginePlayer, Traffic, play

_HOURS = 4
"""The hours in a step. Hourly steps would take four times as long to play."""
DAY = 24 // _HOURS


def _coarse(name: str, window_days: int = 1, **changes: object) -> Traffic:
    hourly = weights.SCENARIOS[name]
    coarse = replace(
        hourly,
        steps=hourly.steps // _HOURS,
        visits=hourly.visits * _HOURS,
        trend=hourly.trend[::_HOURS],
        last_arm_joins=hourly.last_arm_joins // _HOURS,
        window=window_days * DAY,
        step_length=hourly.step_length * _HOURS,
    )
    return replace(coarse, **changes)  # type: ignore[arg-type]


SHOP = _coarse("steady")
_TRENDS = (
    "steady",
    "daily-cycle",
    "short-sale",
    "doubling",
    "launch",
    "new-in-sale",
    "new-in-slump",
)
SCENARIOS = {name: _coarse(name) for name in _TRENDS} | {
    "late": _coarse("steady", 4, delay=weights.exponential(12 / _HOURS)),
    "one-arm-slower": _coarse("steady", 4, delay=weights.exponential(2 / _HOURS, 16 / _HOURS)),
}


class Looks(NamedTuple):
    called_on: float
    """The first day with a winner, or infinity."""
    ever_missed: bool
    gain: float
    """At the end."""
    true_gain: float


def watch(traffic: Traffic, seed: int, **settings: object) -> Looks:
    """Plays the traffic, and reads the verdict once a day."""
    player, means, looks = EnginePlayer(traffic, seed, **settings), np.array(traffic.means), []
    pulls, truth, baseline = np.zeros(len(means)), 0.0, settings.get("baseline")

    def look(step: int) -> None:
        nonlocal truth
        arms, new = traffic.arms_at(step), player.pulls - pulls
        pulls[:] = player.pulls
        other = means[int(str(baseline))] if baseline else means[:arms].mean()
        truth += traffic.trend_at(step) * float(new @ (means - other))
        if step % DAY == DAY - 1:
            looks.append((Verdict(Summary(player.view)), truth))

    play(traffic, player, seed, look)
    return _judged(looks)


def _judged(looks: list[tuple[Verdict, float]]) -> Looks:
    days = [day for day, (verdict, _) in enumerate(looks, 1) if verdict.winner is not None]
    gains = [(verdict.reported_gain, truth) for verdict, truth in looks]
    missed = any(low and high and not low <= truth <= high for (_, low, high), truth in gains)
    return Looks(min(days, default=np.inf), missed, gains[-1][0][0] or 0.0, gains[-1][1])


def _columns(looks: list[Looks]) -> Floats:
    return np.array(looks, np.float64).T


def equal_arms(runs: int) -> None:
    def row(name: str) -> list[str]:
        traffic = SCENARIOS[name]
        traffic = replace(traffic, means=(0.03,) * (2 + bool(traffic.last_arm_joins)))
        called_on, missed, _, _ = _columns([watch(traffic, seed) for seed in range(runs)])
        return [name, f"{np.isfinite(called_on).sum()}", f"{missed.sum():.0f}"]

    header = ["Scenario", "Runs with a winner", "Runs whose interval missed"]
    table(f"Equal arms, {runs} runs", header, map(row, SCENARIOS))


def gains(runs: int) -> None:
    def row(name: str, **settings: object) -> list[str]:
        traffic = SCENARIOS[name]
        _, missed, gain, truth = _columns([watch(traffic, n, **settings) for n in range(runs)])
        name = ", ".join([name, *(f"{key} = {value}" for key, value in settings.items())])
        return [name, f"{truth.mean():,.0f}", ratio_cell(gain, truth), f"{missed.sum():.0f}"]

    header = ["Scenario", "True gain", "Estimate over truth", "Runs whose interval missed"]
    cases: list[tuple[str, dict[str, object]]] = [
        *((name, {"min_probability": 0.025}) for name in SCENARIOS),
        ("doubling", {"min_probability": 0.025, "baseline": "0"}),
        ("steady", {}),
        ("doubling", {}),
    ]
    table(f"One arm 20% better, {runs} runs", header, (row(name, **each) for name, each in cases))


def time_to_winner(runs: int) -> None:
    traffic = replace(SHOP, steps=70 * DAY)
    days = _columns([watch(traffic, seed, min_probability=0.05) for seed in range(runs)])[0]
    print(f"\nWith a fifth split evenly, +20% is called in a median of {np.median(days):g} days.")


STUDIES = {"equal": equal_arms, "gain": gains, "time": time_to_winner}


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(STUDIES)))
@runs_option(60)
def main(names: tuple[str, ...], runs: int) -> None:
    for name in names or STUDIES:
        STUDIES[name](runs)


if __name__ == "__main__":
    main()
