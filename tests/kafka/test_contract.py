"""The promises of `adapters.contract`, for both client libraries and for the Kafka in memory.

The simulation is only as true as this suite: whatever it assumes of Kafka belongs here.
"""

import random
import sys
import time
from contextlib import closing

import pytest
from kafka import KafkaProducer
from kafka.protocol.consumer import FetchRequest
from kafka.record import MemoryRecords

from tests.support.backends import RealBackend, SimulatedBackend
from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.core import limits
from thompson_agent.core.errors import BrokerFault, ConfigError
from thompson_agent.kafka.adapter import connect
from thompson_agent.kafka.adapters import tuning
from thompson_agent.kafka.adapters.contract import OutOfRange
from thompson_agent.kafka.adapters.kafka_python.link import Link
from thompson_agent.kafka.adapters.librdkafka.member import LibrdkafkaMember

EAGER_COMPACTION = {
    "cleanup.policy": "compact",
    "segment.ms": "1",
    "min.cleanable.dirty.ratio": "0",
    "delete.retention.ms": "0",
}
REAL_CLIENTS = ["kafka-python", "librdkafka"]
on_apache_kafka = pytest.mark.usefixtures("not_embedded")
"""The embedded broker cannot judge these. The simulated one must pass them."""


def real_clients_only(test):
    """For what concerns the bytes on the wire, or a library's own code."""
    return pytest.mark.parametrize("client_name", REAL_CLIENTS)(on_apache_kafka(test))


@pytest.fixture(params=[*REAL_CLIENTS, "simulated"])
def client_name(request):
    return request.param


@pytest.fixture
def not_embedded(request, client_name):
    if client_name != "simulated":
        request.getfixturevalue("apache_kafka")


@pytest.fixture
def backend(request, client_name, prefix):
    if client_name == "simulated":
        backend = SimulatedBackend(prefix)
    else:
        backend = RealBackend(request.getfixturevalue("broker").bootstrap, client_name, prefix)
    with backend:
        yield backend


@pytest.fixture
def kafka(backend):
    return backend.clients()


@pytest.fixture
def topic(kafka):
    return kafka.topic()


@pytest.fixture
def assignment(kafka, topic):
    return kafka.until(kafka.member(topic).poll)


def foreign_producer(broker, **options):
    return closing(KafkaProducer(bootstrap_servers=broker.bootstrap, **options))


def poll(reader, timeout, limit):
    polled = reader.poll(timeout, limit)
    assert all(map(len, polled))
    return [source for messages in polled for source in messages.sources()]


def take(reader, count, limit=1000):
    found = []
    deadline = time.monotonic() + 90
    while len(found) < count:
        assert time.monotonic() < deadline
        polled = poll(reader, 0.2, limit)
        assert len(polled) <= limit
        found += polled
    return found


def commit(writer, assignment, topic, values, offsets=None):
    writer.begin()
    writer.send_many(topic, 0, b"key", values)
    writer.flush()
    writer.commit(offsets or {}, assignment)


def shares(kafka, members, partitions):
    """Polls until each member has some of the partitions, and each partition one member."""

    def settled():
        assignments = [member.poll() for member in members]
        if all(assignment and assignment.partitions for assignment in assignments):
            held = sorted(
                partition for assignment in assignments for partition in assignment.partitions
            )
            return held == list(range(partitions)) and assignments

    return kafka.until(settled)


class TestCluster:
    def test_counts_partitions_of_topics_that_exist(self, kafka):
        topic = kafka.topic(partitions=3)
        assert kafka.cluster.partition_counts([topic, f"{topic}-not"]) == {topic: 3}

    def test_creating_a_topic_again_changes_nothing(self, kafka):
        topic = kafka.topic(settings={"cleanup.policy": "compact"})
        kafka.cluster.create_topic(topic, 5, {})
        assert kafka.cluster.partition_counts([topic]) == {topic: 1}
        assert kafka.cluster.topic_settings(topic)["cleanup.policy"] == "compact"

    def test_asked_nothing_it_answers_nothing(self, kafka, topic):
        assert kafka.cluster.partition_counts([]) == {}
        assert kafka.cluster.first_offsets([]) == kafka.cluster.end_offsets([]) == {}
        assert kafka.cluster.group_offsets(kafka.prefix, []) == {}

    def test_end_offsets_lie_above_an_open_transaction(self, kafka, topic):
        writer = kafka.writer("a")
        writer.begin()
        writer.send_many(topic, 0, b"key", [b"1", b"2"])
        writer.flush()
        assert kafka.cluster.first_offsets([(topic, 0)]) == {(topic, 0): 0}
        assert kafka.cluster.end_offsets([(topic, 0)]) == {(topic, 0): 2}

    @on_apache_kafka
    def test_a_refused_setting_is_the_users_to_mend(self, kafka):
        with pytest.raises(ConfigError, match=r"cannot create .*cleanup\.policy"):
            kafka.topic(settings={"cleanup.policy": "never"})

    @on_apache_kafka
    def test_the_stable_offset_waits_for_the_marker_which_takes_one_offset(
        self, kafka, topic, assignment
    ):
        place, writer = (topic, 0), kafka.writer("a")
        kafka.write(topic, [b"before"])
        writer.begin()
        writer.send(*place, None, b"inside")
        writer.flush()
        kafka.write(topic, [b"after"])
        assert kafka.cluster.stable_offsets([place]) == {place: 1}
        writer.commit({}, assignment)
        kafka.until(lambda: kafka.cluster.stable_offsets([place]) == {place: 4})
        assert kafka.cluster.end_offsets([place]) == {place: 4}

    @on_apache_kafka
    def test_a_topic_made_anew_has_a_new_id_and_no_offsets(self, kafka, backend, assignment):
        place = (topic := kafka.topic("doomed"), 0)
        commit(kafka.writer("a"), assignment, topic, [b"1"], {place: 1})
        kafka.until(lambda: kafka.cluster.group_offsets(kafka.prefix, [place]))
        old_id = kafka.cluster.topic_ids([topic])[topic]
        backend.delete_topic(topic)
        kafka.until(lambda: not kafka.cluster.partition_counts([topic]))
        kafka.until(lambda: not kafka.cluster.group_offsets(kafka.prefix, [place]))
        kafka.topic("doomed")
        assert kafka.cluster.topic_ids([topic])[topic] != old_id
        assert kafka.cluster.end_offsets([place]) == {place: 0}


@on_apache_kafka
class TestCleaning:
    def test_compaction_keeps_each_keys_last_committed_record_at_its_offset(self, kafka):
        place = (topic := kafka.topic(settings=EAGER_COMPACTION), 0)
        plain, aborted, undecided = kafka.writer(), kafka.writer("a"), kafka.writer("b")
        aborted.begin()
        undecided.begin()
        for writer, key, value in [
            (plain, b"x", b"replaced"),
            (plain, b"x", b"kept"),
            (plain, b"y", b"kept"),
            (aborted, b"x", b"aborted"),
        ]:
            writer.send(*place, key, value)
            writer.flush()
        aborted.close()

        def read_from_the_start():
            """Only closed segments are compacted, and a new record closes one."""
            kafka.write(topic, [b"filler"])
            kafka.host.sleep(0.2)
            with closing(kafka.reader({place: 0})) as reader:
                return [(each.offset, each.value) for each in take(reader, 2)[:2]]

        kafka.write(topic, [b"filler"])
        undecided.send(*place, b"y", b"undecided")
        undecided.flush()
        kafka.until(lambda: read_from_the_start() == [(1, b"kept"), (2, b"kept")])
        assert kafka.cluster.first_offsets([place]) == {place: 0}
        undecided.close()
        assert set(kafka.values(topic)) == {b"kept", b"filler"}

    def test_retention_moves_the_first_offset_and_not_the_end(self, kafka):
        place = (topic := kafka.topic(settings={"retention.ms": "1"}), 0)
        kafka.write(topic, [b"x"] * 5)
        kafka.until(lambda: kafka.cluster.first_offsets([place]) == {place: 5})
        assert kafka.cluster.end_offsets([place]) == {place: 5}


class TestReader:
    def test_returns_what_was_written(self, kafka, topic):
        start = kafka.host.now()
        writer = kafka.writer()
        writer.send(topic, 0, b"k", b"v", [("reason", b"\xff"), ("é", b"")])
        writer.send(topic, 0, b"tombstone", None)
        writer.send(topic, 0, None, b"")
        assert writer.flush() == {(topic, 0): 3}
        records = kafka.records(topic)
        assert [(r.key, r.source[:4], list(r.headers)) for r in records] == [
            (b"k", (b"v", topic, 0, 0), [("reason", b"\xff"), ("é", b"")]),
            (b"tombstone", (None, topic, 0, 1), []),
            (None, (b"", topic, 0, 2), []),
        ]
        assert all(start - 1 <= r.source.timestamp <= kafka.host.now() for r in records)

    def test_positions_follow_what_was_returned_not_what_was_fetched(self, kafka, topic):
        kafka.write(topic, [b"%d" % number for number in range(100)])
        reader = kafka.reader({(topic, 0): 40})
        assert reader.positions() == {(topic, 0): 40}
        polled = kafka.until(lambda: poll(reader, 0.2, 7))
        assert [source.offset for source in polled] == list(range(40, 40 + len(polled)))
        assert reader.positions() == {(topic, 0): 40 + len(polled)}
        (record,) = kafka.until(lambda: reader.poll_records(0.2, 1))
        assert record.source.value == b"%d" % (40 + len(polled))

    def test_keeps_each_partitions_order_however_polls_cut_it(self, kafka):
        places = [(kafka.topic(name, 2), number) for name in "ab" for number in range(2)]
        writer, rng, written = kafka.writer(), random.Random(1), {each: [] for each in places}
        for place in places * 8:
            written[place] += (values := [rng.randbytes(9) for _ in range(rng.randint(3, 90))])
            writer.send_many(*place, b"key", values)
            writer.flush()
        reader, read = kafka.reader(dict.fromkeys(places, 2)), {each: [] for each in places}
        while any(len(read[each]) + 2 < len(written[each]) for each in places):
            for source in take(reader, 1, limit=rng.choice([1, 7, 300])):
                read[source.topic, source.partition].append(source.value)
            assert reader.positions() == {each: len(read[each]) + 2 for each in places}
        assert read == {each: values[2:] for each, values in written.items()}

    def test_assign_drops_what_was_prefetched(self, kafka):
        topic = kafka.topic(partitions=2)
        kafka.write(topic, [b"a"] * 50, partition=0)
        kafka.write(topic, [b"b"] * 50, partition=1)
        reader = kafka.reader({(topic, 0): 0, (topic, 1): 0})
        take(reader, 60, limit=10)
        reader.assign({(topic, 1): 5})
        assert reader.positions() == {(topic, 1): 5}
        assert [s[2:4] for s in take(reader, 45)] == [(1, offset) for offset in range(5, 50)]
        reader.assign({})
        assert (reader.poll(0.01, 10), reader.positions()) == ([], {})

    def test_polls_that_do_not_wait_still_get_there(self, kafka, topic):
        kafka.write(topic, [b"1"])
        reader = kafka.reader({(topic, 0): 0})
        assert kafka.until(lambda: poll(reader, 0, 10))[0].value == b"1"

    def test_one_record_ends_the_wait(self, kafka, topic):
        reader = kafka.reader({(topic, 0): 0})
        start, polled = kafka.host.monotonic(), []
        tasks = (
            # Longer than a test may take.
            lambda: polled.extend(kafka.until(lambda: poll(reader, 3600, 1000))),
            lambda: kafka.write(topic, [b"1"]),
        )
        kafka.host.in_parallel(lambda task: task(), tasks)
        assert len(polled) == 1 and kafka.host.monotonic() - start < 3600

    @on_apache_kafka
    def test_a_backlog_does_not_starve_another_partition(self, kafka):
        topic = kafka.topic(partitions=2)
        kafka.write(topic, [bytes(1000)] * 12_000, partition=0)
        kafka.write(topic, [b"urgent"], partition=1)
        reader = kafka.reader({(topic, 0): 0, (topic, 1): 0})
        assert b"urgent" in [source.value for source in take(reader, 11_000)]

    def test_passes_over_aborted_records_and_markers(self, kafka, topic, assignment):
        writer = kafka.writer("a")
        commit(writer, assignment, topic, [b"first"])
        for committed in ([b"second"], []):
            writer.begin()
            writer.send_many(topic, 0, b"key", [b"aborted"] * 3)
            writer.flush()
            writer.close()
            writer = kafka.writer("a")
            commit(writer, assignment, topic, committed)
        assert kafka.values(topic) == [b"first", b"second"]

    def test_waits_at_an_open_transaction(self, kafka, topic, assignment):
        kafka.write(topic, [b"before"])
        writer = kafka.writer("a")
        writer.begin()
        writer.send(topic, 0, None, b"inside")
        writer.flush()
        kafka.write(topic, [b"after"])
        reader = kafka.reader({(topic, 0): 0})
        assert [source.value for source in take(reader, 1) + poll(reader, 0.5, 9)] == [b"before"]
        assert reader.positions() == {(topic, 0): 1}
        writer.commit({}, assignment)
        assert [source.value for source in take(reader, 2)] == [b"inside", b"after"]

    @real_clients_only
    def test_gets_past_a_marker_that_compaction_has_emptied(self, kafka, assignment):
        topic = kafka.topic("compacted", settings=EAGER_COMPACTION)
        early, late = kafka.writer("early"), kafka.writer("late")
        early.begin()
        early.send(topic, 0, b"key", b"old")
        early.flush()
        kafka.writer("early")

        # The cleaner empties the marker that fenced a producer, and keeps its batch.
        def marker_is_empty():
            commit(late, assignment, topic, [b"new"])
            kafka.host.sleep(0.2)
            return first_batch_is_an_empty_marker(kafka.settings, topic)

        kafka.until(marker_is_empty)
        assert set(kafka.values(topic)) == {b"new"}

    @on_apache_kafka
    @pytest.mark.parametrize("offset", [1, 99])
    def test_an_offset_outside_the_log_is_never_reset(self, kafka, topic, backend, offset):
        kafka.write(topic, [b"x"] * 5)
        backend.delete_records(topic, before=3)
        assert kafka.cluster.first_offsets([(topic, 0)]) == {(topic, 0): 3}
        with pytest.raises(OutOfRange, match=topic):
            take(kafka.reader({(topic, 0): offset}), 1)

    @real_clients_only
    def test_reads_every_codec(self, kafka, topic, broker):
        values = []
        for codec in ("gzip", "snappy", "lz4", "zstd"):
            with foreign_producer(broker, compression_type=codec, linger_ms=60_000) as producer:
                for number in range(100):
                    values.append(f"{codec} {number}".encode() * 9)
                    producer.send(topic, values[-1])
        assert kafka.values(topic) == values

    @real_clients_only
    def test_gets_past_a_header_key_that_is_not_utf8(self, kafka, topic, broker):
        class Latin1(str):
            def encode(self, *_):
                return super().encode("latin-1")

        with foreign_producer(broker) as producer:
            producer.send(topic, b"odd", headers=[(Latin1("é"), b"1")])
            producer.send(topic, b"next")
        assert [s.value for s in take(kafka.reader({(topic, 0): 0}), 2)] == [b"odd", b"next"]
        assert kafka.values(topic) == [b"odd", b"next"]

    @on_apache_kafka
    @pytest.mark.parametrize("clock", ["CreateTime", "LogAppendTime"])
    def test_timestamps_are_the_topics_kind(self, kafka, backend, clock):
        topic = kafka.topic(settings={"message.timestamp.type": clock, "retention.ms": "-1"})
        start = kafka.host.now()
        given = [5000, 4999, 1000, 10**12]
        backend.produce(topic, b"x", given)
        read = [record.source.timestamp for record in kafka.records(topic)]
        assert read == given if clock == "CreateTime" else min(read) >= start

    @on_apache_kafka
    def test_reads_the_largest_message(self, kafka, backend):
        topic = kafka.topic(settings={"max.message.bytes": str(2 * limits.MESSAGE_BYTES)})
        value = random.Random(1).randbytes(limits.MESSAGE_BYTES)
        backend.produce(topic, value, [kafka.host.now()])
        assert kafka.values(topic) == [value]


def first_batch_is_an_empty_marker(settings, topic):
    link = Link(settings)
    part = FetchRequest.FetchTopic.FetchPartition(fetch_offset=0, partition_max_bytes=1 << 20)
    topics = [FetchRequest.FetchTopic(topic=topic, partitions=[part])]
    response = link.run(link.send, FetchRequest(topics=topics, max_version=12))
    link.shut()
    batch = MemoryRecords(response.responses[0].partitions[0].records).next_batch()
    return batch.is_control_batch and batch.records_count == 0


class TestMember:
    def test_an_assignment_stands_while_the_group_is_stable(self, kafka):
        topic = kafka.topic(partitions=3)
        kafka.write(topic, [b"never read"])
        member = kafka.member(topic)
        assignment = kafka.until(member.poll)
        assert assignment.partitions == {0, 1, 2}
        kafka.host.sleep(0.6)
        assert member.poll() is assignment

    def test_members_of_both_libraries_share_and_take_over(self, backend, client_name):
        other_name = {"kafka-python": "librdkafka", "librdkafka": "kafka-python"}.get(client_name)
        # A takeover that waited for this timeout would fail the test.
        patient = {"session_timeout": "10m"}
        with backend.clients(**patient) as kafka, backend.clients(other_name, **patient) as other:
            topic = kafka.topic(partitions=4)
            first = kafka.member(topic)
            alone = kafka.until(first.poll)
            second = other.member(topic)
            shares(kafka, [first, second], 4)
            second.close()
            assert shares(kafka, [first], 4)[0] is not alone

    @on_apache_kafka
    def test_the_member_of_the_newer_format_gets_the_lowest_partitions(self, kafka, monkeypatch):
        topic = kafka.topic(partitions=4)
        newer = kafka.member(topic)
        monkeypatch.setattr(tuning, "MEMBER_CLIENT_ID", tuning.CLIENT_ID)
        members = [newer, kafka.member(topic), kafka.member(topic)]
        assert shares(kafka, members, 4)[0].partitions == {0, 1}

    def test_a_spare_member_holds_nothing(self, kafka, topic):
        members = [kafka.member(topic), kafka.member(topic)]

        def held():
            assignments = [member.poll() for member in members]
            return all(assignments) and sorted(
                len(assignment.partitions) for assignment in assignments
            ) == [0, 1]

        assert kafka.until(held)

    @on_apache_kafka
    @pytest.mark.parametrize("client_name", ["librdkafka"])
    def test_a_member_that_is_first_handed_nothing_joins_again(self, backend, monkeypatch):
        """As when its leader has not yet heard of a new topic."""
        gain, missed = LibrdkafkaMember._gain, []

        def miss_the_first(member, consumer, partitions):
            gain(member, consumer, partitions if missed else [])
            missed.append(partitions)

        monkeypatch.setattr(LibrdkafkaMember, "_gain", miss_the_first)
        with backend.clients() as kafka:
            member = kafka.member(kafka.topic())
            assert kafka.until(member.poll).partitions == set()
            assert shares(kafka, [member], 1)

    @on_apache_kafka
    def test_a_join_that_ends_between_polls_counts(self, kafka):
        topic = kafka.topic(partitions=2)
        first = kafka.member(topic)
        kafka.until(first.poll)
        second = kafka.member(topic)
        assert second.poll() is None
        shared = kafka.until(
            lambda: (assignment := first.poll()) and len(assignment.partitions) == 1 and assignment
        )
        assert kafka.until(second.poll).partitions == {0, 1} - shared.partitions
        assert first.poll() is shared

    @on_apache_kafka
    def test_a_session_timeout_that_the_broker_refuses(self, backend):
        with backend.clients(session_timeout="10ms") as kafka:
            member = kafka.member(kafka.topic())
            with pytest.raises(ConfigError, match=r"kafka\.session_timeout"):
                kafka.until(member.poll)

    @on_apache_kafka
    def test_a_dead_members_share_is_handed_on_once_its_session_expires(self, backend):
        kafka = backend.clients()
        topic = kafka.topic(partitions=2)
        survivor = kafka.member(topic)
        kafka.until(survivor.poll)
        with backend.member_until_killed(topic, session_timeout="2s"):
            kafka.until(lambda: (held := survivor.poll()) and len(held.partitions) == 1)
        assert shares(kafka, [survivor], 2)


class TestWriter:
    def test_records_and_offsets_commit_together(self, kafka, topic, assignment):
        unsubscribed = kafka.topic("input", partitions=2)
        writer = kafka.writer("a")
        for offset in (7, 8, 9):
            commit(writer, assignment, topic, [b"%d" % offset], {(unsubscribed, 1): offset})
        assert kafka.values(topic) == [b"7", b"8", b"9"]
        places = [(unsubscribed, 0), (unsubscribed, 1)]
        kafka.until(lambda: kafka.cluster.group_offsets(kafka.prefix, places) == {places[1]: 9})

    def test_offsets_alone_commit(self, kafka, topic, assignment):
        commit(kafka.writer("a"), assignment, topic, [], {(topic, 0): 0})
        kafka.until(
            lambda: kafka.cluster.group_offsets(kafka.prefix, [(topic, 0)]) == {(topic, 0): 0}
        )

    def test_flush_tells_where_send_ended(self, kafka):
        topic = kafka.topic(partitions=3)
        writer = kafka.writer("a")
        writer.begin()
        writer.send_many(topic, 0, b"key", [b"x"] * 4)
        for partition in (0, 0, 2):
            writer.send(topic, partition, b"key", b"x")
        assert writer.flush() == {(topic, 0): 6, (topic, 2): 1}
        assert writer.flush() == {}

    def test_send_many_keeps_order_across_batches_and_sizes(self, kafka, topic, assignment):
        rng = random.Random(1)
        sizes = [*range(200), 8191, 8192, 70_000, limits.RECORD_BYTES, *[3] * 40_000, 300_000, 1]
        values = [rng.randbytes(size) for size in sizes]
        writer = kafka.writer("a")
        writer.begin()
        writer.send(topic, 0, b"other", b"first")
        writer.send_many(topic, 0, b"k" * 100, iter(values))
        writer.send(topic, 0, b"other", b"last")
        assert writer.flush() == {(topic, 0): len(values) + 2}
        writer.commit({}, assignment)
        records = kafka.records(topic)
        assert [record.source.value for record in records] == [b"first", *values, b"last"]
        assert {record.key for record in records[1:-1]} == {b"k" * 100}

    @on_apache_kafka
    @pytest.mark.parametrize("many", [False, True])
    def test_a_failed_send_never_commits(self, kafka, topic, assignment, many):
        small = kafka.topic("small", settings={"max.message.bytes": "2000"})
        writer = kafka.writer("a")
        writer.begin()
        writer.send(topic, 0, None, b"fine")
        with pytest.raises(ConfigError, match=f"(?=.*{small}).*: a record is too large"):
            if many:
                writer.send_many(small, 0, b"key", [b"fine", bytes(300_000), b"fine"])
            else:
                writer.send(small, 0, None, bytes(3000))
            writer.flush()
        with pytest.raises(ConfigError):
            writer.commit({(topic, 0): 1}, assignment)
        writer.close()
        assert kafka.values(topic) == kafka.values(small) == []
        assert kafka.cluster.group_offsets(kafka.prefix, [(topic, 0)]) == {}

    @on_apache_kafka
    @pytest.mark.parametrize("sends_again", [False, True])
    def test_a_new_writer_fences_the_old_for_good(self, kafka, topic, assignment, sends_again):
        old = kafka.writer("a")
        old.begin()
        old.send(topic, 0, None, b"old")
        old.flush()
        new = kafka.writer("a")
        with pytest.raises(BrokerFault):
            if sends_again:
                old.send(topic, 0, None, b"old")
            old.commit({}, assignment)
        kafka.host.sleep(0.2)  # Time for the old one to take a new epoch, if it would.
        old.close()
        commit(new, assignment, topic, [b"new"])
        assert kafka.values(topic) == [b"new"]

    @on_apache_kafka
    def test_an_earlier_generation_cannot_commit(self, kafka):
        topic = kafka.topic(partitions=2)
        member = kafka.member(topic)
        earlier = kafka.until(member.poll)
        current, _ = shares(kafka, [member, kafka.member(topic)], 2)
        writer = kafka.writer("a")
        with pytest.raises(BrokerFault):
            commit(writer, earlier, topic, [b"stale"], {(topic, 0): 5})
        writer.close()
        commit(kafka.writer("a"), current, topic, [b"fresh"], {(topic, 1): 1})
        assert kafka.values(topic) == [b"fresh"]
        offsets = kafka.until(
            lambda: kafka.cluster.group_offsets(kafka.prefix, [(topic, 0), (topic, 1)])
        )
        assert offsets == {(topic, 1): 1}

    @on_apache_kafka
    def test_a_generation_can_commit_while_a_rebalance_waits_for_its_member(
        self, kafka, topic, assignment
    ):
        assert kafka.member(topic).poll() is None
        commit(kafka.writer("a"), assignment, topic, [b"in time"], {(topic, 0): 1})
        assert kafka.values(topic) == [b"in time"]

    @on_apache_kafka
    def test_a_member_that_has_left_is_fenced_only_by_its_offsets(self, kafka, topic):
        member, writer = kafka.member(topic), kafka.writer("a")
        assignment = kafka.until(member.poll)
        member.close()
        commit(writer, assignment, topic, [b"no offsets"])
        with pytest.raises(BrokerFault):
            commit(writer, assignment, topic, [b"offsets"], {(topic, 0): 1})
        writer.close()
        assert kafka.values(topic) == [b"no offsets"]

    @on_apache_kafka
    def test_closing_aborts_the_open_transaction(self, backend):
        # Longer than a test may take.
        kafka = backend.clients(transaction_timeout="10m")
        topic, writer = kafka.topic(), kafka.writer("a")
        writer.begin()
        writer.send(topic, 0, None, b"open")
        writer.flush()
        writer.close()
        assert kafka.values(topic) == []

    @on_apache_kafka
    def test_a_transaction_that_times_out_is_aborted(self, kafka, backend, topic, assignment):
        writer = backend.clients(request_timeout="2s", transaction_timeout="4s").writer("a")
        writer.begin()
        writer.send(topic, 0, None, b"too slow")
        writer.flush()
        assert kafka.values(topic) == []
        with pytest.raises(BrokerFault):
            writer.commit({(topic, 0): 1}, assignment)
        assert kafka.values(topic) == []
        assert kafka.cluster.group_offsets(kafka.prefix, [(topic, 0)]) == {}

    @on_apache_kafka
    def test_writers_open_side_by_side_and_abort_what_the_dead_left(self, kafka, topic):
        names = "abcd"
        for name in names:
            dead = kafka.writer(name)
            dead.begin()
            dead.send(topic, 0, None, b"left open")
            dead.flush()
        kafka.host.in_parallel(lambda name: kafka.writer(name).close(), names)
        assert kafka.values(topic) == []


def test_the_missing_extra_is_named(monkeypatch):
    for name in [name for name in sys.modules if ".adapters.librdkafka" in name]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "confluent_kafka", None)
    with pytest.raises(ConfigError, match=r"thompson-agent\[fast\]"):
        connect(KafkaSettings(client="librdkafka"))
