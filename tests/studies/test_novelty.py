"""A short form of benchmarks/novelty.py, on a run in which the baseline is starved at once."""

import numpy as np
import pytest

from benchmarks.novelty import Case, play
from thompson_agent.bandit.staleness import current_share, spans_of


@pytest.mark.parametrize("case", [Case(), Case("value", baskets_fade=True)])
def test_a_faded_novelty_loses_its_traffic_and_a_stuck_run_claims_little(case):
    stuck, freed = (play(case._replace(doubts=each), 9, days=40) for each in (False, True))
    assert stuck.on_worse > 0.99 and freed.on_worse < 0.9
    assert stuck.covered < 0.1 and not stuck.ever_missed and not freed.ever_missed


@pytest.mark.parametrize(
    ("level", "rivals_later", "is_doubted"),
    [(1, 0, False), (2, 0, False), (0.6, 0, True), (0.6, 5, False)],
    ids=["steady", "rise", "unseen fall", "shared fall"],
)
def test_only_a_fall_that_an_arm_has_not_shared_weakens_its_past(level, rivals_later, is_doubted):
    steady = np.array([(100, 100)] + [(200, rivals_later)] * 31, float)
    seen = steady * np.array([1] + [level] * 31)[:, None]
    span, arm = spans_of(steady.sum(axis=1)).repeat(2), np.tile([0, 1], 32)
    leader, rival = current_share(span, arm, steady.ravel(), seen.ravel(), 2)
    assert leader == 1 and (rival < 0.1 if is_doubted else rival == 1)
