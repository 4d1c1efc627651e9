"""Segments against one shared posterior and fully separate ones: docs/evidence.md."""

from dataclasses import dataclass

import click
import numpy as np
from scipy.special import expit, logit

from benchmarks.paper import table
from benchmarks.studies import Site, Visitors, grouped, named, ratio_cell, runs_option
from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core.arrays import Floats
from thompson_agent.core.batch import Kind

DEFAULT = ExperimentSettings().segment_strength
ARMS = 6
_ARM_SPREAD = _SEGMENT_SPREAD = 0.3


@dataclass(frozen=True)
class Market:
    """In log odds, each mean is the rate plus an arm's, a segment's and a pair's normal effect."""

    rate: float
    disagreement: float
    """The standard deviation of the pairs' effects."""
    visits: int
    """To each segment, in all."""
    segments: int = 10
    steps: int = 25


MARKETS = [
    Market(0.01, 0.25, 10_000),
    Market(0.05, 0.25, 2000),
    Market(0.05, 0.25, 10_000),
    Market(0.3, 0.25, 500),
    Market(0.05, 0, 2000),
    Market(0.05, 0.75, 2000),
]


def play(market: Market, strength: float | None, seed: int) -> float:
    """The regret against each segment's own best arm. No strength tells the engine no segment."""
    rng, count = np.random.default_rng(seed), market.segments
    effects = rng.normal(0, _ARM_SPREAD, ARMS) + rng.normal(0, _SEGMENT_SPREAD, (count, 1))
    effects += rng.normal(0, market.disagreement, (count, ARMS))
    means = expit(logit(market.rate) + effects)
    groups = {str(n): Visitors(named(row), seed, n) for n, row in enumerate(means)}
    site = Site(groups["0"].means, seed, segment_strength=strength or 0, trend="none")
    told = {name: None if strength is None else name for name in groups}
    regret = 0.0
    for step in range(market.steps):
        for name in groups:
            site.send(
                Kind.REQUEST,
                request_id=f"{name} {step}",
                count=market.visits // market.steps,
                segment=told[name],
            )
        answers = grouped(site.step(), "request_id")
        for name, visitors in groups.items():
            regret += visitors.report(site, answers[f"{name} {step}"], segment=told[name])
    return regret


def regrets(market: Market, strength: float | None, runs: int) -> Floats:
    return np.array([play(market, strength, seed) for seed in range(runs)])


@click.command(help=__doc__)
@runs_option(24)
def main(runs: int) -> None:
    rivals = {"Shared": None, "Separate (0)": 0, "3": 3, "30": 30}

    def row(market: Market) -> list[str]:
        ours = regrets(market, DEFAULT, runs)
        ratios = (ratio_cell(regrets(market, each, runs), ours) for each in rivals.values())
        setup = f"{market.rate:.0%}", f"{market.disagreement:g}", f"{market.visits:,}"
        return [*setup, f"{ours.mean():.0f}", *ratios]

    header = ["Rate", "Disagreement", "Visits", f"Regret at {DEFAULT:g}", *rivals]
    table(f"Regret as a multiple of the default's; {runs} runs", header, map(row, MARKETS))


if __name__ == "__main__":
    main()
