"""The traffic that a new arm takes, and what floors and reshaping cost: docs/evidence.md."""

from collections.abc import Iterator, Mapping
from typing import Literal

import click
import numpy as np

from benchmarks.paper import table
from benchmarks.studies import Site, Visitors, mean_cell, named, ratio_cell, runs_option
from thompson_agent.core.arrays import Floats
from thompson_agent.core.batch import Kind
from thompson_agent.core.events import Prior

SIBLINGS = named(np.linspace(0.006, 0.014, 9))
PRIORS: dict[str, Prior | Literal["fitted"] | None] = {
    "Beta(1, 1)": None,
    "`[1, 99]`": (1, 99),
    '`"fitted"`': "fitted",
}
_HISTORY, _BATCH, _BATCHES = 20_000, 2000, 30

MEANS = named([0.05, 0.045, 0.04, 0.04, 0.035, 0.03, 0.03, 0.02])
EXPLORATION: dict[str, dict[str, object]] = {
    "None": {},
    "`reshape = 0.25`": {"reshape": 0.25},
    "`reshape = 0.5`": {"reshape": 0.5},
    "`reshape = 2`": {"reshape": 2},
    "`min_probability = 0.01`": {"min_probability": 0.01},
    "`min_probability = 0.05`": {"min_probability": 0.05},
    "`warm_up = 1000`": {"warm_up": 1000},
    "`warm_up = 5000`": {"warm_up": 5000},
}


def newcomer(
    prior: Prior | Literal["fitted"] | None, mean: float, seed: int, batches: int = _BATCHES
) -> tuple[float, float]:
    """A new arm's share of the first batch, and the regret of all the batches."""
    site = Site(SIBLINGS, seed, trend="none")
    visitors = Visitors(SIBLINGS | {"new": mean}, seed)
    for arm in SIBLINGS:
        site.send(
            Kind.TOTALS,
            arm=arm,
            trials=_HISTORY,
            successes=int((visitors.meet(arm, _HISTORY) < 1).sum()),
        )
    site.send(Kind.ARMS, add=["new"], prior=prior)
    first = site.ask(_BATCH)
    regret = visitors.report(site, first)
    regret += sum(visitors.report(site, site.ask(_BATCH)) for _ in range(batches - 1))
    return sum(each["arm"] == "new" for each in first) / _BATCH, regret


def regrets_under(settings: Mapping[str, object], runs: int, steps: int = 60) -> Floats:
    """Each run's regret, with 1,000 decisions a step."""
    regrets = np.zeros(runs)
    for seed in range(runs):
        site, visitors = Site(MEANS, seed, trend="none", **settings), Visitors(MEANS, seed)
        regrets[seed] = sum(visitors.report(site, site.ask(1000)) for _ in range(steps))
    return regrets


def newcomer_rows(runs: int) -> Iterator[list[str]]:
    for title, prior in PRIORS.items():
        poor, good = (
            np.array([newcomer(prior, mean, seed) for seed in range(runs)]).T
            for mean in (0.007, 0.02)
        )
        yield [title, f"{poor[0].mean():.1%}", mean_cell(poor[1]), mean_cell(good[1])]


def exploration_rows(runs: int) -> Iterator[list[str]]:
    results = {title: regrets_under(settings, runs) for title, settings in EXPLORATION.items()}
    for title, regrets in results.items():
        ratio = ratio_cell(regrets, results["None"]) if EXPLORATION[title] else ""
        yield [title, mean_cell(regrets), ratio, f"{regrets.max():.0f}"]


@click.command(help=__doc__)
@runs_option(40)
def main(runs: int) -> None:
    header = ["Prior", "Share of the first batch", "Regret, at 0.7%", "Regret, at 2%"]
    table(f"A new arm; {runs} runs", header, newcomer_rows(runs))
    table(
        f"Exploration; {runs} runs",
        ["Setting", "Regret", "Ratio", "Worst run"],
        exploration_rows(runs),
    )


if __name__ == "__main__":
    main()
