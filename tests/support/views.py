"""Views made by hand, for the tests of what reads them."""

import dataclasses

import numpy as np

from tests.support.engines import START
from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.engine.view import ExperimentView, PeriodsView, SegmentView

ODD_NAMES = (
    "<script>alert(1)</script>",
    "=1+1",
    'a"b\n',
    "日本語",
    "[bold]x[/bold] :smile:",
    "back\\slash",
    "\x1b[31mred\u202e",
)


def segment(counts, name=None, pending=0):
    """`counts` holds (pulls, successes, failures) for each arm."""
    pulls, successes, failures = np.array(list(counts), np.int64).reshape(-1, 3).T
    return SegmentView(name, pending, pulls, successes, failures, successes + 1.0, failures + 1.0)


def one_period(whole, implicit):
    """All the counts in one bucket. What is neither a success nor a failure has closed."""
    arms, zeros = np.arange(len(whole.pulls)), np.zeros(len(whole.pulls), np.intp)
    pulls, won = whole.pulls.astype(float), whole.successes.astype(float)
    trials = pulls if implicit else won + whole.failures
    times = np.full(min(len(arms), 1), START)
    return PeriodsView(
        times, times + 60_000, zeros, zeros, arms, zeros, pulls, 0 * pulls, trials, won, won, won
    )


def view(arms, name="home", *, retired=(), segments=(), settings=None, pending=0, **changes):
    """`arms` maps each name to its (pulls, successes, failures)."""
    active = np.array([arm not in retired for arm in arms], bool)
    plain = ExperimentView(
        name=name,
        settings=ExperimentSettings(**settings or {}),
        arms=tuple(arms),
        active=active,
        segments=(segment(arms.values(), pending=pending), *segments),
        paused_on=None,
        dormant=False,
        held=0,
        rewards=0,
        unmatched_rewards=0,
        ignored_names=0,
        forgotten_early=0,
        forgotten_pulls=0,
        expected_regret=0.0,
        true_regret=None,
        allocation=active / max(active.sum(), 1),
        impressions=np.zeros(len(arms), np.int64),
        expected_impressions=np.zeros(len(arms)),
        delay=None,
        periods=one_period(segment(arms.values()), (settings or {}).get("feedback") == "implicit"),
    )
    return dataclasses.replace(plain, **changes)


def catalogue(size, seed=0):
    """Counts for many arms with click rates near 3%. The last arm is clearly the best."""
    rng = np.random.default_rng(seed)
    pulls = rng.integers(500, 3000, size)
    clicks = rng.binomial(pulls, rng.uniform(0.01, 0.04, size))
    pulls[-1], clicks[-1] = 50_000, 5000
    counts = zip(pulls.tolist(), clicks.tolist(), strict=True)
    return {f"item-{index}": (n, won, n - won) for index, (n, won) in enumerate(counts)}
