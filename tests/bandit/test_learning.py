"""`ThompsonSampler` loses what the algorithm should, by a test that its likely faults fail."""

import numpy as np
import pytest

from thompson_agent import ThompsonSampler

MEANS = [0.1, *[0.05, 0.02, 0.01] * 3]
STEPS, REGRET, SPREAD = 20_000, 90.4, 16.1
"""From an independent implementation: the mean, and one run's standard deviation."""


class Greedy(ThompsonSampler):
    def choose(self):
        return max(self.arms, key=lambda arm: self.posterior(arm).mean)


class CountsTwice(ThompsonSampler):
    def update(self, arm, reward):
        super().update(arm, reward)
        super().update(arm, reward)


class CountsSuccessAsFailureToo(ThompsonSampler):
    def update(self, arm, reward):
        super().update(arm, successes=int(reward), trials=1 + int(reward))


class RoundsUp(ThompsonSampler):
    def update(self, arm, reward):
        super().update(arm, reward > 0)


def regret(kind, means, steps, rng, bernoulli=True):
    sampler, lost, best = kind(range(len(means)), seed=rng), 0.0, max(means)
    for luck in rng.random(steps).tolist():
        arm = sampler.choose()
        sampler.update(arm, luck < means[arm] if bernoulli else means[arm])
        lost += best - means[arm]
    return lost


def matches_at_click_rates(kind, runs, bernoulli=True):
    rng = np.random.default_rng(0)
    losses = [regret(kind, MEANS, STEPS, rng, bernoulli) for _ in range(runs)]
    return abs(np.mean(losses) - REGRET) < 3 * SPREAD / runs**0.5


@pytest.mark.parametrize("bernoulli", [True, False], ids=["algorithm 1", "algorithm 2"])
def test_regret_at_click_rates(bernoulli):
    assert matches_at_click_rates(ThompsonSampler, 16, bernoulli)


@pytest.mark.parametrize(("kind", "runs"), [(Greedy, 2), (CountsTwice, 6), (RoundsUp, 1)])
def test_faulty_samplers_fail_even_a_looser_test(kind, runs):
    assert not matches_at_click_rates(kind, runs, bernoulli=kind is not RoundsUp)


@pytest.mark.parametrize("kind", [ThompsonSampler, CountsSuccessAsFailureToo])
def test_regret_on_random_arms(kind):
    rng = np.random.default_rng(0)
    losses = [regret(kind, rng.random(10).tolist(), 1000, rng) for _ in range(200)]
    matches = abs(np.mean(losses) - 28.3) < 3 * 14.6 / 200**0.5
    assert matches == (kind is ThompsonSampler)


def test_batches_learn_the_best_arm():
    rng, means = np.random.default_rng(0), np.array(MEANS)
    sampler = ThompsonSampler(range(10), seed=rng)
    for _ in range(20):
        arms = sampler.choose_many(1000)
        sampler.update_many(arms, rng.random(1000) < means[arms])
    assert sampler.probability_best()[0] > 0.98
    assert sampler.posterior(0).mean == pytest.approx(0.1, abs=0.01)
