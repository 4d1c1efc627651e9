"""The contextual model is the same agent."""

from collections import Counter

import numpy as np
import orjson
import pytest

from tests.support.engines import (
    DAY,
    HOUR,
    MINUTE,
    Bench,
    home_config,
    impression,
    reward,
    totals,
)
from tests.support.personal import LIKES, published_shares, taught, visit
from thompson_agent.analysis.summary import Summary
from thompson_agent.core import limits
from thompson_agent.core.errors import ConfigError
from thompson_agent.monitoring.sentences import warnings


def favourites(bench, **fields):
    """The arm that each kind of visitor gets nine times in ten, or None."""
    found = {}
    for kind in LIKES:
        arms = Counter(each["arm"] for each in bench.ask(200, context={"kind": kind}, **fields))
        found[kind] = next((arm for arm, count in arms.items() if count >= 180), None)
    return found


def learned(bench):
    """The trials and the successes that the regression rests on."""
    experiment = bench.engine._roster.experiments["home"]
    state, rows = experiment.model.learner.state, experiment.model.learner.unfrozen
    frozen = state["parts"][:, :, 0].sum(axis=0)
    return frozen[3] + rows.trials.sum(), frozen[0] + rows.successes.sum()


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("feedback", ["explicit", "implicit"])
def test_each_kind_of_visitor_gets_its_arm_also_after_a_restart(feedback, whole):
    bench = taught(feedback=feedback, window="1h", rounds=12, size=500)
    before, evidence = published_shares(bench, {"kind": "x"}), learned(bench)
    bench.restart(whole=whole)
    assert learned(bench) == pytest.approx(evidence, rel=0.01)
    assert published_shares(bench, {"kind": "x"}) == pytest.approx(before, abs=0.01)
    assert favourites(bench) == LIKES
    assert not bench.dead_letters


def test_every_decision_is_learned_once_however_its_window_goes():
    bench, rng = (
        Bench(model="contextual", feedback="implicit", window="10m"),
        np.random.default_rng(0),
    )
    late = []
    for step in range(30):
        due, late = late, visit(bench, rng, 200)
        bench.send(*due[::2], *late[1::2])
        bench.wait(MINUTE)
        if step % 7 == 3:
            bench.restart(whole=step % 2)
    assert learned(bench)[0] > 5500
    bench.wait(HOUR)
    pulls, successes, _ = np.sum(list(bench.counts().values()), axis=0)
    assert learned(bench) == pytest.approx((6000, successes)) == (pulls, successes)


def test_young_decisions_are_not_yet_failures():
    bench = Bench(model="contextual", feedback="implicit", window="1d")
    bench.send(*(impression(n, context={"kind": "x"}) for n in range(300)))
    bench.wait(HOUR)
    bench.send(*(reward(n) for n in range(100)))
    bench.wait(5 * HOUR)
    bench.send(*(impression(n, context={"kind": "x"}) for n in range(300, 1300)))
    bench.wait(MINUTE)
    assert learned(bench) == pytest.approx((300, 100), abs=40)


def test_a_reward_may_come_before_its_impression():
    bench = Bench(model="contextual")
    bench.send(*(reward(n, n % 2, arm="a") for n in range(10)))
    bench.send(*(impression(n, context={"odd": bool(n % 2)}) for n in range(10)))
    assert learned(bench) == (10, 5)


@pytest.mark.parametrize("trial", ["decision", "unit"])
def test_rewards_join_by_unit(trial):
    bench = Bench(model="contextual", feedback="implicit", trial=trial)
    views = [
        impression(None, "abc"[n % 3], unit=n, context={"kind": "xy"[n % 2]}) for n in range(300)
    ]
    for _ in range(2):
        bench.send(*views)
        bench.wait(MINUTE)
    liked = [view for view in views if LIKES[view["context"]["kind"]] == view["arm"]]
    bench.send(*({"unit": view["unit"], "reward": 1} for view in liked))
    bench.wait(HOUR)
    assert learned(bench) == (300 if trial == "unit" else 600, 100)
    assert favourites(bench) == LIKES


def test_a_segment_is_a_feature():
    bench = Bench(model="contextual")
    bench.send(*(impression(n, "abc"[n % 3], segment="xy"[n % 2]) for n in range(300)))
    bench.send(*(reward(n, int("abc"[n % 3] == LIKES["xy"[n % 2]])) for n in range(300)))
    bench.wait(MINUTE)
    assert Counter(each["arm"] for each in bench.ask(100, segment="y"))["b"] > 95
    assert bench.counts("x")["a"] == (50, 50, 0)
    assert {each["segment"] for each in bench.allocations} == {None}


def test_the_loop_of_on_reward_decides_without_a_context():
    bench = Bench(model="contextual", decide="on_reward", in_flight=20)
    made = bench.decisions
    for _ in range(15):
        made = bench.send(*(reward(each["decision_id"], int(each["arm"] == "c")) for each in made))
    assert Counter(each["arm"] for each in made)["c"] >= 19


def test_probabilities_are_true_among_a_subset_and_with_a_floor():
    bench = taught(rounds=1, size=30, min_probability=0.1)
    made = bench.ask(4000, context={"kind": "x", "age": 30}, exclude=["b"])
    claimed = {each["arm"]: each["probability"] for each in made}
    counts = Counter(each["arm"] for each in made)
    assert claimed == pytest.approx({arm: counts[arm] / 4000 for arm in "ac"}, abs=0.02)
    assert sum(claimed.values()) == pytest.approx(1) and min(claimed.values()) >= 0.1


def test_slates_begin_with_the_visitors_arm_and_a_pause_overrules_it():
    bench = taught()
    slates = bench.ask(50, slate=2, context={"kind": "y"})
    assert Counter(each["decisions"][0]["arm"] for each in slates)["b"] >= 47
    assert [each["estimated"] for each in slates[0]["decisions"]] == [False, True]
    bench.send({"type": "control", "action": "pause", "arm": "c"})
    assert favourites(bench) == {"x": "c", "y": "c"}
    assert favourites(bench, exclude=["c"]) == LIKES


def test_the_expected_regret_of_an_impression_is_by_its_context():
    bench = taught()
    for kind, gap in (("x", 0), ("y", 0.5)):
        before = bench.view().expected_regret
        bench.send(*(impression(f"{kind}{n}", context={"kind": kind}) for n in range(100)))
        assert bench.view().expected_regret - before == pytest.approx(100 * gap, abs=12)


def test_a_warm_up_splits_evenly():
    bench = taught(rounds=1, warm_up=1000)
    assert bench.ask(context={"kind": "x"})[0]["probability"] == pytest.approx(1 / 3)


def test_with_a_half_life_it_follows_a_change_of_taste():
    bench, rng = taught(half_life="1h"), np.random.default_rng(1)
    swapped = {"x": "b", "y": "a"}
    for days in (1, 4, 0, 0):
        bench.wait(days * DAY)
        bench.restart()
        bench.send(*visit(bench, rng, 300, swapped))
    assert favourites(bench) == swapped


def test_a_new_arm_starts_from_its_features_and_keeps_them():
    features = {arm: {"for": "xy"[n % 2]} for n, arm in enumerate("abcdef")}
    bench = Bench(model="contextual", arms=list(features), features=features)
    shown = [(n, "abcdef"[n % 6], "xy"[n // 6 % 2]) for n in range(600)]
    bench.send(*(impression(n, arm, context={"kind": kind}) for n, arm, kind in shown))
    bench.send(*(reward(n, int(features[arm]["for"] == kind)) for n, arm, kind in shown))
    new = {"g": {"for": "x", "price": 5}, "h": {"for": "y"}}
    bench.send({"type": "arms", "add": list(new), "retire": list(features), "features": new})
    bench.restart()
    assert favourites(bench) == {"x": "g", "y": "h"}
    bench.wait(31 * DAY)
    bench.send({"type": "arms", "add": ["i"]})
    bench.restart()
    assert bench.view().arms == ("i", "g", "h")
    assert learned(bench) == (0, 0)


def test_a_reset_forgets_the_features_that_were_seen():
    bench = taught()
    bench.send({"type": "control", "action": "reset"})
    bench.restart()
    assert not bench.allocations[-1]["posteriors"]["features"]


def test_with_every_arm_retired_the_allocation_is_withdrawn():
    bench = taught(rounds=1)
    bench.send({"type": "arms", "retire": ["a", "b", "c"]})
    bench.send(impression("late", context={"kind": "x"}))
    bench.wait(MINUTE)
    assert bench.allocations[-1]["probabilities"] == {}


WIDE = {f"f{number}": number for number in range(limits.FEATURES)}


@pytest.mark.parametrize(
    ("event", "reason", "words"),
    [
        (impression(1, context={"page": {"url": "/"}}), "invalid", "the feature 'page'"),
        ({"type": "request", "context": "mobile"}, "invalid", "must be an object"),
        ({"type": "request", "context": {"more": 1}}, "limit", "the feature 'more'"),
        (totals("a", 1, 10), "invalid", "give a decision_id or a unit"),
        ({"arm": "a", "reward": 1}, "invalid", "give a decision_id or a unit"),
        ({"type": "arms", "add": ["d"], "features": {"d": {"tags": []}}}, "invalid", "'tags'"),
        ({"type": "arms", "add": ["d"], "features": {"e": {}}}, "unknown_arm", "no arm 'e'"),
        ({"type": "arms", "add": list(range(998))}, "limit", "1001 arms"),
    ],
)
def test_refusals_name_their_cause(event, reason, words):
    bench = Bench(model="contextual")
    bench.ask(context=WIDE)
    assert len(bench.send(event, {"type": "request", "context": {"f1": 7}})) == 1
    ((_, given, message, _),) = bench.dead_letters
    assert given == reason and words in message
    assert bench.view().arms == ("a", "b", "c")


@pytest.mark.parametrize("defaults", [{}, {"model": "contextual"}])
def test_other_models_ignore_context_and_features_whatever_they_hold(defaults):
    bench = Bench(home_config(defaults))
    for odd in ({"library": {"name": "analytics.js"}}, "text", [1], 7, WIDE | {"more": 1}):
        bench.send(impression(str(odd)[:9], context=odd), {"type": "request", "context": odd})
        bench.send({"type": "arms", "add": ["d"], "features": odd})
    assert (len(bench.decisions), bench.dead_letters) == (5, [])


def test_an_input_fills_the_context():
    fields = {"arm": "item", "decision_id": "id", "context": {"kind": "user.kind", "age": "age"}}
    inputs = [{"topic": "views", "type": "impression", "fields": fields}]
    bench = Bench(model="contextual", inputs=inputs)
    record = {"item": "a", "user": {"kind": "x"}, "age": 41, "context": {"library": {}}}
    assert bench.decode(record | {"id": 1}, topic="views").context[0] == {"kind": "x", "age": 41}
    bench.send(record | {"id": 2, "user": {}}, topic="views")
    assert bench.counts()["a"] == (1, 0, 0)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"features": {"a": {}}}, 'features needs model = "contextual"'),
        ({"model": "contextual", "features": {"z": {}}}, "features names 'z'"),
        ({"model": "contextual", "features": {"a": {"tags": []}}}, "the feature 'tags'"),
        ({"model": "contextual", "arms": list(map(str, range(1001)))}, "at most 1000 arms"),
    ],
)
def test_bad_settings(settings, words):
    with pytest.raises(ValueError, match=words):
        home_config(**settings)


def test_a_config_that_adds_too_many_arms_for_the_model_is_refused():
    bench = Bench(model="contextual")
    bench.ask(context=WIDE)
    with pytest.raises(ConfigError, match="past this model's limit of 992"):
        bench.engine.check(home_config(model="contextual", arms=list(map(str, range(997)))))


def test_the_largest_model_fits_one_record():
    bench = Bench(model="contextual", arms=[f"product-{number:012}" for number in range(992)])
    bench.send(*({"type": "request", "context": dict.fromkeys(WIDE, n / 7)} for n in range(40)))
    bench.send({"type": "control", "action": "resume"})
    bench.wait(MINUTE)
    assert len(bench.allocations[-1]["posteriors"]["features"]) == limits.FEATURES
    assert len(orjson.dumps(bench.allocations[-1])) <= limits.RECORD_BYTES


def long_names(count, first=0):
    return [f"{'é' * 250}{number}" for number in range(first, first + count)]


def test_long_names_are_refused_before_the_model_outgrows_its_record():
    bench = Bench(model="contextual", arms=long_names(600))
    values = [{f"c{n}": text for n in range(8)} for text in long_names(8) * 4]
    bench.send(*({"type": "request", "context": context} for context in values))
    assert not bench.dead_letters
    bench.send(*({"type": "request", "context": {name: 1}} for name in long_names(100)))
    bench.send({"type": "arms", "add": long_names(10, first=600)})
    *_, feature, arms = (each.message for each in bench.dead_letters)
    assert feature.startswith(f"the feature {long_names(100)[-1]!r} would take the published")
    assert arms.startswith("610 arms, retired ones included, would take the published model to")
    bench.send({"type": "control", "action": "resume"})
    bench.wait(MINUTE)
    assert all("posteriors" in each for each in bench.allocations)
    assert 0.9 < len(orjson.dumps(bench.allocations[-1])) / limits.RECORD_BYTES <= 1


def test_a_model_that_was_stored_too_large_opens_with_a_warning(monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr(limits, "RECORD_BYTES", 10**7)
        bench = Bench(model="contextual", arms=long_names(900))
    bench.restart()
    assert len(bench.ask(context={})) == 1
    assert any("too large to publish" in each for each in warnings(Summary(bench.view())))


def test_a_new_experiment_whose_names_cannot_be_published_is_refused():
    with pytest.raises(ConfigError, match="900 arms, retired ones included, would take"):
        Bench(model="contextual", arms=long_names(900))


@pytest.mark.parametrize(
    ("event", "reason"),
    [
        (impression("new", "zz"), "unknown_arm"),
        (impression("d", "b"), "arm_mismatch"),
        (impression("new", "a", segment="de"), "limit"),
        ({"type": "request", "eligible": ["zz"]}, "no_eligible_arm"),
        ({"type": "request", "count": 9}, "limit"),
        (impression("d", "a"), None),
    ],
)
def test_an_event_that_is_refused_or_dropped_uses_up_no_feature(event, reason):
    bench = Bench(model="contextual", feedback="implicit", max_segments=0, max_pending=5)
    bench.show("d")
    for number in range(limits.FEATURES):
        bench.send(event | {"context": {f"key {number}": 1}})
    bench.show("next", context={"device": "phone"})
    assert bench.reasons == [reason] * limits.FEATURES * (reason is not None)
    assert bench.counts()["a"][0] == 2


def test_an_event_whose_context_is_refused_creates_no_segment():
    bench = Bench(model="contextual")
    bench.show("full", context={f"key {number}": 1 for number in range(limits.FEATURES)})
    bench.show("more", context={"device": "phone"}, segment="de")
    assert (bench.reasons, len(bench.view().segments)) == (["limit"], 1)
