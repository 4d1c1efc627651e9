from collections import Counter

import pytest

from tests.support.engines import MINUTE, SECOND, Bench, home_config, reward, totals
from thompson_agent.config.root import Config
from thompson_agent.engine.decide.cache import RefreshBudget

REFERENCE = totals("a", 3, 10), totals("b", 5, 10)
REFERENCE_ODDS = {"a": 0.091152, "b": 0.429903, "c": 0.478945}


def odds(decisions):
    return {each["arm"]: each["probability"] for each in decisions}


def assert_drawn_as_logged(decisions):
    drawn = Counter(each["arm"] for each in decisions)
    for arm, chance in odds(decisions).items():
        error = (chance * (1 - chance) / len(decisions)) ** 0.5
        assert drawn[arm] / len(decisions) == pytest.approx(chance, abs=4 * error + 1e-9)


@pytest.mark.parametrize("count", [500, 10_000])
def test_decisions_carry_the_probability_that_they_were_drawn_with(count):
    bench = Bench()
    bench.send(*REFERENCE)
    decisions = bench.ask(count, request_id="r")
    assert odds(decisions) == pytest.approx(REFERENCE_ODDS, abs=1e-5)
    assert_drawn_as_logged(decisions)
    assert {each["request_id"] for each in decisions} == {"r"}
    assert len({each["decision_id"] for each in decisions}) == count
    pulls = {arm: counts[0] for arm, counts in bench.counts().items()}
    assert pulls == Counter(each["arm"] for each in decisions)


def test_odd_names_survive():
    name, arm = 'x%d"%b\\', '100%s "\n日本語'
    bench = Bench(Config.model_validate({"experiments": {name: {"arms": [arm]}}}))
    (decision,) = bench.ask(experiment=name, segment='%"', request_id="%d")
    got = [decision[key] for key in ("experiment", "arm", "segment", "request_id")]
    assert got == [name, arm, '%"', "%d"]


def test_the_loop_starts_with_in_flight_and_adds_one_for_each_applied_reward():
    bench = Bench(decide="on_reward", in_flight=3)
    first, *_ = bench.decisions
    assert len(bench.decisions) == 3
    assert len(bench.send(reward(first["decision_id"]), totals("a", 5, 1000))) == 2
    assert bench.send(reward(first["decision_id"]), {"arm": "zz", "reward": 1}) == []
    bench.restart()
    assert len(bench.decisions) == 5


@pytest.mark.parametrize("feedback", ["explicit", "implicit"])
def test_expiries_top_the_loop_up(feedback):
    bench = Bench(decide="on_reward", in_flight=3, feedback=feedback)
    bench.wait(5 * MINUTE)
    bench.send(reward(bench.decisions[0]["decision_id"]))
    assert bench.wait(5 * MINUTE) == []
    assert len(bench.wait(1)) == 2
    assert bench.segment().pending == 3


def test_rewards_that_name_only_the_arm_keep_the_loop_at_in_flight():
    bench = Bench(decide="on_reward", in_flight=2, window="1m")
    for step in range(300):
        bench.wait(SECOND)
        bench.send({"arm": bench.decisions[step]["arm"], "reward": step % 2})
    assert len(bench.decisions) == 302
    assert bench.segment().pending == 2


def test_a_huge_request_does_not_stall_another_experiment_and_survives_a_restart():
    settings = {"arms": ["a", "b"], "decide": "on_request"}
    bench = Bench(Config.model_validate({"experiments": {"home": settings, "other": settings}}))
    made = bench.send(
        {"type": "request", "count": 50_000}, {"type": "request", "experiment": "other"}
    )
    assert made[-1]["experiment"] == "other"
    assert len(made) < 25_000
    bench.restart()
    while bench.engine.busy:
        bench.wait(1)
    assert len({each["decision_id"] for each in bench.decisions}) == len(bench.decisions) == 50_001
    assert bench.tally == {("request", "applied"): 2}


def test_ids_of_an_aborted_commit_are_not_issued_again():
    bench = Bench()
    bench.ask(5)
    committed = list(bench.log)
    aborted = bench.ask(5)
    bench.log = committed
    bench.restart()
    bench.ask(5)
    assert len({each["decision_id"] for each in bench.decisions}) == 15
    bench.send(reward(aborted[0]["decision_id"]))
    assert bench.view().held == 1


def test_a_seed_repeats_the_draws_and_a_restart_does_not():
    runs = [[each["arm"] for each in Bench(seed=seed).ask(40)] for seed in (1, 1, 2)]
    assert runs[0] == runs[1] != runs[2]
    bench = Bench(seed=1)
    bench.ask(40)
    bench.restart()
    assert [each["arm"] for each in bench.ask(40)] != runs[0]


@pytest.mark.parametrize("subset", [{"eligible": ["a", "b", "zz"]}, {"exclude": ["c", "zz"]}])
def test_the_probability_is_within_the_eligible_arms(subset):
    bench = Bench()
    bench.send(totals("b", 1, 1), totals("c", 50, 50))
    decisions = bench.ask(3000, **subset)
    assert odds(decisions) == pytest.approx({"a": 1 / 3, "b": 2 / 3})
    assert_drawn_as_logged(decisions)
    assert bench.view().ignored_names == 1


def test_a_slate_is_the_largest_of_one_draw_and_each_position_can_be_rewarded():
    bench = Bench()
    bench.send(totals("a", 100, 1000), totals("b", 900, 1000), totals("c", 500, 1000))
    (slate,) = bench.ask(slate=2)
    assert [(each["position"], each["arm"]) for each in slate["decisions"]] == [(1, "b"), (2, "c")]
    bench.send(reward(slate["decisions"][1]["decision_id"]))
    assert bench.counts() == {"a": (0, 100, 900), "b": (1, 900, 100), "c": (1, 501, 500)}
    assert len(bench.ask(slate=9)[0]["decisions"]) == 3


def test_the_floor_is_in_the_logged_probability():
    bench = Bench(min_probability=0.1)
    bench.send(totals("a", 9000, 10_000), totals("b", 0, 10_000), totals("c", 0, 10_000))
    decisions = bench.ask(5000)
    assert odds(decisions) == pytest.approx({"a": 0.8, "b": 0.1, "c": 0.1})
    assert_drawn_as_logged(decisions)


def test_warm_up_splits_evenly_until_every_arm_has_enough():
    bench = Bench(warm_up=100)
    bench.send(totals("a", 500, 500), totals("b", 0, 100), totals("c", 0, 99))
    assert odds(bench.ask(100)) == pytest.approx(dict.fromkeys("abc", 1 / 3))
    bench.send(totals("c", 0, 1))
    assert odds(bench.ask(100)) == pytest.approx({"a": 1})


def test_reshaping_draws_as_if_there_were_more_observations():
    reshaped, plain = Bench(reshape=0.5), Bench(prior=[4, 4])
    reshaped.send(*REFERENCE)
    plain.send(totals("a", 12, 40), totals("b", 20, 40))
    assert odds(reshaped.ask(900)) == pytest.approx(odds(plain.ask(900)))


def test_regret_is_summed_over_decisions_and_impressions():
    bench = Bench(arms=["a", "b"], true_means={"a": 8, "b": 5}, reward_range=[0, 10])
    pulled = Counter(each["arm"] for each in bench.ask(100))
    bench.show("x", "b")
    # The larger of two uniform draws has mean 2/3.
    assert bench.view().expected_regret == pytest.approx(101 * (2 / 3 - 1 / 2))
    assert bench.view().true_regret == pytest.approx(0.3 * (pulled["b"] + 1))
    assert Bench().view().true_regret is None


def test_allocations_follow_changes_at_a_bounded_rate():
    bench = Bench(allocation_interval="10s")
    for _ in range(25):
        bench.wait(SECOND)
        bench.send({"arm": "a", "reward": 1})
    bench.wait(5 * SECOND)
    bench.wait(MINUTE)
    start = bench.allocations[0]["timestamp"]
    assert [each["timestamp"] - start for each in bench.allocations] == [0, 10_000, 20_000, 30_000]
    assert bench.allocations[-1]["probabilities"]["a"] == pytest.approx(26 / 28)
    bench.restart()
    assert [each["version"] for each in bench.allocations] == [1, 2, 3, 4, 5]


def test_every_segment_gets_its_allocation():
    bench = Bench()
    bench.send(*(totals("a", n, 200, segment=f"s{n}") for n in range(120)))
    for _ in range(3):
        bench.wait(SECOND)
    assert {each["segment"] for each in bench.allocations} == {None, *(f"s{n}" for n in range(120))}


def test_impressions_are_set_beside_the_allocation_that_they_claim():
    bench = Bench()
    for number in range(30):
        bench.show(number, probability=1 / 3)
    bench.show("fallback", probability=1, restricted=True)
    assert bench.view().impressions.tolist() == [30, 0, 0]
    assert bench.view().expected_impressions == pytest.approx([10, 10, 10])


def test_a_paced_policy_lags_but_its_probabilities_stay_true():
    bench = Bench(home_config(), budget=RefreshBudget())
    bench.wait(SECOND)
    bench.send(*REFERENCE)
    bench.send(totals("c", 0, 5))
    stale = bench.ask(5000)
    assert odds(stale) == pytest.approx(REFERENCE_ODDS, abs=1e-5)
    assert_drawn_as_logged(stale)
    bench.wait(10)
    assert odds(bench.ask(5000))["c"] < 0.1
    bench.send({"type": "arms", "retire": ["b"]})
    assert "b" not in odds(bench.ask(100))


def test_a_reward_that_adds_nothing_but_ages_the_evidence_renews_the_allocation():
    bench = Bench(half_life="1m", trend="none")
    bench.send({"type": "impression", "decision_id": "d", "arm": "b"})
    bench.send({"arm": "a", "successes": 50, "trials": 50}, {"decision_id": "d", "reward": 1})
    bench.wait(60_000)
    bench.send({"decision_id": "d", "reward": 1})
    bench.wait(5000)
    assert bench.segment().alpha[0] == pytest.approx(26)
    assert bench.allocations[-1]["posteriors"]["alpha"][0] == pytest.approx(26)
