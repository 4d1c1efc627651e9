"""The adapters on a broker of their own, which hangs, dies and creates any topic named to it."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from itertools import count

import pytest
from kafka.errors import NotCoordinatorError
from kafka.protocol.consumer import OffsetFetchResponse
from kafka.protocol.metadata import MetadataResponse

from tests.faults.proxy import Cut, Proxy
from tests.support.brokers import ApacheKafka
from tests.support.clients import Clients, until
from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.core.errors import BrokerFault
from thompson_agent.kafka.adapter import connect
from thompson_agent.kafka.adapters import tuning


@pytest.fixture(scope="module")
def proxy():
    with closing(Proxy(1)) as listening:
        yield listening


@pytest.fixture(scope="module")
def own_cluster(needs_apache_kafka, proxy):
    with ApacheKafka(
        # A broker that hangs for longer than its session is fenced at some moment after it wakes.
        # That is a second outage, which would fail whichever test came next.
        properties={"auto.create.topics.enable": "true", "broker.session.timeout.ms": 60_000},
        advertised_ports=proxy.ports,
        listeners={"DIRECT": "PLAINTEXT"},
    ) as cluster:
        proxy.forward_to(cluster.ports)
        yield cluster


@pytest.fixture
def server(own_cluster):
    if not own_cluster.is_running():
        own_cluster.start()
    return own_cluster


@contextmanager
def frozen(server, monkeypatch, patience=0.1):
    with monkeypatch.context() as patch:
        patch.setattr(tuning, "PROGRESS_TIMEOUT_FACTOR", patience)
        patch.setattr(tuning, "CLOSE_SECONDS", 0.2)
        server.freeze()
        try:
            yield
        finally:
            server.thaw()


def all_fail(calls):
    with ThreadPoolExecutor(len(calls)) as pool:
        errors = [future.exception() for future in [pool.submit(call) for call in calls]]
    assert [type(error) for error in errors] == [BrokerFault] * len(calls), errors
    return errors


def in_transaction(kafka, topic, name):
    writer = kafka.writer(name)
    writer.begin()
    writer.send(topic, 0, None, name.encode())
    writer.flush()
    return writer


def test_no_call_waits_for_ever_on_a_hung_broker(server, client_name, prefix, monkeypatch):
    with Clients(server.address("DIRECT"), client_name, prefix) as kafka:
        topic = kafka.topic()
        member = kafka.member(topic)
        assignment = until(member.poll)
        reader = kafka.reader({(topic, 0): 0})
        writers = [in_transaction(kafka, topic, name) for name in ("flush", "offsets", "commit")]
        with frozen(server, monkeypatch):
            writers[0].send(topic, 0, None, b"unanswered")
            all_fail(
                [
                    writers[0].flush,
                    lambda: writers[1].commit({(topic, 0): 1}, assignment),
                    lambda: writers[2].commit({}, assignment),
                    lambda: kafka.cluster.end_offsets([(topic, 0)]),
                    lambda: kafka.client.writer(f"{prefix}-new"),
                    kafka.client.cluster,
                ]
            )
            assert reader.poll(0.1, 10) == []
            kafka.close()
    with Clients(server.address("DIRECT"), client_name, prefix) as kafka:
        for name in ("flush", "offsets", "commit"):
            kafka.writer(name)
        # Only the commit that was sent is in doubt.
        assert kafka.values(topic) in ([], [b"commit"])


def test_a_request_for_offsets_that_times_out_is_a_fault(server, client_name, prefix, monkeypatch):
    """librdkafka reports such a request as a success, with an offset below zero."""
    monkeypatch.setattr(tuning, "PROGRESS_TIMEOUT_FACTOR", 30)
    with Clients(server.address("DIRECT"), client_name, prefix, request_timeout="1s") as kafka:
        place = kafka.topic(), 0
        with frozen(server, monkeypatch, patience=1.5), pytest.raises(BrokerFault):
            kafka.cluster.end_offsets([place])


def test_a_send_that_expired_never_commits(server, prefix, monkeypatch):
    """kafka-python would commit the rest. Its time to deliver is cut short to provoke that."""
    with Clients(server.address("DIRECT"), "kafka-python", prefix) as kafka:
        topic = kafka.topic()
        assignment = until(kafka.member(topic).poll)
        writer = in_transaction(kafka, topic, "a")
        writer._producer._accumulator.config["delivery_timeout_ms"] = 100
        with frozen(server, monkeypatch):
            writer.send_many(topic, 0, b"key", [b"late"] * 3)
            until(lambda: not writer._in_flight)
        with pytest.raises(BrokerFault, match="Expiring"):
            writer.commit({}, assignment)
        writer.close()
        kafka.writer("a")
        assert kafka.values(topic) == []


def test_a_commit_that_was_resent_ends_the_writer(server, proxy, client_name, prefix):
    """Else the first copy, arriving late, would commit a part of the next transaction."""
    with Clients(server.address("CLIENT"), client_name, prefix) as kafka:
        topic = kafka.topic()
        assignment = until(kafka.member(topic).poll)
        writer = in_transaction(kafka, topic, "a")
        proxy.cut = Cut(f"{prefix}-a", "EndTxn", delivered="never")
        with pytest.raises(BrokerFault, match="a connection broke during the commit"):
            writer.commit({}, assignment)
        assert kafka.values(topic) == [b"a"]


def test_a_send_outlives_its_connection_and_is_written_once(server, proxy, client_name, prefix):
    with Clients(server.address("CLIENT"), client_name, prefix) as kafka:
        topic = kafka.topic()
        assignment = until(kafka.member(topic).poll)
        for name, delivered in (("a", "never"), ("b", "at once"), ("c", "never")):
            proxy.cut = Cut(f"{prefix}-{name}", "Produce", delivered)
            in_transaction(kafka, topic, name).commit({(topic, 0): 1}, assignment)
            assert proxy.cut.done
        assert kafka.values(topic) == [b"a", b"b", b"c"]


def test_group_offsets_follow_a_coordinator_that_moves(
    server, proxy, client_name, prefix, monkeypatch
):
    """On this answer librdkafka's admin client crashes the process."""
    errors = [NotCoordinatorError.errno]

    def edit(key, _, answer):
        if errors and key == OffsetFetchResponse.API_KEY:
            # The answer ends in an error code and two empty tags.
            return answer[:-4] + errors.pop().to_bytes(2) + answer[-2:]
        return answer

    monkeypatch.setattr(proxy, "edit", edit)
    with Clients(server.address("CLIENT"), client_name, prefix) as kafka:
        assert kafka.cluster.group_offsets(f"{prefix}-group", [(kafka.topic(), 0)]) == {}
    assert not errors


@pytest.mark.parametrize(
    ("client_name", "first"), [("kafka-python", 0), ("librdkafka", 0), ("librdkafka", 1)]
)
def test_connecting_outlasts_a_broker_that_is_fenced(
    server, proxy, client_name, monkeypatch, first
):
    """A lone broker that is fenced lists no brokers, here from the answer with the number `first`.

    librdkafka's `describe_cluster` then waits in vain, or aborts if it has seen a broker before.
    """
    numbers = count()

    def edit(key, version, answer):
        if key != MetadataResponse.API_KEY or not first <= next(numbers) < 3:
            return answer
        header = 5 if MetadataResponse.flexible_version_q(version) else 4
        topics = MetadataResponse.decode(answer[header:], version).topics
        fenced = MetadataResponse(brokers=[], controller_id=-1, topics=topics)
        return answer[:header] + fenced.encode(version)

    monkeypatch.setattr(proxy, "edit", edit)
    settings = KafkaSettings(bootstrap_servers=server.address("CLIENT"), client=client_name)
    connect(settings).cluster().close()
    assert next(numbers) > first


def test_nothing_creates_a_topic_by_naming_it(server, client_name, prefix, monkeypatch):
    with Clients(server.address("DIRECT"), client_name, prefix) as kafka:
        typo = f"{prefix}.typo"
        reader, member = kafka.reader({(typo, 0): 0}), kafka.member(typo)
        with monkeypatch.context() as patch:
            patch.setattr(tuning, "PROGRESS_TIMEOUT_FACTOR", 0.1)
            patch.setattr(tuning, "CLOSE_SECONDS", 0.2)
            all_fail(
                [
                    lambda: kafka.write(typo, [b"x"]),
                    lambda: kafka.cluster.end_offsets([(typo, 0)]),
                ]
            )
            for poll in (member.poll, lambda: reader.poll(0.5, 1)):
                with suppress(BrokerFault):
                    poll()
            kafka.close()
    with Clients(server.address("DIRECT"), client_name, prefix) as kafka:
        assert kafka.cluster.partition_counts([typo]) == {}


def test_every_object_notices_a_dead_broker(server, prefix):
    with (
        Clients(server.address("DIRECT"), "kafka-python", f"{prefix}-1") as one,
        Clients(server.address("DIRECT"), "librdkafka", f"{prefix}-2") as other,
    ):
        calls = [call for kafka in (one, other) for call in calls_in_progress(kafka)]
        server.kill()
        all_fail(calls)
        with ThreadPoolExecutor() as pool:
            list(pool.map(Clients.close, (one, other)))


def calls_in_progress(kafka):
    topic = kafka.topic()
    member = kafka.member(topic)
    assignment = until(member.poll)
    reader = kafka.reader({(topic, 0): 0})
    writer = in_transaction(kafka, topic, "a")
    return [
        lambda: writer.commit({(topic, 0): 1}, assignment),
        lambda: kafka.cluster.partition_counts([topic]),
        lambda: until(lambda: reader.poll(0.1, 1)),
        lambda: until(lambda: member.poll() and False),
    ]


def test_an_unreachable_broker_is_named_and_leaves_no_thread(client_name, unused_address):
    client = connect(KafkaSettings(bootstrap_servers=unused_address, client=client_name))
    before = set(threading.enumerate())
    for error in all_fail([client.cluster, lambda: client.writer("a")]):
        assert f"{unused_address}: no broker is reachable" in str(error)
    until(lambda: set(threading.enumerate()) <= before)
