import copy
import math
import pickle
from collections import Counter
from decimal import Decimal

import numpy as np
import pytest

from thompson_agent import ThompsonSampler

TRUTH = {"a": 0.161047, "b": 0.827023, "c": 0.011930}


@pytest.fixture
def sampler():
    sampler = ThompsonSampler(["a", "b", "c"], seed=1)
    for arm, successes in (("a", 50), ("b", 60), ("c", 40)):
        sampler.update(arm, successes=successes, trials=1000)
    return sampler


def shares(choices):
    return {arm: count / len(choices) for arm, count in Counter(choices).items()}


def counts(sampler):
    return {arm: sampler.posterior(arm)[:2] for arm in sampler.arms}


def test_every_way_to_choose_follows_the_probability_of_being_best(sampler):
    assert sampler.probability_best() == pytest.approx(TRUTH, abs=1e-5)
    for choices in (
        [sampler.choose() for _ in range(20_000)],
        sampler.choose_many(20_000),
        [arm for _ in range(200) for arm in sampler.choose_many(100)],
    ):
        assert shares(choices) == pytest.approx(TRUTH, abs=0.009)


@pytest.mark.parametrize(
    "learn",
    [
        lambda sampler: sampler.update("c", successes=10**6, trials=10**6),
        lambda sampler: sampler.update_many(["c"] * 1000, [1] * 1000),
        lambda sampler: [sampler.update("c", 1) for _ in range(1000)],
    ],
)
def test_the_next_choice_sees_an_update(sampler, learn):
    sampler.choose()
    learn(sampler)
    assert {sampler.choose() for _ in range(50)} == {"c"}


@pytest.mark.parametrize("batch", [False, True])
@pytest.mark.parametrize(("reward_range", "reward"), [((0, 1), 0.3), ((1, 5), 2.2), ((-10, 0), -7)])
def test_a_partial_reward_is_a_coin_flip(batch, reward_range, reward):
    sampler = ThompsonSampler(["a"], reward_range=reward_range, seed=1)
    if batch:
        sampler.update_many(["a"] * 10_000, [reward] * 10_000)
    else:
        for _ in range(10_000):
            sampler.update("a", reward)
    known = sampler.posterior("a")
    assert known.successes + known.failures == 10_000
    assert known.alpha.is_integer()
    assert 0 < abs(known.successes - 3000) < 150


def test_any_kind_of_number_is_a_reward():
    sampler = ThompsonSampler([7, ("x", 1)], prior=(0.5, 2))
    rewards = [True, 1, 1.0, np.float32(1), np.bool_(False), Decimal(0)]
    for reward in rewards:
        sampler.update(7, reward)
    sampler.update_many((("x", 1) for _ in rewards), iter(rewards))
    sampler.update_many(np.array([7, 7]), np.array([1, 0]))
    sampler.update_many([], [])
    assert sampler.posterior(7) == (5, 3, 5.5, 5)
    assert sampler.posterior(("x", 1)).mean == 4.5 / 8.5


BAD_CALLS = [
    *[
        (lambda s, bad=bad: s.update("a", bad), "reward must be a number from 0 to 1")
        for bad in (-1, 2, math.nan, math.inf, None, "1", [1], 10**400, 1j)
    ],
    *[
        (lambda s, bad=bad: s.update_many(["a", "b"], [1, bad]), "reward must be")
        for bad in (-1, 2, math.nan, None, "1", [1])
    ],
    (lambda s: s.update("bb", 1), "unknown arm 'bb'; the nearest known name is 'b'"),
    (lambda s: s.update(["a"], 1), "unknown arm"),
    (lambda s: s.update("a", successes=10, trials=8), "successes must be .* to 8"),
    (lambda s: s.update("a", successes=-1, trials=8), "successes must be"),
    (lambda s: s.update("a", successes=0.5, trials=8), "successes must be"),
    (lambda s: s.update("a", successes=1), "trials must be"),
    (lambda s: s.update("a", 1, successes=1, trials=1), "either"),
    (lambda s: s.update_many(["a", "zz"], [0.5, 1]), "unknown arm 'zz'"),
    (lambda s: s.update_many(["a", "b"], [0.5]), "2 items"),
    (lambda s: s.update_many("ab", [1, 1]), "arms must be a list"),
    (lambda s: s.choose_many(-1), "count must be"),
    (lambda s: s.choose(eligible=[]), "no active arm"),
    (lambda s: s.choose(eligible=["zz"]), "no active arm"),
    (lambda s: s.choose(eligible="a"), "eligible must be a list"),
    (lambda s: s.choose(exclude=["a", "b", "c"]), "no active arm"),
    (lambda s: s.slate(0), "k must be"),
    (lambda s: s.slate_probabilities(["a", "a"]), "distinct"),
    (lambda s: s.slate_probabilities(["a"], exclude=["a"]), "can be chosen"),
    (lambda s: s.add("d", "d"), "twice"),
    (lambda s: s.add("d", ["e"]), "hashable"),
    (lambda s: s.add("d", prior=(0, 1)), "prior must be"),
    (lambda s: s.retire("a", "zz"), "unknown arm"),
]


@pytest.mark.parametrize(("call", "message"), BAD_CALLS)
def test_bad_input_changes_nothing(sampler, call, message):
    twin = copy.deepcopy(sampler)
    with pytest.raises(ValueError, match=message):
        call(sampler)
    assert counts(sampler) == counts(twin)
    assert sampler.choose_many(50) == twin.choose_many(50)


@pytest.mark.parametrize(
    "settings",
    [
        {"arms": []},
        {"arms": "abc"},
        {"arms": 3},
        {"arms": ["a", "a"]},
        {"prior": (0, 1)},
        {"prior": 1},
        {"reward_range": (1, 1)},
        {"reward_range": (0, math.inf)},
    ],
)
def test_bad_settings_are_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        ThompsonSampler(**{"arms": ["a"]} | settings)


def test_a_seed_repeats_and_a_pickle_carries_on():
    def play(sampler):
        for _ in range(100):
            sampler.update(sampler.choose(), 0.5)
        return counts(sampler)

    first, same, other = (ThompsonSampler(range(5), seed=seed) for seed in (1, 1, 2))
    assert play(first) == play(same) != play(other)
    assert play(pickle.loads(pickle.dumps(first))) == play(first)


@pytest.mark.parametrize("limit", [{"eligible": ["c", "a", "a", "zz"]}, {"exclude": {"b", "zz"}}])
def test_probabilities_are_within_the_eligible_arms(sampler, limit):
    odds = sampler.probability_best(**limit)
    assert odds == pytest.approx({"a": 0.858, "c": 0.142}, abs=0.002)
    assert shares([sampler.choose(**limit) for _ in range(3000)]) == pytest.approx(odds, abs=0.02)
    assert shares(sampler.choose_many(20_000, **limit)) == pytest.approx(odds, abs=0.01)
    assert sorted(sampler.slate(3, **limit)) == ["a", "c"]


def test_slates_come_with_their_probabilities(sampler):
    drawn = [sampler.slate(2, exclude=[]) for _ in range(4000)]
    seen = [shares(position) for position in zip(*drawn, strict=True)]
    expected = [seen[0]["a"], seen[1]["b"]]
    assert sampler.slate_probabilities(["a", "b"]) == pytest.approx(expected, abs=0.02)


def test_a_retired_arm_learns_and_returns(sampler):
    sampler.choose()
    sampler.retire("b")
    sampler.update("b", successes=900, trials=1000)
    assert "b" not in [sampler.choose() for _ in range(100)] + sampler.slate(3, eligible=TRUTH)
    sampler.add("b", prior=(5, 5))
    assert sampler.posterior("b") == (960, 1040, 961, 1041)
    assert sampler.choose() == "b"
    sampler.retire("a", "b", "c")
    with pytest.raises(ValueError, match="no active arm"):
        sampler.choose()


def test_a_fitted_prior_keeps_a_new_arm_from_taking_everything():
    def share_of_newcomer(prior):
        sampler = ThompsonSampler(range(5))
        for arm in range(5):
            sampler.update(arm, successes=80 + 10 * arm, trials=10_000)
        sampler.add("new", prior=prior)
        return sampler.probability_best()["new"]

    assert share_of_newcomer(None) > 0.98
    assert 0.1 < share_of_newcomer("fitted") < 0.4


def test_a_fitted_prior_falls_back_on_the_samplers_own():
    sampler = ThompsonSampler(["a"], prior=(2, 30))
    sampler.add("b", prior="fitted")
    assert sampler.posterior("b") == (0, 0, 2, 30)


def test_ten_thousand_arms():
    sampler = ThompsonSampler(range(10_000), seed=1)
    for arm in range(10_000):
        sampler.update(arm, successes=1000 + arm // 100 + 500 * (arm % 2500 == 7), trials=10**5)
    stars = {7, 2507, 5007, 7507}
    assert sampler.choose() in stars
    assert set(sampler.choose_many(1000)) <= stars
    assert set(sampler.slate(3, exclude=[7507])) == stars - {7507}
    slate = sampler.slate(20, eligible=range(0, 10_000, 2))
    assert len(set(slate)) == 20
    assert not any(arm % 2 for arm in slate)
    odds = sampler.slate_probabilities(slate, eligible=range(0, 10_000, 2))
    assert all(1e-7 < each < 0.1 for each in odds)
