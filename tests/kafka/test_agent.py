"""The real agent on a real broker, with confluent-kafka as an independent client."""

import csv
import json
import random
import subprocess
from collections import Counter
from pathlib import Path

import confluent_kafka
import pytest
from confluent_kafka.admin import AdminClient, NewTopic

from tests.support.agents import PRODUCT, Deployment
from tests.support.clients import until

DATA = Path(__file__).parents[3] / "shared" / "data"
HOME = {"experiment": "home"}
ON_REQUEST = {"arms": ["a", "b", "7"], "decide": "on_request"}


@pytest.fixture
def deploy(broker, prefix, tmp_path):
    return lambda experiments, **kafka: Deployment(
        tmp_path, broker.bootstrap, prefix, experiments, **kafka
    )


def observed(deployment, experiment="home"):
    return sum(wins + losses for _, wins, losses in deployment.counts(experiment).values())


def test_the_closed_loop_learns_and_counts_exactly_through_restarts(
    apache_kafka, deploy, client_name
):
    means, rng = {"a": 0.2, "b": 0.7, "c": 0.3}, random.Random(1)
    settings = {"arms": list(means), "in_flight": 50, "seed": 1, "true_means": means}
    sent, played = Counter(), []
    with deploy({"home": settings}, client=client_name, session_timeout="2s") as deployment:
        agent = deployment.start()
        with deployment.follow() as decisions:

            def play(total):
                while len(played) < total:
                    for decision in decisions.events(1):
                        played.append(decision)
                        arm = decision["arm"]
                        won = rng.random() < means[arm]
                        sent[arm, won] += 1
                        names = [{"arm": arm}, {"decision_id": decision["decision_id"]}]
                        rewards.append(
                            HOME | {"reward": won} | rng.choice([*names, names[0] | names[1]])
                        )
                    deployment.send(*rewards)
                    rewards.clear()

            rewards = []
            play(500)
            assert agent.stop() == 0
            agent = deployment.start()
            play(1000)
            agent.kill()
            agent = deployment.start()
            play(1500)
            rewarded = len(played)
            played += decisions.events(50)

        pulls = Counter(each["arm"] for each in played)
        assert len({each["decision_id"] for each in played}) == len(played) == rewarded + 50
        expected = {arm: (pulls[arm], sent[arm, True], sent[arm, False]) for arm in means}
        assert deployment.counts() == expected
        assert sum(each["arm"] == "b" for each in played[-500:]) > 470

        until(lambda: agent.metric("bandit_pulls_total", **HOME) == len(played))
        assert agent.metric("bandit_posterior_successes", arm="b") == sent["b", True]
        regret = 0.5 * pulls["a"] + 0.4 * pulls["c"]
        assert agent.metric("bandit_true_regret_total") == pytest.approx(regret)
        (status,) = json.loads(deployment.command("status", "--json").stdout)["experiments"]
        assert {each["arm"]: each["pulls"] for each in status["arms"]} == pulls


@pytest.mark.skipif(not DATA.exists(), reason="the Open Bandit sample is absent")
def test_a_real_log_on_an_existing_topic_gives_the_files_counts(deploy, broker, prefix):
    with (DATA / "obd-men-random.csv").open() as file:
        rows = list(csv.DictReader(file))
    clicks = Counter((row["item_id"], row["click"]) for row in rows)
    arms = sorted({row["item_id"] for row in rows})
    create_topics(broker, {f"{prefix}.shop": 5})
    mapping = {"topic": f"{prefix}.shop", "fields": {"arm": "item_id", "reward": "click"}}
    with deploy(
        {"home": {"arms": arms, "decide": "on_request", "inputs": [mapping]}}
    ) as deployment:
        deployment.send(*rows, topic="shop")
        deployment.start()
        until(lambda: observed(deployment) >= 10_000)
        counts = deployment.counts()
    assert counts == {arm: (0, clicks[arm, "1"], clicks[arm, "0"]) for arm in arms}
    assert (len(counts), sum(each[1] for each in counts.values())) == (34, 46)


def create_topics(broker, partitions):
    admin = AdminClient({"bootstrap.servers": broker.bootstrap})
    created = admin.create_topics([NewTopic(topic, n, 1) for topic, n in partitions.items()])
    for future in created.values():
        future.result()


def test_records_as_real_producers_send_them(deploy, broker, prefix, client_name):
    good = HOME | {"arm": "a", "reward": 1}
    with deploy({"home": ON_REQUEST}, client=client_name) as deployment:
        agent = deployment.start()
        for codec in ("gzip", "snappy", "lz4", "zstd"):
            settings = {"bootstrap.servers": broker.bootstrap, "compression.type": codec}
            with confluent_kafka.Producer(settings) as producer:
                for user in range(50):
                    producer.produce(f"{prefix}.rewards", json.dumps(good), key=f"user-{user}")
                assert producer.flush(60) == 0
        deployment.send(good)
        deployment.send(good, key="home")
        bad = [b"", b'{"experiment": ', b"\xff\x00", json.dumps(good | {"arm": "aa"}).encode()]
        deployment.send(None, *bad, [good, good | {"reward": 2}, good], partition=1)
        deployment.send(b"stray", topic="rekeyed", partition=0)

        with deployment.follow("dead-letters") as follower:
            letters = {each.value(): dict(each.headers()) for each in follower.take(6)}
        until(lambda: observed(deployment) == 204)
        assert {*bad, b"stray"} < letters.keys()
        headers = letters[bad[-1]]
        assert (headers["reason"], headers["partition"]) == (b"unknown_arm", b"1")
        assert headers["topic"] == f"{prefix}.rewards".encode()
        assert int(headers["offset"]) == int(letters[b""]["offset"]) + 3
        assert b"'a'" in headers["message"]
        outcomes = {"applied": 204, "refused": 6, "skipped": 1}
        until(
            lambda: all(
                agent.metric("bandit_events_total", outcome=k) == n for k, n in outcomes.items()
            )
        )


def test_sighup_takes_up_a_good_edit_and_refuses_a_bad_one(deploy):
    with deploy({"home": dict(ON_REQUEST)}) as deployment:
        agent = deployment.start()
        deployment.send(HOME | {"arm": "a", "reward": 1})
        experiments = deployment.sections["experiments"]
        experiments["home"]["arms"], experiments["cart"] = ["a", "new"], {"arms": ["x"]}
        deployment.write_config()
        agent.reload()
        agent.await_log("reloaded")
        experiments["home"]["windw"] = "1m"
        deployment.write_config()
        agent.reload()
        assert "window" in agent.await_log("reload_refused")["message"]

        del experiments["home"]["windw"]
        deployment.write_config()
        deployment.send(HOME | {"arm": "new", "reward": 0})
        until(lambda: observed(deployment) == 2)
        assert deployment.views()["home"].active.tolist() == [True, False, False, True]
        assert deployment.counts("cart") == {"x": (1, 0, 0)}


def test_a_bad_config_is_one_message(tmp_path):
    (config := tmp_path / "agent.toml").write_text("[experiments.home]\narm = ['a']\n")
    result = subprocess.run([*PRODUCT, "run", "--config", config], capture_output=True, text=True)
    assert result.returncode == 1
    assert "arms" in result.stderr
    assert "Traceback" not in result.stderr
