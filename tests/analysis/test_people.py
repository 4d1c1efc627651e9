"""People are the sample: the design effect, the lift, and the checks on single units."""

import numpy as np
import orjson
import pytest

from benchmarks.people import come_once, errors, repeat_visitors, watch
from tests.support.engines import DAY, HOUR, Bench, home_config, impression, reward, totals
from thompson_agent.analysis.summary import Summary
from thompson_agent.analysis.verdict import Verdict
from thompson_agent.monitoring import wording
from thompson_agent.monitoring.report import as_json
from thompson_agent.snapshots.cells import as_changes

SHOP = {"arms": ["a", "b"], "feedback": "implicit", "window": "1h"}


def verdict(bench):
    return Verdict(Summary(bench.view()))


def visit(bench, arm, people, buyers, views=1, orders=1, value=1, name=None):
    """Each person has this many views of the arm, and each buyer an order on the first `orders`."""
    events = []
    for person in range(people):
        unit = f"{name or arm}-{person}"
        for view in range(views):
            key = f"{unit}-{arm}-{view}-{bench.now}"
            events.append(impression(key, arm, unit=unit, context={"kind": "x"}))
            if person < buyers and view < orders:
                events.append(reward(key, value))
            elif bench.config.experiments["home"].feedback == "explicit":
                events.append(reward(key, 0))
    bench.send(*events)


def return_daily(bench, days, buyers=(40, 60)):
    """The same 200 people come to each arm every day, and the same ones buy."""
    for _ in range(days):
        visit(bench, "a", 200, buyers[0])
        visit(bench, "b", 200, buyers[1])
        bench.wait(DAY)


def spread(bench):
    lower, upper = Summary(bench.view()).interval(np.arange(2))
    return upper - lower


@pytest.mark.parametrize(
    "settings",
    [{}, {"trial": "unit"}, {"feedback": "explicit"}, {"model": "value"}, {"trend": "none"}],
    ids=str,
)
def test_the_same_people_doing_the_same_again_prove_nothing_more(settings):
    bench = Bench(**SHOP | settings, baseline="a")
    return_daily(bench, 1)
    first = spread(bench)
    return_daily(bench, 7)
    effect = bench.view().design_effect
    bench.restart()
    found = verdict(bench)
    assert bench.view().design_effect == effect == pytest.approx(8, rel=0.25)
    assert spread(bench) == pytest.approx(first, rel=0.15)
    assert (found.winner, found.held_back_by) == (None, [])
    assert found.gain.lower < 0 and found.lifts.lower[1] < 0
    assert bench.counts()["b"] == (1600, 480, 1120)
    assert f"visitors return, so {effect:.1f} trials" in wording.asides(bench.view())


def test_the_outlook_allows_for_people_who_return():
    seconds = []
    for is_new_each_day in (False, True):
        bench = Bench(**SHOP, min_probability=0.5)
        for day in range(6):
            for arm, buyers in (("a", 40), ("b", 43)):
                visit(bench, arm, 200, buyers, name=f"{arm}{day * is_new_each_day}")
            bench.wait(DAY)
        seconds.append(verdict(bench).outlook.seconds)
    assert seconds[0] == pytest.approx(6 * seconds[1], rel=0.25)


def test_as_many_different_people_do_prove_it():
    bench = Bench(**SHOP, baseline="a")
    visit(bench, "a", 1600, 320)
    visit(bench, "b", 1600, 480)
    bench.wait(DAY)
    found = verdict(bench)
    assert (found.winner, bench.view().design_effect) == (1, 1)
    assert found.gain.lower > 0 and found.lifts.lower[1] > 0


def test_the_contextual_model_is_no_surer_for_the_same_people_coming_back():
    shares = []
    for days, scale in ((8, 1), (1, 8)):
        bench = Bench(**SHOP, model="contextual")
        for _ in range(days):
            visit(bench, "a", 100 * scale, 25 * scale)
            visit(bench, "b", 100 * scale, 28 * scale)
            bench.wait(DAY)
        shares.append(bench.view().allocation[1])
    assert shares[0] < 0.9 < 0.97 < shares[1]


def test_people_who_meet_both_arms_widen_no_difference():
    bench = Bench(**SHOP)
    for _ in range(6):
        for arm in "ab":
            visit(bench, arm, 200, 50, name="both")
        bench.wait(DAY)
    assert bench.view().design_effect == 1


def test_one_visitor_on_each_arm_is_no_proof():
    bench = Bench(**SHOP)
    visit(bench, "a", 1, 1, views=500, orders=50)
    visit(bench, "b", 1, 1, views=500, orders=150)
    bench.wait(DAY)
    assert Summary(bench.view()).probability_best[1] < 0.95


def test_trials_without_a_unit_are_taken_to_be_independent():
    bench = Bench(**SHOP)
    return_daily(bench, 5)
    before = bench.view().design_effect
    bench.send(totals("a", 1800, 9000), totals("b", 2700, 9000))
    assert bench.view().design_effect == pytest.approx(1 + (before - 1) / 10, rel=0.05)


def test_with_a_half_life_the_posterior_forgets_old_visits_and_the_verdict_does_not():
    bench = Bench(**SHOP, half_life="1d")
    return_daily(bench, 5)
    before = spread(bench)
    return_daily(bench, 10)
    assert spread(bench) == pytest.approx(before, rel=0.1)
    assert bench.view().design_effect == pytest.approx(15, rel=0.25)


def test_one_time_visitors_get_the_same_verdict_with_a_unit_as_without():
    named, nameless = (come_once(0, has_units, 16_000) for has_units in (True, False))
    assert named.winner == nameless.winner == 2
    assert named.gain == pytest.approx(nameless.gain)


def test_sticky_visitors_in_a_closed_loop_give_equal_arms_no_winner():
    looks = watch(repeat_visitors(0, days=7), 0, 7, adapts=True, window="1d")
    assert looks[-1].summary.view.units.pull_effect > 10
    assert errors(looks) == (False, False, False)


def test_state_with_no_groups_is_taken_to_be_like_the_decisions_that_it_remembers():
    bench = Bench(**SHOP | {"window": "2d"})
    return_daily(bench, 10)
    cells = bench.engine.dump()
    old = {name: data for name, data in cells["home"].items() if not name.startswith("unit-g")}
    head = orjson.loads(old["head"])
    head["joiner"]["restricted"] = 4000
    del old["unit-totals"]
    old |= {"format": b"2", "head": orjson.dumps(head)}
    bench.log = list(as_changes(cells | {"home": old}))
    for _ in range(2):  # The second start reads what the first has stored.
        bench.restart()
        assert bench.view().design_effect == pytest.approx(4, rel=0.25)
        assert bench.view().subset_pulls == 0


def test_a_robot_that_converts_is_named_and_does_not_win():
    bench = Bench(**SHOP)
    visit(bench, "a", 2000, 200)
    visit(bench, "b", 2000, 100)
    visit(bench, "b", 1, 1, views=400, orders=400, name="robot")
    bench.wait(DAY)
    bench.restart()
    found = verdict(bench)
    assert (found.winner, found.held_back_by) == (None, ["one_unit_dominates"])
    assert found.failed_checks[0].text.startswith("One unit has about 80% of the reward of b.")
    assert found.summary.probability_best[1] < 0.9


@pytest.mark.parametrize("views", [2, 3])
def test_a_page_that_reads_the_flag_several_times_needs_the_unit_as_its_trial(views):
    found = {}
    for trial in ("decision", "unit"):
        bench = Bench(**SHOP, trial=trial)
        visit(bench, "a", 2000, 200)
        visit(bench, "b", 2000, 300, views=views)
        bench.wait(DAY)
        bench.restart()
        found[trial] = verdict(bench)
    assert (found["decision"].winner, found["unit"].winner) == (None, 1)
    (check,) = found["decision"].failed_checks
    assert f"{views}.0 in a visit on b, and 1.0" in check.text and 'trial = "unit"' in check.text


def test_pages_that_all_read_the_flag_three_times_raise_no_warning():
    bench = Bench(**SHOP)
    visit(bench, "a", 1000, 100, views=3)
    visit(bench, "b", 500, 100, views=3)
    bench.wait(DAY)
    assert (verdict(bench).held_back_by, verdict(bench).winner) == ([], 1)


def lifts(bench):
    arms = as_json(Summary(bench.view()))["arms"]
    return {arm["arm"]: [arm["lift"], arm["lift_lower"], arm["lift_upper"]] for arm in arms}


def test_the_lift_is_over_the_baseline_and_null_where_it_is_not_known():
    bench = Bench(baseline="a")
    assert lifts(bench)["b"] == [None] * 3
    bench.send(totals("a", 3, 100), totals("b", 0, 100))
    assert lifts(bench)["b"] == [pytest.approx(-0.75), -1, None]
    bench.send(totals("a", 997, 9900), totals("b", 1200, 9900))
    found = lifts(bench)
    assert (found["a"], found["c"]) == ([0, 0, 0], [None] * 3)
    # A single look's 95% interval is 11 to 30%. One for every look is about 1.6 times as wide.
    assert found["b"] == pytest.approx([0.2, 0.055, 0.365], abs=0.005)
    assert wording.lift_rows(verdict(bench), np.arange(3)) == [
        {"lift": "baseline", "interval": ""},
        {"lift": "+20%", "interval": "+5.7% to +36%"},
        {"lift": "", "interval": ""},
    ]
    bench.restart(home_config())
    assert lifts(bench)["b"] == [None] * 3


def test_a_sale_that_one_arm_had_to_itself_is_no_proven_lift():
    bench = Bench(arms=["a", "b"], baseline="a", trend="none")
    for a, b in (((300, 10_000), (300, 10_000)), ((60, 1000), (6000, 100_000))):
        bench.send(totals("a", *a), totals("b", *b))
        bench.wait(DAY)
    assert lifts(bench)["b"][1] < 0


def test_there_is_no_lift_over_a_baseline_that_loses_money():
    bench = Bench(arms=["a", "b"], baseline="a", model="value")
    bench.send(*({"arm": arm, "reward": x} for arm in "ab" for x in [1, -5] * 50))
    assert lifts(bench)["b"] == [None] * 3


def test_the_lifts_interval_seldom_misses_at_any_look():
    rng, missed = np.random.default_rng(0), 0
    for _ in range(12):
        bench, ends = Bench(arms=["a", "b"], baseline="a"), []
        for pulls in (100, 300, 1000, 3000, 10_000):
            won = rng.binomial([pulls, 4 * pulls], [0.05, 0.06]).tolist()
            bench.send(totals("a", won[0], pulls), totals("b", won[1], 4 * pulls))
            bench.wait(HOUR)
            ends.append(np.array(verdict(bench).lifts)[1:, 1])
        missed += any(lower > 0.2 or upper < 0.2 for lower, upper in ends)
        assert ends[-1][1] - ends[-1][0] < 0.35
    assert missed <= 1
