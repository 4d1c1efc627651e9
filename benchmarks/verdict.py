"""False winners, time to a true one, and the gain, under daily looks: docs/evidence.md."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import click
import numpy as np

from benchmarks import weights
from benchmarks.paper import table
from benchmarks.studies import START, ratio_cell, runs_option
from thompson_agent.analysis.gain import Gain, coverage_of
from thompson_agent.analysis.summary import Summary
from thompson_agent.analysis.verdict import Verdict
from thompson_agent.core.arrays import Floats, Indices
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
    """Of the covered traffic."""
    covered: float


def true_gain(verdict: Verdict, means_at: Callable[[Indices], Floats]) -> float:
    """Of the pulls that the gain covers. `means_at` gives the true [time, arm] for some times."""
    if verdict.gain is None or verdict.evidence is None:
        return 0.0
    view, evidence = verdict.summary.view, verdict.evidence.where(verdict.evidence.trials > 0)
    baseline = view.arms.index(view.settings.baseline) if view.settings.baseline else None
    stratum, covered, stands_for = coverage_of(evidence, view.active, baseline)
    means, pulls = means_at(evidence.time), np.maximum(evidence.pulls, evidence.trials)
    earned = covered * pulls @ means[np.arange(len(pulls)), evidence.arm]
    # [stratum, arm]: what the stratum's pulls would have earned, had they all gone to that arm.
    if_all = np.array([np.bincount(stratum, pulls * each) for each in means.T]).T
    shares = stands_for * evidence.trials / np.bincount(stratum, evidence.trials)[stratum]
    return float(earned - shares @ if_all[stratum, evidence.arm])


def watch(traffic: Traffic, seed: int, **settings: object) -> Looks:
    """Plays the traffic, and reads the verdict once a day."""
    player, verdicts = EnginePlayer(traffic, seed, **settings), []

    def look(step: int) -> None:
        if step % DAY == DAY - 1:
            verdicts.append(Verdict(Summary(player.view)))

    def means_at(times: Indices) -> Floats:
        steps = (times - START) // traffic.step_length
        return np.outer(np.take(traffic.trend, steps, mode="wrap"), traffic.means)

    play(traffic, player, seed, look)
    days = [day for day, verdict in enumerate(verdicts, 1) if verdict.winner is not None]
    gains = [(verdict.gain, true_gain(verdict, means_at)) for verdict in verdicts]
    estimate, _, _, covered = verdicts[-1].reported_gain
    return Looks(min(days, default=np.inf), has_missed(gains), estimate or 0, gains[-1][1], covered)


def has_missed(looks: Iterable[tuple[Gain | None, float]]) -> bool:
    """Whether the interval left out the true gain at any look."""
    return any(gain and not gain.lower <= truth <= gain.upper for gain, truth in looks)


def _columns(looks: list[Looks]) -> Floats:
    return np.array(looks, np.float64).T


def equal_arms(runs: int) -> None:
    def row(name: str) -> list[str]:
        traffic = SCENARIOS[name]
        traffic = replace(traffic, means=(0.03,) * (2 + bool(traffic.last_arm_joins)))
        called_on, missed, *_ = _columns([watch(traffic, seed) for seed in range(runs)])
        return [name, f"{np.isfinite(called_on).sum()}", f"{missed.sum():.0f}"]

    header = ["Scenario", "Runs with a winner", "Runs whose interval missed"]
    table(f"Equal arms, {runs} runs", header, map(row, SCENARIOS))


def gains(runs: int) -> None:
    def row(name: str, **settings: object) -> list[str]:
        traffic = SCENARIOS[name]
        looks = [watch(traffic, seed, **settings) for seed in range(runs)]
        _, missed, gain, truth, covered = _columns(looks)
        name = ", ".join([name, *(f"{key} = {value}" for key, value in settings.items())])
        cells = f"{covered.mean():.0%}", f"{truth.mean():,.0f}"
        return [name, *cells, ratio_cell(gain, truth), f"{missed.sum():.0f}"]

    header = [
        "Scenario",
        "Covered",
        "True gain",
        "Estimate over truth",
        "Runs whose interval missed",
    ]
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
