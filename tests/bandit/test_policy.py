"""Every way of drawing obeys the same subset, floor and pause, and gives the same probabilities."""

import numpy as np
import pytest

from thompson_agent.bandit.contextual.features import FeatureMap
from thompson_agent.bandit.contextual.weights import Weights
from thompson_agent.bandit.policy import PersonalPolicy, PlainPolicy, Rules
from thompson_agent.bandit.posteriors import BetaPosteriors

SUBSETS = np.array([[1, 1, 1, 1], [1, 1, 0, 1], [0, 1, 1, 1]], bool)
RULES = [Rules(floor, paused_on) for floor in (0, 0.1, 1) for paused_on in (None, 0, 2)]


def plain(rules):
    return PlainPolicy(BetaPosteriors(np.array([30.0, 28, 25, 1]), np.full(4, 100.0)), rules)


def personal(rules):
    means = np.array([[0.3, 0.2, 0.1, -5]])
    return PersonalPolicy(Weights(FeatureMap(), means, np.full((1, 4), 0.2)), rules)


def assert_obeys(shares, rules, allowed):
    assert shares.sum() == pytest.approx(1)
    if rules.paused_on is not None and allowed[rules.paused_on]:
        assert shares.nonzero()[0].tolist() == [rules.paused_on]
    else:
        assert ((shares > 0) == allowed).all()
        # Arm 3 is hopeless, so it gets the floor and little more.
        assert shares[3] == pytest.approx(min(rules.floor, 1 / allowed.sum()), abs=1e-3)


@pytest.mark.parametrize("size", [1, 2, 3])
@pytest.mark.parametrize("rules", RULES, ids=str)
def test_a_plain_batch_and_one_request_agree(rules, size):
    policy, rng, requests = plain(rules), np.random.default_rng(0), np.tile(SUBSETS, (20, 1))
    batch = policy.slates(requests, size, rng)
    for allowed, arms, probabilities in zip(requests, *batch[:2], strict=True):
        assert_obeys(shares := policy.probabilities(allowed), rules, allowed)
        for slate, stated in ((arms, probabilities), policy.slate(allowed, size, rng)[:2]):
            assert allowed[slate].all()
            assert len(set(slate)) == size
            assert stated[0] == pytest.approx(shares[slate[0]], abs=1e-4)


@pytest.mark.parametrize("size", [1, 2, 3])
@pytest.mark.parametrize("rules", RULES, ids=str)
def test_a_personal_batch_and_one_request_agree(rules, size):
    policy, requests = personal(rules), np.tile(SUBSETS, (20, 1))
    batch = policy.slates(np.ones((60, 1)), requests, size, np.random.default_rng(0))
    for allowed, arms, probabilities in zip(requests, *batch[:2], strict=True):
        assert_obeys(shares := policy.probabilities({}, allowed), rules, allowed)
        assert allowed[arms].all()
        assert len(set(arms)) == size
        assert probabilities[0] == pytest.approx(shares[arms[0]])


@pytest.mark.parametrize("rules", RULES, ids=str)
def test_the_quick_personal_choice_and_the_allocation_follow_the_probabilities(rules):
    policy = personal(rules)
    shares = policy.probabilities({})
    arms, stated = zip(*(policy.choose({}, (n + 0.5) / 1000) for n in range(1000)), strict=True)
    assert np.bincount(arms, minlength=4) / 1000 == pytest.approx(shares, abs=0.002)
    assert stated == pytest.approx(shares[list(arms)])
    assert policy.allocation(np.zeros((3, 0), np.float32)) == pytest.approx(shares)
