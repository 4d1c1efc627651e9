"""Arms are compared within periods and positions."""

import random

import numpy as np
import pytest

from tests.support.engines import (
    DAY,
    HOUR,
    MINUTE,
    START,
    Bench,
    home_config,
    impression,
    reward,
    totals,
)
from thompson_agent.analysis.summary import Summary
from thompson_agent.bandit.best import probability_best
from thompson_agent.bandit.trend import PeriodCounts, compared_share, fit_factors
from thompson_agent.engine.statistics.periods import MOST_BUCKETS
from thompson_agent.monitoring import sentences

RATES = {"a": 0.036, "b": 0.03, "c": 0.03}


def means(bench, segment=None):
    each = bench.segment(segment)
    return each.alpha / (each.alpha + each.beta)


def best(bench, segment=None):
    each = bench.segment(segment)
    return probability_best(each.alpha, each.beta)


def report(bench, trials, factor=1, rates=RATES, **fields):
    """Each arm earns exactly what it is expected to."""
    counts = ((arm, round(count * rates[arm] * factor), count) for arm, count in trials.items())
    bench.send(*(totals(*each, **fields) for each in counts))
    bench.wait(DAY)


def sale(bench, **fields):
    """The ordinary arm c is first shown in a sale, and gets most of it."""
    for _ in range(5):
        report(bench, {"a": 9000, "b": 2000}, **fields)
    for _ in range(3):
        report(bench, {"a": 5000, "c": 20_000}, 2, **fields)


@pytest.mark.parametrize("settings", [{}, {"half_life": "3d"}, {"feedback": "implicit"}])
@pytest.mark.parametrize("segment", [None, "de"])
def test_an_ordinary_arm_that_joins_in_a_sale_is_seen_to_be_ordinary(settings, segment):
    bench = Bench(**settings)
    sale(bench, segment=segment)
    assert means(bench, segment) / means(bench, segment)[0] == pytest.approx(
        [1, 5 / 6, 5 / 6], 0.02
    )
    assert best(bench, segment)[0] > 0.9
    assert bench.counts()["c"] == (0, 3600, 56_400)
    summary = Summary(bench.view())
    before, during = summary.trend.stretches
    assert (during.start, during.effect / before.effect) == (
        START + 5 * DAY,
        pytest.approx(2, 0.01),
    )
    assert sentences.warnings(summary) == []


@pytest.mark.parametrize("settings", [{"trend": "none"}, {"decide": "on_reward"}])
def test_without_a_trend_the_posterior_is_the_papers_and_status_warns(settings):
    bench = Bench(**settings)
    for factor in (1, 1, 1, 2, 2):
        assert sentences.warnings(Summary(bench.view())) == [] or factor == 2
        report(bench, {"a": 5000, "b": 3000}, factor)
    whole = bench.segment()
    assert (whole.alpha == 1 + whole.successes).all() and (whole.beta == 1 + whole.failures).all()
    (warning,) = sentences.warnings(Summary(bench.view()))
    assert "move together" in warning


def test_one_arm_that_changes_alone_raises_no_warning():
    bench = Bench(trend="none")
    for rate in (0.06, 0.06, 0.02, 0.02):
        report(bench, {"a": 50_000, "b": 3000}, rates=RATES | {"a": rate})
    assert sentences.warnings(Summary(bench.view())) == []


def test_turning_the_trend_on_corrects_the_past():
    bench = Bench(trend="none")
    sale(bench)
    assert best(bench)[2] > 0.99
    bench.restart(home_config(trend="shared"))
    assert best(bench)[0] > 0.99


@pytest.mark.parametrize("joins_at", [300, 650, 900])
@pytest.mark.parametrize("history", [0, 300])
def test_a_sale_and_a_new_arm_may_come_at_any_moment_of_heavy_traffic(history, joins_at):
    bench, rates = Bench(arms=["a", "c"]), {"a": 0.036, "c": 0.03}

    def play(step, steps, trials, factor=1):
        times = (bench.now + step * np.arange(steps)).tolist()
        bench.wait(step * steps)
        bench.send(
            *(
                totals(arm, round(count * rates[arm] * factor), count, timestamp=time)
                for time in times
                for arm, count in trials.items()
            )
        )
        bench.view()

    # A long history fills the table, so that the traffic after it is merged as it comes.
    play(HOUR, history, {"a": 1000})
    for _ in range(12):
        play(MINUTE, 20, {"a": 1000})
    play(50, joins_at // 50, {"a": 1000})
    play(50, 40, {"a": 250, "c": 5000}, 2)
    assert means(bench)[1] / means(bench)[0] == pytest.approx(5 / 6, 0.03)


def test_an_arm_that_had_a_period_to_itself_has_proved_nothing():
    bench = Bench(arms=["a", "c"])
    report(bench, {"a": 50_000})
    report(bench, {"a": 30, "c": 50_000}, 2)
    assert 0.1 < best(bench)[1] < 0.9


def test_while_the_shares_stay_the_same_the_posterior_is_that_of_plain_counts():
    bench = Bench()
    for factor in (1, 3, 0.5, 2):
        report(bench, {"a": 9000, "b": 1000}, factor)
    whole = bench.segment()
    assert (whole.alpha == 1 + whole.successes).all() and (whole.beta == 1 + whole.failures).all()


@pytest.mark.parametrize("order", ["abc", "aabbcc", "abcabc", "cab" * 3])
def test_totals_for_different_arms_that_come_days_apart_teach_in_full(order):
    bench, rates = Bench(), {"a": 0.05, "b": 0.06, "c": 0.04}
    for arm in order:
        report(bench, {arm: 10_000}, rates=rates)
        bench.wait(2 * DAY)
    assert bench.segment().alpha == pytest.approx(1 + bench.segment().successes, rel=0.01)
    assert means(bench) == pytest.approx(list(rates.values()), rel=0.01)


def test_segments_that_prefer_different_arms_are_no_trend():
    bench, liked = Bench(arms=["a", "b"], segment_strength=0), {"de": "a", "fr": "b"}
    for others in (5000, 5000, 200, 200):
        for segment, arm in liked.items():
            other = "ab".replace(arm, "")
            mine, theirs = totals(arm, 500, 5000), totals(other, others // 50, others)
            bench.send(mine | {"segment": segment}, theirs | {"segment": segment})
        bench.wait(DAY)
    assert means(bench, "de") == pytest.approx([0.1, 0.02], rel=0.03)
    assert means(bench, "fr") == pytest.approx([0.02, 0.1], rel=0.03)


def test_rates_near_one():
    bench, rates = Bench(), {"a": 0.99, "b": 0.98, "c": 0.995}
    report(bench, {"a": 10_000, "b": 10_000}, rates=rates)
    report(bench, {"a": 4000, "c": 40_000}, 0.9, rates=rates)
    report(bench, {"a": 10_000, "c": 10_000}, rates=rates)
    assert means(bench).argsort().tolist() == [1, 0, 2] and best(bench)[2] > 0.9


def test_one_visit_an_hour_still_teaches():
    bench, rng = Bench(arms=["a", "b"]), np.random.default_rng(1)
    for _ in range(300):
        (decision,) = bench.ask()
        won = rng.random() < {"a": 0.2, "b": 0.5}[decision["arm"]]
        bench.send(reward(decision["decision_id"], int(won)))
        bench.wait(HOUR)
    assert best(bench)[1] > 0.95 and bench.counts()["a"][0] < 60


def test_ten_thousand_arms_that_come_and_go_are_linked_through_their_neighbours():
    bench = Bench(arms=["0"], forget_retired="20d")
    for day in range(40):
        names = range(250 * day, 250 * day + 500)
        retire = [str(name) for name in range(250 * day - 250, 250 * day) if day]
        bench.send({"type": "arms", "add": list(map(str, names)), "retire": retire})
        factor = 1 + (day == 39)
        bench.send(*(totals(str(name), (30 + name % 2 * 30) * factor, 1000) for name in names))
        bench.wait(DAY)
    mean = dict(zip(bench.view().arms, means(bench), strict=True))
    assert len(mean) < 6000
    # These two were seen only before the sale, and only in it.
    assert mean["10201"] == pytest.approx(mean["9001"], rel=0.05)
    assert mean["10201"] == pytest.approx(2 * mean["9000"], rel=0.05)


def test_a_sale_is_still_allowed_for_after_years_of_merging():
    bench = Bench()
    sale(bench)
    before = best(bench)
    for start in range(0, 3 * 365 * 24, 500):
        times = bench.now + HOUR * np.arange(500)[::10]
        bench.now += 500 * HOUR
        bench.send(*(totals("a", 36 + start % 3, 1000, timestamp=int(time)) for time in times))
        bench.view()
    bench.restart()
    assert len(bench.view().periods.first) <= MOST_BUCKETS
    assert best(bench) == pytest.approx(before, abs=0.01)
    assert means(bench) / means(bench)[0] == pytest.approx([1, 5 / 6, 5 / 6], 0.02)


def test_live_or_as_a_backfill_in_any_order_the_posterior_is_the_same():
    rng, log = np.random.default_rng(5), []
    for number, time in enumerate(np.sort(START + rng.integers(3 * DAY, size=6000)).tolist()):
        in_sale = time > START + 2 * DAY
        arm = rng.choice(list(RATES), p=[0.2, 0.1, 0.7] if in_sale else [0.8, 0.2, 0])
        log.append(impression(number, str(arm), timestamp=time))
        if rng.random() < RATES[arm] * (3 + 3 * in_sale):
            log.append(reward(number, timestamp=time + MINUTE))
    live, late = (Bench(feedback="implicit", window="1d") for _ in range(2))
    for start in range(0, len(log), 100):
        live.now = max(event["timestamp"] for event in log[: start + 100])
        live.send(*log[start : start + 100])
    late.wait(6 * DAY)
    log.sort(key=lambda event: "arm" not in event)
    for start in range(0, len(log), 1000):
        late.send(*log[start : start + 1000][::-1])
        late.restart()
    for bench in (live, late):
        bench.wait(2 * DAY)
    assert (live.segment().alpha < 1 + live.segment().successes).any()
    assert late.segment().alpha == pytest.approx(live.segment().alpha, rel=1e-9)
    assert late.segment().beta == pytest.approx(live.segment().beta, rel=1e-9)


def show_slates(bench):
    """The worse arm b is mostly first. The second position is seen half as often."""
    events, rates = [], {"a": 0.3, "b": 0.24}
    for arm, position, count in (("b", 1, 1500), ("a", 2, 1500), ("a", 1, 500), ("b", 2, 500)):
        ids = [f"{arm}{position}-{n}" for n in range(count)]
        events += [impression(each, arm, position=position) for each in ids]
        events += map(reward, ids[: round(count * rates[arm] / position)])
    bench.send(*events)
    bench.wait(HOUR)


@pytest.mark.parametrize(
    "settings",
    [{}, {"position_weights": [1, 0.5]}, {"position_weights": [1, 0.5], "trend": "none"}],
)
def test_position_weights_are_learned_or_given(settings):
    bench = Bench(arms=["a", "b"], feedback="implicit", **settings)
    show_slates(bench)
    assert bench.view().position_weights == pytest.approx((1, 0.5), abs=0.005)
    assert means(bench) == pytest.approx([0.3, 0.24], abs=0.003)
    assert bench.counts() == {"a": (2000, 375, 1625), "b": (2000, 420, 1580)}


def test_without_a_trend_no_position_weight_is_learned():
    bench = Bench(arms=["a", "b"], feedback="implicit", trend="none")
    show_slates(bench)
    assert (bench.segment().beta.tolist(), bench.view().position_weights) == ([1626, 1581], ())


def test_positions_past_the_given_weights_have_the_last():
    bench = Bench(position_weights=[1, 0.5])
    bench.send(impression("x", position=4), reward("x", 0))
    assert (bench.view().position_weights, bench.segment().beta[0]) == ((1, 0.5, 0.5, 0.5), 1.5)


def test_late_clicks_that_name_only_an_arm_do_not_flatter_it_once_its_traffic_has_gone():
    bench = Bench(arms=["a", "b"], feedback="implicit", window="1d")
    late = []
    for arm, other in ("ab", "ba"):
        bench.ask(2000, eligible=[arm])
        bench.ask(100, eligible=[other])
        bench.send(*late, *[{"arm": arm, "reward": 1}] * 105)
        late = [{"arm": arm, "reward": 1}] * 105
        bench.wait(HOUR)
    bench.send(*late)
    assert means(bench) == pytest.approx([0.1, 0.1], abs=0.002)


def odd_event(rng, now):
    name, arm, unit = f"d{rng.randrange(30)}", rng.choice("abc"), f"u{rng.randrange(5)}"
    trials = rng.choice([0, 1, 1000, 10**14])
    events = [
        {"type": "request", "count": 20, "unit": unit},
        impression(name, arm, position=rng.choice([1, 2, 200]), unit=unit),
        reward(name, rng.choice([0, 1, 1])),
        {"unit": unit, "reward": 1},
        {"arm": arm, "reward": 1},
        totals(arm, rng.choice([0, trials // 10, trials]), trials),
    ]
    stamp = now + rng.choice([0, 0, 0, 1, -1, MINUTE, -HOUR, -900 * DAY])
    return rng.choice(events) | {"timestamp": stamp, "segment": rng.choice([None, "de"])}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(24))
def test_no_state_makes_the_weights_fail(seed):
    rng = random.Random(seed)
    choices = {
        "feedback": ["explicit", "implicit", "implicit"],
        "trend": ["shared", "shared", "none"],
        "trial": ["decision", "unit"],
        "half_life": [None, "1s", "1h"],
        "wait_for_window": [False, False, True],
        "reward_range": [[0, 1], [-1, 1]],
        "position_weights": [[], [], [0.001, 1000]],
    }
    bench = Bench(**{name: rng.choice(values) for name, values in choices.items()})
    for _ in range(12):
        bench.send(*(odd_event(rng, bench.now) for _ in range(rng.choice([1, 2, 30]))))
        view = bench.view()
        for each in view.segments:
            assert np.isfinite([each.alpha, each.beta]).all()
            assert min(each.alpha.min(), each.beta.min()) >= 1
        effects = [each.effect for each in Summary(view).trend.stretches]
        assert np.isfinite([*effects, *view.position_weights]).all()
        bench.wait(rng.choice([0, 0, 1, MINUTE, DAY]))
        if rng.random() < 0.2:
            bench.restart()


@pytest.mark.filterwarnings("error")
def test_successes_while_every_pull_is_too_young_to_count_fit_no_factor():
    two = np.arange(2)
    cells = PeriodCounts(two, two, two, two, trials=np.zeros(2), successes=np.ones(2))
    factors = fit_factors(cells)
    assert factors.periods.tolist() == factors.positions.tolist() == [1, 1]
    assert compared_share(cells, factors, 2).tolist() == [1, 1]
