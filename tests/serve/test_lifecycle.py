"""Outages and signals: choosing goes on, and every reward that got a 202 reaches Kafka."""

import json
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from http.client import HTTPException

import pytest

from tests.support.agents import Deployment
from tests.support.brokers import ApacheKafka
from tests.support.clients import Clients, until
from tests.support.serving import ServeProcess, written
from thompson_agent.demo.processes import LOOPBACK

HOME = {"home": {"arms": ["a", "b", "c"], "decide": "on_request"}}
REWARDS = "/v1/experiments/home/rewards"
IMPATIENT = (
    sys.executable,
    "-c",
    "from thompson_agent.cli import main; from thompson_agent.serve import bodies, server; "
    "bodies.BODY_SECONDS = server._FLUSH_SECONDS = 0.1; main()",
)


def create_topics(site):
    """With an allocation that always picks `b`, as an agent would have left it."""
    with Clients(site.bootstrap, "kafka-python", site.prefix) as clients:
        clients.topic("rewards")
        clients.topic("allocations")
    site.send({"probabilities": {"b": 1.0}}, topic="allocations", key="home")


def distinct(site, kind, field):
    return {event[field] for event in written(site, kind)}


def refuses_connections(address):
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, int(address.split(":")[1]))) != 0


@pytest.fixture(scope="module")
def own_kafka(needs_apache_kafka):
    with ApacheKafka() as kafka:
        yield kafka


@pytest.fixture
def no_kafka(unused_address, prefix, tmp_path):
    with Deployment(tmp_path, unused_address, prefix, dict(HOME)) as site:
        yield site


def test_it_chooses_through_an_outage_and_takes_only_rewards_that_it_can_keep(
    own_kafka, prefix, tmp_path
):
    sections = {"serve": {"max_queued": 20}}
    with Deployment(tmp_path, own_kafka.bootstrap, prefix, HOME, sections) as site:
        create_topics(site)
        server = ServeProcess(site)
        until(lambda: server.get("/readyz")[0] == 200)
        own_kafka.kill()
        try:
            decisions = [server.choose().body for _ in range(25)]
            assert {(each["arm"], each["is_fallback"]) for each in decisions} == {("b", False)}
            ids = [each["decision_id"] for each in decisions]
            replies = [server.reward(decision_id=each, reward=1) for each in ids[:4]]
            assert [reply.status for reply in replies] == [202, 202, 503, 503]
            assert replies[-1].body["reason"] == "queue_full"
            assert replies[-1].headers["Retry-After"] == "1"
            assert server.metric("bandit_serve_dropped_impressions_total") == 7
            assert server.metric("bandit_serve_queued_events") == 20
            until(lambda: server.metric("bandit_serve_kafka_fault") == 1)
            assert [server.get(probe)[0] for probe in ("/healthz", "/readyz")] == [200, 200]
        finally:
            own_kafka.start()
        until(lambda: server.reward(decision_id=ids[2], reward=1).status == 202)
        until(lambda: server.metric("bandit_serve_kafka_fault") == 0)
        assert server.stop() == 0
        assert distinct(site, "impression", "decision_id") == set(ids[:18])
        assert distinct(site, "reward", "decision_id") == set(ids[:3])


def test_sigterm_answers_what_is_under_way_and_waits_for_kafka(
    own_kafka, prefix, tmp_path, client_name
):
    with Deployment(tmp_path, own_kafka.bootstrap, prefix, HOME, client=client_name) as site:
        create_topics(site)
        server = ServeProcess(site)
        address, taken = server.address, {"slow"}

        def send_until_refused(caller):
            with closing(server.connect()) as connection, suppress(OSError, HTTPException):
                for number in range(20_000):
                    body = {"arm": "a", "reward": 1, "event_id": f"{caller}-{number}"}
                    connection.request("POST", REWARDS, json.dumps(body).encode(), server.headers)
                    response = connection.getresponse()
                    assert (response.status, response.read()) == (202, b"{}")
                    taken.add(body["event_id"])

        body = b'{"arm": "a", "reward": 1, "event_id": "slow"}'
        with ThreadPoolExecutor() as pool, closing(server.connect()) as slow:
            slow.request("POST", REWARDS, body[:5], server.headers | {"Content-Length": len(body)})
            callers = pool.map(send_until_refused, "xy")
            until(lambda: server.metric("bandit_serve_sent_events_total") > 0)
            own_kafka.freeze()
            try:
                until(lambda: server.metric("bandit_serve_queued_events") > 100)
                server.process.terminate()
                until(lambda: refuses_connections(address))
                slow.send(body[5:])
                response = slow.getresponse()
                assert (response.status, response.headers["Connection"]) == (202, "close")
                list(callers)
                assert server.process.poll() is None
            finally:
                own_kafka.thaw()
        assert server.process.wait(60) == 0
        assert distinct(site, "reward", "event_id") == taken


def test_started_without_kafka_it_serves_the_configs_arms_and_owns_up_to_what_it_loses(no_kafka):
    server = ServeProcess(no_kafka, program=IMPATIENT)
    status, why = server.get("/readyz")
    assert status == 503 and "allocations have not been read" in why
    decision = server.choose(exclude=["a"]).body
    assert decision["arm"] in "bc" and decision["is_fallback"] and decision["probability"] == 0.5
    assert server.choose(eligible=["z"]).status == 409
    assert server.choose("other").status == 503
    assert server.evaluate("other").status == 500
    assert server.choose("other", fallback="x").body["arm"] == "x"
    assert server.reward("other", arm="x", reward=1).status == 202
    assert server.metric("bandit_serve_fallbacks_total") == 2
    assert server.post(REWARDS, b"{", {"Content-Length": 2}).status == 408
    assert server.stop() == 1
    assert "3 events unsent" in server.await_log("failed")["message"]


def test_sighup_reads_the_experiments_again_and_survives_a_bad_config(no_kafka):
    server = ServeProcess(no_kafka)
    assert server.choose("new").status == 503
    no_kafka.sections["experiments"]["new"] = {"arms": ["x"]}
    no_kafka.write_config()
    server.reload()
    server.await_log("reloaded")
    no_kafka.config_path.write_text("broken")
    server.reload()
    server.await_log("reload_failed")
    assert server.choose("new").body["arm"] == "x"
