"""Segments, drift, new arms and floors do to regret what the manual says."""

import numpy as np
import pytest

from benchmarks import catalogue, drift, segments
from tests.support.engines import Bench, totals


def test_segments_beat_shared_and_separate_posteriors_where_they_partly_agree():
    market = segments.Market(rate=0.02, disagreement=0.3, visits=5000, steps=10)
    ours, shared, separate = (
        segments.regrets(market, strength, 8).mean() for strength in (segments.DEFAULT, None, 0)
    )
    assert ours < 0.95 * min(shared, separate)


@pytest.mark.parametrize(
    ("successes", "borrowed"), [(10_000, 1000), (500_000, 20), (990_000, 1000)]
)
def test_a_new_segment_borrows_as_many_of_the_rarer_outcome_at_any_rate(successes, borrowed):
    bench = Bench(arms=["a"], segment_strength=10)
    bench.send(totals("a", successes, 1_000_000))
    bench.ask(segment="de")
    alpha, beta = bench.segment("de").alpha[0] - 1, bench.segment("de").beta[0] - 1
    assert (alpha + beta, min(alpha, beta)) == pytest.approx((borrowed, 10), rel=1e-3)


def test_a_half_life_recovers_from_a_fall_of_the_best_arm_long_before_none():
    def regret_after(half_life):
        runs = (drift.play({"arm-0": 0.01}, half_life, seed, steps=250)[0] for seed in range(2))
        return np.mean([each[drift.CHANGE_AT :].sum() for each in runs])

    assert regret_after(25) < 0.5 * regret_after(None)


def test_a_prior_keeps_a_new_arm_from_taking_nearly_all_the_traffic():
    plain, given, fitted = (
        catalogue.newcomer(prior, 0.007, 0, batches=1)[0] for prior in catalogue.PRIORS.values()
    )
    assert plain > 0.95 and 0.1 < given < 0.35 and 0.03 < fitted < 0.3


def test_floors_and_reshaping_cost_what_they_should():
    def regret(**settings):
        return catalogue.regrets_under(settings, runs=3, steps=30).mean()

    even = 30_000 * (max(catalogue.MEANS.values()) - np.mean(list(catalogue.MEANS.values())))
    assert regret(warm_up=5000) == pytest.approx(even, rel=0.02)
    assert regret(reshape=0.5) < regret() < regret(reshape=2) < even
    assert 0.4 * even < regret(min_probability=0.05) < even
