"""The stored state is all of the state, and a commit writes only what changed."""

import random
from collections import Counter
from dataclasses import asdict

import numpy as np
import pytest

from tests.support.engines import MINUTE, Bench, impression, reward, totals
from thompson_agent.engine.engine import Engine
from thompson_agent.engine.store.id_index import IdIndex, digests_of
from thompson_agent.snapshots.cells import replay


def random_event(rng, step):
    arm, decision = rng.choice("abcd"), f"d{step // 4 + rng.randrange(12)}"
    event = rng.choice(
        [
            impression(decision, arm),
            impression(decision, arm),
            reward(decision, rng.choice([0, 0.4, 1])),
            reward(decision, rng.choice([0, 0.4, 1]), arm=arm),
            {"arm": arm, "reward": 0.5, "event_id": rng.randrange(step + 1)},
            totals(arm, 1, 3),
            {"type": "arms", rng.choice(["add", "add", "retire"]): [arm]},
        ]
    )
    return event | {"segment": rng.choice([None, "de", "fr"])}


def assert_alike(view, other):
    assert set(view.arms) == set(other.arms)
    order = [other.arms.index(arm) for arm in view.arms]
    assert (view.held, view.rewards) == (other.held, other.rewards)
    for ours, theirs in zip(view.segments, other.segments, strict=True):
        assert (ours.segment, ours.pending) == (theirs.segment, theirs.pending)
        for name in ("pulls", "successes", "failures", "alpha"):
            assert asdict(ours)[name] == pytest.approx(asdict(theirs)[name][order])


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"feedback": "implicit", "combine": "max", "grace": "1m"},
        {"feedback": "implicit", "wait_for_window": True, "half_life": "1m", "combine": "sum"},
        {"half_life": "5m", "combine": "sum", "grace": "1m", "forget_retired": "1m"},
    ],
)
def test_restarts_change_nothing(settings):
    rng = random.Random(7)
    steady, restarted = (Bench(window="3m", repeat_window="9m", **settings) for _ in range(2))
    for step in range(200):
        events = [random_event(rng, step) for _ in range(rng.randrange(4))]
        pause = rng.randrange(MINUTE // 2)
        for bench in (steady, restarted):
            bench.send(*events)
            bench.wait(pause)
        if step % 7 == 0:
            restarted.restart()
    assert steady.tally == restarted.tally
    assert steady.dead_letters and steady.reasons == restarted.reasons
    assert_alike(steady.view(), restarted.view())
    assert_alike(steady.view(), Engine.inspect(replay(steady.log))["home"])
    # A snapshot leaves out changes that have been undone. Nothing else may be left over.
    stored, needed = replay(steady.log)["home"].keys(), steady.engine.dump()["home"].keys()
    chunks = {"{}-changes/{}".format(*name.split("/")) for name in needed if "/" in name}
    assert needed <= stored <= needed | chunks | {"claims"}
    assert_alike(steady.view(), Engine.inspect(steady.engine.dump())["home"])


def test_a_snapshot_adds_nothing_to_the_changes_before_it():
    """So later changes fit the earlier ones too, when a snapshot is damaged."""
    bench = Bench()
    bench.send(*({"type": "request", "count": 9000, "request_id": n} for n in range(12)))
    bench.wait(1)
    bench.engine.dump()
    bench.wait(1)
    bench.restart()
    while bench.engine.busy:
        bench.wait(1)
    assert Counter(each["request_id"] for each in bench.decisions) == {
        str(n): 9000 for n in range(12)
    }


def test_a_commit_writes_the_same_however_much_is_pending():
    sizes = []
    for pending in (10, 5000):
        bench = Bench(feedback="implicit", arms=list(range(1000)))
        first = bench.ask(pending)[0]
        bench.send(*(impression(n, n % 1000, event_id=n) for n in range(pending)))
        bench.log.clear()
        bench.send(reward(first["decision_id"]), reward(3, event_id="e"), impression("new", 1))
        sizes.append(sum(len(change[3]) for change in bench.log))
    assert sizes[1] < 1.1 * sizes[0] < 1700


def test_the_id_index_agrees_with_a_dict():
    rng = np.random.default_rng(1)
    index, known, floor = IdIndex(), {}, 0
    for step in range(400):
        names = rng.integers(0, 4000, rng.integers(100)).astype(str).tolist()
        expected = [known[name] if known.get(name, -1) >= floor else -1 for name in names]
        assert index.find(digests_of(names)).tolist() == expected
        known |= zip(names, index.add(digests_of(names)), strict=True)
        if step % 14 == 0:
            floor = max(floor, index.end - int(rng.integers(3000)))
            index.forget_before(floor)


def test_a_digest_with_very_many_rows_is_found_among_others_newest_first():
    names = ["robot" if number % 3 else f"visitor {number}" for number in range(6000)]
    index = IdIndex(first=50)
    index.add(digests_of(names))
    index.forget_before(60)
    asked, rows = index.find_all(digests_of(["visitor 300", "robot", "visitor 3"]))
    assert rows[asked == 1].tolist() == [50 + n for n in range(5999, 9, -1) if n % 3]
    assert rows[asked != 1].tolist() == [350]
