"""The probabilities that are given are those with which arms are drawn."""

import numpy as np
import pytest
from scipy.special import ndtr

from thompson_agent.bandit.contextual import choice
from thompson_agent.bandit.contextual.choice import LogOdds
from thompson_agent.bandit.contextual.features import FeatureMap
from thompson_agent.bandit.contextual.weights import Weights
from thompson_agent.bandit.policy import PersonalPolicy, Rules

BELIEFS = LogOdds(np.array([0.0, 0.3, -0.2, 0.25, -50]), np.array([0.1, 0.02, 0.5, 0.05, 0.1]))
ALLOWED = np.array([True, False, True, True, True])


def policy_of(**rules):
    """Its only column is the intercept, so every visitor has `BELIEFS`."""
    weights = Weights(FeatureMap(), BELIEFS.means[None], BELIEFS.variances[None] ** 0.5)
    return PersonalPolicy(weights, Rules(**rules))


def repeated(count):
    return np.ones((count, 1)), np.tile(ALLOWED, (count, 1))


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
    shares = policy_of(floor=floor).probabilities({}, ALLOWED)
    batch = policy_of(floor=floor).slates(*repeated(200), 1, np.random.default_rng(1))
    assert batch.probabilities == pytest.approx(shares[batch.arms])
    assert (shares.sum(), shares[1]) == pytest.approx((1, 0))
    assert shares[ALLOWED].min() >= floor


@pytest.mark.parametrize("floor", [0, 0.05])
def test_arms_stand_at_each_position_as_often_as_their_probabilities_say(floor):
    slates = policy_of(floor=floor).slates(*repeated(4000), 3, np.random.default_rng(1))
    assert all(len(set(slate)) == 3 for slate in slates.arms.tolist())
    for position in range(3):
        for arm in (0, 2, 3):
            is_there = slates.arms[:, position] == arm
            assert (is_there / slates.probabilities[:, position]).mean() == pytest.approx(
                1, abs=0.08
            )


def test_a_pause_fixes_the_first_position_where_its_arm_is_allowed():
    design, allowed = repeated(2)
    allowed[1, 4] = False
    slates = policy_of(paused_on=4).slates(design, allowed, 2, np.random.default_rng(1))
    assert (slates.arms[0, 0], slates.probabilities[0, 0]) == (4, 1)
    assert 4 not in slates.arms[1]
