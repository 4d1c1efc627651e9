"""Regret under late, click-only feedback, and the learned delay: docs/evidence.md."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Literal

import click
import numpy as np
from scipy.special import ndtri

from benchmarks.paper import table
from benchmarks.studies import (
    COLOURS,
    MINUTE,
    Site,
    Visitors,
    grouped,
    images_option,
    mean_cell,
    named,
    ratio_cell,
    runs_option,
)
from thompson_agent.core.arrays import Floats
from thompson_agent.core.batch import Kind
from thompson_agent.engine.view import DelayView
from thompson_agent.offline.simulation import regret_plot

MEANS = named([0.05, 0.045, 0.04, 0.04, 0.035, 0.03, 0.03, 0.02])
NEW = "new"

Method = Literal["No delay", "By age", "Waiting"]
METHODS: tuple[Method, ...] = ("No delay", "By age", "Waiting")
Delay = Callable[[Floats], Floats]
"""Turns uniform numbers into delays, in steps."""


def exponential(mean: float) -> Delay:
    return lambda luck: -np.log1p(-luck) * mean


def fixed(steps: float) -> Delay:
    return lambda luck: np.full(len(luck), steps)


def log_normal(median: float, sigma: float) -> Delay:
    return lambda luck: median * np.exp(sigma * ndtri(luck))


@dataclass(frozen=True)
class Case:
    delay: Delay
    window: int = 100
    steps: int = 600
    traffic: int = 500
    """Decisions a step."""
    newcomer: float | None = None
    """The mean of an arm that is added halfway."""
    ids: bool = True
    """Whether rewards name their decision, or only their arm."""


SLOW = Case(exponential(20))
_SHORT = replace(SLOW, steps=240)
OTHERS = {
    "Always 20 steps": replace(_SHORT, delay=fixed(20)),
    "Heavy tail: log-normal, median 5, σ = 2": replace(_SHORT, delay=log_normal(5, 2)),
    "Window of 20,000; an arm of 0.06 comes halfway": replace(_SHORT, window=20_000, newcomer=0.06),
    "Rewards name only their arm": replace(_SHORT, ids=False),
}
SHAPES = {
    "Exponential, mean 20": exponential(20),
    "Exponential, mean 50": exponential(50),
    "Always 20 steps": fixed(20),
    "Log-normal, median 2, σ = 1.5": log_normal(2, 1.5),
    "Log-normal, median 20, σ = 2": log_normal(20, 2),
}
_QUANTILES = np.arange(0.5, 100_000) / 100_000


def play(case: Case, method: Method, seed: int) -> tuple[Floats, Site]:
    """The regret of each step."""
    site = Site(
        MEANS,
        seed,
        feedback="explicit" if method == "No delay" else "implicit",
        window=f"{case.window}m",
        wait_for_window=method == "Waiting",
    )
    visitors, regret = Visitors(MEANS, seed), np.zeros(case.steps)
    due: dict[int, list[tuple[int, str, str | None]]] = defaultdict(list)
    for step in range(case.steps):
        for time, arm, decision_id in sorted(due.pop(step, ())):
            site.send(Kind.REWARD, arm=arm, decision_id=decision_id, reward=1.0, at=time)
        if case.newcomer and step == case.steps // 2:
            visitors.means[NEW] = case.newcomer
            site.send(Kind.ARMS, add=[NEW])
        decisions = site.ask(case.traffic)
        if method == "No delay":
            regret[step] = visitors.report(site, decisions)
            continue
        pulls = grouped(decisions, "arm")
        regret[step] = visitors.regret(pulls)
        for arm, each in pulls.items():
            luck = visitors.meet(arm, len(each))
            won = np.flatnonzero(luck < 1)
            delays = case.delay(luck[won])
            for pull, delay in zip(won.tolist(), delays.tolist(), strict=True):
                reward = arm, each[pull]["decision_id"] if case.ids else None
                due[step + int(delay) + 1].append((site.now + int(delay * MINUTE), *reward))
    return regret, site


@cache
def regrets(case: Case, method: Method, runs: int) -> Floats:
    """[run, step]"""
    return np.array([play(case, method, seed)[0] for seed in range(runs)])


def compare(case: Case, runs: int, waits: int) -> tuple[list[str], dict[Method, Floats]]:
    """A row of the table. Waiting is so far from the rest that it needs only `waits` runs."""
    # Cases that differ only in their feedback share their runs without delay.
    undelayed = replace(case, delay=SLOW.delay, window=SLOW.window, ids=True)
    setups = zip(METHODS, (undelayed, case, case), (runs, runs, waits), strict=True)
    results = {method: regrets(each, method, count) for method, each, count in setups}
    prompt, by_age, waiting = (each.sum(axis=1) for each in results.values())
    means = map(mean_cell, (prompt, by_age, waiting))
    return [*means, ratio_cell(by_age, prompt), ratio_cell(by_age[:waits], waiting)], results


def plot(results: dict[Method, Floats], path: Path) -> None:
    figure = regret_plot.new_figure(7, 3.6)
    axes = figure.add_subplot(xlabel="Step", ylabel="Regret", xlim=(0, SLOW.steps))
    for (method, regret), colour in zip(results.items(), ("0.3", *COLOURS), strict=False):
        axes.plot(regret.mean(axis=0).cumsum(), color=colour, label=method)
    axes.set_ylim(bottom=0)
    regret_plot.finish(axes)
    regret_plot.save(figure, path)


def learned(delay: Delay, steps: int = 300, traffic: int = 500) -> tuple[Floats, Floats, DelayView]:
    """The true and the learned median, p90 and p99, in steps, of rewards within the window."""
    view = play(Case(delay, steps=steps, traffic=traffic), "By age", 0)[1].view.delay
    assert view is not None
    delays = delay(_QUANTILES)
    true = np.quantile(delays[delays <= SLOW.window], [0.5, 0.9, 0.99])
    return true, np.array([view.median, view.p90, view.p99]) * 1000 / MINUTE, view


def learned_row(title: str, delay: Delay) -> list[str]:
    true, found, view = learned(delay)
    cut = (delay(_QUANTILES) > SLOW.window).mean()
    quantiles = (f"{ours:.1f} ({right:.1f})" for ours, right in zip(found, true, strict=True))
    return [title, *quantiles, f"{cut:.1%}", "yes" if view.cut_off else "no"]


@click.command(help=__doc__)
@runs_option(40)
@images_option
def main(runs: int, images: Path) -> None:
    header = ["Delay", *METHODS, "By age ÷ no delay", "By age ÷ waiting"]
    row, results = compare(SLOW, runs, max(runs // 2, 2))
    table(f"{SLOW.steps} steps; {runs} runs", header, [["Exponential, mean 20", *row]])
    plot(results, images / "delays.png")
    few = max(runs // 4, 2)
    rows = ([title, *compare(case, few, max(few // 2, 2))[0]] for title, case in OTHERS.items())
    table(f"{_SHORT.steps} steps; {few} runs", header, rows)
    header = ["Delay", "Median", "p90", "p99", "Past the window", "Warning"]
    table("Learned (true)", header, (learned_row(*each) for each in SHAPES.items()))


if __name__ == "__main__":
    main()
