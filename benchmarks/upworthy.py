"""Plays past headline tests again at their observed click rates, for `benchmarks.paper`."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from thompson_agent.bandit.arrays import Floats
from thompson_agent.bandit.draws import draw_best
from thompson_agent.bandit.priors import fit_prior
from thompson_agent.offline.rates import ArmRate

BATCH = 100
"""Visitors between two updates."""

Test = list[ArmRate]


def clicks_won(tests: list[Test], *, fitted: bool) -> Floats:
    """Thompson Sampling's expected clicks in each test, given the arms that it showed."""
    rng = np.random.default_rng(0)
    won = np.zeros(len(tests))
    for half, prior in enumerate(fitted_priors(tests) if fitted else [(1.0, 1.0)] * 2):
        by_size = defaultdict(list)
        for index in range(half, len(tests), 2):
            by_size[len(tests[index])].append(index)
        for indices in by_size.values():
            won[indices] = _play([tests[index] for index in indices], prior, rng)
    return won


def fitted_priors(tests: list[Test]) -> list[tuple[float, float]]:
    """For the even tests and the odd ones, each fitted to the others, so none sees its answer."""
    return [_fit(arm for test in tests[1 - half :: 2] for arm in test) for half in (0, 1)]


def _fit(arms: Iterable[ArmRate]) -> tuple[float, float]:
    clicks, impressions = (
        np.array([(a.clicks, a.impressions) for a in arms], float).reshape(-1, 2).T
    )
    return fit_prior(clicks, impressions - clicks) or (1.0, 1.0)


def _play(tests: list[Test], prior: tuple[float, float], rng: np.random.Generator) -> Floats:
    """Tests with the same number of arms, side by side. Each keeps its own number of visitors."""
    rates = np.array([[arm.rate for arm in test] for test in tests])
    visitors = np.array([sum(arm.impressions for arm in test) for test in tests])
    alpha, beta = np.full(rates.shape, prior[0]), np.full(rates.shape, prior[1])
    won, arms = np.zeros(len(tests)), rates.shape[1]
    for seen in range(0, visitors.max(), BATCH):
        live = np.flatnonzero(visitors > seen)
        cells = draw_best(alpha[live], beta[live], BATCH, rng) + np.arange(len(live)) * arms
        came = seen + np.arange(BATCH)[:, None] < visitors[live]
        shown = np.bincount(cells[came], minlength=len(live) * arms).reshape(-1, arms)
        clicks = rng.binomial(shown, rates[live])
        alpha[live] += clicks
        beta[live] += shown - clicks
        won[live] += (shown * rates[live]).sum(axis=1)
    return won
