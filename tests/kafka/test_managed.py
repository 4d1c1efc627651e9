"""The agent on one broker that has a topic policy, quotas, and logins that expire."""

import time

import pytest

from tests.faults import faults
from tests.faults.rig import LIGHT_LOAD, Rig
from tests.support.agents import Deployment
from tests.support.brokers_managed import LOGIN_SECONDS, SCOPE, ManagedKafka, TokenServer
from tests.support.clients import Clients, run_check, until
from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.config.loading import load_config
from thompson_agent.config.root import Config
from thompson_agent.core.errors import ConfigError
from thompson_agent.kafka.adapter import connect
from thompson_agent.kafka.adapters.contract import LoginRefused
from thompson_agent.kafka.topics import ensure_topics

HOME = {"home": {"arms": ["a", "b"], "decide": "on_request"}}
REQUEST = {"experiment": "home"}
SECRET = "cl1ent-s3cret"


@pytest.fixture(scope="module")
def server(needs_apache_kafka):
    with ManagedKafka() as running:
        yield running


@pytest.fixture
def provider(prefix):
    with TokenServer(prefix, SECRET) as running:
        yield running


def oauth(server, provider):
    login = {"sasl_username": provider.client_id, "sasl_password": SECRET, "sasl_scope": SCOPE}
    return server.login("OAUTHBEARER") | login | {"sasl_token_url": provider.url}


@pytest.mark.parametrize(
    ("service", "segment_ms"), [("cloud", "600000"), ("serverless", "604800000")]
)
def test_tuning_that_a_policy_refuses_is_dropped(
    server, client_name, prefix, tmp_path, service, segment_ms
):
    given = {"all": {"min.insync.replicas": 1}, "decisions": {"retention": {"ms": 123456789}}}
    prefix += f"-{service}"
    with Clients(server.bootstrap, client_name, prefix, topic_settings=given) as kafka:
        names = kafka.settings.names
        where = {"bootstrap_servers": server.bootstrap, "topic_prefix": prefix}
        result = run_check(tmp_path, where | {"client": client_name})
        assert result.exit_code == 0, result.output
        assert f"segment.bytes=16777216 for topic {names.allocations}" in result.stdout
        assert kafka.cluster.partition_counts(names) == {}

        ensure_topics(kafka.cluster, Config(kafka=kafka.settings))
        allocations = kafka.cluster.topic_settings(names.allocations)
        assert allocations["cleanup.policy"] == "compact"
        assert allocations["delete.retention.ms"] == "3600000"
        assert allocations["segment.ms"] == segment_ms
        assert kafka.cluster.topic_settings(names.decisions)["retention.ms"] == "123456789"


@pytest.mark.parametrize(
    ("service", "settings", "words"),
    [
        ("basic", {}, "cleanup.policy=compact is not allowed"),
        ("cloud", {"topic_settings": {"rekeyed": {"segment.bytes": 2**20}}}, "is not allowed"),
        ("cloud", {"topic_settings": {"all": {"retention.msec": 1}}}, "retention.msec"),
        ("cloud", {"replication_factor": 3}, "replication factor of 3"),
    ],
)
def test_what_cannot_be_dropped_fails_check_and_run_alike(
    server, client_name, prefix, tmp_path, service, settings, words
):
    prefix += f"-{service}"
    where = {"bootstrap_servers": server.bootstrap, "topic_prefix": prefix, "client": client_name}
    result = run_check(tmp_path, where | settings)
    assert result.exit_code == 1
    with Clients(server.bootstrap, client_name, prefix, **settings) as kafka:
        with pytest.raises(ConfigError, match=f"the cluster refuses.*{words}") as caught:
            ensure_topics(kafka.cluster, Config(kafka=kafka.settings))
        assert str(caught.value) in result.stderr
        assert kafka.cluster.partition_counts(kafka.settings.names) == {}


def test_a_transaction_timeout_that_the_broker_refuses_fails_check(server, client_name, tmp_path):
    settings = {"bootstrap_servers": server.bootstrap, "client": client_name}
    result = run_check(tmp_path, settings | {"transaction_timeout": "30m"})
    assert "kafka.transaction_timeout must not exceed" in result.stderr


@pytest.mark.parametrize(
    ("client_name", "backlog"),
    [
        pytest.param("kafka-python", [REQUEST] * 50_000, id="kafka-python"),
        pytest.param("librdkafka", [REQUEST] * 50_000, id="librdkafka"),
        pytest.param("kafka-python", [REQUEST | {"count": 1_000_000}], id="one huge request"),
    ],
)
def test_steps_shrink_to_a_quota(server, client_name, prefix, tmp_path, backlog):
    """The quota lets about 7,000 decisions through before it holds any back."""
    with Deployment(tmp_path, server.bootstrap, prefix, HOME, client=client_name) as run:
        with Clients(server.bootstrap, client_name, prefix) as kafka:
            ensure_topics(kafka.cluster, load_config(run.config_path))
        run.send(*backlog, topic="requests")
        with server.quota(producer_byte_rate=131072), run.follow() as decisions:
            agent = run.start()
            decisions.take(12_000)
            assert agent.metric("bandit_throttled_seconds_total", direction="write") > 0
            assert agent.get("/healthz")[0] == 200
        assert not agent.logs("broker_fault")


def test_a_backlog_is_read_under_a_fetch_quota(server, client_name, prefix):
    with Clients(server.bootstrap, client_name, prefix) as kafka:
        topic = kafka.topic()
        kafka.write(topic, [bytes(100_000)] * 110)
        with server.quota(consumer_byte_rate=1_000_000):
            assert len(kafka.values(topic)) == 110
        assert kafka.client.throttled().reading > 0 == kafka.client.throttled().writing


def test_tokens_are_renewed_before_they_expire(server, provider, client_name, prefix, tmp_path):
    provider.lifetime = 2 * LOGIN_SECONDS
    settings = oauth(server, provider) | {"sasl_extensions": {"logicalCluster": "lkc-1"}}
    settings["session_timeout"] = "4s"
    debug = {"log": {"level": "debug"}}
    with Deployment(
        tmp_path, server.bootstrap, prefix, HOME, debug, client=client_name, **settings
    ) as run:
        agent = run.start()
        with run.follow() as decisions:

            def ask():
                run.send(REQUEST, topic="requests")
                decisions.take(1)

            expired = time.monotonic() + provider.lifetime + 1
            while time.monotonic() < expired:
                ask()
                time.sleep(0.1)
            assert len(provider.issued) > 2
            assert not agent.logs("broker_fault")

            provider.answer = 503, ""
            until(lambda: "status 503" in agent.get("/readyz")[1])
            provider.answer = None
            agent.await_log("ready", 2)
            ask()
        assert agent.stop() == 0
        log = agent.log_path.read_text()
        assert not [secret for secret in (SECRET, *provider.issued) if secret in log]
        assert all(line.startswith("{") for line in log.splitlines()), log


@pytest.mark.parametrize("flaw", ["scope", "expiry"])
def test_a_token_that_the_broker_refuses_is_named_and_not_used_again(
    server, provider, client_name, flaw
):
    settings = oauth(server, provider) | {"client": client_name}
    if flaw == "scope":
        settings["sasl_scope"] = "other"
    else:
        provider.backdate = 2 * provider.lifetime
    client = connect(KafkaSettings(**settings))
    for attempt in (1, 2):
        with pytest.raises(LoginRefused, match="the broker refused the token"):
            client.cluster()
        assert len(provider.issued) >= attempt


@pytest.mark.timeout(900)
def test_no_count_suffers_from_a_quota_a_new_password_or_a_new_topic(server, prefix, tmp_path):
    with Rig(
        tmp_path, server.bootstrap, prefix, window=6, session_timeout="4s", **LIGHT_LOAD
    ) as rig:
        rig.cluster = server
        with rig.load:
            faults.scale_to(rig, 2)
            faults.throttle(rig)
            faults.rotate_the_password(rig)
        rig.verify()
        faults.make_the_rewards_anew(rig)
        with rig.load:
            rig.await_service()
        rig.verify()
