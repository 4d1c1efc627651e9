"""The regret that it costs to bound how often each experiment's probabilities are computed."""

from collections.abc import Sequence

import click
import numpy as np

from benchmarks.paper import table
from benchmarks.studies import Site, Visitors, grouped, mean_cell, named, ratio_cell
from thompson_agent.core.arrays import Floats
from thompson_agent.core.batch import Kind
from thompson_agent.engine.decide.cache import RefreshBudget

MEANS = (0.1, *[0.05, 0.02, 0.01] * 3)
_STEP, _BATCH = 500, 50
"""Each experiment gets 100 requests a second, and its rewards with the next commit."""


def play(
    means: Sequence[float], experiments: int, steps: int, budget: RefreshBudget | None
) -> Floats:
    """[experiment, step]: the regret so far."""
    arms = named(means)
    audiences = {str(n): Visitors(arms, n) for n in range(experiments)}
    site = Site(arms, 0, experiments=audiences, step=_STEP, budget=budget)
    regret = np.zeros((experiments, steps))
    for step in range(steps):
        for name in audiences:
            site.send(Kind.REQUEST, count=_BATCH, experiment=name)
        answers = grouped(site.step(), "experiment")
        for row, (name, visitors) in enumerate(audiences.items()):
            regret[row, step] = visitors.report(site, answers[name], experiment=name)
    return regret.cumsum(axis=1)


@click.command(help=__doc__)
@click.option("--experiments", type=click.IntRange(10), default=1000, show_default=True)
@click.option("--steps", type=click.IntRange(10), default=100, show_default=True)
def main(experiments: int, steps: int) -> None:
    # Without a budget experiments do not affect one another, so a sample of them is enough.
    sample = max(experiments // 4, 2)
    paced, free = (
        play(MEANS, experiments, steps, RefreshBudget())[:sample],
        play(MEANS, sample, steps, None),
    )
    rows = [
        [
            f"{step * _BATCH:,}",
            *(mean_cell(each[:, step - 1], 1) for each in (free, paced, paced - free)),
            ratio_cell(paced[:, step - 1], free[:, step - 1]),
        ]
        for step in (steps // 10, steps // 2, steps)
    ]
    header = ["Decisions each", "Every commit", "Paced", "Added", "Ratio"]
    table(f"Regret of one of {experiments:,} busy experiments; {sample} compared", header, rows)


if __name__ == "__main__":
    main()
