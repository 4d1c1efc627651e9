"""Recovery after the best arm changes, with and without `half_life`: docs/evidence.md."""

from pathlib import Path

import click
import numpy as np

from benchmarks.paper import table
from benchmarks.studies import COLOURS, Site, Visitors, images_option, mean_cell, named, runs_option
from thompson_agent.core.arrays import Floats
from thompson_agent.offline.simulation import regret_plot

BEFORE = named([0.06, 0.04, 0.04, 0.03])
CHANGES = {
    "The best arm falls to 0.03": {"arm-0": 0.03},
    "The worst arm rises to 0.08": {"arm-3": 0.08},
}
HALF_LIVES = (None, 100, 25, 5)
CHANGE_AT, STEPS, TRAFFIC = 150, 500, 200


def play(
    change: dict[str, float], half_life: int | None, seed: int, steps: int = STEPS, **settings: str
) -> tuple[Floats, Floats]:
    """For each step, its regret and the share of its decisions that went to a best arm."""
    site = Site(BEFORE, seed, half_life=half_life and f"{half_life}m", **settings)
    visitors, regret, share = Visitors(BEFORE, seed), np.zeros(steps), np.zeros(steps)
    for step in range(steps):
        if step == CHANGE_AT:
            visitors.means |= change
        decisions, best = site.ask(TRAFFIC), max(visitors.means.values())
        regret[step] = visitors.report(site, decisions)
        share[step] = sum(visitors.means[each["arm"]] == best for each in decisions) / TRAFFIC
    return regret, share


def recovery(share: Floats) -> float:
    """Steps from the change until best arms first get four fifths of the traffic."""
    recovered = np.flatnonzero(share[CHANGE_AT:] >= 0.8)
    return float(recovered[0]) if len(recovered) else np.inf


def cells(played: Floats) -> list[str]:
    """A row of the table, from what `play` gave in each run."""
    regret, shares = played[:, 0], played[:, 1]
    times = np.array(list(map(recovery, shares)))
    median = np.median(times)
    return [
        mean_cell(regret[:, :CHANGE_AT].sum(axis=1)),
        mean_cell(regret[:, CHANGE_AT:].sum(axis=1)),
        f"{median:.0f}" if np.isfinite(median) else f"over {STEPS - CHANGE_AT}",
        str(np.isfinite(times).sum()),
    ]


@click.command(help=__doc__)
@runs_option(16)
@images_option
def main(runs: int, images: Path) -> None:
    figure = regret_plot.new_figure(9, 3.6)
    panels = figure.subplots(1, 2, sharey=True)
    for axes, (title, change) in zip(panels, CHANGES.items(), strict=True):
        rows = []
        for half_life, colour in zip(HALF_LIVES, ("0.3", *COLOURS), strict=False):
            played = np.array([play(change, half_life, seed) for seed in range(runs)])
            name = str(half_life or "None")
            rows.append([name, *cells(played)])
            axes.plot(played[:, 1].mean(axis=0), color=colour, lw=1.2, label=name)
        played = np.array([play(change, 100, seed, trend="none") for seed in range(runs)])
        rows.append(['100, with trend = "none"', *cells(played)])
        header = ["Half-life", "Regret before", "Regret after", "Median recovery", "Recovered"]
        table(f"{title}; {runs} runs", header, rows)
        axes.set(title=title, xlabel="Step", xlim=(0, STEPS), ylim=(0, 1.02))
        regret_plot.finish(axes)
        axes.get_legend().remove()
    panels[0].set_ylabel("Traffic on a best arm")
    legend = panels[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside right center", title="Half-life,\nin steps", frameon=False)
    regret_plot.save(figure, images / "drift.png")


if __name__ == "__main__":
    main()
