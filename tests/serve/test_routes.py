"""Choices and rewards, from a real `serve` to a real agent."""

import re
from pathlib import Path

import pytest

from tests.support.clients import until
from tests.support.scraping import fetch, scrape
from thompson_agent.serve.metrics import ServeMetric


def totals(site, experiment):
    """The pulls, successes and failures of all arms."""
    return tuple(map(sum, zip(*site.counts(experiment).values(), strict=True)))


def test_each_kind_of_reward_is_counted_once(server, site):
    decisions = [server.choose("counted", eligible=[arm]).body for arm in "aab"]
    assert decisions[0] == {
        "experiment": "counted",
        "decision_id": decisions[0]["decision_id"],
        "arm": "a",
        "probability": 1,
        "segment": None,
        "is_fallback": False,
    }
    rewards = [
        {"decision_id": decisions[0]["decision_id"], "reward": 1},
        decisions[1] | {"reward": False},
        *[{"arm": "c", "trials": 10, "successes": 4, "event_id": "twice"}] * 2,
        {"decision_id": decisions[2]["decision_id"], "reward": "1", "note": "ignored"},
    ]
    assert [server.reward("counted", **body).status for body in rewards] == [202] * 5
    until(lambda: site.counts("counted")["b"] == (1, 1, 0))
    counts = site.counts("counted")
    assert (counts["a"], counts["c"][1:]) == ((2, 1, 1), (4, 6))


def test_a_slate_has_positions_and_a_pull_for_each(server, site):
    reply = server.choose("slates", slate=5, exclude=["b"])
    decisions = reply.body["decisions"]
    assert [each["position"] for each in decisions] == [1, 2]
    assert {each["arm"] for each in decisions} == {"a", "c"}
    server.reward("slates", decision_id=decisions[1]["decision_id"], reward=1)
    until(lambda: totals(site, "slates") == (2, 1, 0))
    assert site.counts("slates")[decisions[1]["arm"]] == (1, 1, 0)


def test_a_unit_keeps_its_arm_on_every_instance_and_route(server, locked):
    units = [f"user-{number}" for number in range(30)]
    arms = [server.choose("a/b é", unit=unit).body["arm"] for unit in units]
    assert len(set(arms)) == 3
    assert [locked.evaluate("a/b é", targetingKey=unit).body["value"] for unit in units] == arms


def test_a_reward_finds_its_decision_by_any_id_of_the_unit_however_long(server, site):
    for unit in ("user-42", 42, "x" * 1000):
        server.evaluate("units", targetingKey=unit, eligible=["a"])
        assert server.reward("units", unit=unit, reward=1).status == 202
    until(lambda: site.counts("units")["a"] == (3, 3, 0))

    # Each way of linking joins one more order with the view of another id.
    links = [{"unit": f"user-{n}", "previous_unit": str(n) * 1000} for n in range(5)]
    for link in links[:4]:
        server.choose("units", unit=link["previous_unit"], eligible=["b"])
    assert server.post("/v1/identify", links[0]).status == 202
    assert server.post("/v1/experiments/units/identify", links[1]).status == 202
    server.reward("units", reward=1, **links[2])
    server.evaluate("units", targetingKey="user-3", previous_unit="3" * 1000, eligible=["c"])
    server.choose("units", eligible=["c"], **links[4])
    assert server.evaluate("home", previous_unit="alone").status == 200
    for unit in ("user-0", "user-1", "4" * 1000):
        server.reward("units", unit=unit, reward=1)
    server.reward("units", unit="user-3", arm="b", reward=1)
    until(lambda: [site.counts("units")[arm] for arm in "bc"] == [(4, 4, 0), (2, 1, 0)])


def test_a_refund_is_taken_where_rewards_are_summed(server):
    assert server.reward("numbers", decision_id="d", reward=-1).status == 202
    assert server.reward("numbers", arm=101, reward=-1).status == 400


def test_numbers_name_arms(server):
    assert {server.choose("numbers", exclude=[101]).body["arm"] for _ in range(20)} == {"102"}


@pytest.mark.parametrize("body", [b"", b"{}", {"unit": None, "segment": "", "slate": None}])
def test_every_field_is_optional(server, body):
    assert server.post("/v1/experiments/home/choose", body).body["arm"] in "abc"


def test_the_callers_fallback_serves_when_no_arm_is_left(server):
    decision = server.choose(exclude=["a", "b", "c"], fallback="b").body
    assert (decision["arm"], decision["is_fallback"]) == ("b", True)


def test_an_experiment_that_an_event_created_is_served(server, site):
    assert server.choose("later").status == 404
    site.send({"type": "arms", "experiment": "later", "add": ["x"]})
    until(lambda: server.choose("later").body.get("arm") == "x")
    assert server.reward("later", arm="x", reward=1).status == 202


@pytest.mark.parametrize(
    ("route", "body", "status", "cause"),
    [
        ("hom/choose", {}, 404, "the nearest known name is 'home'"),
        ("hom/rewards", {"arm": "a", "reward": 1}, 404, "the nearest known name is 'home'"),
        ("home/chose", {}, 404, "/v1/experiments/{name}/choose"),
        ("home/choose", {"exlude": ["a"]}, 400, "unknown field 'exlude'"),
        ("home/choose", {"context": ["age"]}, 400, "context"),
        ("home/choose", {"exclude": "a"}, 400, "must be a list of arms"),
        ("home/choose", {"exclude": [["a"]]}, 400, "exclude"),
        ("home/choose", {"unit": {"id": 1}}, 400, "unit"),
        ("home/choose", {"segment": "x" * 257}, 400, "256"),
        ("home/choose", {"slate": 0}, 400, "1 to 200"),
        ("home/choose", {"slate": True}, 400, "a whole number"),
        ("home/choose", {"eligible": ["z"], "fallback": {"a": -1}}, 400, "weight"),
        ("home/choose", {"eligible": ["z"]}, 409, "leave no arm"),
        ("home/choose", {"eligible": []}, 409, "leave no arm"),
        ("home/choose", {"exclude": ["a", "b", "c"], "slate": 2}, 409, "leave no arm"),
        ("hom/identify", {"unit": 1, "previous_unit": 2}, 404, "nearest known name is 'home'"),
        ("home/identify", {"unit": "u", "previous_unit": ""}, 400, "previous_unit is missing"),
        ("home/identify", {"unit": "u", "previous_unit": [1]}, 400, "previous_unit must be"),
        ("home/identify", {"unit": "u", "previous": "v"}, 400, "unknown field 'previous'"),
        ("home/rewards", {"arm": "a"}, 400, "reward is missing"),
        ("home/rewards", {"reward": 1}, 400, "decision_id"),
        ("numbers/rewards", {"arm": 101, "reward": "lots"}, 400, "a number in [0, 5]"),
        ("numbers/rewards", {"arm": 101, "reward": 5.5}, 400, "outside the reward_range [0, 5]"),
        ("home/rewards", {"decision_id": "d", "reward": -1}, 400, "outside the reward_range"),
        ("home/rewards", {"arm": "a", "reward": 1, "timestamp": "noon"}, 400, "ISO 8601"),
        ("home/rewards", {"arm": "a", "trials": 1, "successes": 2}, 400, "at most trials"),
        ("home/rewards", {"arm": "a", "reward": 1, "event_id": "x" * 20_000}, 400, "the limit"),
        ("home/rewards", {"type": "control", "action": "reset"}, 400, "must be 'reward'"),
        ("home/rewards", {"experiment": "flag", "arm": "a", "reward": 1}, 400, "must be 'home'"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_mistake_gets_its_cause_and_writes_nothing(server, route, body, status, cause):
    before = server.events()
    reply = server.post(f"/v1/experiments/{route}", body)
    assert reply.status == status and cause in reply.body["error"]
    assert server.events() == before


@pytest.mark.parametrize("method", ["GET", "HEAD", "OPTIONS"])
def test_only_a_post_chooses_and_no_other_origin_is_given_leave(server, method):
    headers = {"Origin": "http://shop.example", "Access-Control-Request-Method": "POST"}
    answer = fetch(server.address, "/v1/experiments/home/choose", method, headers)
    assert (answer.status, answer.headers["Allow"]) == (405, "POST")
    assert "Access-Control-Allow-Origin" not in answer.headers


def test_metrics_count_the_answers_and_are_documented(server):
    def count(status):
        return server.metric("bandit_serve_requests_total", route="choose", status=status)

    before = count("200"), count("409")
    server.choose(), server.choose(), server.choose(eligible=[])
    assert (count("200"), count("409")) == (before[0] + 2, before[1] + 1)
    exported = {each.name for each in scrape(server.address).samples if "bandit" in each.name}
    assert exported == {metric.series for metric in ServeMetric}
    page = (Path(__file__).parents[2] / "docs/serve.md").read_text()
    rows = re.findall(r"^\| `(bandit_\w+)` \| (.*) \|$", page, re.MULTILINE)
    assert rows == [(metric.series, metric.meaning) for metric in ServeMetric]
