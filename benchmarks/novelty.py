"""A new arm that starts better than the baseline and fades to worse: docs/evidence.md."""

from collections.abc import Iterator
from contextlib import nullcontext
from typing import NamedTuple
from unittest.mock import patch

import click
import numpy as np

from benchmarks.paper import table
from benchmarks.studies import START, Site, mean_cell, runs_option
from benchmarks.verdict import has_missed, true_gain
from thompson_agent.analysis.summary import Summary
from thompson_agent.analysis.verdict import Verdict
from thompson_agent.core.arrays import Floats, Indices
from thompson_agent.core.batch import Kind
from thompson_agent.engine.statistics import exposure

_DAY, _DAYS_A_LOOK = 86_400_000, 10
_ARMS, _RATE, _VISITS, _BASKET_SIGMA = ("old", "new"), 0.03, 4800, 0.8
_MATERIAL = 0.01
"""A true gain under this share of what the baseline would earn is too small to have a sign."""


class Case(NamedTuple):
    model: str = "bernoulli"
    baskets_fade: bool = False
    """The size of the new arm's orders fades, and not their rate."""
    doubts: bool = True
    """False switches `bandit.staleness` off, which leaves stuck runs to try the gain on."""


CASES = {
    "Default settings": Case(),
    "Old comparisons keep their force": Case(doubts=False),
    '`model = "value"`, orders fade': Case("value"),
    '`model = "value"`, baskets fade': Case("value", baskets_fade=True),
}


class Run(NamedTuple):
    regret: float
    """Orders are worth 1 on average, so it is in successes for every model."""
    on_worse: float
    """The new arm's share of the traffic at the end."""
    gain: float
    true_gain: float
    """Of the covered traffic."""
    covered: float
    ever_missed: bool


def means_at(times: Indices) -> Floats:
    """[day, arm], at noon of the days that begin then. The new arm goes from +40% to −10%."""
    novelty = np.exp(-(times + _DAY / 2 - START) / (5 * _DAY))
    return _RATE * np.column_stack([np.ones(len(times)), 0.9 + 0.5 * novelty])


def play(case: Case, seed: int, days: int = 90) -> Run:
    site = Site(_ARMS, seed, step=_DAY, model=case.model, baseline="old")
    rng, regret, looks = np.random.default_rng(seed), 0.0, []
    with nullcontext() if case.doubts else patch.object(exposure, "current_share", lambda *_: 1):
        for day in range(1, days + 1):
            means = means_at(np.array([site.now]))[0]
            pulls = rng.multinomial(_VISITS, Summary(site.view).probability_best)
            regret += pulls @ (means.max() - means)
            for arm, count, mean in zip(_ARMS, pulls.tolist(), means.tolist(), strict=True):
                _report(site, case, arm, count, mean, rng)
            site.step()
            if day % _DAYS_A_LOOK == 0:
                verdict = Verdict(Summary(site.view))
                looks.append((verdict.gain, true_gain(verdict, means_at)))
        on_worse = Summary(site.view).probability_best[1]
    estimate, _, _, covered = verdict.reported_gain
    return Run(regret, on_worse, estimate or 0.0, looks[-1][1], covered, has_missed(looks))


def _report(
    site: Site, case: Case, arm: str, pulls: int, mean: float, rng: np.random.Generator
) -> None:
    rate = _RATE if case.baskets_fade else mean
    orders = int(rng.binomial(pulls, rate))
    if case.model == "value":
        for size in rng.lognormal(-(_BASKET_SIGMA**2) / 2, _BASKET_SIGMA, orders):
            site.send(Kind.REWARD, arm=arm, reward=size * mean / rate)
        pulls, orders = pulls - orders, 0
    if pulls:
        site.send(Kind.TOTALS, arm=arm, trials=pulls, successes=orders)


def rows(seeds: range) -> Iterator[list[str]]:
    for name, case in CASES.items():
        runs = np.array([play(case, seed) for seed in seeds])
        regret, on_worse, gain, truth, covered, missed = runs.T
        is_opposite = gain * truth < 0
        is_material = np.abs(truth) > _MATERIAL * _RATE * _VISITS * 90 * covered
        counts = on_worse > 0.9, is_opposite & is_material, is_opposite, missed
        cells = mean_cell(regret), f"{covered.mean():.0%}", mean_cell(gain - truth)
        yield [name, *cells, *(str(np.count_nonzero(each)) for each in counts)]


@click.command(help=__doc__)
@runs_option(80)
def main(runs: int) -> None:
    header = ["Case", "Regret", "Covered", "Gain's error", "Stuck", "Wrong sign", "Any", "Missed"]
    table(f"{runs} runs", header, rows(range(runs)))


if __name__ == "__main__":
    main()
