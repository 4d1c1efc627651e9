import numpy as np
import pytest

from thompson_agent.bandit.priors import STRONGEST, fit_prior

pytestmark = pytest.mark.filterwarnings("error")


def fit(*counts):
    return fit_prior(*np.array(counts, dtype=float).reshape(-1, 2).T)


@pytest.mark.parametrize("truth", [(2, 198), (3, 7), (198, 2)])
def test_recovers_the_distribution_of_the_siblings(truth):
    rng = np.random.default_rng(0)
    trials = rng.integers(10, 5000, 3000)
    successes = rng.binomial(trials, rng.beta(*truth, 3000))
    alpha, beta = fit_prior(successes.astype(float), (trials - successes).astype(float))
    assert alpha / beta == pytest.approx(truth[0] / truth[1], rel=0.06)
    assert alpha + beta == pytest.approx(sum(truth), rel=0.25)


@pytest.mark.parametrize("counts", [[], [(0, 0), (0, 0)], [(1, 9), (2, 8)]])
def test_too_little_data_gives_no_prior(counts):
    assert fit(*counts) is None


def test_identical_siblings_do_not_pin_the_new_arm_down():
    assert fit(*[(10_000, 990_000)] * 5) == pytest.approx((STRONGEST, 99 * STRONGEST), rel=0.01)


def test_a_barely_tried_sibling_counts_for_little():
    alpha, beta = fit((100, 9900), (120, 9880), (80, 9920), (1, 1), (0, 0))
    assert alpha / (alpha + beta) == pytest.approx(0.01, rel=0.35)


@pytest.mark.parametrize(
    "counts",
    [[(0, 1000)], [(1000, 0)], [(0, 1e15), (1e15, 0)], [(0, 1e15)], [(1e-9, 40), (0, 1e-300)]],
)
def test_extreme_counts_give_a_proper_prior(counts):
    assert all(0 < each < np.inf for each in fit(*counts))
