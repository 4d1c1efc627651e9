"""The compose file's stack without containers: real agents, `serve`, visitors and Prometheus.

Grafana is not run. Its queries are, with the variables filled in as Grafana would.
"""

import json
import math
import re
import tomllib
import uuid
from urllib.parse import urlencode

import pytest
import yaml

from tests.support.agents import PRODUCT, Deployment
from tests.support.clients import until
from tests.support.programs import program
from tests.support.scraping import fetch, scrape
from tests.support.serving import ServeProcess
from thompson_agent.demo.processes import LOOPBACK, Server, reserved_ports

SHOPS = [f"shop-{number}" for number in range(8)]


class Prometheus(Server):
    """With the shipped config and rules, but on a faster clock."""

    def __init__(self, folder, read, port, targets):
        """`targets` holds the addresses of each job, in the config's order."""
        config = read("prometheus/prometheus.yml")
        config["global"] = {"scrape_interval": "250ms", "evaluation_interval": "1s"}
        for job, addresses in zip(config["scrape_configs"], targets, strict=True):
            job["static_configs"] = [{"targets": addresses}]
        files = {name: read(f"prometheus/{name}") for name in config["rule_files"]}
        files["records.yml"]["groups"][0]["interval"] = "250ms"
        for name, content in (files | {"prometheus.yml": config}).items():
            (folder / name).write_text(yaml.safe_dump(content))
        self.address = f"{LOOPBACK}:{port}"
        options = [f"--config.file={folder}/prometheus.yml", f"--storage.tsdb.path={folder}/data"]
        command = [program("prometheus"), *options, f"--web.listen-address={self.address}"]
        super().__init__(command, folder / "prometheus.log")
        assert self.listens(port, 60), self.last_words()
        until(lambda: fetch(self.address, "/-/ready").status == 200)

    def api(self, path, **query):
        answer = fetch(self.address, f"/api/v1/{path}?{urlencode(query)}")
        assert answer.status == 200, answer.body
        return json.loads(answer.body)["data"]

    def values(self, expression, by="arm"):
        results = self.api("query", query=expression)["result"]
        return {each["metric"].get(by): float(each["value"][1]) for each in results}


class Stack:
    def __init__(self, deployment, prometheus, addresses):
        self.deployment, self.prometheus, self.addresses = deployment, prometheus, addresses

    def start(self, number):
        listen = {"THOMPSON_AGENT_HTTP__LISTEN": self.addresses[number]}
        return self.deployment.start(environment=listen)

    def panel(self, expression, experiment="headline"):
        variables = {"job": "thompson-agent", "experiment": experiment, "arm": ".+"}
        variables |= {"serve": "thompson-serve", "__rate_interval": "10m", "__range": "30m"}
        return self.prometheus.values(re.sub(r"\$(\w+)", lambda it: variables[it[1]], expression))


@pytest.fixture(scope="module")
def ports():
    """For Prometheus, two agents and `serve`."""
    with reserved_ports(4) as reserved:
        yield reserved


@pytest.fixture(scope="module")
def stack(broker, deploy, read, ports, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stack")
    experiments = tomllib.loads((deploy / "compose.toml").read_text())["experiments"]
    experiments |= {name: {"arms": ["a"], "decide": "on_request"} for name in SHOPS}
    *addresses, serve = (f"{LOOPBACK}:{port}" for port in ports[1:])
    http = {"http": {"max_arm_series": 3}}
    prometheus = Prometheus(folder, read, ports[0], [addresses, [serve]])
    try:
        prefix = f"stack-{uuid.uuid4().hex[:12]}"
        with Deployment(folder, broker.bootstrap, prefix, experiments, http) as deployment:
            stack = Stack(deployment, prometheus, addresses)
            stack.start(0)
            stack.server = ServeProcess(deployment, serve)
            until(lambda: prometheus.values("experiment:bandit_pulls_total:max"))
            yield stack
    finally:
        prometheus.stop()


@pytest.fixture(scope="module")
def visited(stack, read):
    """After the compose file's visitors have come and gone."""
    deployment, prometheus = stack.deployment, stack.prometheus
    words = read("compose.yaml")["services"]["visitors"]["command"]
    words = [str(deployment.config_path) if word.endswith(".toml") else word for word in words]
    visitors = Server([*PRODUCT, *words, "--rate", "1000"], deployment.directory / "visitors.log")
    try:
        deployment.send(b"not JSON")
        until(lambda: prometheus.values("bandit_serve_ready == 1"))
        assert stack.server.choose("checkout").status == 200
        until(lambda: prometheus.values('bandit_rewards_total{experiment="headline"} > 1000'))
    finally:
        visitors.stop(grace=30)
    assert visitors.process.returncode == 0, visitors.last_words()
    return stack


@pytest.fixture(scope="module")
def dashboard(deploy):
    return json.loads((deploy / "grafana/dashboard.json").read_text())


@pytest.fixture(scope="module")
def queries(dashboard):
    """Each panel's expressions, by its title."""
    panels = [inner for outer in dashboard["panels"] for inner in outer.get("panels", [outer])]
    return {panel["title"]: [target["expr"] for target in panel["targets"]] for panel in panels}


def test_every_query_of_the_dashboard_returns_numbers(visited, queries):
    def answers(expression):
        return any(map(math.isfinite, visited.panel(expression).values()))

    for title, expressions in queries.items():
        for expression in expressions:
            print(title, expression)
            until(lambda expression=expression: answers(expression), 30)


def test_the_variables_find_their_values(visited, dashboard):
    found = {}
    for variable in dashboard["templating"]["list"][1:]:
        selector, name = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
        selector = selector.replace("$job", "thompson-agent").replace("$experiment", "checkout")
        found[variable["name"]] = visited.prometheus.api(
            f"label/{name}/values", **{"match[]": selector}
        )
    assert found == {
        "job": ["thompson-agent"],
        "experiment": ["checkout", "headline", *SHOPS],
        "arm": ["express", "one-page", "two-step"],
        "serve": ["thompson-serve"],
    }


def test_the_key_panels_agree_with_status(visited, queries):
    def panel(title, number=0):
        return visited.panel(queries[title][number])

    def settled():
        result = visited.deployment.command("status", "--json", "--experiment", "headline")
        (state,) = json.loads(result.stdout)["experiments"]
        return panel("Pulls and rewards") and counted(state) and state

    def counted(state):
        recorded = visited.prometheus.values(
            '{__name__=~"experiment:bandit_(pulls|rewards)_total:max", experiment="headline"}',
            "__name__",
        )
        return sorted(recorded.values()) == sorted(
            [state["rewards"], sum(arm["pulls"] for arm in state["arms"])]
        )

    state = until(settled)
    arms = {arm["arm"]: arm for arm in state["arms"]}
    pulls = sum(arm["pulls"] for arm in arms.values())
    assert panel("Pulls") == {None: pulls}
    assert panel("Proven winner") == ({state["winner"]: 1} if state["winner"] else {"none yet": 0})
    ((favourite, share),) = panel("Largest allocation").items()
    assert share == pytest.approx(arms[favourite]["probability_best"], abs=0.1)
    assert panel("Warnings") == {None: 0}
    for number, field in enumerate(["gain_upper", "estimated_gain", "gain_lower"]):
        assert panel("Gain", number)[None] == pytest.approx(state[field])
    for title, number, field in [
        ("Probability of being best", 0, "probability_best"),
        ("Posterior means", 0, "mean"),
        ("Posterior means", 1, "lower"),
        ("Posterior means", 2, "upper"),
    ]:
        shown = panel(title, number)
        shown.pop("__other__", None)
        assert len(shown) == 3 and shown == pytest.approx({arm: arms[arm][field] for arm in shown})
    for number, field in enumerate(["expected_regret", "estimated_regret", "true_regret"]):
        assert panel("Cumulative regret", number)[None] == pytest.approx(state[field])
    assert panel("Reward gained")[None] == pytest.approx(state["estimated_gain"])
    gaps = {"plain": 0.012, "question": 0, "how-to": 0.006, "list": 0.022}
    assert state["true_regret"] == pytest.approx(sum(gaps[a] * arms[a]["pulls"] for a in arms))


def test_the_traffic_shares_are_those_of_the_pulls(visited, queries):
    """Of the experiment whose arms all have a series."""
    pulls = {arm: counts[0] for arm, counts in visited.deployment.counts("checkout").items()}
    shares = pytest.approx({arm: n / sum(pulls.values()) for arm, n in pulls.items()}, abs=0.02)
    until(lambda: visited.panel(queries["Traffic share"][0], "checkout") == shares, 30)


def test_every_rule_evaluates_and_none_but_the_absent_agent_alerts(visited):
    groups = visited.prometheus.api("rules")["groups"]
    assert {rule["health"] for group in groups for rule in group["rules"]} == {"ok"}
    firing = visited.prometheus.values('ALERTS{alertstate="firing"}', by="alertname")
    assert set(firing) <= {"BanditAgentDown"}


def test_counts_stay_right_as_experiments_move_away_and_back(apache_kafka, stack):
    prometheus, (first, second) = stack.prometheus, stack.addresses
    recorded = 'arm:bandit_pulls_total:max{experiment=~"shop.*"}'

    def pull(total):
        requests = ({"type": "request", "experiment": name, "count": 100} for name in SHOPS)
        stack.deployment.send(*requests)
        until(lambda: prometheus.values(recorded, "experiment") == dict.fromkeys(SHOPS, total))

    def owned(address):
        return set(scrape(address).by("experiment", "pulls_total")) & set(SHOPS)

    pull(100)
    other = stack.start(1)
    moved = until(lambda: owned(second))
    pull(200)
    assert not moved & owned(first)
    assert other.stop() == 0
    pull(300)
    until(lambda: owned(first) == set(SHOPS))

    assert set(prometheus.values(f"resets({recorded}[10m])", "experiment").values()) == {0}
    grown = f"max_over_time({recorded}[10m]) - min_over_time({recorded}[10m])"
    assert prometheus.values(f"sum({grown})") == {None: 300 * len(SHOPS)}
