import numpy as np
import pytest
from scipy.stats import binomtest

from benchmarks.coverage import METHODS, coverage
from thompson_agent.offline.evaluation.estimators import (
    effective_size,
    ips,
    plain_mean,
    replay,
    snips,
)

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_the_estimates_by_hand():
    rewards, weights = np.array([1, 0, 0.5, 1]), np.array([2, 1, 2, 0.0])
    assert ips(rewards, weights, 0.95).value == 0.75
    assert snips(rewards, weights, 0.95).value == pytest.approx(0.6)
    assert effective_size(weights) == pytest.approx(25 / 9)


@pytest.mark.parametrize(("clicks", "level"), [(0, 0.95), (3, 0.95), (40, 0.8), (100, 0.99)])
def test_unweighted_clicks_get_wilsons_interval(clicks, level):
    found = plain_mean((np.arange(100) < clicks).astype(float), level)
    wilson = binomtest(clicks, 100).proportion_ci(level, "wilson")
    assert (found.low, found.high) == pytest.approx(tuple(wilson))


def test_large_samples_get_the_textbook_intervals(rng):
    rewards, weights = rng.beta(2, 30, 100_000), rng.choice([0.5, 1.5], 100_000)
    for estimator, terms in ((ips, weights * rewards), (snips, weights * (rewards - 1 / 16))):
        found = estimator(rewards, weights, 0.95)
        assert found.high - found.low == pytest.approx(3.92 * terms.std() / 100_000**0.5, rel=0.02)


def test_replay_of_one_arm_on_a_uniform_log_keeps_that_arms_decisions(rng):
    arms, rewards = rng.integers(4, size=1000), rng.random(1000)
    found = replay(rewards, 4.0 * (arms == 2), 0.95, rng)
    assert (found.value, found.size) == pytest.approx((rewards[arms == 2].mean(), sum(arms == 2)))


def test_every_method_undoes_a_skewed_log(rng):
    first = rng.random(100_000) < 0.9
    rewards = (rng.random(100_000) < np.where(first, 0.6, 0.2)).astype(float)
    arguments = (rewards, 0.5 / np.where(first, 0.9, 0.1), 0.999)
    for found in (ips(*arguments), snips(*arguments), replay(*arguments, rng)):
        assert 0.37 < found.low < 0.4 < found.high < 0.43


@pytest.mark.parametrize("reward", [0.0, 0.3, 1.0])
@pytest.mark.parametrize("weights", [[1.0], [1.0] * 50, [1e100, 1e-20, 0], [0.1] * 7])
def test_an_interval_always_has_a_width(rng, reward, weights):
    arguments = (np.full(len(weights), reward), np.array(weights), 0.95)
    for found in (ips(*arguments), snips(*arguments), replay(*arguments, rng)):
        assert 0 <= found.low <= found.value + 1e-12
        assert found.value <= found.high < np.inf
        assert found.low < found.high


def test_intervals_cover_the_truth_on_the_engines_own_logs():
    shares = coverage((0.3, 0.2, 0.1), floor=0.02, decisions=1000, runs=60).values()
    for method in METHODS:
        assert np.mean([each[method] for each in shares]) > 0.89
