"""The probabilities that are given are those with which arms are drawn."""

import numpy as np
import pytest
from scipy.special import ndtr

from thompson_agent.bandit.contextual import choice
from thompson_agent.bandit.contextual.choice import LogOdds

BELIEFS = LogOdds(np.array([0.0, 0.3, -0.2, 0.25, -50]), np.array([0.1, 0.02, 0.5, 0.05, 0.1]))
ALLOWED = np.array([True, False, True, True, True])


def repeated(count):
    return LogOdds(*(np.tile(each, (count, 1)) for each in BELIEFS)), np.tile(ALLOWED, (count, 1))


def test_with_two_arms_it_is_the_probability_of_being_best_and_a_little_doubt():
    shares = choice.probabilities(LogOdds(BELIEFS.means[:2], BELIEFS.variances[:2]))
    z = 0.3 / 0.12**0.5
    odds = np.array([ndtr(-z) / ndtr(z) + 0.025 / (1 + z * z), 1.025])
    assert shares == pytest.approx(odds / odds.sum())


def test_with_more_it_is_near_that_and_never_zero():
    draws = np.random.default_rng(0).normal(BELIEFS.means, BELIEFS.variances**0.5, (40_000, 5))
    shares, best = choice.probabilities(BELIEFS), np.bincount(draws.argmax(axis=1), minlength=5)
    assert shares == pytest.approx(best / 40_000, abs=0.06)
    assert shares.min() > 1e-9


@pytest.mark.parametrize("floor", [0, 0.1])
def test_a_batch_agrees_with_one_visitor(floor):
    shares = choice.probabilities(BELIEFS, ALLOWED, floor)
    assert choice.probabilities(*repeated(2), floor)[1] == pytest.approx(shares)
    assert (shares.sum(), shares[1]) == pytest.approx((1, 0))
    assert shares[ALLOWED].min() >= floor


@pytest.mark.parametrize("floor", [0, 0.05])
def test_arms_stand_at_each_position_as_often_as_their_probabilities_say(floor):
    slates = choice.slates(*repeated(4000), 3, np.random.default_rng(1), floor)
    assert all(len(set(slate)) == 3 for slate in slates.arms.tolist())
    for position in range(3):
        for arm in (0, 2, 3):
            is_there = slates.arms[:, position] == arm
            assert (is_there / slates.probabilities[:, position]).mean() == pytest.approx(
                1, abs=0.08
            )


def test_a_pause_fixes_the_first_position_where_its_arm_is_allowed():
    beliefs, allowed = repeated(2)
    allowed[1, 4] = False
    slates = choice.slates(beliefs, allowed, 2, np.random.default_rng(1), paused_on=4)
    assert (slates.arms[0, 0], slates.probabilities[0, 0]) == (4, 1)
    assert 4 not in slates.arms[1]
