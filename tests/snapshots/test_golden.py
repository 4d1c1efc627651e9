"""State that each released format version wrote must open, whole, and carry on.

Never write a golden file again. To release a new version, run this module, and add the version to
`RELEASED`.
"""

import base64
import json
from pathlib import Path

import numpy as np
import pytest

from tests.support.engines import DAY, MINUTE, START, Bench, home_config, impression, reward, totals
from tests.support.personal import LIKES, published_shares, visit
from thompson_agent.core.events import Source
from thompson_agent.engine.engine import Engine
from thompson_agent.kafka import repartition
from thompson_agent.snapshots.cells import as_changes
from thompson_agent.snapshots.changelog import Changelog, LogRange
from thompson_agent.snapshots.files import read_snapshot, write_snapshot
from thompson_agent.snapshots.format import VERSION

RELEASED = [1, 2]
FRESH = "fresh"
"""Stands for the state that today's code writes."""
EVERY_VERSION = [*RELEASED, FRESH]
SINCE_2 = EVERY_VERSION[1:]

GOLDEN = Path(__file__).with_name("golden")
CLICKS = home_config(feedback="implicit", half_life="1d", combine="max", max_segments=5)
REVENUE = home_config(model="value", feedback="implicit", trial="unit", combine="sum")
CONTEXT = home_config(model="contextual", feedback="implicit", min_probability=0.05)
RESET = {"type": "control", "action": "reset", "event_id": "obeyed once"}
SOURCE = Source(b'{"experiment":"home"}', "bandit.rewards", 2, 7, START)


def play_clicks(bench):
    """Something of everything that format 1 stored."""
    old = totals("a", 40, 100, timestamp=START - DAY, event_id="t")
    bench.send(old, totals("b", 3, 10, segment="de"))
    bench.send({"type": "arms", "add": ["d"], "retire": ["c"], "prior": [2, 98]})
    bench.send(impression("closed", "b"), {"type": "control", "action": "pause", "arm": "d"})
    bench.wait(11 * MINUTE)
    (decision,) = bench.ask(request_id="r")
    bench.send(impression("open", "b", segment="de"), impression("answered", "b"))
    bench.wait(MINUTE)
    bench.send(reward("answered", event_id="e"), reward("held"))
    bench.send({"type": "arms", "experiment": "made", "add": ["x"]})
    bench.engine.apply(bench.decode({"type": "request", "count": 2}), bench.now)
    (forwarded,) = repartition.pack_events([SOURCE])
    return {"decision_id": decision["decision_id"], "parcel": base64.b64encode(forwarded).decode()}


def play_revenue(bench):
    """Sales in two periods, positions, units with a repeat view, an order's id and a refusal."""
    bench.send(RESET)
    bench.send(*(impression(n, "ab"[n % 2], position=1 + n % 2) for n in range(40)))
    bench.send(*(reward(n, 50 + 250 * (n % 2)) for n in range(20)))
    bench.wait(11 * MINUTE)
    bench.send(impression("first", "a", unit="u"))
    bench.wait(MINUTE)
    bench.send(impression("again", "a", unit="u"), impression("unknown", "z"))
    bench.send({"unit": "u", "reward": 30}, {"unit": "early", "reward": 7})
    return {}


def play_context(bench):
    """A fitted model, an arm with features, and open decisions of both kinds."""
    rng = np.random.default_rng(0)
    bench.send({"type": "arms", "add": ["d"], "features": {"d": {"colour": "red"}}})
    for _ in range(12):
        bench.send(*visit(bench, rng, 50))
        bench.wait(MINUTE)
    bench.send(impression("open", "d", context={"kind": "x", "age": 30}))
    return {"counts": bench.counts(), "shares": published_shares(bench, {"kind": "x"}).tolist()}


SCENES = {
    "": (CLICKS, play_clicks),
    "-revenue": (REVENUE, play_revenue),
    "-context": (CONTEXT, play_context),
}
"""By the ending of their files' names. Each lasts 12 minutes, and returns facts to keep."""


def write_golden(folder, scene):
    config, play = SCENES[scene]
    bench, log = Bench(config), Changelog(home_count=1, end=0)
    records = log.snapshot(bench.engine.dump(), START)
    bench.log.clear()
    facts = play(bench)
    records += log.delta(bench.log + bench.engine.changes(), bench.now)
    facts["records"] = [base64.b64encode(value).decode() for _, value in records]
    with (folder / f"v{VERSION}{scene}.json").open("x") as file:
        print(json.dumps(facts, indent=1), file=file)
    write_snapshot(folder / f"v{VERSION}{scene}.snapshot", bench.engine.dump())


@pytest.fixture(params=["file", "topic"])
def stored(request, version, tmp_path):
    """Gives a scene's cells and its facts."""

    def read(scene):
        path = GOLDEN / f"v{version}{scene}"
        if version == FRESH:
            write_golden(tmp_path, scene)
            path = tmp_path / f"v{VERSION}{scene}"
        facts = json.loads(path.with_suffix(".json").read_text())
        if request.param == "file":
            return read_snapshot(path.with_suffix(".snapshot")), facts
        records = list(enumerate(map(base64.b64decode, facts["records"])))
        return Changelog.recover(LogRange(records, len(records) + 1), None)[0], facts

    return read


def resumed(config, cells):
    bench = Bench(config)
    bench.log, bench.now = list(as_changes(cells)), START + 12 * MINUTE
    bench.restart()
    return bench


@pytest.mark.parametrize("version", EVERY_VERSION)
def test_clicks_open_and_carry_on(stored, version):
    cells, facts = stored("")
    assert repartition.unpack(base64.b64decode(facts["parcel"])).sources == [SOURCE]
    views = Engine.inspect(cells)
    home, whole = views["home"], views["home"].segments[0]
    assert (views["made"].arms, home.arms) == (("x",), ("a", "b", "c", "d"))
    assert (home.active.tolist(), home.paused_on) == ([True, True, False, True], "d")
    assert (whole.pending, home.held, home.rewards, home.delay.total) == (2, 1, 3, 60)
    assert whole.alpha[0] == pytest.approx(1 + 20 * 2 ** (-12 * MINUTE / DAY))
    assert (whole.alpha[3], home.settings) == (2, CLICKS.experiments["home"])

    bench = resumed(CLICKS, cells)
    assert [each["arm"] for each in bench.decisions] == ["d", "d"]
    bench.send(reward(facts["decision_id"]), impression("held", "a"))
    bench.send(reward("closed", timestamp=START + MINUTE))
    # Format 1 did not keep the type of event that an id came with.
    repeat = totals("a", 1, 1, event_id="e" if version == 1 else "t")
    assert bench.send(repeat, {"type": "request", "request_id": "r"}) == []
    bench.wait(11 * MINUTE)
    assert bench.counts() == {"a": (1, 41, 60), "b": (3, 5, 8), "c": (0, 0, 0), "d": (3, 1, 2)}
    assert (bench.counts("de")["b"], bench.reasons) == ((1, 3, 8), [])


@pytest.mark.parametrize("version", SINCE_2)
def test_revenue_opens_and_carries_on(stored):
    bench = resumed(REVENUE, stored("-revenue")[0])
    home, periods = bench.view(), bench.view().periods
    assert (home.unattributed_rewards, len(home.refusals)) == (1, 1)
    cells = np.column_stack([periods.first[periods.bucket], periods.position, periods.earned])
    expected = [[START, 1, 500], [START, 2, 3000], [START + 11 * MINUTE, 0, 30]]
    assert cells[periods.pulls > 0].tolist() == expected
    shares = bench.allocations[-1]["probabilities"]
    assert shares["b"] > 10 * shares["a"]

    bench.send(RESET, reward("again", 5))
    bench.send(impression("late", "c", unit="early", timestamp=bench.now - 1))
    bench.wait(11 * MINUTE)
    assert bench.counts() == {"a": (21, 11, 10), "b": (20, 10, 10), "c": (1, 1, 0)}
    periods = bench.view().periods
    assert np.bincount(periods.arm, periods.earned).tolist() == [535, 3000, 7]
    assert (bench.view().unattributed_rewards, bench.reasons) == (0, [])


@pytest.mark.parametrize("version", SINCE_2)
def test_a_contextual_model_opens_and_carries_on(stored):
    cells, facts = stored("-context")
    bench = resumed(CONTEXT, cells)
    assert bench.counts() == {arm: tuple(counts) for arm, counts in facts["counts"].items()}
    assert published_shares(bench, {"kind": "x"}) == pytest.approx(facts["shares"], abs=0.05)
    assert bench.engine._roster.experiments["home"].catalogue.features([3]) == [{"colour": "red"}]

    bench.send(reward("open"))
    bench.wait(11 * MINUTE)
    pulls, successes, failures = bench.counts()["d"]
    assert (pulls, successes) == (successes + failures, facts["counts"]["d"][1] + 1)
    favourites = {kind: "abcd"[published_shares(bench, {"kind": kind}).argmax()] for kind in LIKES}
    assert (favourites, bench.reasons) == (LIKES, [])


if __name__ == "__main__":
    for name in SCENES:
        write_golden(GOLDEN, name)
