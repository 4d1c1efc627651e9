"""Reproduces the papers in docs/evidence.md: prints the tables, and draws the plots."""

from collections.abc import Iterable
from itertools import chain
from pathlib import Path

import click
import numpy as np
from rich.console import Console
from rich.progress import Progress

from thompson_agent.bandit.regret import lai_robbins
from thompson_agent.core.arrays import Floats
from thompson_agent.core.errors import AgentError
from thompson_agent.offline.rates import read_rates
from thompson_agent.offline.simulation import past_tests, regret_plot
from thompson_agent.offline.simulation.players import TITLES
from thompson_agent.offline.simulation.runs import RegretCurves, milestones, simulate
from thompson_agent.offline.simulation.scenario import REWARDS, Scenario

TWO = (0.5, 0.4)
TEN = (0.5, *[0.4] * 9)
CHAPELLE_LI = {1: 9105, 3: 9199, 10: 9049, 32: 9451, 100: 11550, 316: 21594, 1000: 59256}
"""Thompson Sampling's regret by batch size, in Table 1 of Chapelle and Li (2011)."""


def theorem_1(means: Floats, steps: Floats) -> Floats:
    """Agrawal and Goyal's upper bound on regret for two arms with different means."""
    (gap,) = _gaps(means)
    bound: Floats = 40 * np.log(steps) / gap + 48 / gap**3 + 18 * gap
    return bound


def theorem_2(means: Floats, steps: Floats) -> Floats:
    """Agrawal and Goyal's upper bound on regret for any number of arms."""
    gaps = _gaps(means)
    arms, eta, zeta = len(gaps) + 1, (1 / gaps**2).sum(), (1 / gaps).sum()
    slope = 1152 * eta**2 + 288 * eta + 72 * zeta
    bound: Floats = slope * np.log(steps) + 192 * arms * eta + 104 * (arms - 1)
    return bound


def _gaps(means: Floats) -> Floats:
    """Arms that tie with the best are left out, because further best arms only lower regret."""
    gaps: Floats = means.max() - means[means < means.max()]
    return gaps


def run(
    title: str, scenario: Scenario, runs: int, policy: str = "thompson", seed: int = 0
) -> RegretCurves:
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task(title, total=scenario.steps)
        return simulate(
            scenario,
            policy,
            runs=runs,
            seed=seed,
            on_progress=lambda step: progress.update(task, completed=step),
        )


def table(title: str, header: Iterable[str], rows: Iterable[Iterable[str]]) -> None:
    header = list(header)
    print(f"\n{title}\n")
    for row in chain([header, ["---"] * len(header)], rows):
        print(f"| {' | '.join(row)} |", flush=True)


def cell(mean: float, margin: float, digits: int = 1) -> str:
    return f"{mean:,.{digits}f} ± {margin:,.{digits}f}"


def growth(steps: int, images: Path) -> None:
    """Regret against ln T, beside the rivals and the bounds."""
    figure = regret_plot.new_figure(10, 4.2)
    cases = [
        ("Means 0.5, 0.4", TWO, 100, theorem_1),
        ("Means 0.5, nine of 0.4", TEN, 30, theorem_2),
    ]
    for axes, (title, means, runs, theorem) in zip(figure.subplots(1, 2), cases, strict=True):
        scenario = Scenario(means, steps)
        outcomes = {
            policy: run(f"{title}: {name}", scenario, runs if policy == "thompson" else 20, policy)
            for policy, name in TITLES.items()
        }
        axes.set_title(title)
        regret_plot.draw_regret(axes, scenario, outcomes)

        thompson, rows, before = outcomes["thompson"], [], None
        for step in milestones(steps)[1:]:
            regret = thompson.regret[thompson.steps.searchsorted(step)]
            added = "" if before is None else f"{(regret - before).mean():.1f}"
            bound = float(theorem(np.array(means), np.array(step)))
            lower = float(lai_robbins(np.array(means), np.array(step)))
            rivals = [cell(*outcomes[policy].at(step), 0) for policy in ("bayes-ucb", "ucb1")]
            rows.append(
                [
                    *(f"{step:,}", cell(*thompson.at(step)), added, f"{lower:.0f}", *rivals),
                    f"{bound:.2g} ({bound / regret.mean():,.0f}×)",
                ]
            )
            before = regret
        header = ["T", "Thompson", "Added", "Lai–Robbins", "Bayes-UCB", "UCB1", "Theorem"]
        table(f"{title}; {runs} runs, and 20 of each rival", header, rows)
    regret_plot.save(figure, images / "regret.png")


def other_rewards(steps: int) -> None:
    """Algorithm 2. Each kind has a seed of its own, so that agreement is not built in."""
    rows = []
    for seed, rewards in enumerate(REWARDS, start=1):
        outcomes = [
            run(f"{rewards} rewards", Scenario(means, steps, rewards), runs, seed=seed)
            for means, runs in ((TWO, 2000), (TEN, 500))
        ]
        rows.append([rewards, *(cell(*each.at(steps)) for each in outcomes)])
    header = ["Rewards", "0.5, 0.4 (2,000 runs)", "0.5, nine of 0.4 (500 runs)"]
    table(f"Algorithm 2 at T = {steps:,}", header, rows)


def second_best_arm(steps: int) -> None:
    rows = []
    for title, means, runs in (("0.5, 0.4", TWO, 2000), ("0.5, nine of 0.4", TEN, 500)):
        outcomes = [run(title, Scenario(each, steps), runs) for each in (means, (0.5, *means))]
        rows.append([title, *(cell(*each.at(steps)) for each in outcomes)])
    table(f"A second best arm at T = {steps:,}", ["Means", "As they are", "With another 0.5"], rows)


def batches(steps: int, images: Path) -> None:
    """Chapelle and Li's ten arms that come and go."""
    ours = {}
    for batch in CHAPELLE_LI:
        scenario = Scenario(10, steps, batch=batch, replace=0.001, new_means=(4, 4))
        ours[batch] = run(f"Batches of {batch}", scenario, 20, seed=batch).at(steps)
    rows = [
        [f"{batch:,}", f"{theirs:,}", cell(*ours[batch], 0), f"{ours[batch][0] / theirs - 1:+.1%}"]
        for batch, theirs in CHAPELLE_LI.items()
    ]
    table(f"Table 1 at T = {steps:,}; 20 runs", ["δ", "Published", "Here", "Difference"], rows)

    figure = regret_plot.new_figure(6, 3.6)
    axes = figure.add_subplot(xscale="log", xlabel="Batch size, δ", ylabel="Regret")
    means, margins = zip(*ours.values(), strict=True)
    axes.plot(
        list(CHAPELLE_LI), list(CHAPELLE_LI.values()), "s--", c="0.3", label="Chapelle and Li"
    )
    axes.errorbar(list(ours), means, margins, fmt="o-", c="#0072B2", label="thompson-agent")
    axes.set_ylim(bottom=0)
    regret_plot.finish(axes)
    regret_plot.save(figure, images / "batches.png")


def headlines(tests: list[past_tests.Test]) -> None:
    rows = [
        [policy, f"{clicks:,.0f}", f"{gain:+.1%}", f"{worse:.1%}"]
        for policy, clicks, gain, worse in past_tests.compare(tests)
    ]
    header = ["Policy", "Clicks", "Gain", "Tests with fewer clicks"]
    table(f"{len(tests):,} headline tests", header, rows)


@click.command(help=__doc__)
@click.option(
    "--upworthy",
    "rates",
    type=click.Path(dir_okay=False, path_type=Path),
    help="A CSV file with the columns test_id, arm, impressions and clicks.",
)
@click.option(
    "--images",
    type=click.Path(file_okay=False, path_type=Path),
    default=Path(__file__).parents[1] / "docs" / "images",
    help="The folder for the plots.",
)
@click.option("--steps", type=click.IntRange(1000), default=10**6, help="T in the long runs.")
def main(rates: Path | None, images: Path, steps: int) -> None:
    try:
        tests = list(read_rates(rates).values()) if rates else None
        images.mkdir(parents=True, exist_ok=True)
        growth(steps, images)
        other_rewards(steps // 100)
        second_best_arm(steps // 100)
        batches(steps, images)
    except AgentError as error:
        raise click.ClickException(str(error)) from None
    if tests:
        headlines(tests)
    else:
        print("\nThe headline tests were left out: name their file with --upworthy.")


if __name__ == "__main__":
    main()
