"""The adapter to the Kafka in memory. Each call goes through `Connection`, where faults strike."""

from collections import defaultdict
from contextlib import suppress

from tests.simulation.kafka.group import Membership
from thompson_agent.core.batch import Messages
from thompson_agent.core.errors import AgentError, BrokerFault, ConfigError
from thompson_agent.core.events import Source
from thompson_agent.kafka.adapters import tuning
from thompson_agent.kafka.adapters.contract import Assignment, OutOfRange, Record
from thompson_agent.kafka.adapters.throttle import Throttled

_LEAST_SESSION_TIMEOUT = 1000


def no_fault(call, request, connection):
    return request()


class SimulatedAdapter:
    """`intercept` carries out each request, as `no_fault` does, or makes it fail."""

    def __init__(self, broker, process, settings, intercept=no_fault):
        self.broker, self.process, self.intercept = broker, process, intercept
        self.settings, self.host = settings, process.host

    def throttled(self):
        return Throttled(0.0, 0.0)

    def cluster(self):
        return Cluster(self)

    def reader(self):
        return Reader(self)

    def member(self, group, topic):
        return Member(self, group, topic)

    def writer(self, transactional_id=None):
        return Writer(self, transactional_id)


class Connection:
    """After a call has failed, every later one fails in the same way."""

    def __init__(self, adapter):
        self.process, self.settings = adapter.process, adapter.settings
        self._broker, self._intercept = adapter.broker, adapter.intercept
        self._scheduler, self._random = self.process.scheduler, self.process.scheduler.random
        self._failure = None

    def local(self, call, request=lambda: None):
        """A call that the client library completes by itself."""
        self.process.check_alive()
        if self._failure:
            raise self._failure
        try:
            return self._intercept(call, request, self)
        except AgentError as failure:
            self._failure = failure
            raise

    def remote(self, call, request=lambda: None):
        """A round trip. Others run while the request travels, and again while the reply does."""
        self._scheduler.sleep(self._random.uniform(0.0005, 0.005))
        if not self._scheduler.wait(self.process.is_online, tuning.progress_timeout(self.settings)):
            self._failure = BrokerFault(f"no broker is reachable for {call}")
        reply = self.local(call, request)
        self._scheduler.sleep(self._random.uniform(0.0005, 0.005))
        return reply

    def _close(self, call, request=lambda: None):
        self._failure = None
        if self.process.is_online():
            with suppress(AgentError):
                self.remote(call, request)
        self._failure = BrokerFault(f"{call} has been called")


class Cluster(Connection):
    """Replies are sorted, so that a run does not depend on the order of a set that is passed in."""

    def __init__(self, adapter):
        super().__init__(adapter)
        self.remote("cluster.open")

    def partition_counts(self, topics):
        return self._describe("cluster.partition_counts", topics, lambda topic: len(topic.logs))

    def permissions(self, topics):
        return self.remote("cluster.permissions", dict)

    def topic_ids(self, topics):
        return self._describe("cluster.topic_ids", topics, lambda topic: topic.id)

    def create_topic(self, *topic, **options):
        self.remote("cluster.create_topic", lambda: self._broker.create_topic(*topic, **options))

    def topic_settings(self, topic):
        return dict(
            self.remote("cluster.topic_settings", lambda: self._broker.topic(topic).settings)
        )

    def first_offsets(self, partitions):
        return self._offsets("first", partitions)

    def end_offsets(self, partitions):
        return self._offsets("end", partitions)

    def stable_offsets(self, partitions):
        return self._offsets("stable", partitions)

    def group_offsets(self, group, partitions):
        def request():
            offsets = self._broker.groups[group].offsets
            return {each: offsets[each] for each in sorted(partitions) if each in offsets}

        return self.remote("cluster.group_offsets", request)

    def close(self):
        self._close("cluster.close")

    def _describe(self, call, names, fact):
        topics = self._broker.topics
        return self.remote(call, lambda: {t: fact(topics[t]) for t in sorted(names) if t in topics})

    def _offsets(self, which, partitions):
        def request():
            return {each: getattr(self._broker.log(each), which) for each in sorted(partitions)}

        return (self.remote if partitions else self.local)(f"cluster.{which}_offsets", request)


class Reader(Connection):
    """A poll takes partitions in any order, and may leave some of them or their records behind."""

    def __init__(self, adapter):
        super().__init__(adapter)
        self._positions = {}
        self.remote("reader.open")

    def assign(self, offsets):
        self.local("reader.assign")
        self._positions = dict(sorted(offsets.items()))

    def poll(self, timeout, limit):
        by_topic = defaultdict(list)
        for record in self._poll("reader.poll", timeout, limit):
            by_topic[record.source.topic].append(record.source)
        return [Messages.of(topic, sources) for topic, sources in by_topic.items()]

    def poll_records(self, timeout, limit):
        return self._poll("reader.poll_records", timeout, limit)

    def positions(self):
        return self.local("reader.positions", self._positions.copy)

    def close(self):
        self._close("reader.close")

    def _poll(self, call, timeout, limit):
        self._scheduler.wait(self._unread, timeout)
        return self.remote(call, lambda: self._fetch(limit))

    def _unread(self):
        """The partitions that have news: records to return, or a position that is out of range."""
        logs = ((place, at, self._broker.log(place)) for place, at in self._positions.items())
        return [place for place, at, log in logs if at < log.stable or at > log.end]

    def _fetch(self, limit):
        places, records = self._unread(), []
        self._random.shuffle(places)
        if places and self._random.random() < 0.1:
            places, limit = places[:1], min(limit, self._random.randint(1, 20))
        for place in places:
            log, at = self._broker.log(place), self._positions[place]
            if not log.first <= at <= log.end:
                raise OutOfRange(f"offset {at} is outside partition {place[1]} of {place[0]}")
            entries, self._positions[place] = log.read(at, limit - len(records))
            for each in entries:
                source = Source(each.value, *place, each.offset, each.timestamp)
                records.append(Record(source, each.key, each.headers))
        return records


class Member(Connection):
    """Only a heartbeat tells it of a rebalance, so polls return a lost assignment until then."""

    def __init__(self, adapter, group, topic):
        super().__init__(adapter)
        self.remote("member.open")
        self._group, self._assignment = self._broker.groups[group], None
        self._membership = Membership(
            f"{tuning.MEMBER_CLIENT_ID}-{self._random.randbytes(8).hex()}",
            topic,
            self.settings.session_timeout / 1000,
            tuning.max_poll_interval_ms(self.settings) / 1000,
        )
        self._must_join, self._is_closed = True, False
        self._polled_at = self._scheduler.monotonic()
        self.process.spawn(self._send_heartbeats)

    def poll(self):
        membership, self._polled_at = self._membership, self._scheduler.monotonic()
        self.local("member.poll")
        if self._must_join:
            self._assignment = None
            self.remote("member.join", self._join)
        if self._assignment is None and self._scheduler.wait(
            lambda: not membership.is_joining, tuning.JOIN_SECONDS
        ):
            generation = self._group, membership, membership.generation
            self._assignment = Assignment(membership.partitions, generation)
        return self._assignment

    def close(self):
        self._is_closed = True
        self._close("member.close", lambda: self._group.leave(self._membership))

    def _join(self):
        if self.settings.session_timeout < _LEAST_SESSION_TIMEOUT:
            raise ConfigError("the broker refuses kafka.session_timeout")
        self._must_join = False
        self._group.join(self._membership)

    def _send_heartbeats(self):
        membership = self._membership
        while not self._is_closed:
            if self.process.is_online() and not membership.is_joining:
                if self._scheduler.monotonic() - self._polled_at > membership.rebalance_timeout:
                    self._group.leave(membership)
                self._must_join |= not self._group.heartbeat(membership)
            self._scheduler.sleep(tuning.heartbeat_ms(self.settings) / 1000)


class Writer(Connection):
    """Records wait for the flush, which sends them in batches. A fault can fall between any two."""

    def __init__(self, adapter, transactional_id):
        super().__init__(adapter)
        self.coordinator = transactional_id and self._broker.transactional_ids[transactional_id]
        self.unsent = defaultdict(list)
        """By partition, each record and whether `flush` must report its end."""
        self._may_abort = False
        self._epoch = self.remote("writer.open", self._take_id)
        self._await_markers()

    def begin(self):
        self.local("writer.begin")
        self._may_abort = True

    def send(self, topic, partition, key, value, headers=()):
        record = self._scheduler.now(), key, value, headers
        self.local("writer.send", lambda: self.unsent[topic, partition].append((record, True)))

    def send_many(self, topic, partition, key, values):
        records = [((self._scheduler.now(), key, value, ()), False) for value in values]
        self.local("writer.send_many", lambda: self.unsent[topic, partition].extend(records))

    def flush(self):
        ends = {}
        self._await_markers()
        while places := [place for place, records in self.unsent.items() if records]:
            place = self._random.choice(places)
            count = self._random.choice([1, *[len(self.unsent[place])] * 3])
            batch, self.unsent[place] = self.unsent[place][:count], self.unsent[place][count:]
            end = self.remote("writer.flush", lambda p=place, b=batch: self._produce(p, b))
            for offset, (_, is_reported) in enumerate(batch, end - len(batch)):
                if is_reported:
                    ends[place] = offset + 1
        return ends

    def commit(self, offsets, assignment):
        self.flush()
        if offsets:
            self.remote("writer.send_offsets", lambda: self._add_offsets(offsets, assignment))
        self._may_abort = False
        self.remote("writer.commit", lambda: self.coordinator.end(self._epoch, commit=True))

    def close(self):
        def abort():
            if self._may_abort:
                self.coordinator.end(self._epoch, commit=False)

        if not self.coordinator:
            with suppress(AgentError):
                self.flush()
        self._close("writer.close", abort)

    def _take_id(self):
        timeout = self.settings.transaction_timeout / 1000
        return self.coordinator and self.coordinator.new_epoch(timeout)

    def _await_markers(self):
        if self.coordinator:
            self._scheduler.wait(self.coordinator.is_ready)

    def _produce(self, place, batch):
        transaction = self.coordinator and self.coordinator.transaction(self._epoch)
        return self._broker.produce(place, [record for record, _ in batch], transaction)

    def _add_offsets(self, offsets, assignment):
        transaction = self.coordinator.transaction(self._epoch)
        group, membership, generation = assignment.generation
        group.check_generation(membership, generation)
        transaction.offsets[group] = dict(offsets)
