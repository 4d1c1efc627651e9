"""Whether the agent could run on a cluster, found without disturbing agents that do.

Nothing here creates a topic, commits, joins the group or takes an agent's transactional id.
"""

from collections.abc import Iterator, Mapping
from contextlib import closing
from typing import Literal, NamedTuple

from thompson_agent.config.root import Config
from thompson_agent.config.values import DAY, format_duration
from thompson_agent.core import limits
from thompson_agent.core.errors import AgentError, BrokerFault, ConfigError, StateError
from thompson_agent.kafka import repartition
from thompson_agent.kafka.adapter import Adapter, connect
from thompson_agent.kafka.adapters.contract import Cluster
from thompson_agent.kafka.reading import read_between
from thompson_agent.kafka.recovery import Recovery
from thompson_agent.kafka.topics import all_topics, cleanup_policy, plan_topics, topic_problems


class Finding(NamedTuple):
    level: Literal["ok", "warning", "error"]
    text: str


def check_cluster(config: Config) -> Iterator[Finding]:
    """Yields the result of each check. It goes on after an error, unless the connection is lost."""
    kafka = config.kafka
    try:
        adapter = connect(kafka)
        with closing(adapter.cluster()) as cluster:
            login = f" as {kafka.sasl_username}" if kafka.sasl_username else ""
            how = f"{kafka.security_protocol}{login}, with {kafka.client}"
            yield Finding("ok", f"connected to {kafka.bootstrap_servers} ({how})")
            steps = (
                _topics(cluster, config),
                _creation(cluster, config),
                _group(cluster, config),
                _state(adapter, cluster, config),
                _transaction(adapter, cluster, config),
            )
            for step in steps:
                try:
                    yield from step
                except (ConfigError, StateError) as error:
                    yield Finding("error", str(error))
    except AgentError as error:
        yield Finding("error", str(error))


def _topics(cluster: Cluster, config: Config) -> Iterator[Finding]:
    kafka = config.kafka
    counts = cluster.partition_counts(all_topics(config))
    for topic in all_topics(config):
        if count := counts.get(topic):
            yield Finding("ok", f"topic {topic} has {count} partition{'s' * (count > 1)}")
    needs = _needs(config)
    for topic, allowed in cluster.permissions(counts).items():
        if missing := sorted(needs[topic] - allowed):
            names = ", ".join(name.title().replace("_", "") for name in missing)
            yield Finding("error", f"no ACL allows {names} on topic {topic}; see docs/security.md")
    yield from (Finding("error", problem) for problem in topic_problems(cluster, config, counts))
    home_count = counts.get(kafka.names.snapshots, kafka.partitions)
    if home_count != kafka.partitions:
        yield Finding(
            "warning",
            f"kafka.partitions is {kafka.partitions}, but the partition count of "
            f"{kafka.names.snapshots} is {home_count}, which is what counts and must never change",
        )
    for topic in counts:
        try:
            settings = cluster.topic_settings(topic)
        except ConfigError:
            continue  # The agent needs no right to see these.
        for risk in _risks(config, topic, settings):
            yield Finding("warning", f"topic {topic} {risk}")


def _creation(cluster: Cluster, config: Config) -> Iterator[Finding]:
    kafka = config.kafka
    if kafka.create_topics:
        for new in plan_topics(cluster, kafka, cluster.partition_counts(kafka.names)):
            yield Finding("ok", f"topic {new.name} does not exist yet; `run` can create it")
            if new.dropped:
                yield Finding("warning", new.describe_dropped())


def _needs(config: Config) -> dict[str, set[str]]:
    names = config.kafka.names
    return {
        **{topic: {"READ"} for topic in config.input_topics},
        **{topic: {"WRITE"} for topic in (names.decisions, names.allocations, names.dead_letters)},
        **{t: {"READ", "WRITE", "DESCRIBE_CONFIGS"} for t in (names.snapshots, names.rekeyed)},
    }


def _risks(config: Config, topic: str, settings: Mapping[str, str]) -> Iterator[str]:
    """The topic's settings that let the agent run, but may lose data later."""
    names = config.kafka.names
    policy = cleanup_policy(settings)
    if topic == names.allocations and policy != "compact":
        yield f"has cleanup.policy={policy}, so quiet allocations expire; set it to compact"
    elif topic in (*config.input_topics, names.decisions) and "compact" in policy:
        yield "is compacted, so events that share a key can vanish before they are read"
    retention = int(settings.get("retention.ms", -1))
    if topic in (*config.input_topics, names.rekeyed) and 0 < retention < DAY:
        yield f"keeps events for {format_duration(retention)}, so a longer outage loses some"
    largest = int(settings.get("max.message.bytes", limits.RECORD_BYTES))
    if topic not in config.input_topics and largest < limits.RECORD_BYTES:
        yield (
            f"has max.message.bytes={largest}, and the agent stops if it must write more; "
            "set at least Kafka's default, 1048588"
        )


def _group(cluster: Cluster, config: Config) -> Iterator[Finding]:
    group = config.kafka.group
    cluster.group_offsets(group, [(config.kafka.names.rewards, 0)])
    yield Finding("ok", f"the coordinator of group {group} responds")


def _state(adapter: Adapter, cluster: Cluster, config: Config) -> Iterator[Finding]:
    topic = config.kafka.names.snapshots
    try:
        if home_count := cluster.partition_counts([topic]).get(topic):
            stored = Recovery(adapter, cluster, config.kafka, home_count).restore(range(home_count))
            found = any(each.cells for each in stored.values())
            yield Finding("ok", "the stored state is sound" if found else "no state is stored yet")
    except ConfigError:
        # An earlier step has named the ACL.
        yield Finding("error", "cannot read the stored state without the ACLs above")


def _transaction(adapter: Adapter, cluster: Cluster, config: Config) -> Iterator[Finding]:
    """Writes an empty watermark to the rekeyed topic, aborts it, and checks that it is hidden."""
    partition, value = (config.kafka.names.rekeyed, 0), repartition.pack_watermark([], 0)
    exists = bool(cluster.partition_counts([partition[0]]))
    try:
        with closing(adapter.writer(f"{config.kafka.group}-check")) as writer:
            if not exists:
                yield Finding("ok", "transactions are available")
                return
            writer.begin()
            writer.send(*partition, None, value)
            end = writer.flush()[partition]
    except BrokerFault as error:
        yield Finding(
            "error",
            f"{error}. With fewer than three brokers, lower the cluster's "
            "transaction.state.log.replication.factor and transaction.state.log.min.isr. "
            "A topic's min.insync.replicas must not exceed its replicas",
        )
        return
    if list(read_between(adapter, {partition: end - 1}, {partition: end})):
        yield Finding("error", "the broker shows aborted records, so counts would not be exact")
    else:
        yield Finding("ok", "a transaction was written and aborted, and readers do not see it")
