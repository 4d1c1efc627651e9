import pytest
from kafka import KafkaAdminClient

from tests.support.agents import Deployment
from tests.support.clients import Clients, run_check, until
from thompson_agent.config.root import Config
from thompson_agent.kafka.topics import ensure_topics

COMPACT = {"cleanup.policy": "compact"}


@pytest.fixture
def kafka(broker, prefix):
    with Clients(broker.bootstrap, "kafka-python", prefix) as clients:
        yield clients


@pytest.fixture
def check(broker, prefix, tmp_path):
    base = {"bootstrap_servers": broker.bootstrap, "topic_prefix": prefix, "partitions": 1}
    return lambda *options, **settings: run_check(tmp_path, base | settings, *options)


def test_an_empty_cluster_passes_and_stays_empty(kafka, check, client_name):
    result = check("--strict", client=client_name)
    assert result.exit_code == 0, result.output
    assert result.stdout.count("does not exist yet") == 7
    assert kafka.cluster.partition_counts(kafka.settings.names) == {}


def test_the_agents_own_topics_pass_and_an_agent_is_not_disturbed(kafka, check, client_name):
    names = kafka.settings.names
    config = Config(kafka=kafka.settings.model_copy(update={"partitions": 1}))
    ensure_topics(kafka.cluster, config)
    member, writer = kafka.member(names.snapshots), kafka.writer("0")
    seat = until(member.poll)
    writer.begin()
    writer.send(names.decisions, 0, None, b"decision")
    result = check("--strict", client=client_name)
    assert result.exit_code == 0, result.output
    assert f"topic {names.snapshots} has 1 partition\n" in result.stdout
    writer.commit({(names.rewards, 0): 0}, seat)
    assert member.poll() is seat
    assert kafka.values(names.decisions) == [b"decision"]


def test_every_fault_is_listed_at_once(kafka, check):
    kafka.topic("snapshots", 2)
    kafka.topic("rekeyed", 1)
    result = check(create_topics=False)
    assert result.exit_code == 1
    assert "set cleanup.policy=compact" in result.stderr
    assert "snapshots has 2 partitions and" in result.stderr
    assert "rewards does not exist" in result.stderr
    assert "7 checks failed" in result.stderr


def test_risks_fail_only_a_strict_check(kafka, check):
    kafka.topic("snapshots", 2, COMPACT)
    kafka.topic("allocations")
    kafka.topic("rewards", 1, COMPACT)
    kafka.topic("requests", 1, {"retention.ms": "3600000"})
    kafka.topic("decisions", 1, {"max.message.bytes": "1000"})
    result = check()
    assert result.exit_code == 0
    for words in (
        "kafka.partitions is 1, but",
        "allocations has cleanup.policy=delete",
        "rewards is compacted",
        "requests keeps events for 1h",
        "decisions has max.message.bytes=1000",
    ):
        assert words in result.stdout
    assert "5 checks failed" in check("--strict").stderr


def test_partitions_added_under_stored_state_are_caught(apache_kafka, kafka, check, tmp_path):
    experiments, names = {"home": {"arms": ["a"]}}, kafka.settings.names
    with Deployment(
        tmp_path, apache_kafka.bootstrap, kafka.prefix, experiments, partitions=1
    ) as run:
        assert run.start().stop() == 0
    assert "the stored state is sound" in check().stdout
    with KafkaAdminClient(bootstrap_servers=apache_kafka.bootstrap) as admin:
        admin.create_partitions({names.snapshots: 2, names.rekeyed: 2})
    until(lambda: set(kafka.cluster.partition_counts(names[-2:]).values()) == {2})
    result = check(partitions=2)
    assert result.exit_code == 1
    assert "has 2 partitions, and its state was spread over 1" in result.stderr


def test_an_unreachable_broker_is_one_message_and_offline_needs_none(tmp_path, unused_address):
    kafka = {"bootstrap_servers": unused_address}
    assert run_check(tmp_path, kafka, "--offline").exit_code == 0
    result = run_check(tmp_path, kafka)
    assert result.exit_code == 1
    assert result.stderr.count("no broker is reachable") == 1


def test_a_bad_config_is_named(tmp_path):
    result = run_check(tmp_path, {"partitons": 3}, "--offline")
    assert result.exit_code == 1
    assert "partitions" in result.stderr
