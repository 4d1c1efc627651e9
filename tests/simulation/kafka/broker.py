"""Kafka in memory. Every method takes effect at once: the adapter adds delays and faults.

It models what the brokers of a cluster agree on, and so has no replicas or leaders.
tests/kafka/test_contract.py holds it to the behaviour of Apache Kafka.
"""

from collections import defaultdict
from typing import NamedTuple

from tests.simulation.kafka.group import Group
from tests.simulation.kafka.log import Log
from tests.simulation.kafka.transactions import TransactionalId
from thompson_agent.core.errors import BrokerFault, ConfigError

_WEEK = str(7 * 24 * 3600 * 1000)
_DEFAULTS = {
    "cleanup.policy": "delete",
    "max.message.bytes": "1048588",
    "message.timestamp.type": "CreateTime",
    "retention.ms": _WEEK,
    "segment.ms": _WEEK,
}


class Topic(NamedTuple):
    id: str
    settings: dict
    logs: list


class Broker:
    def __init__(self, scheduler):
        self.scheduler, self.topics = scheduler, {}
        self.groups = defaultdict(lambda: Group(scheduler, lambda t: len(self.topics[t].logs)))
        self.transactional_ids = defaultdict(lambda: TransactionalId(scheduler))
        self._expire()
        self._clean()

    def create_topic(self, name, partitions, settings, validate_only=False):
        settings = _DEFAULTS | dict(settings)
        if not set(settings["cleanup.policy"].split(",")) <= {"compact", "delete"}:
            raise ConfigError(f"cannot create {name}: its cleanup.policy is not valid")
        if not validate_only and name not in self.topics:
            self.topics[name] = Topic(self.scheduler.random.randbytes(16).hex(), settings, [])
            self.add_partitions(name, partitions)

    def add_partitions(self, name, count=1):
        self.topics[name].logs.extend(Log() for _ in range(count))

    def delete_topic(self, name):
        """The groups' offsets in it go too."""
        del self.topics[name]
        for group in self.groups.values():
            for place in [each for each in group.offsets if each[0] == name]:
                del group.offsets[place]

    def topic(self, name):
        if name not in self.topics:
            raise BrokerFault(f"topic {name} does not exist")
        return self.topics[name]

    def log(self, place):
        if place[1] >= len(logs := self.topic(place[0]).logs):
            raise BrokerFault(f"topic {place[0]} has no partition {place[1]}")
        return logs[place[1]]

    def produce(self, place, records, transaction=None):
        """Appends (timestamp, key, value, headers) records. Returns the offset after them."""
        log, settings, now = self.log(place), self.topic(place[0]).settings, self.scheduler.now()
        if any(
            len(value or b"") > int(settings["max.message.bytes"]) for _, _, value, _ in records
        ):
            raise ConfigError(f"cannot write to {place[0]}: a record is too large")
        if transaction:
            transaction.logs[log] = None
        is_stamped_here = settings["message.timestamp.type"] == "LogAppendTime"
        for timestamp, *content in records:
            log.append(now if is_stamped_here else timestamp, *content, transaction, now)
        return log.end

    def _expire(self):
        for each in (*self.groups.values(), *self.transactional_ids.values()):
            each.expire()
        self.scheduler.after(0.2, self._expire)

    def _clean(self):
        """Compacts what is older than a segment, and deletes what is older than the retention."""
        now = self.scheduler.now()
        for _, settings, logs in self.topics.values():
            policy, retention = settings["cleanup.policy"], int(settings["retention.ms"])
            for log in logs:
                if "compact" in policy:
                    log.compact(log.first_offset_since(now - int(settings["segment.ms"])))
                if "delete" in policy and retention >= 0:
                    log.delete_before(log.first_offset_since(now - retention))
        self.scheduler.after(1, self._clean)
