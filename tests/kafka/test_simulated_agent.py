"""What the agent does whichever client library it runs on, shown on the simulated cluster."""

from functools import partial

import pytest

from tests.support.engines import bought, impression, reward, viewed
from tests.support.scraping import fetch
from tests.support.simulated import SimulatedDeployment
from thompson_agent.monitoring.routes import serving

HOME = {"experiment": "home"}
ON_REQUEST = {"arms": ["a", "b", "7"], "decide": "on_request"}
ANY_PORT = {"listen": "127.0.0.1:0"}


@pytest.fixture
def deploy(tmp_path):
    return partial(SimulatedDeployment, tmp_path)


def probe(agent, path):
    """The status and the text of the agent's answer over HTTP."""
    with serving(agent.monitor) as address:
        answer = fetch(address, path)
    return answer.status, answer.body.decode()


def leave_open(deployment, topic):
    """Returns a producer that has written to partition 0, and has not ended its transaction."""
    writer = deployment.adapter.writer("producer")
    writer.begin()
    writer.send(f"bandit.{topic}", 0, None, b"{}")
    writer.flush()
    return writer


def test_a_backlog_many_windows_deep_is_joined_across_agents(deploy):
    """Clicks lie in other partitions than their impressions, and one partition is far longer."""
    settings = ON_REQUEST | {"feedback": "implicit", "window": "2s", "grace": "1ms"}
    names = ["home", "cart", "search"]
    with deploy(dict.fromkeys(names, settings)) as deployment:
        deployment.create_topic("rewards", 4)
        start = deployment.now() - 600_000
        deployment.send(*[HOME | {"arm": "b", "reward": 0}] * 80_000, partition=2, timestamp=start)
        for step in range(60):
            shown, time_then = range(10 * step, 10 * step + 10), start + 1000 * step
            events = [impression(n, experiment=name) for name in names for n in shown]
            deployment.send(*events, partition=step % 2, timestamp=time_then)
            events = [reward(n, experiment=name) for name in names for n in shown[:3]]
            deployment.send(*events, partition=2 + step % 2, timestamp=time_then + 1500)
        deployment.keep_running(2)
        deployment.until(lambda: len(deployment.logs("ready")) >= 2)
        deployment.settle()
        assert [deployment.counts(name)["a"] for name in names] == [(600, 180, 420)] * 3

        # The topics are idle now, and windows close all the same.
        deployment.send(*(impression("last", experiment=name) for name in names), partition=0)
        deployment.run(10)
        assert [deployment.counts(name)["a"] for name in names] == [(601, 180, 421)] * 3
        assert deployment.metric("bandit_forwarded_events_total") > 0
        assert "No dead letters" in deployment.command("dead-letters", "list").stdout


def test_a_login_is_forwarded_once_to_the_owner_of_every_experiment(deploy):
    names = ["home", "cart", "search"]
    with deploy(dict.fromkeys(names, ON_REQUEST | {"feedback": "implicit"})) as deployment:
        deployment.keep_running(2)
        deployment.until(lambda: len(deployment.logs("ready")) >= 2)
        deployment.settle()
        login = {"type": "identify", "experiment": "*", "unit": "user", "previous_unit": "anon"}
        deployment.send(*(viewed("anon", experiment=name) for name in names), partition=0)
        deployment.send(*(bought("user", experiment=name) for name in names), partition=1)
        deployment.send(login, partition=2)
        deployment.settle()
        assert [deployment.counts(name)["a"] for name in names] == [(1, 1, 0)] * 3
        assert deployment.metric("bandit_events_total", type="identify", outcome="applied") == 3
        assert deployment.metric("bandit_forwarded_events_total") > 0


def test_each_owner_hears_of_rewards_that_the_codec_refuses_and_of_their_retry(deploy):
    names = ["home", "cart", "search"]
    with deploy(dict.fromkeys(names, ON_REQUEST)) as deployment:
        failing = partial(deployment.metric, "bandit_warning", kind="refused_rewards")
        deployment.keep_running(2)
        deployment.until(lambda: len(deployment.logs("ready")) >= 2)
        order = b'{"experiment": "%b", "arm": "%b", "reward": %b}'
        spoilt = (b"home", b"a", b'"1,200"'), (b"cart", b"a", b"1,200"), (b"search", b"new", b"1")
        for partition in range(3):
            deployment.send(*[order % each for each in spoilt] * 2, partition=partition)
        deployment.settle()
        assert len(deployment.records("dead-letters")) == 18
        assert [failing(experiment=name) for name in names] == [1, 1, 1]

        deployment.send({"type": "arms", "experiment": "search", "add": ["new"]})
        deployment.settle()
        deployment.command("dead-letters", "retry")
        deployment.settle()
        assert [deployment.views()[name].reward_tally.refused for name in names] == [6, 6, 0]
        assert [failing(experiment=name) for name in names] == [1, 1, 0]


def test_messages_of_very_many_events_are_spread_over_commits_or_refused(deploy):
    line = b'{"experiment":"home","arm":"a","reward":1}\n'
    with deploy({"home": ON_REQUEST}) as deployment:
        deployment.start().stop()
        deployment.send(*[line * 20_000] * 7, b"{}\n" * 100_001, line, partition=0)
        deployment.start()
        deployment.settle()
        assert deployment.counts()["a"] == (0, 140_001, 0)
        (letter,) = deployment.records("dead-letters")
        assert b"more than 100000 events" in letter.headers["message"]


def test_an_agent_with_no_partitions_is_ready_and_takes_over(deploy):
    with deploy({"home": ON_REQUEST}, {"http": ANY_PORT}, partitions=1) as deployment:
        agents = [deployment.start(), deployment.start()]
        deployment.settle()
        assert [probe(each, "/readyz")[0] for each in agents] == [200, 200]
        spare, owner = sorted(agents, key=lambda each: each.homes)
        assert (spare.homes, owner.homes) == ([], [0])
        owner.stop()
        deployment.send(HOME | {"request_id": "r"}, topic="requests")
        deployment.settle()
        assert [each["request_id"] for each in deployment.events()] == ["r"]


def test_start_from_latest_skips_only_what_came_before_the_first_run(deploy):
    with deploy({"home": ON_REQUEST}, start_from="latest") as deployment:
        deployment.create_topic("rewards", 2)
        deployment.send(HOME | {"arm": "a", "reward": 1})
        deployment.start().stop()
        deployment.send(HOME | {"arm": "b", "reward": 1})
        deployment.start()
        deployment.settle()
        assert (deployment.counts()["a"], deployment.counts()["b"]) == ((0, 0, 0), (0, 1, 0))


def test_a_metric_names_the_partition_of_an_open_transaction(deploy):
    with deploy({"home": ON_REQUEST}) as deployment:
        blocked = partial(deployment.metric, "bandit_input_blocked_seconds")
        deployment.start()
        writer = leave_open(deployment, "rewards")
        deployment.run(15)
        assert blocked(topic="bandit.rewards", partition="0") == blocked() > 0
        writer.close()
        deployment.run(5)
        assert not blocked()


def test_another_agents_first_commit_is_not_taken_for_lost_state(deploy):
    """Its allocations may reach the broker before its state does."""
    with deploy({"home": ON_REQUEST}, partitions=1) as deployment:
        deployment.create_topic("allocations", 1)
        leave_open(deployment, "allocations")
        agent = deployment.start()
        assert agent.logs("state_new") and not agent.logs("state_missing")


def test_a_stalled_loop_fails_healthz_and_a_rebalance_that_waits_for_it_readyz(deploy):
    with deploy(None, {"http": ANY_PORT | {"stall_after": "2s"}}) as deployment:
        stalled, waiting = deployment.start(), deployment.start()
        deployment.play(2)
        deployment.inject("stall", at="reader.poll", agent=stalled, seconds=20)
        deployment.play(2, seconds=2)
        assert probe(stalled, "/healthz")[0] == 503
        deployment.start(ready=False)
        deployment.play(2, seconds=5)
        assert probe(waiting, "/readyz") == (503, "joining the consumer group\n")
        deployment.play(3, seconds=5)
        assert probe(stalled, "/healthz")[0] == probe(waiting, "/readyz")[0] == 200
        assert sorted(each.homes for each in deployment.running) == [[0], [1], [2]]
        assert all(deployment.verify()[1:])
