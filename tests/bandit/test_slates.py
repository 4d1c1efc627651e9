import numpy as np
import pytest

from thompson_agent.bandit import slates
from thompson_agent.bandit.best import probability_best
from thompson_agent.bandit.draws import draw_logits
from thompson_agent.bandit.slates import PositionProbabilities, largest

pytestmark = pytest.mark.filterwarnings("error")

MIXED = np.array([[4, 6, 1, 51, 5000, 2], [8, 6, 1, 51, 5500, 30]], dtype=float)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def draw_slates(alpha, beta, k, count, rng):
    return largest(draw_logits(alpha, beta, count, rng), k)


def frequencies(alpha, beta, k, count, rng):
    drawn = draw_slates(alpha, beta, k, count, rng)
    return np.array([np.bincount(each, minlength=len(alpha)) for each in drawn.T]).T / count


def table(positions, arms, k):
    return np.array([[positions.of(arm, position + 1) for position in range(k)] for arm in arms])


def test_a_slate_is_in_falling_order(rng):
    alpha = np.array([2e6, 4e6, 1e6, 3e6])
    assert (draw_slates(alpha, np.full(4, 1e6), 3, 5, rng) == [1, 3, 0]).all()


def test_slates_hold_distinct_arms(rng):
    drawn = draw_slates(np.ones(10_000), np.ones(10_000), 200, 60, rng)
    assert {len(set(slate)) for slate in drawn.tolist()} == {200}


@pytest.mark.parametrize("k", [1, 3, 6])
def test_integrated_probabilities_match_frequencies(rng, k):
    positions = PositionProbabilities(*MIXED, k)
    found = table(positions, range(6), k)
    assert not positions.estimated
    np.testing.assert_allclose(found, frequencies(*MIXED, k, 200_000, rng), atol=0.004)
    np.testing.assert_allclose(found.sum(axis=0), 1, atol=1e-4)
    np.testing.assert_allclose(found[:, 0], probability_best(*MIXED), atol=1e-4)


@pytest.mark.parametrize("k", [3, 6])
def test_estimated_probabilities_match_integrated_ones(monkeypatch, k):
    exact = table(PositionProbabilities(*MIXED, k), range(6), k)
    monkeypatch.setattr(slates, "_MOST_ENTRIES", 0)
    estimates = [PositionProbabilities(*MIXED, k, seed) for seed in range(10)]
    assert all(each.estimated for each in estimates)
    found = np.mean([table(each, range(6), k) for each in estimates], axis=0)
    np.testing.assert_allclose(found, exact, atol=0.02)


def test_ten_thousand_equal_arms():
    positions = PositionProbabilities(np.ones(10_000), np.ones(10_000), 5)
    assert positions.estimated
    np.testing.assert_allclose(table(positions, [0, 9999], 5), 1e-4, rtol=0.5)


def test_estimates_for_a_large_catalogue_match_frequencies(rng):
    trials = rng.choice([200, 1000, 20_000], 1500)
    successes = rng.binomial(trials, rng.beta(4, 96, 1500))
    alpha, beta = successes + 1.0, trials - successes + 1.0
    seen = frequencies(alpha, beta, 10, 4000, rng)
    positions = PositionProbabilities(alpha, beta, 10)
    assert positions.estimated
    arms, places = np.nonzero(seen > 0.02)
    ratios = [positions.of(a, p + 1) / seen[a, p] for a, p in zip(arms, places, strict=True)]
    assert len(ratios) > 50
    assert np.median(ratios) == pytest.approx(1, abs=0.07)
    assert 0.5 < min(ratios) < max(ratios) < 2


def test_settled_arms_have_their_positions_and_none_has_0():
    alpha = np.array([3e14, 2e14, 1e14, 1.0])
    found = table(PositionProbabilities(alpha, np.full(4, 5e14), 2), range(4), 2)
    np.testing.assert_allclose(found, np.eye(4, 2), atol=0.01)
    assert found.min() > 0


@pytest.mark.parametrize("trials", [1e11, 1e15])
def test_close_arms_with_huge_totals_have_the_positions_of_lighter_ones(trials):
    def positions(trials):
        # The arms are one standard deviation apart, whatever the number of trials.
        alpha = 0.05 * trials + np.sqrt(0.05 * 0.95 * trials) * np.arange(3)
        return PositionProbabilities(alpha, trials - alpha, 3)

    light, heavy = positions(1e6), positions(trials)
    assert heavy.estimated and not light.estimated
    np.testing.assert_allclose(table(heavy, range(3), 3), table(light, range(3), 3), atol=0.04)
