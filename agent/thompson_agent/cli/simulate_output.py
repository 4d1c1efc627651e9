"""What `simulate` prints."""

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table

from thompson_agent.bandit.regret import lai_robbins
from thompson_agent.config.values import HOUR, format_duration
from thompson_agent.offline.simulation import unsteady
from thompson_agent.offline.simulation.engine_runs import Traffic
from thompson_agent.offline.simulation.past_tests import PolicyResult, Test, visitors
from thompson_agent.offline.simulation.players import TITLES
from thompson_agent.offline.simulation.runs import RegretCurves, milestones
from thompson_agent.offline.simulation.scenario import Scenario

_SETTLED = 0.95


def heading(scenario: Scenario, runs: int) -> str:
    drawn = "Beta({:.3g}, {:.3g})".format(*scenario.new_means)
    if isinstance(scenario.means, int):
        parts = [f"{scenario.arms:,} arms with means from {drawn}"]
    else:
        parts = [_means(scenario.means)]
    parts.append(f"{scenario.rewards} rewards")
    if scenario.batch > 1:
        parts.append(f"batches of {scenario.batch:,}")
    if scenario.delay:
        parts.append(f"a delay of {scenario.delay:,}")
    if scenario.replace:
        parts.append(f"a new arm from {drawn} about every {1 / scenario.replace:,.0f} steps")
    parts += [f"other means after {step:,}" for step, _ in scenario.shifts]
    return "; ".join([*parts, f"{runs:,} runs"])


def _means(means: tuple[float, ...]) -> str:
    return f"Means {', '.join(f'{mean:g}' for mean in means[:10])}{', …' * (len(means) > 10)}"


def print_regret(title: str, scenario: Scenario, outcomes: dict[str, RegretCurves]) -> None:
    regret = _table("Regret: reward lost to the best arm, with 95% intervals of the mean")
    for policy in outcomes:
        regret.add_column(TITLES[policy].removesuffix(" Sampling"), justify="right")
    sizing = _table("How far Thompson Sampling has come")
    sizing.add_column("Traffic on a best arm", justify="right")
    sizing.add_column(f"Runs with {_SETTLED:.0%} on it", justify="right")
    for step in milestones(scenario.steps):
        regret.add_row(f"{step:,}", *(_with_margin(*each.at(step)) for each in outcomes.values()))
        on_best = outcomes["thompson"].on_best[step]
        sizing.add_row(f"{step:,}", f"{on_best.mean():.1%}", f"{(on_best >= _SETTLED).mean():.0%}")
    console = Console(highlight=False)
    for part in (title, "", regret, "", sizing):
        console.print(part)


def _table(title: str, first_column: str = "Decisions") -> Table:
    table = Table(
        title=title,
        title_justify="left",
        box=box.SIMPLE_HEAD,
        show_edge=False,
        min_width=len(title),
    )
    table.add_column(first_column, justify="right" if first_column == "Decisions" else "left")
    return table


def _with_margin(mean: float, margin: float) -> str:
    digits = 0 if mean >= 100 else 1 if mean >= 1 else 3
    return f"{mean:,.{digits}f} ± {margin:,.{digits}f}"


def regret_json(
    scenario: Scenario, runs: int, seed: int, outcomes: dict[str, RegretCurves]
) -> dict[str, object]:
    thompson, means = outcomes["thompson"], scenario.fixed_means
    steps = thompson.steps.astype(np.float64)
    return {
        "scenario": scenario,
        "runs": runs,
        "seed": seed,
        "steps": thompson.steps.tolist(),
        "regret": {
            policy: {"mean": each.mean.tolist(), "margin": each.margin.tolist()}
            for policy, each in outcomes.items()
        },
        "lai_robbins": None if means is None else lai_robbins(means, steps).tolist(),
        "on_best": [
            {
                "step": step,
                "traffic": float(probabilities.mean()),
                "settled": float((probabilities >= _SETTLED).mean()),
            }
            for step, probabilities in thompson.on_best.items()
        ],
    }


def print_unsteady(traffic: Traffic, runs: int, results: list[unsteady.TrendResult]) -> None:
    duration, window = (format_duration(hours * HOUR) for hours in (traffic.steps, traffic.window))
    table = _table(
        "Regret: successes lost to the best arm, with 95% intervals of the mean", "Agent"
    )
    for name in ("Regret", "Sure of the best", "Misled"):
        table.add_column(name, justify="right")
    for trend, regret, margin, right, wrong in results:
        table.add_row(
            f'trend = "{trend}"', _with_margin(regret, margin), f"{right:.0%}", f"{wrong:.0%}"
        )
    table.add_row("Even split", f"{unsteady.even_split_regret(traffic):,.0f}")
    console = Console(highlight=False)
    console.print(
        f"{_means(traffic.means)}; {traffic.visits:,} visits an hour for {duration}; "
        f"a window of {window}; {runs:,} runs\n"
    )
    console.print(table)
    console.print(
        f"\nSure of the best: runs that end with its P(best) at {unsteady.SURE:.0%} or more.\n"
        "Misled: runs in which a worse arm had that much at the end of some day."
    )


def print_past_tests(tests: list[Test], batch: int, results: list[PolicyResult]) -> None:
    table = _table(
        f"{len(tests):,} test{'s' * (len(tests) > 1)} with {sum(map(visitors, tests)):,} visitors; "
        f"batches of {batch:,}",
        "Policy",
    )
    for name in ("Clicks", "Gain", "Tests with fewer clicks"):
        table.add_column(name, justify="right")
    for policy, clicks, gain, worse in results:
        table.add_row(policy, f"{clicks:,.0f}", f"{gain:+.1%}", f"{worse:.1%}")
    console = Console(highlight=False)
    console.print(table)
    console.print("\nObserved rates overstate the gaps between arms, so the gains are flattered.")
