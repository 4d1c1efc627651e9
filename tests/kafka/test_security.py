"""Secured clusters, for both client libraries, on one broker that has every kind of listener."""

import json
import logging

import pytest
from click.testing import CliRunner

from tests.support.agents import Deployment
from tests.support.brokers_secured import KEY_PASSWORD, PASSWORD, SecuredKafka, documented_acls
from tests.support.clients import Clients, run_check, until
from thompson_agent.cli import main
from thompson_agent.client import Client
from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.config.root import Config
from thompson_agent.core.errors import ConfigError
from thompson_agent.kafka.adapter import connect
from thompson_agent.kafka.topics import ensure_topics

WAYS = ["TLS", "mutual TLS", "PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "SASL without TLS"]
WRONG = "n0t-the-password"
AGENT = documented_acls("Agent")


@pytest.fixture(scope="module")
def server(needs_apache_kafka, tmp_path_factory):
    with SecuredKafka(tmp_path_factory.mktemp("certificates")) as running:
        yield running


@pytest.fixture(autouse=True)
def no_secret_is_logged(caplog, capfd):
    caplog.set_level(logging.DEBUG)
    yield
    assert_no_secret(*map(caplog.handler.format, caplog.get_records("call")), *capfd.readouterr())


def assert_no_secret(*texts):
    for text in texts:
        assert not [secret for secret in (PASSWORD, KEY_PASSWORD, WRONG) if secret in text], text


def create_topics(server, prefix):
    with Clients(server.bootstrap, "kafka-python", prefix, partitions=1) as admin:
        ensure_topics(admin.cluster, Config(kafka=admin.settings))
        return admin.settings.names


def refusal(call):
    with pytest.raises(ConfigError) as caught:
        call()
    assert_no_secret(str(caught.value))
    return str(caught.value)


@pytest.mark.parametrize("way", WAYS)
def test_each_way_in_carries_a_transaction(server, client_name, prefix, way):
    server.grant("agent", AGENT + documented_acls("Agent that creates its topics"), prefix)
    with Clients(client=client_name, prefix=prefix, **server.settings(way)) as kafka:
        topic = kafka.topic("snapshots")
        assignment = until(kafka.member(topic).poll)
        writer = kafka.writer("0")
        writer.begin()
        writer.send(topic, 0, b"key", b"value")
        writer.commit({(topic, 0): 0}, assignment)
        assert kafka.values(topic) == [b"value"]


@pytest.mark.parametrize(
    ("way", "changes", "message"),
    [
        ("PLAIN", {"sasl_password": WRONG}, "refused the user name or password of 'agent'"),
        ("SCRAM-SHA-256", {"sasl_password": WRONG}, "refused the user name or password"),
        ("SCRAM-SHA-512", {"sasl_username": "nobody"}, "refused the user name or password"),
        ("SASL without TLS", {"sasl_mechanism": "PLAIN"}, "does not offer PLAIN"),
        ("TLS", {"ssl_ca_file": "stranger.pem"}, "certificate is not trusted"),
        ("TLS", {"ssl_ca_file": None}, "certificate is not trusted"),
        ("mutual TLS", {"ssl_certificate_file": None, "ssl_key_file": None}, "client certificate"),
        (
            "mutual TLS",
            {"ssl_certificate_file": "stranger.pem", "ssl_key_file": "stranger.key"},
            "client certificate",
        ),
        ("mutual TLS", {"ssl_key_password": WRONG}, "needs the right kafka.ssl_key_password"),
        ("mutual TLS", {"ssl_key_password": None}, "needs the right kafka.ssl_key_password"),
        ("TLS", {"ssl_ca_file": "ca.key"}, "holds no PEM certificate"),
        ("TLS", {"ssl_ca_file": "absent.pem"}, "cannot read absent.pem"),
    ],
)
def test_a_refused_connection_names_its_cause(
    server, client_name, monkeypatch, way, changes, message
):
    monkeypatch.chdir(server.folder)
    client = connect(KafkaSettings(client=client_name, **server.settings(way) | changes))
    assert message in refusal(client.cluster)


def test_a_certificate_must_name_its_host(server, client_name):
    settings = server.settings("TLS") | {"client": client_name}
    settings["bootstrap_servers"] = settings["bootstrap_servers"].replace("127.0.0.1", "localhost")
    assert "certificate is not trusted" in refusal(connect(KafkaSettings(**settings)).cluster)
    connect(KafkaSettings(**settings, ssl_check_hostname=False)).cluster().close()


def test_a_listener_without_sasl_is_named(server, client_name):
    settings = server.settings("PLAIN") | {"bootstrap_servers": server.address("TLS")}
    client = connect(KafkaSettings(client=client_name, **settings))
    assert "kafka.security_protocol" in refusal(client.cluster)


def test_a_password_file_is_read_for_each_new_client(server, client_name, tmp_path):
    file = tmp_path / "password"
    from_file = {"sasl_password": None, "sasl_password_file": file, "client": client_name}
    client = connect(KafkaSettings(**server.settings("PLAIN") | from_file))
    file.write_text("\n")
    assert "is empty" in refusal(client.cluster)
    file.write_text(f"{PASSWORD}\r\n")
    client.cluster().close()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sasl_password": PASSWORD}, "no effect while security_protocol is PLAINTEXT"),
        ({"security_protocol": "SASL_PLAINTEXT", "ssl_ca_file": "ca.pem"}, "has no effect"),
        ({"security_protocol": "SASL_SSL", "sasl_password": PASSWORD}, "needs sasl_mechanism"),
        ({"security_protocol": "SSL", "ssl_key_file": "key.pem"}, "mutual TLS needs both"),
        ({"bootstrap_servers": f"kafka://agent:{PASSWORD}@broker:9092"}, "must be host:port"),
    ],
)
def test_settings_that_would_not_protect_are_refused(tmp_path, settings, message):
    result = run_check(tmp_path, settings, "--offline")
    assert result.exit_code == 1
    assert message in result.stderr
    assert_no_secret(result.output)


def test_each_call_names_the_acl_that_it_lacks(server, client_name, prefix):
    names = create_topics(server, prefix)
    server.grant("agent", [acl for acl in AGENT if acl.resource == "Topic"], prefix)
    with Clients(client=client_name, prefix=prefix, **server.settings("PLAIN")) as kafka:
        cluster, hidden = kafka.cluster, f"{prefix}.hidden"
        unreadable = kafka.reader({(names.decisions, 0): 0})
        calls = [
            (hidden, lambda: cluster.partition_counts([names.rewards, hidden])),
            (hidden, lambda: cluster.end_offsets([(hidden, 0)])),
            (hidden, lambda: cluster.create_topic(hidden, 1, {})),
            (names.rewards, lambda: cluster.topic_settings(names.rewards)),
            (names.rewards, lambda: kafka.write(names.rewards, [b"x"])),
            (names.decisions, lambda: until(lambda: unreadable.poll(0.1, 1))),
            (f"group '{prefix}'", lambda: cluster.group_offsets(prefix, [(names.rewards, 0)])),
            (f"group '{prefix}'", lambda: until(kafka.member(names.snapshots).poll)),
            (f"{prefix}-0", lambda: kafka.writer("0")),
        ]
        for resource, call in calls:
            message = refusal(call)
            assert resource in message and "ACL" in message


def test_check_misses_none_of_the_agents_acls(server, client_name, prefix, tmp_path):
    create_topics(server, prefix)
    settings = server.settings("PLAIN") | {"client": client_name, "topic_prefix": prefix}
    assert "an ACL on the topic is missing" in run_check(tmp_path, settings).stderr
    topics = {acl.name for acl in AGENT if acl.resource == "Topic"}
    server.grant("agent", [AGENT[0]._replace(name=t, operation="Describe") for t in topics], prefix)
    errors = run_check(tmp_path, settings).stderr.splitlines()
    for acl in AGENT:
        name = acl.name.replace("bandit", prefix).removesuffix("*")
        words = acl.operation if acl.resource == "Topic" else f"ACL on the {acl.resource.lower()}"
        assert any(name in line and words in line for line in errors), acl
    server.grant("agent", AGENT, prefix)
    result = run_check(tmp_path, settings)
    assert result.exit_code == 0, result.output
    assert_no_secret(result.output)


def test_every_party_works_on_exactly_its_documented_acls(server, client_name, prefix, tmp_path):
    names = create_topics(server, prefix)
    reading = documented_acls("Commands that read")
    for user, acls in {
        "agent": AGENT,
        "producer": documented_acls("Producer of events"),
        "reader": documented_acls("Reader of decisions"),
        "client": documented_acls("Client"),
        "watcher": reading,
        "operator": reading + documented_acls("Commands that send"),
    }.items():
        server.grant(user, acls, prefix)

    def party(user):
        return Clients(client=client_name, prefix=prefix, **server.settings("PLAIN", user))

    def command(user, *arguments):
        login = {"THOMPSON_AGENT_KAFKA__SASL_USERNAME": user}
        arguments = [*arguments, "--config", str(run.config_path)]
        result = CliRunner(env=login).invoke(main, arguments, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        assert_no_secret(result.output)
        return result.stdout

    (tmp_path / "password").write_text(PASSWORD)
    settings = server.settings("PLAIN") | {"sasl_password_file": "password", "client": client_name}
    del settings["sasl_password"]
    experiments = {"home": {"arms": ["a"], "decide": "on_request"}}
    debug = {"log": {"level": "debug"}}
    with Deployment(tmp_path, server.bootstrap, prefix, experiments, debug, **settings) as run:
        agent = run.start()
        with party("producer") as producer, party("reader") as reader:
            producer.write(names.rewards, [b'{"experiment": "home", "arm": "b", "reward": 1}'])
            producer.write(names.requests, [b'{"experiment": "home"}'])
            assert json.loads(until(lambda: reader.values(names.decisions))[0])["arm"] == "a"
        own = server.settings("PLAIN", "client") | {"topic_prefix": prefix, "client": client_name}
        with Client(KafkaSettings(**own)) as client:
            assert client.wait_for("home", timeout=90)
            client.reward(client.choose("home"), 1)
            until(lambda: agent.metric("bandit_posterior_successes", arm="a") == 1)
        assert "unknown_arm" in command("watcher", "dead-letters", "list")
        command("operator", "arms", "add", "home", "b")
        command("operator", "dead-letters", "retry")
        until(lambda: agent.metric("bandit_posterior_successes", arm="b") == 1)
        shown = [agent.get(path)[1] for path in ("/", "/metrics", "/readyz", "/healthz")]
        assert agent.stop() == 0
        assert not agent.logs("broker_fault")
        assert_no_secret(*shown, agent.log_path.read_text())
        backup = tmp_path / "backup"
        command("watcher", "snapshot", "export", str(backup))
        command("agent", "snapshot", "import", "--force", str(backup))
        (home,) = json.loads(command("watcher", "status", "--json"))["experiments"]
        assert [arm["successes"] for arm in home["arms"]] == [1, 1]


@pytest.mark.parametrize(
    ("password", "message"), [(WRONG, "refused the user name or password"), (PASSWORD, "an ACL")]
)
def test_a_refused_agent_ends_with_one_message(server, prefix, tmp_path, password, message):
    settings = server.settings("SCRAM-SHA-512")
    del settings["sasl_password"]
    with Deployment(tmp_path, server.bootstrap, prefix, {}, **settings) as run:
        agent = run.start(False, environment={"THOMPSON_AGENT_KAFKA__SASL_PASSWORD": password})
        assert message in agent.await_log("failed")["message"]
        assert agent.process.wait(60) == 1
        lines = agent.log_path.read_text().splitlines()
        assert [json.loads(line)["event"] for line in lines] == ["listening", "failed"]
        assert_no_secret(*lines)
