"""Data that would give a wrong winner, and the check that holds it back."""

import itertools

import numpy as np
import orjson
import pytest
from click.testing import CliRunner

from benchmarks.trust import SCENARIOS, Site, failed_checks
from tests.support.engines import DAY, HOUR, MINUTE, START, Bench, home_config, impression
from thompson_agent.analysis.summary import Summary
from thompson_agent.analysis.verdict import Verdict
from thompson_agent.cli import main
from thompson_agent.monitoring import sentences

IDS = itertools.count()
SHOP = {"arms": ["a", "b"], "feedback": "implicit", "window": "1h"}
RESET = {"type": "control", "action": "reset"}


def shop(**settings):
    return Bench(**SHOP | settings)


def verdict(bench):
    bench.restart()
    return Verdict(Summary(bench.view()))


def outcome(bench):
    found = verdict(bench)
    return None if found.winner is None else bench.view().arms[found.winner], found.held_back_by


def warning(bench):
    (failed,) = verdict(bench).failed_checks
    return failed.text


def visits(arm, views, orders, value=1, key="decision_id", **fields):
    """The views, and then the orders of the first few."""
    ids = [f"v{next(IDS)}" for _ in range(views)]
    shown = [{"type": "impression", "arm": arm, key: each} | fields for each in ids]
    return shown + [{key: each, "reward": value} for each in ids[:orders]]


def play(bench, *groups):
    bench.send(*itertools.chain(*groups))
    bench.wait(3 * HOUR)


def test_lost_views_contradict_their_probabilities_until_a_reset():
    bench = shop()
    play(bench, visits("a", 2000, 200, probability=0.5), visits("b", 1280, 200, probability=0.5))
    assert outcome(bench) == (None, ["sample_ratio"])
    assert "b got 22% fewer than is due" in warning(bench)
    mended = visits("a", 1000, 50, probability=0.5) + visits("b", 1000, 150, probability=0.5)
    play(bench, mended)
    assert outcome(bench) == (None, ["sample_ratio"])
    play(bench, [RESET], mended)
    assert outcome(bench) == ("b", [])


@pytest.mark.parametrize("lost", [0, 0.4])
@pytest.mark.parametrize(("arms", "views"), [(3, 3000), (12, 6000)])
def test_a_backfill_with_changing_probabilities_and_units_that_come_once(arms, views, lost):
    bench, rng = shop(arms=list(map(str, range(arms)))), np.random.default_rng(0)
    odds, then = rng.dirichlet(np.full(arms, 20), views), START - DAY
    drawn = (rng.exponential(size=odds.shape) / odds).argmin(axis=1).tolist()
    bench.send(
        *(
            impression(n, str(arm), probability=odds.item(n, arm), unit=n, timestamp=then + n)
            for n, arm in enumerate(drawn)
            if arm != 1 or rng.random() >= lost
        )
    )
    assert outcome(bench)[1] == ["sample_ratio"] * (lost > 0)
    assert not lost or ": 1 got" in warning(bench)


def test_rounding_a_starved_arm_and_a_pause_are_no_mismatch():
    bench = shop(arms=list("abcdefghi"))
    bench.send({"type": "control", "action": "pause", "arm": "a"})
    bench.send(*visits("a", 500, 0, probability=1), {"type": "control", "action": "resume"})
    play(bench, *(visits(arm, 800, 0, probability=0.12) for arm in "abcdefgh"))
    assert outcome(bench)[1] == []


@pytest.mark.parametrize("has_units", [True, False])
def test_sticky_units_that_return_often_are_no_mismatch(has_units):
    bench, users = shop(), [*range(200), *[n for n in range(200, 225) for _ in range(100)]]
    arms = {user: "ab"[user % 2 if user < 200 else user < 208] for user in users}
    for day in range(50):  # Each comes back on another day, so that no visit has several views.
        some = enumerate(users[day::50], 1000 * day)
        unit = (lambda user: {"unit": user}) if has_units else (lambda _: {})
        bench.send(*(impression(n, arms[u], probability=0.5, **unit(u)) for n, u in some))
        bench.wait(HOUR)
    assert ("sample_ratio" in outcome(bench)[1]) == (not has_units)


def test_views_that_join_a_units_trial_are_not_counted_as_draws():
    bench = shop(trial="unit")
    a, b = (visits(arm, 500, 0, key="unit", probability=0.5) for arm in "ab")
    play(bench, a, b * 3)
    assert outcome(bench)[1] == []


@pytest.mark.parametrize(
    "spoil", [{"reward": "1,200.00"}, {"timestamp": "soon"}, {"arm": "a"}, {"decision_id": "other"}]
)
def test_any_refusal_of_many_rewards_holds_back_the_winner_after_it_has_ended(spoil):
    bench = shop()
    play(bench, visits("a", 1, 0))
    b = visits("b", 1000, 150)
    play(bench, visits("a", 1000, 100), b[:-120], [each | spoil for each in b[-120:]])
    assert outcome(bench) == (None, ["refused_rewards"])
    play(bench, visits("a", 2000, 2000))
    assert bench.view().recent_refused.part < 0.01 * bench.view().recent_refused.whole
    assert outcome(bench) == (None, ["refused_rewards"])


def test_rewards_for_decisions_from_before_a_reset_fail_no_check():
    bench, before = shop(), visits("a", 50, 50)
    bench.send(*before[:50], RESET)
    play(bench, before[50:], visits("a", 500, 100), visits("b", 500, 20))
    assert (bench.reasons, outcome(bench)) == (["unjoined"] * 50, ("a", []))


def test_rewards_by_unit_count_among_those_that_a_few_refusals_are_set_against():
    bench = shop()
    play(bench, [{"unit": "x", "reward": 7}] * 4, visits("a", 900, 800, key="unit"))
    assert outcome(bench)[1] == []


@pytest.mark.parametrize("key", ["unit", "decision_id"])
def test_orders_that_come_after_the_window(key):
    bench, b = shop(), visits("b", 2000, 316, key=key)
    bench.send(*visits("a", 2000, 189, key=key), *b[:2070])
    bench.wait(90 * MINUTE)
    play(bench, b[2070:])
    assert outcome(bench) == (None, ["window_cut_off"])
    assert "window of 1h seems to cut off rewards" in warning(bench)
    bench.restart(home_config(**SHOP | {"window": "2h"}))
    assert outcome(bench) == (None, ["window_cut_off"])


def test_a_late_order_is_recognised_under_a_linked_id():
    bench = shop()
    bench.show("d", "b", unit="anon")
    bench.wait(90 * MINUTE)
    bench.send({"unit": "user", "previous_unit": "anon", "reward": 1})
    assert bench.view().late_by_unit.seen.tolist() == [0, 1]


def test_late_orders_by_unit_that_favour_no_arm_are_only_noted():
    bench = shop()
    a, b = visits("a", 1000, 300, key="unit"), visits("b", 1000, 200, key="unit")
    bench.send(*a[:-100], *b[:-100])
    bench.wait(90 * MINUTE)
    play(bench, a[-100:], b[-100:])
    assert outcome(bench) == ("a", [])
    assert [each.kind for each in verdict(bench).notices] == ["short_window"]


@pytest.mark.parametrize("key", ["unit", "decision_id"])
def test_no_reward_ever_joins(key):
    bench, strays = shop(), [{key: f"other-{n}", "reward": 1} for n in range(60)]
    play(bench, visits("a", 300, 0, key=key), visits("b", 300, 0, key=key), strays)
    assert outcome(bench)[1] == ["rewards_do_not_join"]


@pytest.mark.parametrize(("orders", "held_back"), [(0, ["rewards_do_not_join"]), (30, [])])
def test_unattributed_rewards_are_normal_unless_an_arm_has_none_that_join(orders, held_back):
    bench, strays = shop(), [{"unit": f"other-{n}", "reward": 1} for n in range(500)]
    play(bench, visits("a", 1000, 100, key="unit"), visits("b", 1000, orders, key="unit"), strays)
    play(bench, visits("a", 300, 30, key="unit"), visits("b", 300, 30, key="unit"))
    assert outcome(bench) == (None if held_back else "a", held_back)


@pytest.mark.parametrize(
    ("key", "fields"), [("unit", {}), ("decision_id", {}), ("decision_id", {"unit": "u"})]
)
def test_a_refund_that_is_ignored_names_combine(key, fields):
    bench, a = shop(model="value"), visits("a", 400, 200, value=80, key=key)
    a[199] |= fields
    bench.send(*a, *visits("b", 400, 40, value=80))
    bench.wait(MINUTE)
    play(bench, [a[-1] | {"reward": -80}])
    assert "Refunds of 80 have" in warning(bench) and 'combine = "sum"' in warning(bench)
    bench.restart(home_config(**SHOP, model="value", combine="sum"))
    assert "ignored_refunds" not in outcome(bench)[1]


def test_a_loss_that_is_sent_twice_is_no_refund():
    bench = shop(model="value")
    play(bench, visits("a", 10, 5, value=-3) * 2)
    assert outcome(bench)[1] == []


@pytest.mark.parametrize(
    ("amounts", "held_back"), [([3000], []), ([1e5], ["outlier"]), ([1.79e12] * 3, ["outlier"])]
)
def test_a_reward_that_dwarfs_the_others(amounts, held_back):
    bench = shop(model="value")
    freaks = (visits("b", 1, 1, value=each) for each in amounts)
    play(bench, visits("a", 400, 40, value=50), visits("b", 400, 10, value=50), *freaks)
    assert outcome(bench)[1] == held_back


def test_a_huge_reward_that_is_clipped_is_no_outlier():
    bench = shop(model="value", reward_range=[0, 1000], clip=True)
    play(bench, visits("a", 400, 40, value=2), visits("b", 400, 1, value=1.79e12))
    assert outcome(bench)[1] == []


def test_a_huge_reward_that_is_refunded_or_never_joins_is_no_outlier():
    bench, freak = shop(model="value", combine="sum"), visits("b", 1, 1, value=1e6)
    stray = {"unit": "other", "reward": 1e9}
    bench.send(*visits("a", 400, 40, value=50, key="unit"), *freak, stray)
    assert outcome(bench)[1] == ["outlier"]
    play(bench, [freak[-1] | {"reward": -1e6}])
    assert outcome(bench)[1] == []


def test_feedback_that_is_only_slow_is_not_missing():
    bench = shop(feedback="explicit")
    bench.send(*visits("a", 50, 0), *visits("b", 50, 0))
    assert outcome(bench)[1] == []
    bench.send(*visits("a", 50, 50, value=0))
    assert warning(bench).startswith("Pulled, but no feedback: b.")


def a_day(bench):
    bench.send(*visits("a", 200, 60), *visits("b", 200, 20))
    bench.wait(DAY)


def test_min_duration_is_in_event_time_and_starts_again_at_a_reset():
    bench = shop(min_duration="3d")
    bench.send(*(impression(f"stray-{n}", timestamp=START - n * 9 * DAY) for n in range(1, 6)))
    for _ in range(2):
        for left in (3, 2, 1):
            a_day(bench)
            assert outcome(bench) == (None, ["min_duration"])
            assert verdict(bench).wait == left * 86_400
        assert sentences.outlook(verdict(bench)) == (
            "No winner is called before min_duration = 3d has passed: 24 h to go."
        )
        assert "too early" in sentences.standing(verdict(bench))
        a_day(bench)
        assert outcome(bench) == ("a", [])
        bench.send(RESET)


@pytest.mark.parametrize("least", [{}, {"min_duration": "12d"}])
def test_the_outlook_is_for_the_split_that_is_seen(least):
    def day():
        bench.send(*visits("a", 200, 28), *visits("b", 200, 20))
        bench.wait(DAY)
        return Verdict(Summary(bench.view()))

    bench = shop(**least)
    *_, found = (day() for _ in range(3))
    assert bench.view().allocation[0] > 0.95
    assert sentences.standing(found) == "a looks best so far, but is not proven better."
    assert "today's split" in sentences.outlook(found) and found.outlook.min_probability is None
    waited = next(days for days in range(1, 20) if day().winner is not None)
    assert waited == pytest.approx(found.outlook.seconds / 86_400, abs=1)


def process(tmp_path, name, text, *options):
    """What `process` says of a file, and the experiment's entry in `status --json`."""
    config, state = tmp_path / "agent.toml", tmp_path / "state"
    experiment = 'arms = ["a", "b"]\ndecide = "on_request"\nfeedback = "implicit"\n'
    config.write_text(f"[experiments.home]\n{experiment}[experiments.other]\n{experiment}")
    (tmp_path / name).write_text(text)
    paths = "--config", config, "--state", state, "--experiment", "home", tmp_path / name
    said = CliRunner().invoke(main, ["process", "--close-windows", *map(str, paths), *options])
    status = CliRunner().invoke(main, ["status", "--json", "--state", str(state)])
    home, other = orjson.loads(status.stdout)["experiments"]
    assert (said.exit_code, other["held_back_by"]) == (0, [])
    return " ".join(said.stderr.split()), home


@pytest.mark.parametrize("cell", ["1,200", '"1,200 EUR"'])
def test_rewards_that_a_files_reader_or_the_codec_refuses(tmp_path, cell):
    rows = ["a,1"] * 100 + ["a,0"] * 300 + ["b,1"] * 20 + [f"b,{cell}"] * 120 + ["b,0"] * 260
    said, home = process(tmp_path, "orders.csv", "\n".join(["arm,reward", *rows]))
    assert "home has no winner while the check refused_rewards fails" in said
    assert (home["winner"], home["held_back_by"]) == (None, ["refused_rewards"])


def test_a_file_with_no_times_and_an_even_split_gets_no_forecast(tmp_path):
    events = visits("a", 2000, 240) + visits("b", 2000, 180)
    _, home = process(tmp_path, "log.jsonl", "\n".join(orjson.dumps(e).decode() for e in events))
    assert home["verdict"] == "a looks best so far, but is not proven better."
    assert home["outlook"] is None


@pytest.mark.parametrize("name", ["explicit, slow", "sticky, all orders"])
def test_clean_traffic_fails_no_check(name):
    assert not failed_checks(itertools.islice(Site(SCENARIOS[name], 0).looks(), 12))
