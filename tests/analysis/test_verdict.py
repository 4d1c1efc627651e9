"""Winner, gain, outlook and warnings, from events through the engine."""

import itertools
import re
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.verdict import DAY as STEPS_A_DAY
from benchmarks.verdict import SCENARIOS, watch
from tests.support.engines import DAY, HOUR, MINUTE, Bench, impression, reward, totals
from thompson_agent.analysis.checks import CHECKS, NOTICES, findings
from thompson_agent.analysis.evidence import Evidence
from thompson_agent.analysis.gain import coverage_of, gain_of
from thompson_agent.analysis.history import gains_over_time, history_of
from thompson_agent.analysis.summary import Summary
from thompson_agent.analysis.verdict import Verdict
from thompson_agent.analysis.winner import Contest
from thompson_agent.bandit.best import probability_best
from thompson_agent.monitoring import sentences

IDS = itertools.count()


def two_arms(**settings):
    return Bench(**{"arms": ["a", "b"]} | settings)


def verdict(bench, segment=None):
    return Verdict(Summary(bench.view(), bench.segment(segment)))


def said(bench, segment=None):
    return sentences.standing(verdict(bench, segment))


def show(bench, arm, pulls, successes, value=1, **fields):
    """Returns the ids of the successes."""
    ids = [next(IDS) for _ in range(pulls)]
    shown = (impression(each, arm, **fields) for each in ids)
    bench.send(*shown, *(reward(each, value) for each in ids[:successes]))
    return ids[:successes]


def days(bench, *each_days_totals):
    for day in each_days_totals:
        bench.send(*(totals(arm, *counts) for arm, counts in day.items()))
        bench.wait(DAY)


def bandit_runs(means, factors, runs):
    """A quick stand-in for the engine: [run, day, arm] trials and successes."""
    rng, shape = np.random.default_rng(1), (runs, len(factors), len(means))
    trials, won = np.zeros(shape), np.zeros(shape)
    for day, factor in enumerate(factors):
        draws = rng.beta(1 + won.sum(1), 1 + (trials - won).sum(1), (50, runs, len(means)))
        shares = (draws.argmax(2)[..., None] == np.arange(len(means))).mean(0)
        pulls = rng.multinomial(4800, 0.9 * shares + 0.1 / len(means))
        trials[:, day], won[:, day] = pulls, rng.binomial(pulls, np.multiply(means, factor))
    return trials, won


def as_evidence(trials, won):
    day, arm = trials.nonzero()
    n, s, zeros = trials[day, arm], won[day, arm], 0 * arm
    return Evidence(10**12 + 86_400_000 * day, day, zeros, arm, zeros, n, n, s, s, zeros == 0)


SALE = [1, 1, 2, 2, 2] + [1] * 23


def test_equal_arms_in_a_sale_seldom_have_a_winner_at_any_look():
    calls = 0
    for run in zip(*bandit_runs([0.03, 0.03], SALE, 200), strict=True):
        contests = [Contest(as_evidence(*run), arm, 2, 2) for arm in (0, 1)]
        calls += any(each.peak_over(1 - arm) >= each.needed for arm, each in enumerate(contests))
    assert calls <= 10


def test_the_gain_is_right_on_average_in_a_sale_and_its_interval_holds():
    means = np.array([0.03, 0.03, 0.03, 0.036])
    trials, won = bandit_runs(means, SALE, 100)
    truths = trials @ (means - means.mean()) @ SALE
    runs = zip(trials, won, strict=True)
    found = np.array([gain_of(as_evidence(*run), means > 0, None) for run in runs])
    assert found[:, 0].mean() == pytest.approx(truths.mean(), rel=0.1)
    assert np.count_nonzero((found[:, 1] > truths) | (found[:, 2] < truths)) <= 5


def test_the_gain_is_not_overstated_when_the_losers_are_starved():
    means, rng = np.array([0.03, 0.03, 0.03, 0.036]), np.random.default_rng(1)
    found = truth = whole = 0
    for _ in range(100):
        trials, won = np.zeros((2, 100, 4))
        for day in range(100):
            shares = probability_best(1 + won.sum(0), 1 + (trials - won).sum(0))
            trials[day] = pulls = rng.multinomial(1400, shares / shares.sum())
            won[day] = rng.binomial(pulls, means)
        evidence = as_evidence(trials, won)
        found += gain_of(evidence, means > 0, None).estimate
        _, covered, stands_for = coverage_of(evidence, means > 0, None)
        truth += (covered - stands_for) * evidence.trials @ means[evidence.arm]
        whole += trials.sum(0) @ (means - means.mean())
    assert truth > whole / 3 and truth - 0.05 * whole < found < 1.05 * truth


def test_through_the_engine_a_far_better_arm_is_called_and_a_slower_equal_one_is_not_beaten():
    short = replace(SCENARIOS["one-arm-slower"], steps=9 * STEPS_A_DAY)
    better = watch(replace(short, means=(0.06, 0.03)), 0, min_probability=0.1)
    assert 4 < better.called_on < 9 and not better.ever_missed
    equal = watch(replace(short, means=(0.03, 0.03)), 0)
    assert equal.called_on == np.inf and not equal.ever_missed


def test_a_call_stands_while_the_evidence_wavers_and_falls_when_it_collapses():
    bench, winners = two_arms(), []
    for successes in ((150, 85), (100, 104), (100, 135)):
        days(bench, {"a": (successes[0], 3000), "b": (successes[1], 3000)})
        contest = Contest(verdict(bench).evidence, 0, 2, 2)
        winners.append((verdict(bench).winner, contest.leads[1] >= contest.needed))
    assert winners == [(0, True), (0, False), (None, False)]


def test_a_rise_in_all_rates_makes_neither_a_winner_nor_a_gain():
    bench = two_arms(trend="none")
    days(bench, {"a": (300, 10_000), "b": (300, 10_000)}, {"a": (6000, 100_000), "b": (60, 1000)})
    found = verdict(bench)
    assert found.summary.probability_best[0] > 0.999
    assert found.winner is None and abs(found.gain.estimate) < 50
    assert said(bench) == "a gets most of the traffic (99.0%), but is not proven better."


def test_the_winner_and_the_gain_over_a_split_and_a_baseline_survive_a_restart():
    for baseline, true_gain in ((None, 9000 * 0.05 - 1000 * 0.05), ("b", 9000 * 0.1)):
        bench = two_arms(baseline=baseline)
        days(bench, {"a": (1800, 9000), "b": (100, 1000)})
        bench.restart()
        estimate, lower, upper, _ = verdict(bench).gain
        assert estimate == pytest.approx(true_gain, rel=0.03) and 0 < lower < true_gain < upper
        assert said(bench) == "a is proven better than every other arm."


@pytest.mark.parametrize(("baseline", "gain"), [(None, 400), ("b", 900)])
def test_the_gain_claims_nothing_for_the_days_on_which_its_reference_was_starved(baseline, gain):
    bench = two_arms(baseline=baseline)
    days(bench, {"a": (1800, 9000), "b": (100, 1000)}, *[{"a": (500, 9990), "b": (0, 10)}] * 3)
    found = verdict(bench)
    assert (found.gain.estimate, found.gain.share) == pytest.approx((gain, 0.25), rel=0.03)
    assert ", on 25% of the pulls; between +" in sentences.gain(found)[1]


def test_a_small_share_of_much_traffic_is_not_starved():
    bench = two_arms(baseline="b")
    days(bench, {"a": (198_000, 990_000), "b": (1000, 10_000)})
    assert verdict(bench).gain.estimate == pytest.approx(99_000, rel=0.01)
    assert ", on all pulls; between +" in sentences.gain(verdict(bench))[1]


def test_a_starved_arm_takes_only_its_own_part_out_of_an_even_split():
    bench = Bench()
    days(bench, {"a": (1600, 8000), "b": (99, 990), "c": (0, 10)})
    lost_by_b, lost_by_c = 3000 - 990, 3000 - 10
    expected = 0.1 * lost_by_b, lost_by_b / (lost_by_b + lost_by_c)
    gain = verdict(bench).gain
    assert (gain.estimate, gain.share) == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize(("model", "least"), [("bernoulli", 3 - 12), ("value", -np.inf)])
def test_the_gain_stays_within_what_the_pulls_could_have_earned(model, least):
    bench = two_arms(model=model, baseline="b")
    days(bench, {"a": (3, 10), "b": (0, 2)})
    estimate, lower, upper, _ = verdict(bench).gain
    assert least <= lower < 0 <= estimate <= upper == 3


def test_totals_that_come_one_arm_at_a_time_are_compared():
    bench = two_arms()
    days(bench, {"a": (500, 5000)}, {"b": (100, 5000)})
    assert verdict(bench).winner == 0


def test_arms_that_never_ran_side_by_side_have_no_winner():
    bench = two_arms(feedback="implicit")
    for arm, successes in (("a", 100), ("b", 10)):
        show(bench, arm, 500, successes)
        bench.wait(DAY)
    assert verdict(bench).winner is None


def test_no_winner_is_called_while_the_slower_arms_rewards_may_still_come():
    bench = two_arms(feedback="implicit", window="1h")
    show(bench, "a", 500, 100)
    show(bench, "b", 500, 5)
    bench.wait(30 * MINUTE)
    assert verdict(bench).winner is None
    bench.wait(HOUR)
    assert verdict(bench).winner == 0


def test_a_new_arm_is_no_leader_and_must_be_beaten_too():
    bench = two_arms()
    days(bench, {"a": (500, 10_000), "b": (100, 10_000)})
    bench.send({"type": "arms", "add": ["new"]})
    assert (verdict(bench).summary.leader, verdict(bench).winner) == (0, None)
    assert said(bench) == "No arm is clearly ahead yet. No feedback yet on new."
    bench.ask(11_000)
    bench.ask(11_000)
    assert re.fullmatch(
        r"new gets most of the traffic \(9\d%\) while it is being tried. No arm is proven better. "
        "No feedback yet on new.",
        said(bench),
    )
    bench.send({"type": "arms", "retire": ["new"]})
    assert verdict(bench).winner == 0


def test_an_arm_is_not_flattered_by_the_segment_that_it_was_shown_to():
    bench = two_arms()
    bench.send(totals("a", 1800, 9000, segment="keen"), totals("b", 200, 1000, segment="keen"))
    bench.send(totals("a", 20, 1000, segment="cool"), totals("b", 180, 9000, segment="cool"))
    assert verdict(bench).winner is None and abs(verdict(bench).gain.estimate) < 5


def test_a_segment_that_prefers_another_arm_is_named_and_adds_to_the_gain():
    bench = two_arms()
    bench.send(totals("a", 3600, 18_000, segment="de"), totals("b", 200, 2000, segment="de"))
    bench.send(totals("a", 100, 1000, segment="fr"), totals("b", 1800, 9000, segment="fr"))
    assert said(bench).endswith("Segment fr prefers b.")
    assert said(bench, "fr") == "b is proven better than every other arm."
    assert verdict(bench).gain.estimate == pytest.approx(800 + 400, rel=0.05)


@pytest.mark.parametrize("is_called", [False, True], ids=["subsets", "fallbacks"])
def test_no_winner_is_called_among_arms_that_met_different_visitors(is_called):
    bench = two_arms(feedback="implicit")
    show(bench, "a", 500, 100, restricted=True, fallback=is_called)
    show(bench, "b", 500, 5)
    bench.wait(DAY)
    bench.restart()
    found = verdict(bench)
    assert (found.winner is not None, found.gain.upper < 100) == (is_called, is_called)
    assert is_called or "met different visitors" in sentences.outlook(found)


def test_one_restricted_pull_is_named_in_the_singular():
    bench = Bench()
    show(bench, "a", 1, 1, restricted=True)
    show(bench, "b", 1, 1)
    assert ": 1 pull drew from a subset" in sentences.outlook(verdict(bench))


@pytest.mark.parametrize(
    ("fields", "subset_pulls"),
    [
        ({}, 1),
        ({"unit": "u"}, 0),
        ({"unit": "u", "arm_count": 3}, 0),
        ({"unit": "u", "arm_count": 2}, 1),
    ],
)
def test_a_draw_that_is_tied_to_a_unit_is_no_subset(fields, subset_pulls):
    bench = Bench()
    bench.show(1, restricted=True, **fields)
    bench.restart()
    assert bench.view().subset_pulls == subset_pulls


def test_the_agents_own_subsets_count_as_restricted():
    bench = Bench()
    bench.ask(7, exclude=["a"])
    bench.ask(5)
    assert bench.view().subset_pulls == 7


def test_revenue_has_its_winner_and_gain_in_money_and_refunds_take_them_back():
    bench = two_arms(model="value", feedback="implicit", combine="sum")
    orders = show(bench, "a", 1500, 300, value=90)
    show(bench, "b", 500, 100, value=30)
    refunds = [reward(each, -60, timestamp=bench.now + 1) for each in orders]
    bench.wait(15 * MINUTE)
    bench.restart()
    assert verdict(bench).winner == 0
    assert verdict(bench).gain.estimate == pytest.approx(500 * 12, rel=0.1)
    bench.send(*refunds)
    assert verdict(bench).winner is None and abs(verdict(bench).gain.estimate) < 1


def test_one_freak_order_proves_nothing():
    bench = two_arms(model="value", feedback="implicit")
    show(bench, "a", 1, 1, value=50_000)
    for arm in "ab":
        show(bench, arm, 1000, 100, value=50)
    bench.wait(DAY)
    assert verdict(bench).winner is None


def test_rewards_below_zero_have_a_winner():
    bench, rng = two_arms(model="value"), np.random.default_rng(0)
    costs = {"a": rng.normal(-5, 3, 600), "b": rng.normal(-4, 3, 900)}
    bench.send(*({"arm": arm, "reward": float(x)} for arm in costs for x in costs[arm]))
    assert verdict(bench).winner == 1
    assert verdict(bench).gain.estimate == pytest.approx(150, rel=0.3)


def test_the_suggested_floor_brings_a_winner_in_about_the_time_that_it_says():
    bench = two_arms()
    days(bench, *[{"a": (171, 4750), "b": (1.5, 50)}] * 20, {"a": (72, 2000), "b": (60, 2000)})
    floor, seconds, regret = verdict(bench).outlook
    assert "proof may never come" in sentences.outlook(verdict(bench))
    assert f"min_probability = {floor:g} would" in sentences.outlook(verdict(bench))
    a, b = verdict(bench).summary.mean.tolist()
    assert regret == pytest.approx(seconds / 86_400 * 4800 * floor * (a - b), rel=0.05)
    waited, behind = 0, round(4800 * floor)
    while verdict(bench).winner is None and waited < 100:
        days(bench, {"a": (a * (4800 - behind), 4800 - behind), "b": (b * behind, behind)})
        waited += 1
    assert waited == pytest.approx(seconds / 86_400, rel=0.35)


def test_history_comes_from_the_stored_periods():
    bench = two_arms(feedback="implicit", true_means={"a": 0.3, "b": 0.1})
    for behind in (200, 20):
        show(bench, "a", 200, 60)
        show(bench, "b", behind, behind // 10)
        bench.wait(DAY)
    bench.restart()
    found = verdict(bench)
    history = history_of(found, [1])
    assert (history.pulls.ravel().tolist(), history.total.tolist()) == (
        [0, 200, 220],
        [0, 400, 620],
    )
    assert history.true_regret == pytest.approx([0, 40, 44])
    assert history.regret[-1] == pytest.approx(found.summary.estimated_regret)
    (_, first), (_, last) = gains_over_time(found)
    assert (first.estimate, last) == (pytest.approx(0, abs=1e-6), found.gain)


def warned(bench):
    bench.restart()
    found = findings((*CHECKS, *NOTICES), Summary(bench.view()))
    return [each.kind for each in found], " ".join(each.text for each in found)


@pytest.mark.parametrize("feedback", ["explicit", "implicit"])
def test_it_warns_when_only_successes_arrive_under_explicit_feedback(feedback):
    bench = two_arms(feedback=feedback)
    show(bench, "a", 900, 30)
    show(bench, "b", 10, 2)
    faults, text = warned(bench)
    assert (faults == ["only_successes"]) == ('feedback = "implicit"' in text)
    assert bool(faults) == (feedback == "explicit")


def test_rewards_that_are_all_above_zero_are_no_fault_if_every_pull_has_one():
    bench = two_arms(model="value")
    show(bench, "a", 200, 200, value=4)
    assert warned(bench) == ([], "")


def test_it_warns_of_refused_orders_until_they_are_long_past():
    bench = two_arms(feedback="implicit", reward_range=[0, 100])
    show(bench, "a", 100, 90, value=40)
    show(bench, "b", 100, 10, value=400)
    bench.wait(HOUR)
    assert verdict(bench).winner is None
    faults, text = warned(bench)
    assert faults == ["refused_rewards"]
    assert "close as failures" in text and "clip = true" in text
    assert "reward is 400, outside" in bench.view().refusals[-1].message
    show(bench, "a", 1000, 1000, value=40)
    assert warned(bench)[0] == []


@pytest.mark.parametrize(("fallbacks", "faults"), [(50, []), (400, ["fallbacks"])])
def test_it_warns_when_many_impressions_are_fallbacks(fallbacks, faults):
    bench = two_arms(feedback="implicit")
    show(bench, "a", fallbacks, 0, fallback=True)
    show(bench, "b", 1000, 0)
    assert warned(bench)[0] == faults


def test_the_gain_of_an_even_split_is_zero_and_not_a_rounding_error():
    bench = Bench(feedback="implicit")
    bench.send(*(impression(n, "abc"[n % 3]) for n in range(6)))
    bench.wait(9)
    bench.send(reward(1), reward(4))
    bench.wait(3000)
    found = verdict(bench)
    assert (found.gain.estimate, sentences.gain(found)[0]) == (0, "+0")
