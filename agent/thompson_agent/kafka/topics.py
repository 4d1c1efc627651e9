"""The topics: creating them, checking them, and which partition a name belongs to."""

from collections.abc import Mapping
from typing import NamedTuple

from kafka.partitioner.default import murmur2

from thompson_agent import logs
from thompson_agent.config.kafka import KafkaSettings, Topics
from thompson_agent.config.root import Config
from thompson_agent.config.topic_settings import COMPACTED
from thompson_agent.config.values import DAY, HOUR, MINUTE
from thompson_agent.core.errors import BrokerFault, ConfigError
from thompson_agent.host import REAL, Host
from thompson_agent.kafka.adapters.contract import Cluster

_APPEAR_SECONDS = 15

# The broker stamps internal records itself, so that an old or skewed timestamp cannot get one
# refused or deleted early, or roll a segment. The cluster's default size limit may be too small.
_INTERNAL = {"message.timestamp.type": "LogAppendTime", "max.message.bytes": "1048588"}
# Only closed segments are compacted, and by default one stays open for a week or a gigabyte.
_PROMPT_COMPACTION = {
    "segment.ms": str(10 * MINUTE),
    "segment.bytes": str(64 << 20),
    "min.compaction.lag.ms": "0",
    "delete.retention.ms": str(HOUR),
}
_TUNING = {
    "allocations": _PROMPT_COMPACTION | {"segment.bytes": str(16 << 20)},
    "snapshots": _PROMPT_COMPACTION | _INTERNAL,
    "rekeyed": _INTERNAL | {"retention.ms": str(7 * DAY), "retention.bytes": "-1"},
}
"""Settings that the agent can do without, on a cluster that refuses them."""
_REQUIRED = {
    **{role: {"cleanup.policy": "compact"} for role in COMPACTED},
    "rekeyed": {"cleanup.policy": "delete"},
}


class NewTopic(NamedTuple):
    """A topic that is missing, with the settings that the cluster will create it with."""

    name: str
    partitions: int
    settings: dict[str, str]
    dropped: dict[str, str]
    """The optional settings that the cluster refuses."""

    def describe_dropped(self) -> str:
        listed = ", ".join(f"{key}={value}" for key, value in self.dropped.items())
        return f"the cluster refuses {listed} for topic {self.name}, so its own defaults apply"


def partition_for(name: str, count: int) -> int:
    """The partition that Kafka's Java client gives a record with this key."""
    return int(murmur2(name.encode()) & 0x7FFFFFFF) % count


def all_topics(config: Config) -> list[str]:
    return list(dict.fromkeys([*config.input_topics, *config.kafka.names]))


def ensure_topics(cluster: Cluster, config: Config, host: Host = REAL) -> dict[str, int]:
    """Creates what is missing, if it may, and returns the partition count of every topic.

    Raises `ConfigError`, before creating anything, if the agent could not run on the result.
    """
    topics = all_topics(config)
    counts = cluster.partition_counts(topics)
    _require_none(topic_problems(cluster, config, counts))
    missing = [topic for topic in topics if topic not in counts]
    if not missing:
        return counts
    for new in plan_topics(cluster, config.kafka, counts):
        cluster.create_topic(new.name, new.partitions, new.settings)
        if new.dropped:
            logs.warning("topic_settings_dropped", new.describe_dropped(), topic=new.name)
    deadline = host.monotonic() + _APPEAR_SECONDS
    while len(counts := cluster.partition_counts(topics)) < len(topics):
        if host.monotonic() > deadline:
            raise BrokerFault(f"topics were created but have not appeared: {', '.join(missing)}")
        host.sleep(0.05)
    # Another agent may have won the race to create them, with another config.
    _require_none(topic_problems(cluster, config, counts))
    return counts


def plan_topics(
    cluster: Cluster, kafka: KafkaSettings, counts: Mapping[str, int]
) -> list[NewTopic]:
    """Asks the cluster how each missing topic could be created, and creates none.

    Raises `ConfigError` if it refuses a topic, a setting of the user's, or one that is required.
    """
    names = kafka.names
    # The count of an existing topic decides where experiments live, whatever the config says.
    partitions = counts.get(names.snapshots) or counts.get(names.rekeyed) or kafka.partitions
    return [
        _plan(cluster, topic, partitions, role, kafka.topic_settings.of(role))
        for role, topic in zip(Topics._fields, names, strict=True)
        if topic not in counts
    ]


def _plan(
    cluster: Cluster, topic: str, partitions: int, role: str, given: dict[str, str]
) -> NewTopic:
    def is_accepted(settings: Mapping[str, str]) -> bool:
        try:
            cluster.create_topic(topic, partitions, settings, validate_only=True)
        except ConfigError:
            return False
        return True

    settings = _REQUIRED.get(role, {}) | given
    tuning = {key: value for key, value in _TUNING.get(role, {}).items() if key not in settings}
    if is_accepted(settings | tuning):
        return NewTopic(topic, partitions, settings | tuning, {})
    cluster.create_topic(topic, partitions, settings, validate_only=True)
    # Each managed service words its errors in its own way, so each setting is tried by itself.
    dropped: dict[str, str] = {}
    for key, value in tuning.items():
        (settings if is_accepted(settings | {key: value}) else dropped)[key] = value
    return NewTopic(topic, partitions, settings, dropped)


def topic_problems(cluster: Cluster, config: Config, counts: Mapping[str, int]) -> list[str]:
    """Why the agent could not run, given the partition counts of the topics that exist."""
    names = config.kafka.names
    problems = []
    for topic in all_topics(config):
        if topic not in counts and topic not in names:
            problems.append(f"topic {topic} does not exist; the agent never creates a mapped input")
        elif topic not in counts and not config.kafka.create_topics:
            problems.append(f"topic {topic} does not exist, and kafka.create_topics is false")
    for topic, wanted, holds in (
        (names.snapshots, "compact", "the agent's state"),
        (names.rekeyed, "delete", "events that are not yet counted"),
    ):
        if topic in counts and (policy := cleanup_policy(cluster.topic_settings(topic))) != wanted:
            problems.append(
                f"topic {topic} has cleanup.policy={policy}, so Kafka would delete {holds}; "
                f"set cleanup.policy={wanted}"
            )
    home_count = counts.get(names.snapshots)
    if home_count and counts.get(names.rekeyed, home_count) != home_count:
        problems.append(
            f"topic {names.snapshots} has {home_count} partitions and {names.rekeyed} has "
            f"{counts[names.rekeyed]}; both must keep the count that they were created with"
        )
    return problems


def changed_topics(before: Mapping[str, str], after: Mapping[str, str]) -> set[str]:
    """The topics that have an id in both mappings, and a different one in each."""
    return {topic for topic, known in before.items() if after.get(topic, known) != known}


def recreated_topics(stored: Mapping[str, str], ids: Mapping[str, str], snapshots: str) -> set[str]:
    """The topics that were recreated since their ids were stored, which voids their offsets.

    If the id of the snapshots topic has changed too, the state was replicated to another cluster.
    Every id differs there, and the offsets are assumed to be valid.
    """
    is_same_cluster = snapshots in stored and stored[snapshots] == ids.get(snapshots)
    return changed_topics(stored, ids) if is_same_cluster else set()


def cleanup_policy(settings: Mapping[str, str]) -> str:
    return settings.get("cleanup.policy", "delete").replace(" ", "")


def _require_none(problems: list[str]) -> None:
    if problems:
        raise ConfigError("\n".join(problems))
