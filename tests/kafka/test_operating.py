"""The commands that an operator runs beside the agent, most of them on the simulated cluster."""

import json

import pytest

from tests.support.agents import Deployment
from tests.support.clients import until
from tests.support.simulated import SimulatedDeployment

HOME = {"experiment": "home"}
EXPERIMENTS = {name: {"arms": ["a", "b"], "decide": "on_request"} for name in ("home", "cart")}


@pytest.fixture
def deployment(tmp_path):
    with SimulatedDeployment(tmp_path, EXPERIMENTS) as deployment:
        yield deployment


def run(deployment, *arguments, code=0):
    return deployment.command(*arguments, code=code).output


def letters(deployment, *options):
    lines = run(deployment, "dead-letters", "list", "--json", *options).splitlines()
    return [json.loads(line) for line in lines]


def test_orders_are_confirmed_or_refused_with_the_reason(deployment):
    # With one input partition, most orders are read by an agent that must forward them.
    deployment.create_topic("requests", 1)
    assert "no agent has run" in run(deployment, "experiment", "resume", "home", code=1)
    agents = [deployment.start(), deployment.start()]
    for name in ("one", "two", "three"):
        run(deployment, "arms", "add", name, "x", "y", "--prior", "1,99")
        assert deployment.views()[name].segments[0].beta.tolist() == [99, 99]
        assert "nearest known name is 'x'" in run(deployment, "arms", "retire", name, "xx", code=1)
    run(deployment, "arms", "retire", "one", "x")
    run(deployment, "experiment", "pause", "home", "b")
    run(deployment, "experiment", "delete", "two", "--yes")
    views = deployment.views()
    assert (views["one"].active.tolist(), views["home"].paused_on) == ([False, True], "b")
    assert "two" not in views
    assert "in the config" in run(deployment, "experiment", "delete", "home", "--yes", code=1)
    assert "prior" in run(deployment, "arms", "add", "home", "z", "--prior", "0,1", code=1)

    deployment.send(HOME | {"arm": "a", "reward": 1})
    deployment.until(lambda: deployment.counts()["a"] == (0, 1, 0))
    run(deployment, "experiment", "reset", "home", "--yes")
    assert deployment.counts()["a"] == (0, 0, 0)
    for agent in agents:
        agent.stop()
    assert "no agent has" in run(
        deployment, "experiment", "resume", "home", "--wait", "0.1", code=3
    )


def test_a_retry_run_twice_counts_nothing_twice(deployment):
    agent = deployment.start()
    new_arm = HOME | {"arm": "c", "reward": 1}
    for partition in range(3):
        deployment.send(
            b"\x1b[2Jbroken", [new_arm, HOME | {"arm": "a", "reward": 0}], partition=partition
        )
    deployment.until(lambda: len(letters(deployment)) == 6)
    listing = run(deployment, "dead-letters", "list")
    assert "3 unknown_arm" in listing
    assert "\x1b" not in listing

    run(deployment, "arms", "add", "home", "c")
    agent.stop()
    for _ in range(2):
        assert "Sent 3" in run(deployment, "dead-letters", "retry", "--reason", "unknown_arm")
    deployment.start()
    deployment.until(lambda: len(letters(deployment)) == 3)
    assert "Sent 3" in run(deployment, "dead-letters", "retry")
    deployment.until(lambda: len(letters(deployment, "--all")) == 9)
    assert deployment.counts() == {"a": (0, 0, 3), "b": (0, 0, 0), "c": (0, 3, 0)}
    assert [each["reason"] for each in letters(deployment)] == ["unreadable"] * 3


def test_export_and_import_restore_a_backup(deployment, tmp_path):
    backup, win = tmp_path / "backup", HOME | {"arm": "a", "reward": 1}

    def wins_after_one_more(expected):
        agent = deployment.start()
        deployment.send(HOME | {"arm": "b", "reward": 1}, partition=0)
        deployment.until(lambda: deployment.counts()["b"][1] == expected[1])
        agent.stop()
        assert deployment.counts()["a"][1] == expected[0]

    agent = deployment.start()
    deployment.send(win, win, partition=0)
    deployment.until(lambda: deployment.metric("bandit_posterior_successes") == 2)
    assert "2 experiments" in run(deployment, "snapshot", "export", backup)
    deployment.send(win, partition=0)
    deployment.until(lambda: deployment.counts()["a"][1] == 3)
    assert "stop them first" in run(deployment, "snapshot", "import", backup, "--force", code=1)
    agent.stop()

    assert "--force" in run(deployment, "snapshot", "import", backup, code=1)
    assert "read 1 input offsets since" in run(deployment, "snapshot", "import", backup, "--force")
    wins_after_one_more((2, 1))
    run(deployment, "snapshot", "import", backup, "--force", "--rewind")
    wins_after_one_more((3, 2))


@pytest.mark.parametrize("options", [[], ["--rewind"]])
def test_an_import_carries_no_offset_into_a_topic_that_was_made_anew(tmp_path, options):
    backup, win = tmp_path / "backup", HOME | {"arm": "a", "reward": 1}
    with SimulatedDeployment(tmp_path, EXPERIMENTS, partitions=1) as deployment:
        agent = deployment.start()
        deployment.send(*[win] * 3)
        deployment.until(lambda: deployment.counts().get("a") == (0, 3, 0))
        agent.stop()
        run(deployment, "snapshot", "export", backup)
        deployment.make_anew("rewards")
        deployment.send(*[win] * 10)
        run(deployment, "snapshot", "import", backup, "--force", *options)
        deployment.start()
        deployment.settle()
        assert deployment.counts()["a"] == (0, 13, 0)


def test_a_warm_start_from_a_file_keeps_open_decisions(broker, prefix, tmp_path):
    """On a real broker, since `process` dates its decision by the real clock."""
    state, log = tmp_path / "state", tmp_path / "log.jsonl"
    events = [
        HOME | {"arm": "a", "trials": 100, "successes": 7},
        {"type": "request", "experiment": "cart"},
    ]
    log.write_text("".join(json.dumps(event) + "\n" for event in events))
    with Deployment(tmp_path, broker.bootstrap, prefix, EXPERIMENTS) as deployment:
        decision = json.loads(deployment.command("process", "--state", state, log).stdout)
        assert "--rewind needs" in run(deployment, "snapshot", "import", state, "--rewind", code=1)
        run(deployment, "snapshot", "import", state)
        deployment.start()
        deployment.send({"experiment": "cart", "decision_id": decision["decision_id"], "reward": 1})
        until(lambda: deployment.counts("cart")[decision["arm"]] == (1, 1, 0))
        assert deployment.counts()["a"] == (0, 7, 93)
