"""Topics, producers and addresses that misbehave, on the shared Apache Kafka."""

import logging
import signal
import socket
import time
from contextlib import ExitStack, closing

import pytest

from tests.faults.rig import delete_topic
from tests.support.agents import Deployment
from tests.support.clients import Clients, until
from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.demo.processes import LOOPBACK
from thompson_agent.kafka.adapter import connect
from thompson_agent.kafka.open_transactions import OpenTransactions

HOME = {"home": {"arms": ["a", "b"], "decide": "on_request"}}
REWARD = b'{"experiment": "home", "arm": "a", "reward": 1}'


@pytest.fixture
def kafka(apache_kafka, client_name, prefix):
    with Clients(apache_kafka.bootstrap, client_name, prefix) as clients:
        yield clients


@pytest.fixture
def run(apache_kafka, client_name, prefix, tmp_path):
    settings = {"client": client_name, "partitions": 1, "session_timeout": "2m"}
    with Deployment(tmp_path, apache_kafka.bootstrap, prefix, HOME, **settings) as deployment:
        yield deployment


def make_rewards_anew(run, count):
    delete_topic(run, "rewards")
    with Clients(run.bootstrap, "kafka-python", run.prefix) as fresh:
        fresh.write(fresh.topic("rewards"), [REWARD] * count)


def test_a_topic_that_is_made_anew_and_grows_past_its_offset_is_read_whole(kafka, run):
    """First under an agent that is still reading it, and then while none runs."""

    def await_count(count):
        until(lambda: agent.metric("bandit_consumer_lag_records") == 0)
        until(lambda: agent.metric("bandit_posterior_successes") >= count)
        assert run.counts()["a"] == (0, count, 0)

    agent = run.start()
    kafka.write(f"{run.prefix}.rewards", [REWARD] * 3)
    await_count(3)
    agent.process.send_signal(signal.SIGSTOP)
    make_rewards_anew(run, 10)
    agent.process.send_signal(signal.SIGCONT)
    await_count(13)
    assert agent.stop() == 0
    make_rewards_anew(run, 100)
    agent = run.start()
    await_count(113)
    assert "recreated" in agent.await_log("input_cut")["message"]


def test_both_clients_spell_a_topics_id_alike(apache_kafka, prefix):
    with (
        Clients(apache_kafka.bootstrap, "kafka-python", prefix) as one,
        Clients(apache_kafka.bootstrap, "librdkafka", prefix) as other,
    ):
        topics = [one.topic(name) for name in "abcdef"]
        ids = one.cluster.topic_ids([*topics, f"{prefix}.absent"])
        assert ids == other.cluster.topic_ids(topics)
        assert len(set(ids.values())) == len(topics)


def test_a_compacted_topic_keeps_every_dead_letter(kafka, run):
    topic = kafka.topic("dead-letters", settings={"cleanup.policy": "compact"})
    agent = run.start()
    run.send(b"junk", b"junk", [{"experiment": "nowhere", "arm": "a", "reward": 1}] * 2)
    run.send({"experiment": "home"}, topic="requests")
    with run.follow() as decisions:
        decisions.take(1)
    until(lambda: len(kafka.records(topic)) == 4)
    # Compaction only removes a record that shares its key with a later one.
    assert len({record.key for record in kafka.records(topic)} - {None}) == 4
    assert not agent.logs("broker_fault")


def leave_open(kafka, topic):
    writer = kafka.writer("producer")
    writer.begin()
    writer.send(topic, 0, None, REWARD)
    writer.flush()
    return writer


def test_an_open_transaction_is_told_from_a_backlog_and_logged_once(kafka, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("thompson_agent"), "propagate", True)
    caplog.set_level(logging.INFO, "thompson_agent")
    topic = kafka.topic(partitions=2)
    kafka.write(topic, [REWARD], partition=1)
    writer, watch = leave_open(kafka, topic), OpenTransactions(kafka.cluster)
    positions = {(topic, 0): 0, (topic, 1): 0}
    ends = kafka.cluster.end_offsets(positions)
    seen = [watch.blocking(positions, ends, seconds * 1000) for seconds in (0, 6, 31, 40)]
    assert seen == [{}, {(topic, 0): 6}, {(topic, 0): 31}, {(topic, 0): 40}]
    writer.close()
    until(lambda: not watch.blocking(positions, ends, 41_000))
    blocked, unblocked = (each.fields for each in caplog.records if hasattr(each, "fields"))
    assert blocked == {"event": "input_blocked", "topic": topic, "partition": 0, "offset": 0}
    assert unblocked["event"] == "input_unblocked"


@pytest.fixture(params=["drops packets", "never answers"])
def dead_address(request):
    """A listener that accepts nothing. Once its backlog is full, the kernel drops packets."""
    with ExitStack() as stack:
        backlog = 0 if request.param == "drops packets" else 100
        listener = stack.enter_context(socket.create_server((LOOPBACK, 0), backlog=backlog))
        for _ in range(3):
            filler = stack.enter_context(socket.socket())
            filler.setblocking(False)
            filler.connect_ex(listener.getsockname())
        yield f"{LOOPBACK}:{listener.getsockname()[1]}"


def test_a_dead_bootstrap_address_is_never_waited_out(apache_kafka, client_name, dead_address):
    """Each client picks an address at random. One that waited would outlast the deadline."""
    timeouts = {"request_timeout": "5m", "transaction_timeout": "10m"}
    servers = f"{dead_address},{apache_kafka.bootstrap}"
    client = connect(KafkaSettings(bootstrap_servers=servers, client=client_name, **timeouts))
    deadline = time.monotonic() + 120
    for _ in range(6):
        with closing(client.cluster()) as cluster:
            assert cluster.partition_counts(["absent"]) == {}
        assert time.monotonic() < deadline
