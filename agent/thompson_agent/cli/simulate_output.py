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
_LOST = "lost to the best arm, with 95% intervals of the mean"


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
    names = [TITLES[policy].removesuffix(" Sampling") for policy in outcomes]
    regret = _table(f"Regret: reward {_LOST}", "Decisions", *names)
    columns = "Decisions", "Traffic on a best arm", f"Runs with {_SETTLED:.0%} on it"
    sizing = _table("How far Thompson Sampling has come", *columns)
    for step in milestones(scenario.steps):
        regret.add_row(f"{step:,}", *(_with_margin(*each.at(step)) for each in outcomes.values()))
        on_best = outcomes["thompson"].on_best[step]
        sizing.add_row(f"{step:,}", f"{on_best.mean():.1%}", f"{(on_best >= _SETTLED).mean():.0%}")
    _print(title, regret, sizing)


def _table(title: str, *headings: str) -> Table:
    """Columns of names are set to the left, and columns of numbers to the right."""
    table = Table(
        title=title,
        title_justify="left",
        box=box.SIMPLE_HEAD,
        show_edge=False,
        min_width=len(title),
    )
    for name in headings:
        table.add_column(name, justify="left" if name in ("Agent", "Policy") else "right")
    return table


def _print(*parts: str | Table) -> None:
    """With an empty line between them."""
    console = Console(highlight=False)
    for index, part in enumerate(parts):
        console.line(bool(index))
        console.print(part)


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
    table = _table(f"Regret: successes {_LOST}", "Agent", "Regret", "Sure of the best", "Misled")
    for trend, regret, margin, right, wrong in results:
        table.add_row(
            f'trend = "{trend}"', _with_margin(regret, margin), f"{right:.0%}", f"{wrong:.0%}"
        )
    table.add_row("Even split", f"{unsteady.even_split_regret(traffic):,.0f}")
    _print(
        f"{_means(traffic.means)}; {traffic.visits:,} visits an hour for {duration}; "
        f"a window of {window}; {runs:,} runs",
        table,
        f"Sure of the best: runs that end with its P(best) at {unsteady.SURE:.0%} or more.\n"
        "Misled: runs in which a worse arm had that much at the end of some day.",
    )


def print_past_tests(tests: list[Test], batch: int, results: list[PolicyResult]) -> None:
    title = (
        f"{len(tests):,} test{'s' * (len(tests) > 1)} with {sum(map(visitors, tests)):,} visitors; "
        f"batches of {batch:,}"
    )
    table = _table(title, "Policy", "Clicks", "Gain", "Tests with fewer clicks")
    for policy, clicks, gain, worse in results:
        table.add_row(policy, f"{clicks:,.0f}", f"{gain:+.1%}", f"{worse:.1%}")
    _print(table, "Observed rates overstate the gaps between arms, so the gains are flattered.")
