"""Plays past A/B tests again, with their observed click rates as the truth."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from thompson_agent.bandit.draws import draw_best
from thompson_agent.bandit.priors import fit_prior
from thompson_agent.core.arrays import Floats
from thompson_agent.core.events import Prior
from thompson_agent.offline.rates import ArmRate

BATCH = 100
"""Visitors between two updates, unless the caller says otherwise."""

Test = list[ArmRate]

_DECISIONS_AT_ONCE = 500_000


class PolicyResult(NamedTuple):
    """What one policy wins over all the tests."""

    policy: str
    clicks: float
    gain: float
    """Over the clicks that the tests really got, as a share of them."""
    worse: float
    """The share of the tests in which it wins fewer clicks than they really got."""


def visitors(test: Test) -> int:
    return sum(arm.impressions for arm in test)


def compare(
    tests: list[Test],
    batch: int = BATCH,
    prior: Prior = (1.0, 1.0),
    seed: int = 0,
    on_progress: Callable[[float], object] = lambda share: None,
) -> list[PolicyResult]:
    """Plays each test once with as many visitors as it had.

    `on_progress` is given the share of the work that has been done since its last call.
    """
    priors = {"Thompson Sampling, Beta({:g}, {:g})".format(*prior): [prior, prior]}
    if len(tests) > 1:
        priors["Thompson Sampling, fitted prior"] = fitted_priors(tests)
    work = len(priors) * sum(map(visitors, tests))
    observed = np.array([sum(arm.clicks for arm in test) for test in tests], float)
    won = {"The tests, as they ran": observed}
    for policy, pair in priors.items():
        rng = np.random.default_rng(seed)
        won[policy] = _clicks_won(tests, pair, batch, rng, lambda seen: on_progress(seen / work))
    best = [max(arm.rate for arm in test) * visitors(test) for test in tests]
    won["Always the best arm"] = np.array(best)
    return [
        PolicyResult(
            policy,
            float(clicks.sum()),
            float((clicks.sum() - observed.sum()) / max(observed.sum(), 1)),
            float((clicks < observed - 1e-6).mean()),
        )
        for policy, clicks in won.items()
    ]


def fitted_priors(tests: list[Test]) -> list[Prior]:
    """A prior for the even-numbered tests and one for the odd-numbered ones.

    Each is fitted to the other half, so that no test sees its own answer.
    """
    return [_fit(arm for test in tests[1 - half :: 2] for arm in test) for half in (0, 1)]


def _fit(arms: Iterable[ArmRate]) -> Prior:
    clicks, impressions = np.array([(arm.clicks, arm.impressions) for arm in arms], float).T
    return fit_prior(clicks, impressions - clicks) or (1.0, 1.0)


def _clicks_won(
    tests: list[Test],
    priors: list[Prior],
    batch: int,
    rng: np.random.Generator,
    on_visitors: Callable[[int], object],
) -> Floats:
    """Thompson Sampling's expected clicks in each test, given the arms that it showed."""
    won = np.zeros(len(tests))
    for half, prior in enumerate(priors):
        by_size = defaultdict(list)
        for index in range(half, len(tests), 2):
            by_size[len(tests[index])].append(index)
        for indices in by_size.values():
            group = [tests[index] for index in indices]
            won[indices] = _play(group, prior, batch, rng, on_visitors)
    return won


def _play(
    tests: list[Test],
    prior: Prior,
    batch: int,
    rng: np.random.Generator,
    on_visitors: Callable[[int], object],
) -> Floats:
    """Plays tests that have the same number of arms side by side."""
    rates = np.array([[arm.rate for arm in test] for test in tests])
    sizes = np.array([visitors(test) for test in tests])
    alpha, beta = np.full(rates.shape, float(prior[0])), np.full(rates.shape, float(prior[1]))
    won, arms = np.zeros(len(tests)), rates.shape[1]
    for seen in range(0, sizes.max(), batch):
        live = np.flatnonzero(sizes > seen)
        coming = np.minimum(sizes[live] - seen, batch)
        shown = np.zeros((len(live), arms), np.int64)
        stride = max(_DECISIONS_AT_ONCE // len(live), 1)
        for done in range(0, coming.max(), stride):
            count = min(stride, min(batch, sizes.max()) - done)
            entries = draw_best(alpha[live], beta[live], count, rng) + np.arange(len(live)) * arms
            came = done + np.arange(count)[:, None] < coming
            shown += np.bincount(entries[came], minlength=shown.size).reshape(-1, arms)
        clicks = rng.binomial(shown, rates[live])
        alpha[live] += clicks
        beta[live] += shown - clicks
        won[live] += (shown * rates[live]).sum(axis=1)
        on_visitors(int(coming.sum()))
    return won
