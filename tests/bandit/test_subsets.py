"""The shared table against known answers, each subset's own integral, and frequencies of draws."""

import tracemalloc

import numpy as np
import pytest

from tests.support.known_chances import KNOWN_CHANCES
from thompson_agent.bandit import cache
from thompson_agent.bandit.best import best_arm
from thompson_agent.bandit.draws import draw_logits
from thompson_agent.bandit.policy import PlainPolicy, Rules
from thompson_agent.bandit.posteriors import BetaPosteriors
from thompson_agent.bandit.slates import PositionProbabilities
from thompson_agent.bandit.subsets import CdfTable

pytestmark = pytest.mark.filterwarnings("error")

MIXED = np.array([[4, 6, 1, 51, 5000, 2, 900], [8, 6, 1, 51, 5500, 30, 100]], dtype=float)
SUBSETS = np.array([[1, 1, 1, 1, 1, 1, 0], [1, 0, 1, 1, 0, 1, 0], [0, 1, 1, 0, 1, 0, 1]], bool)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def table_of(alpha, beta):
    return CdfTable(BetaPosteriors(alpha, beta))


def policy_of(alpha, beta, floor=0):
    return PlainPolicy(BetaPosteriors(alpha, beta), Rules(floor))


def catalogue(kind, arms, rng):
    """Alpha and beta of the kinds of catalogue that are hard for one grid."""
    if kind == "anything":
        alpha = 10 ** rng.uniform(*np.sort(rng.uniform(-5, 15, 2)), arms)
        return alpha, rng.permutation(alpha)
    most, prior = {
        "untried": (0, 1),
        "young": (3, 1),
        "all widths": (9, 1),
        "tiny prior": (6, 1e-4),
        "small prior": (10, 0.05),
        "huge": (15, 1),
    }[kind]
    trials = np.floor(10 ** rng.uniform(-1, most, arms))
    rates = 0.05 + rng.normal(0, 3, arms) * np.sqrt(0.05 / (trials + 1))
    successes = np.round(trials * rates.clip(0, 1))
    return successes + prior, trials - successes + prior


def subsets(alpha, beta, least, rng):
    """Large and small random subsets, and subsets without ever more of the leaders."""
    arms = len(alpha)
    ranks = np.argsort(np.argsort(-alpha / (alpha + beta)))
    sizes = np.linspace(least, arms, 5).astype(int)
    return np.array(
        [rng.permutation(arms) < size for size in sizes] + [ranks >= arms - size for size in sizes]
    )


KINDS = ["untried", "young", "all widths", "tiny prior", "small prior", "huge", "anything"]


@pytest.mark.parametrize(("counts", "truth"), KNOWN_CHANCES)
def test_known_answers_hold_when_forty_leaders_are_excluded(counts, truth):
    leaders = [(9000 + 10 * number, 1000) for number in range(40)]
    table = table_of(*np.array(leaders + counts, dtype=float).T + 1)
    found = table.best(np.arange(40 + len(counts))[None] >= 40)[0][0]
    assert not found[:40].any()
    np.testing.assert_allclose(found[40:], truth, atol=2e-6, rtol=0)
    np.testing.assert_allclose(found[40:], truth, rtol=0.1)


@pytest.mark.parametrize("arms", [1, 3, 12, 100])
@pytest.mark.parametrize("kind", KINDS)
def test_any_subset_matches_its_own_integral(kind, arms, rng):
    for _ in range(3):
        alpha, beta = catalogue(kind, arms, rng)
        allowed = subsets(alpha, beta, 1, rng)
        table = table_of(alpha, beta)
        probabilities, expected_max = table.best(allowed)
        assert ((probabilities > 0) == allowed).all()
        for row, found, found_max in zip(allowed, probabilities, expected_max, strict=True):
            np.testing.assert_allclose(table.probabilities(row), found, rtol=1e-9)
            truth, true_max = best_arm(alpha[row], beta[row])
            np.testing.assert_allclose(found[row], truth, atol=1e-4, rtol=0)
            np.testing.assert_allclose(found[row][truth > 1e-8], truth[truth > 1e-8], rtol=0.1)
            assert found_max == pytest.approx(true_max, abs=1e-5)


@pytest.mark.parametrize(("arms", "k"), [(1, 1), (3, 3), (12, 2), (100, 10), (45, 41)])
@pytest.mark.parametrize("kind", KINDS)
def test_any_slate_matches_its_subsets_own_integral(kind, arms, k, rng):
    alpha, beta = catalogue(kind, arms, rng)
    allowed = subsets(alpha, beta, k, rng)
    table = table_of(alpha, beta)
    slates = policy_of(alpha, beta).slates(allowed, k, rng)
    for row, drawn, found, estimated in zip(allowed, *slates[:3], strict=True):
        assert row[drawn].all()
        assert len(set(drawn)) == k
        np.testing.assert_allclose(table.positions(row, drawn)[0], found, atol=1e-6)
        alone = PositionProbabilities(alpha[row], beta[row], k)
        assert estimated.tolist() == [alone.estimated] * k
        places = enumerate(np.flatnonzero(row).searchsorted(drawn), 1)
        truth = [alone.of(arm, position) for position, arm in places]
        np.testing.assert_allclose(found, truth, atol=1e-4, rtol=0)
        np.testing.assert_allclose(found, truth, rtol=0.02)


def assert_true(arms, probabilities):
    """Each arm is drawn as often as its probability says, within five standard errors."""
    for arm in np.unique(arms):
        stated = probabilities[arms == arm]
        np.testing.assert_allclose(stated, stated[0], rtol=1e-6)
        error = np.sqrt(stated[0] * (1 - stated[0]) / len(arms))
        assert len(stated) / len(arms) == pytest.approx(stated[0], abs=5 * error + 2 / len(arms))


@pytest.mark.parametrize("floor", [0, 0.05, 1])
def test_choices_are_as_frequent_as_they_say(floor, rng):
    draws = policy_of(*MIXED, floor).slates(np.tile(SUBSETS, (10_000, 1)), 1, rng)
    for first, row in enumerate(SUBSETS):
        arms, probabilities = draws.arms[first::3, 0], draws.probabilities[first::3, 0]
        assert row[arms].all()
        assert_true(arms, probabilities)
        logits = draw_logits(*MIXED[:, row], 20_000, rng)
        wins = np.bincount(logits.argmax(axis=1), minlength=row.sum()) / 20_000
        share = min(floor * row.sum(), 1)
        seen = np.bincount(arms, minlength=7)[row] / 10_000
        np.testing.assert_allclose(seen, share / row.sum() + (1 - share) * wins, atol=0.02)
        largest = 1 / (1 + np.exp(-logits.max(axis=1)))
        assert draws.expected_max[first] == pytest.approx(largest.mean(), abs=0.005)


@pytest.mark.parametrize("floor", [0, 0.05, 1])
def test_slates_are_as_frequent_as_they_say(floor, rng):
    slates = policy_of(*MIXED, floor).slates(SUBSETS.repeat(6000, axis=0), 3, rng)
    assert not slates.estimated.any()
    for subset, row in enumerate(SUBSETS):
        rows = slice(6000 * subset, 6000 * (subset + 1))
        assert row[slates.arms[rows]].all()
        assert slates.probabilities[rows].min() >= min(floor, 1 / row.sum())
        for position in range(3):
            assert_true(slates.arms[rows, position], slates.probabilities[rows, position])


def test_a_floor_reaches_arms_that_lie_below_the_grid(rng):
    policy = policy_of(np.linspace(1e6, 9e6, 50), np.full(50, 1e7), floor=0.01)
    slates = policy.slates(np.ones((3000, 50), bool), 2, rng)
    assert len(np.unique(slates.arms)) == 50
    np.testing.assert_allclose(slates.probabilities[slates.arms < 48], 0.01, atol=1e-6)


def test_ten_thousand_arms_take_bounded_memory(rng):
    alpha, beta = 10 ** rng.uniform(0, 2, 10_000), np.ones(10_000)
    allowed = rng.random((6, 10_000)) < np.array([[1, 0.9, 0.5, 0.1, 0.01, 0.002]]).T
    policy = policy_of(alpha, beta)
    tracemalloc.start()
    draws, slates = policy.slates(allowed, 1, rng), policy.slates(allowed, 5, rng)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 150e6
    assert policy._table._cache.nbytes < 64e6
    # Arms that never failed win in proportion to alpha.
    np.testing.assert_allclose(
        draws.probabilities[:, 0], alpha[draws.arms[:, 0]] / (allowed @ alpha), rtol=0.01
    )
    first = alpha[slates.arms[:, 0]] / (allowed @ alpha)
    np.testing.assert_allclose(slates.probabilities[:, 0], first, rtol=0.5)
    assert slates.estimated[[0, -1], 0].tolist() == [True, False]


def test_tables_share_one_budget_and_the_oldest_go_first(rng, monkeypatch):
    tables = [table_of(*MIXED) for _ in range(5)]
    before = tables[0].best(SUBSETS)
    monkeypatch.setattr(cache, "_PROCESS_BYTES", 3 * tables[0]._cache.nbytes)
    for table in tables:
        table.best(SUBSETS)
    assert [table._cache.nbytes > 0 for table in tables] == [False, False, True, True, True]
    np.testing.assert_equal(tables[0].best(SUBSETS), before)


def test_a_request_with_too_few_arms_is_refused(rng):
    policy = policy_of(*MIXED)
    with pytest.raises(ValueError, match="at least 1 of"):
        policy.slates(np.zeros((1, 7), bool), 1, rng)
    with pytest.raises(ValueError, match="at least 5 of"):
        policy.slates(SUBSETS, 5, rng)


def test_no_requests_give_no_draws(rng):
    policy, nobody = policy_of(*MIXED), np.zeros((0, 7), bool)
    assert policy.slates(nobody, 1, rng).arms.shape == (0, 1)
    assert policy.slates(nobody, 2, rng).arms.shape == (0, 2)
