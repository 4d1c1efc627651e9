import math

import numpy as np
import pytest

from benchmarks.paper import theorem_1, theorem_2
from thompson_agent.bandit.regret import hindsight_gaps, lai_robbins

E = np.array(math.e)


def hindsight(*counts):
    successes, failures = np.array(counts, dtype=float).reshape(-1, 2).T
    pulls = successes + failures
    return pulls @ hindsight_gaps(pulls, successes + 1, failures + 1)


def test_regret_is_pulls_times_the_gap():
    assert hindsight((5000, 95_000), (400, 9600)) == pytest.approx(100, rel=0.01)


@pytest.mark.parametrize("newcomer", [(0, 0), (1, 0), (3, 2), (4, 36)])
def test_a_barely_tried_arm_does_not_pass_for_the_best(newcomer):
    assert hindsight((5000, 95_000), (400, 9600), newcomer) == pytest.approx(100, rel=0.01)


@pytest.mark.parametrize("counts", [[], [(0, 0), (0, 0)], [(5, 5)]])
def test_no_regret_without_a_worse_arm(counts):
    assert hindsight(*counts) == 0


def test_the_bounds_by_hand():
    assert theorem_1(np.array([0.5, 0.4]), E) == pytest.approx(400 + 48_000 + 1.8)
    # η = 4 + 16 and ζ = 2 + 4.
    by_hand = 1152 * 400 + 288 * 20 + 72 * 6 + 192 * 3 * 20 + 104 * 2
    assert theorem_2(np.array([0.75, 0.25, 0.5]), E) == pytest.approx(by_hand)
    divergence = 0.4 * math.log(0.8) + 0.6 * math.log(1.2)
    assert lai_robbins(np.array([0.5, 0.4, 0.5]), E) == pytest.approx(0.1 / divergence)
