"""Revenue as a reward: `model = "value"`, and `clip` for the bounded model."""

import numpy as np
import pytest

from tests.support.engines import DAY, HOUR, MINUTE, Bench, home_config, impression, reward, totals
from thompson_agent.analysis.summary import Summary
from thompson_agent.analysis.verdict import Verdict
from thompson_agent.client.policies import plain_policy
from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core.errors import ConfigError
from thompson_agent.core.observations import Observations
from thompson_agent.models.protocol import Exposure
from thompson_agent.models.value import ValueModel


def learned(*rewards_by_arm):
    """The means, and each arm's probability of being best."""
    model, arms = ValueModel(ExperimentSettings(model="value"), {}), len(rewards_by_arm)
    model.grow(1, arms)
    for arm, rewards in enumerate(rewards_by_arm):
        zeros, ones = np.zeros(len(rewards), np.int64), np.ones(len(rewards))
        won = 1.0 * (rewards > 0)
        model.update(Observations(zeros, zeros + arm, zeros, zeros, ones, won, rewards), ones)
    posterior = model.posterior(0, Exposure(), np.ones((arms, 2)))
    betas = posterior.among(np.arange(arms))
    means = posterior.low + (posterior.high - posterior.low) * betas.means
    return means, betas.best(np.arange(arms))[0]


def visits(rng, count, rate=0.03, median=50.0):
    return (rng.random(count) < rate) * median * rng.lognormal(0, 0.8, count)


def shop(**settings):
    """Of 200 visits each, 20 buy for 50 on a, and 10 for 300 on b."""
    bench = Bench(arms=["a", "b"], model="value", feedback="implicit", **settings)
    bench.send(*(impression(n, "ab"[n % 2]) for n in range(400)))
    bench.send(
        *(reward(n, 50) for n in range(0, 40, 2)), *(reward(n, 300) for n in range(1, 20, 2))
    )
    return bench


def means(bench, segment=None):
    return Summary(bench.view(), bench.segment(segment)).mean


REWARDS = {
    "gamma": lambda rng, n: (rng.random(n) < 0.05) * rng.gamma(0.5, 100, n),
    "pareto": lambda rng, n: (rng.random(n) < 0.05) * 30 * (1 + rng.pareto(2.5, n)),
    "margins": lambda rng, n: rng.normal(2, 10, n),
    "costs": lambda rng, n: -rng.exponential(0.002, n),
    "narrow": lambda rng, n: rng.normal(1000, 1, n),
    "huge": lambda rng, n: rng.exponential(1e40, n),
}


@pytest.mark.parametrize("kind", REWARDS)
def test_it_learns_the_mean_of_any_reward(kind):
    rng = np.random.default_rng(0)
    worse, better = REWARDS[kind](rng, 100_000), REWARDS[kind](rng, 100_000)
    better += 0.2 * np.abs(better) if kind != "narrow" else 0.1
    found, best = learned(worse, better)
    assert found == pytest.approx([worse.mean(), better.mean()], rel=0.03)
    assert best[1] > 0.99


@pytest.mark.parametrize("kind", REWARDS)
def test_equal_arms_seldom_look_different(kind):
    rng = np.random.default_rng(1)
    best = [learned(REWARDS[kind](rng, 3000), REWARDS[kind](rng, 1000))[1][0] for _ in range(150)]
    assert np.mean(np.abs(np.subtract(best, 0.5)) > 0.45) < 0.17  # A tenth is calibrated.
    assert 0.3 < np.mean(best) < 0.7


def test_baskets_are_pooled_as_far_as_they_look_alike():
    baskets = visits(np.random.default_rng(2), 100, rate=1)
    alike, apart = (learned(baskets, baskets, baskets, factor * baskets)[0] for factor in (1.1, 3))
    assert 1.02 < alike[3] / alike[0] < 1.08
    assert apart[3] / apart[0] == pytest.approx(3, rel=0.05)


def test_an_arm_that_earns_by_rare_large_orders_is_given_its_mean():
    rare = np.where(np.arange(3000) % 20, 10.0, 1500.0)
    found, best = learned(np.full(3000, 60.0), rare)
    assert found == pytest.approx([60, 84.5], rel=0.05)
    assert best[1] > 0.99


@pytest.mark.parametrize("freak", [5e4, 5e6])
def test_one_freak_order_does_not_make_an_arm_the_best(freak):
    rng = np.random.default_rng(2)
    _, best = learned(np.append(visits(rng, 40_000), freak), visits(rng, 40_000, rate=0.039))
    assert best[1] > 0.8


def test_the_largest_finite_rewards_leave_a_policy():
    bench = Bench(model="value")
    bench.send({"arm": "a", "reward": 1.7e308}, {"arm": "b", "reward": -1.7e308})
    bench.send({"arm": "c", "reward": 5e-324}, {"arm": "c", "reward": 3})
    assert not bench.dead_letters
    assert all(0 < each["probability"] <= 1 for each in bench.ask(20, exclude=["a"]))
    assert np.isfinite(means(bench)).all()


def test_means_and_regret_are_in_the_rewards_own_units():
    bench = shop(true_means={"a": 5, "b": 15})
    bench.wait(HOUR)
    assert means(bench) == pytest.approx([5, 15], rel=0.12)
    assert bench.counts() == {"a": (200, 20, 180), "b": (200, 10, 190)}
    assert bench.view().true_regret == 200 * 10


def test_true_regret_holds_for_means_below_zero():
    bench = Bench(model="value", true_means={"a": -1, "b": -3, "c": -1})
    bench.show(1, "b")
    assert bench.view().true_regret == 2


def test_a_refund_takes_its_order_back_even_in_parts():
    bench, untouched = shop(combine="sum"), shop(combine="sum")
    bench.send(reward(100, 59.9))
    bench.send(reward(100, -20), reward(100, -39.9))
    for each in (bench, untouched):
        each.wait(HOUR)
    assert bench.counts() == untouched.counts()
    assert means(bench) == pytest.approx(means(untouched))


def test_an_order_that_is_delivered_after_its_window_replaces_the_silence():
    late, prompt = shop(), shop()
    order = reward(100, 80, timestamp=late.now + 1)
    prompt.send(order)
    for each in (late, prompt):
        each.wait(15 * MINUTE)
    late.send(order)
    assert means(late) == pytest.approx(means(prompt))


def test_an_arm_that_joins_while_baskets_are_larger_is_not_taken_for_better():
    def after_the_sale(trend):
        bench = Bench(arms=["a", "b"], model="value", trend=trend)
        for arms, size in (("a", 40), ("a", 40), ("ab", 80), ("ab", 80)):
            bench.send(
                *({"arm": arm, "reward": size * (n % 2)} for arm in arms for n in range(400))
            )
            bench.wait(7 * DAY)
        bench.restart()
        a, b = means(bench)
        return b / a

    assert after_the_sale("shared") == pytest.approx(1, abs=0.03)
    assert after_the_sale("none") > 1.3


def test_a_success_among_totals_is_a_reward_of_one():
    bench = Bench(arms=["a", "b"], model="value")
    bench.send(totals("a", 300, 10_000), totals("b", 600, 10_000))
    assert means(bench) == pytest.approx([0.03, 0.06], rel=0.01)


def test_each_segment_finds_its_own_best_arm():
    bench = Bench(arms=["a", "b"], model="value")
    sizes = {("a", "new"): 10, ("b", "new"): 20, ("a", "old"): 90, ("b", "old"): 40}
    bench.send(
        *(
            {"arm": arm, "segment": segment, "reward": size * (n % 2)}
            for (arm, segment), size in sizes.items()
            for n in range(600)
        )
    )
    assert (means(bench, "new").argmax(), means(bench, "old").argmax()) == (1, 0)


def test_the_client_draws_subsets_and_slates_as_the_agent_does():
    bench = Bench(model="value")
    orders = {"a": [40, 0, 70], "b": [0, 90, 50], "c": [30, 0, 0, 80]}
    bench.send(*({"arm": arm, "reward": r} for arm, each in orders.items() for r in each * 5))
    bench.wait(MINUTE)
    client = plain_policy(bench.allocations[-1])
    local = client.probabilities(np.array([True, False, True]))
    for decision in bench.ask(20, exclude=["b"]):
        assert decision["probability"] == pytest.approx(
            local["abc".index(decision["arm"])], abs=1e-3
        )
    arms, probabilities, _ = client.slate(np.ones(3, bool), 2, np.random.default_rng(0), None)
    first = bench.allocations[-1]["probabilities"]["abc"[arms[0]]]
    assert probabilities[0] == pytest.approx(first, abs=1e-3)


def test_the_model_cannot_change_under_counts_that_it_would_misread():
    bench = Bench()
    bench.restart(home_config(model="value"))
    bench.send({"arm": "a", "reward": 70})
    assert bench.counts()["a"] == (0, 1, 0)
    with pytest.raises(ConfigError, match=r"learned with model = 'value'.*new name"):
        bench.restart(home_config())


def test_clip_counts_a_reward_outside_the_range_as_its_nearer_end():
    bench = Bench(reward_range=[0, 100], clip=True)
    bench.send({"arm": "a", "reward": 250}, {"arm": "b", "reward": -5})
    assert not bench.dead_letters
    assert bench.counts() == {"a": (0, 1, 0), "b": (0, 0, 1), "c": (0, 0, 0)}


CLIPPED = {"reward_range": [0, 1000], "clip": True}


def figures(bench):
    """Of the posterior, the periods and the gain."""
    summary, periods = Summary(bench.view()), bench.view().periods
    gain = Verdict(summary).reported_gain
    return [*summary.mean, periods.earned.sum(), periods.squares.sum(), *gain]


@pytest.mark.parametrize("wait_for_window", [False, True])
@pytest.mark.parametrize(
    ("amounts", "counted"),
    [([1.79e12], 1000), ([800, 800], 1000), ([1500, -200], 1000), ([1500, -1500], 0), ([-80], 0)],
)
def test_clip_limits_what_a_decisions_rewards_add_up_to(amounts, counted, wait_for_window):
    settings = {"combine": "sum", "wait_for_window": wait_for_window}
    clipped, plain = shop(**settings, **CLIPPED), shop(**settings)
    for amount in amounts:
        clipped.send(reward(100, amount))
    clipped.send({"arm": "b", "reward": 5000})
    plain.send(reward(100, counted), {"arm": "b", "reward": 1000})
    for each in (clipped, plain):
        each.wait(HOUR)
    assert figures(clipped) == pytest.approx(figures(plain))


@pytest.mark.parametrize("settings", [{"clip": True}, {"reward_range": [0, 100]}])
def test_a_range_or_clip_alone_limits_nothing(settings):
    assert figures(shop(**settings)) == pytest.approx(figures(shop()))


@pytest.mark.parametrize("wait", [0, 15 * MINUTE])
@pytest.mark.parametrize("after", [{}, CLIPPED | {"reward_range": [0, 100]}])
@pytest.mark.parametrize("before", [{}, CLIPPED])
def test_a_refund_takes_back_what_was_counted_under_another_range(before, after, wait):
    changed, fresh = shop(combine="sum", **before), shop(combine="sum", **after)
    refund = reward(100, -5000, timestamp=changed.now + 1)
    for each in (changed, fresh):
        each.send(reward(100, 5000))
        each.wait(wait)
    changed.restart(fresh.config)
    changed.restart()
    for each in (changed, fresh):
        each.send(refund)
        each.wait(HOUR)
    assert changed.view().periods.earned.sum() == pytest.approx(2000 if after else 4000)
    assert figures(changed) == pytest.approx(figures(fresh))


@pytest.mark.parametrize("amount", [1, 0.001])
def test_orders_that_come_sooner_than_expected_leave_means_and_regret_possible(amount):
    bench = Bench(arms=["a", "b"], model="value", feedback="implicit", window="1h")
    bench.send(*(impression(n, "ab"[n % 2]) for n in range(2000)))
    bench.send(*(reward(n, amount, timestamp=bench.now + 5000) for n in range(400)))
    bench.send(*(impression(n, "ab"[n % 2]) for n in range(2000, 4000)))
    assert means(bench).max() <= amount
    assert 0 < bench.view().expected_regret <= 4000 * amount
