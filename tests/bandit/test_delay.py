import numpy as np
import pytest

from thompson_agent.bandit.delay import BINS, DelayCurve, OpenRewards, bins_of, count_beyond

SECOND = 1000
WINDOW = 1000 * SECOND


def histogram(delays):
    return np.bincount(bins_of(np.array(delays, np.int64)), minlength=BINS).astype(float)


def open_rewards(delays, ages, arms=0):
    bins = bins_of(np.array(delays, np.int64)).astype(np.intp)
    return OpenRewards(0 * bins + arms, bins, np.array(ages, float))


def curve_of(delays, ages, arms=0):
    return DelayCurve(np.zeros(BINS), open_rewards(delays, ages, arms), WINDOW)


def complete(delays):
    return DelayCurve(histogram(delays), open_rewards([], []), WINDOW)


def test_bins_rise_with_the_delay_and_none_is_the_bin_for_no_delay():
    bins = bins_of(np.array([0, 1, 10, SECOND, 1000 * 86_400 * SECOND])).tolist()
    assert bins[0] == 1 and bins == sorted(set(bins))
    assert bins_of(np.array([10**18])) == BINS - 1


def test_young_cohorts_do_not_make_the_delay_look_short():
    rng, ages = np.random.default_rng(1), np.linspace(1, 100, 100) * SECOND
    # Traffic is growing, so most decisions are young.
    delays = [rng.uniform(0, 80 * SECOND, int(4000 / (1 + age / 10_000))) for age in ages]
    seen = [each[each <= age] for each, age in zip(delays, ages, strict=True)]
    assert np.median(np.concatenate(seen)) < 25 * SECOND
    curve = curve_of(np.concatenate(seen), np.repeat(ages, list(map(len, seen))))
    shares = curve.arrived(np.array([8.0, 20, 40, 60, 100]) * SECOND)
    assert shares == pytest.approx([0.1, 0.25, 0.5, 0.75, 1], abs=0.03)


@pytest.mark.parametrize("scale", [30, SECOND, 86_400 * SECOND])
def test_quantiles_are_right_at_any_scale(scale):
    delays = np.random.default_rng(2).lognormal(np.log(scale), 1.5, 20_000)
    for share in (0.5, 0.9, 0.99):
        assert complete(delays).quantile(share) == pytest.approx(np.quantile(delays, share), 0.04)


def test_a_fixed_delay_is_a_step_even_before_any_cohort_has_passed_its_bin():
    delays = [20 * SECOND] * 500
    for curve in (
        complete(delays),
        curve_of(delays, delays),
    ):
        shares = curve.arrived(np.array([-5.0, 0, 17, 23, 1e9]) * SECOND)
        assert shares == pytest.approx([0, 0, 0, 1, 1], abs=0.01)


def test_one_slow_reward_does_not_rule_out_quick_ones():
    assert 0 < complete([500 * SECOND]).arrived(np.array([100.0 * SECOND]))[0] < 1


def test_with_no_reward_yet_every_delay_in_the_window_is_as_likely():
    only_late = np.eye(BINS)[0] * 50
    curve = DelayCurve(only_late, open_rewards([], []), WINDOW)
    shares = curve.arrived(np.array([0, 0.25, 0.5, 2]) * WINDOW)
    assert shares == pytest.approx([0, 0.25, 0.5, 1], abs=0.01)


def test_counting_beyond_a_delay_splits_its_bin():
    counts = histogram(np.arange(0, 100 * SECOND, 10))
    for seconds in (0, 33, 50, 80):
        assert count_beyond(counts, seconds * SECOND) == pytest.approx(100 * (100 - seconds), 0.01)


@pytest.mark.parametrize("slow_mean", [20, 35])
def test_an_arm_is_given_a_delay_of_its_own_only_if_its_rewards_show_one(slow_mean):
    rng, means = np.random.default_rng(3), np.array([20, 20, slow_mean]) * SECOND
    arms, ages = rng.integers(3, size=9000), rng.uniform(0, 200 * SECOND, 9000)
    delays = rng.exponential(means[arms])
    came = delays <= ages
    curve = curve_of(delays[came], ages[came], arms[came])
    shares, doubts = curve.arrived_by_arm(np.full(4, 20.0 * SECOND), np.arange(4))
    assert shares[:3] == pytest.approx(1 - np.exp(-20 * SECOND / means), abs=0.04)
    # An arm with no reward is probably like the rest, and may be much slower.
    assert 0.85 < shares[3] / curve.arrived(np.array([20.0 * SECOND]))[0] < 1
    assert doubts[:3].max() < 0.03 and doubts[3] > 0.1


def test_rewards_with_the_stamp_of_their_batch_make_no_arm_look_slow():
    """Arm 0 had the first day and arm 1 the second. Each reward comes with the night's batch."""
    ages = np.linspace(1, 96, 4000) * SECOND
    curve = curve_of(ages % (48 * SECOND), ages * 1.1, (ages < 48 * SECOND).astype(int))
    (first, second), _ = curve.arrived_by_arm(np.full(2, 24.0 * SECOND), np.arange(2))
    assert first == pytest.approx(second)


def test_no_quantile_passes_the_window_unless_a_delay_does():
    assert complete([WINDOW - 1] * 50).quantile(0.99) == WINDOW
    assert complete([]).quantile(0.999) <= WINDOW
    assert complete([2 * WINDOW] * 50).quantile(0.5) == pytest.approx(2 * WINDOW, 0.12)
