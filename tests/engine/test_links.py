"""Ids that are linked are one unit."""

import json
from itertools import permutations

import pytest

from tests.support.engines import DAY, HOUR, MINUTE, START, Bench, bought, identify, reward, viewed
from thompson_agent.config.root import Config
from thompson_agent.core import limits

SEEN, PAID = {"timestamp": START - 2 * MINUTE}, {"timestamp": START - MINUTE}


def successes(bench):
    return [each[1] for each in bench.counts().values()]


def cells(bench):
    return [name for name in bench.engine.dump()["home"] if name.startswith("links")]


def is_linked(bench, one, other):
    """Whether an order of one id counts for a view of the other."""
    before = successes(bench)
    bench.wait(HOUR)
    bench.send(viewed(one), bought(other))
    return successes(bench) != before


@pytest.mark.parametrize("ids", [("user", "anon"), ("anon", "user")])
def test_a_link_counts_before_between_or_after_the_view_and_the_order(ids):
    for order in permutations([viewed("anon", **SEEN), identify(*ids), bought("user", **PAID)]):
        bench = Bench(feedback="implicit")
        for event in order:
            bench.send(event)
            bench.restart(whole="reward" in event)
        assert (successes(bench), bench.view().unattributed_rewards) == ([1, 0, 0], 0)
        assert bench.tally == {
            (kind, "applied"): 1 for kind in ("impression", "identify", "reward")
        }


@pytest.mark.parametrize(
    "event", [viewed("user", "b"), bought("user", 0), {"type": "request", "unit": "user"}]
)
def test_any_event_with_a_unit_may_carry_a_link(event):
    bench = Bench(feedback="implicit")
    bench.send(event | {"previous_unit": "anon"})
    assert is_linked(bench, "anon", "user")


def test_the_agents_own_decisions_are_found_through_a_link():
    bench = Bench(feedback="implicit", trial="unit")
    (first,) = bench.ask(unit="anon")
    bench.wait(1)
    bench.ask(unit="user", previous_unit="anon")
    bench.send(bought("user"))
    assert (bench.counts()[first["arm"]], sum(bench.segment().pulls)) == ((1, 1, 0), 1)


def test_chains_cycles_repeats_and_links_to_oneself():
    bench = Bench(feedback="implicit")
    bench.send(identify("u", "phone"), identify("v", "laptop"), identify("w", "w"))
    bench.send(identify("laptop", "phone", event_id=1), identify("u", "v"), identify("u", "phone"))
    bench.send(identify("laptop", "phone", event_id=1))
    bench.restart()
    assert bench.tally == {("identify", "applied"): 6, ("identify", "repeat"): 1}
    assert [is_linked(bench, "u", each) for each in ("v", "laptop", "w")] == [True, True, False]


def test_a_late_link_moves_a_reward_and_merges_closed_trials():
    for trial, counts in (("decision", [(1, 0, 1), (1, 1, 0)]), ("unit", [(1, 1, 0), (0, 0, 0)])):
        bench = Bench(feedback="implicit", trial=trial)
        bench.send(viewed("user", **SEEN), viewed("anon", "b", **PAID), bought("user"))
        bench.wait(15 * MINUTE)
        bench.send(identify("user", "anon"))
        assert (list(bench.counts().values())[:2], bench.view().rewards) == (counts, 1)


def test_an_unattributed_reward_waits_one_window_for_its_link():
    bench = Bench(feedback="implicit")
    bench.send(viewed("anon"), bought("user"))
    bench.wait(11 * MINUTE)
    bench.send(identify("user", "anon"))
    assert (successes(bench), bench.tally["reward", "unattributed"]) == ([0, 0, 0], 1)


def test_each_late_order_of_a_person_finds_the_view_that_it_missed():
    bench = Bench(feedback="implicit")
    bench.send(viewed("anon"))
    bench.send(identify("anon", "user"))
    bench.wait(15 * MINUTE)
    bench.send(bought("user"), bought("user"))
    assert bench.view().late_by_unit.seen.tolist() == [2, 0, 0]


def test_a_refund_finds_an_old_order_under_another_id():
    bench = Bench(feedback="implicit", combine="sum")
    bench.send(viewed("anon"), bought("anon"))
    bench.wait(30 * DAY)
    bench.send(bought("user", -1))
    bench.send(identify("anon", "user"))
    assert bench.counts()["a"] == (1, 0, 1)


def test_a_refused_event_links_nothing():
    bench = Bench(feedback="implicit")
    bench.send(viewed("user", "unknown", previous_unit="anon"))
    assert (bench.reasons, cells(bench)) == (["unknown_arm"], [])


def test_a_shared_id_merges_only_so_many_and_the_rest_of_each_event_counts():
    bench = Bench(feedback="implicit", trial="unit")
    bench.send(*[viewed(f"user-{n}", previous_unit="kiosk") for n in range(limits.PERSON_IDS + 1)])
    bench.restart()
    bench.send(identify("other", "user-3"), identify("user-1", "user-2"))
    assert (bench.counts()["a"][0], bench.reasons) == (3, ["limit"] * 3)
    letters = [json.loads(letter.source.value) for letter in bench.dead_letters]
    assert letters[0] == identify("user-49", "kiosk", experiment="home")
    assert (bench.tally["identify", "refused"], bench.tally["identify", "applied"]) == (3, 1)


def test_a_held_reward_has_its_link_refused_once(monkeypatch):
    monkeypatch.setattr(limits, "PERSON_IDS", 1)
    bench = Bench(feedback="implicit")
    bench.send(reward("d", unit="user", previous_unit="anon"))
    bench.send(viewed("anon", decision_id="d"), identify("u", "u"))
    assert (successes(bench), bench.reasons) == ([1, 0, 0], ["limit"])


def test_a_link_is_remembered_while_it_is_in_use():
    bench = Bench(feedback="implicit")
    bench.send(identify("user", "anon"), identify("idle", "old"))
    for days in (29, 90, 90):
        bench.wait(days * DAY)
        bench.restart()
        assert is_linked(bench, "anon", "user")
    assert not is_linked(bench, "old", "idle")
    bench.wait(121 * DAY)
    bench.restart()
    assert cells(bench) == []


def test_the_oldest_links_are_forgotten_past_max_ids():
    bench = Bench(feedback="implicit", max_ids=3)
    bench.send(*[identify(f"user-{n}", f"anon-{n}") for n in range(4)])
    assert [is_linked(bench, f"anon-{n}", f"user-{n}") for n in (0, 1)] == [False, True]
    assert bench.view().forgotten_early == 1


def test_a_commit_writes_only_new_links_and_only_as_hashes():
    bench = Bench()
    bench.send(viewed("user"))
    assert b"links" not in bench.engine.dump()["home"]["head"]
    bench.send(*[identify(f"user-{n}", f"anon-{n}") for n in range(500)])
    assert not any(b"anon-" in data for *_, data in bench.log)
    bench.log.clear()
    bench.send(identify("user-1", "anon-1"), identify("user", "anon"))
    (written,) = (data for _, _, name, data in bench.log if name.startswith("links"))
    assert len(written) < 100


def test_one_login_reaches_every_experiment():
    fields = {"unit": "userId", "previous_unit": "anonymousId"}
    logins = {
        "topic": "logins",
        "type": "identify",
        "values": {"experiment": "*"},
        "fields": fields,
    }
    experiments = {name: {"arms": ["a"], "decide": "on_request"} for name in ("home", "cart")}
    bench = Bench(Config.model_validate({"experiments": experiments, "inputs": [logins]}))
    bench.send({"userId": "user", "anonymousId": "anon"}, topic="logins")
    for name in experiments:
        bench.send(viewed("anon", experiment=name), bought("user", experiment=name))
        assert bench.view(name).rewards == 1
