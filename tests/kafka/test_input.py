"""How far the input counts as read, with a scripted broker."""

import pytest

from tests.support.engines import HOUR, MINUTE, START, home_config
from thompson_agent.core.batch import Messages
from thompson_agent.core.events import Source
from thompson_agent.engine.decide.cache import RefreshBudget
from thompson_agent.host import REAL
from thompson_agent.kafka.input import InputReader
from thompson_agent.kafka.recovery import RestoredState
from thompson_agent.kafka.routing import Router
from thompson_agent.kafka.shard import Shard
from thompson_agent.kafka.step_limit import FIRST, FULL, StepLimit
from thompson_agent.monitoring.monitor import Monitor
from thompson_agent.snapshots.changelog import Changelog

REWARDS, REQUESTS, REKEYED = (("bandit." + name, 0) for name in ("rewards", "requests", "rekeyed"))
NOW = START + 10 * HOUR


class Broker:
    """A cluster and a reader of it. A poll returns what is left of one partition, or `limit`."""

    def __init__(self, logs):
        self.logs = {REWARDS: [], REQUESTS: [], REKEYED: []} | logs
        self.limit = 100
        self.ids = dict.fromkeys(home_config().kafka.names, "first")

    def topic_ids(self, topics):
        return {topic: self.ids[topic] for topic in topics if topic in self.ids}

    def stable_offsets(self, partitions):
        return self.end_offsets(partitions)

    def end_offsets(self, partitions):
        return {each: len(self.logs[each]) for each in partitions}

    def first_offsets(self, partitions):
        return dict.fromkeys(partitions, 0)

    def group_offsets(self, group, partitions):
        return {}

    def assign(self, offsets):
        self.at = dict(sorted(offsets.items(), reverse=True))

    def positions(self):
        return self.at

    def poll(self, timeout, limit):
        for place, at in self.at.items():
            if times := self.logs[place][at : at + min(self.limit, limit)]:
                self.at[place] += len(times)
                sources = [Source(b"", *place, at + n, time) for n, time in enumerate(times)]
                return [Messages.of(place[0], sources)]
        return []


def new_shard():
    return Shard(0, 1, RestoredState({}, Changelog(1, 0)), home_config(), RefreshBudget(), b"")


def open_input(broker, shard=None, size=FIRST):
    config, shards = home_config(), {0: shard or new_shard()}
    counts, limit = {topic: 1 for topic, _ in broker.logs}, StepLimit(config.kafka, lambda: 0)
    limit.size = size
    input_reader = InputReader(broker, broker, config, counts, shards, Monitor(config), limit, REAL)
    input_reader.fetch_end_offsets(NOW, needs_backpressure=False)
    return input_reader


def read(input_reader, polls=1):
    for _ in range(polls):
        sources = [each for messages in input_reader.poll(0) for each in messages.sources()]
        input_reader.consume(len(sources))
    return sources


def minutes(count):
    return [START + n * MINUTE for n in range(count)]


def test_time_follows_the_backlog_and_then_the_clock():
    input_reader = open_input(Broker({REWARDS: minutes(400)}))
    read(input_reader, 3)
    assert START < input_reader.watermark(NOW) < START + 300 * MINUTE
    read(input_reader)
    assert input_reader.watermark(NOW) == NOW


@pytest.mark.parametrize("wrong", [NOW - 1, NOW + 1000 * HOUR])
def test_one_wrong_clock_does_not_move_the_time(wrong):
    broker = Broker({REWARDS: [START, START, wrong, START, START, START]})
    broker.limit = 1
    input_reader = open_input(broker)
    read(input_reader, 5)
    assert input_reader.watermark(NOW) == START


@pytest.mark.parametrize("odd", [lambda time: -1, lambda time: 0, lambda time: time // 1000])
def test_timestamps_that_are_absent_or_in_seconds_leave_the_time_as_it_would_be(odd):
    times = minutes(400)
    plain = open_input(Broker({REWARDS: times}))
    mixed = open_input(Broker({REWARDS: [odd(t) if n % 2 else t for n, t in enumerate(times)]}))
    read(plain, 3)
    read(mixed, 3)
    assert mixed.watermark(NOW) == plain.watermark(NOW) > START


def test_records_that_are_not_consumed_come_again_and_hold_the_time_back():
    input_reader = open_input(Broker({REWARDS: minutes(10)}))
    input_reader.poll(0)
    input_reader.consume(4)
    assert (input_reader.positions[REWARDS], input_reader.watermark(NOW)) == (4, 0)
    assert [source.offset for source in read(input_reader)] == [4, 5, 6, 7, 8, 9]
    assert (input_reader.positions[REWARDS], input_reader.watermark(NOW)) == (10, NOW)


@pytest.mark.parametrize(("size", "count"), [(FULL, 20_000), (FULL + 1, FULL + 1), (10**5, 61_000)])
def test_only_a_step_past_full_size_takes_several_polls(size, count):
    broker = Broker({REWARDS: [START] * 61_000})
    broker.limit = 20_000
    input_reader = open_input(broker, size=size)
    assert [source.offset for source in read(input_reader)] == list(range(count))
    assert input_reader.positions[REWARDS] == count


def test_what_was_forwarded_is_read_first():
    input_reader = open_input(Broker({REWARDS: minutes(5), REKEYED: minutes(5)}))
    assert [read(input_reader)[0].topic for _ in range(2)] == [REKEYED[0], REWARDS[0]]


def test_a_partition_that_runs_ahead_waits_under_backpressure():
    input_reader = open_input(Broker({REWARDS: minutes(590), REQUESTS: minutes(200)}))
    read(input_reader, 3)
    input_reader.fetch_end_offsets(NOW, needs_backpressure=True)
    assert read(input_reader, 2)[0].topic == REQUESTS[0]
    input_reader.fetch_end_offsets(NOW, needs_backpressure=True)
    assert read(input_reader)[0][1:4] == (*REWARDS, 300)


@pytest.mark.parametrize(
    ("before", "changed", "start"),
    [
        ("first", ["rewards"], 0),
        ("first", ["requests"], 3),
        # State from before ids were stored, and state that was replicated to another cluster.
        (None, ["rewards"], 3),
        ("first", ["rewards", "snapshots"], 3),
    ],
)
def test_only_a_topics_new_id_makes_it_be_read_again(before, changed, start):
    broker, shard = Broker({REWARDS: minutes(10)}), new_shard()
    broker.ids = dict.fromkeys(broker.ids, before) if before else {}
    shard.save(open_input(broker, shard).positions | {REWARDS: 3}, NOW)
    broker.ids |= {f"bandit.{name}": "second" for name in changed}
    # The second reader opens before anything has been committed.
    assert [open_input(broker, shard).positions[REWARDS] for _ in range(2)] == [start, start]
    assert shard.unsaved


def test_new_dead_letters_are_not_taken_for_retried_ones():
    broker, shard = Broker({}), new_shard()
    open_input(broker, shard)
    shard.admit_retry("0/invalid", 4)
    open_input(broker, shard)
    assert shard.retried
    broker.ids["bandit.dead-letters"] = "second"
    open_input(broker, shard)
    assert not shard.retried


def test_a_batch_ends_with_the_message_that_fills_it():
    value = b'{"experiment":"home","arm":"a","reward":1}\n' * 60_000
    batch = Router(home_config(), 1, {}, REAL).route(
        [Messages.of(REWARDS[0], [Source(value, *REWARDS, n, START) for n in range(3)])]
    )
    assert (batch.records, len(batch.events[0])) == (2, 120_000)
