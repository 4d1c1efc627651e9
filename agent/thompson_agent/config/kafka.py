"""The settings of the connection and the topics."""

from typing import Literal, NamedTuple

from pydantic import Field

from thompson_agent.config.values import Duration, Section, TopicName


class TopicOverrides(Section):
    """`[kafka.topics]`: other names than `<topic_prefix>.<topic>`."""

    rewards: TopicName | None = None
    """Input; an event without `type` is a reward."""
    requests: TopicName | None = None
    """Input; an event without `type` is a request."""
    decisions: TopicName | None = None
    """Decisions and slates."""
    allocations: TopicName | None = None
    """Current probabilities; compacted."""
    dead_letters: TopicName | None = None
    """Refused events."""
    snapshots: TopicName | None = None
    """The agent's state; compacted."""
    rekeyed: TopicName | None = None
    """Events on the way to their experiment's owner."""


class Topics(NamedTuple):
    rewards: str
    requests: str
    decisions: str
    allocations: str
    dead_letters: str
    snapshots: str
    rekeyed: str


class KafkaSettings(Section):
    """`[kafka]`"""

    bootstrap_servers: str = "localhost:9092"
    """Brokers to contact first, as `host:port`, separated by commas."""
    topic_prefix: TopicName = "bandit"
    """The start of each topic's name."""
    group_id: str | None = None
    """The consumer group, and the start of each transactional id. `topic_prefix` if unset."""
    partitions: int = Field(default=6, ge=1, le=1024)
    """Partitions of topics that the agent creates, and so the most agents that can share work."""
    create_topics: bool = True
    """Create missing topics, with the cluster's default replication."""
    client: Literal["kafka-python", "librdkafka"] = "kafka-python"
    """The client library. `librdkafka` needs the extra `fast`."""
    session_timeout: Duration = Field(default="10s")  # type: ignore[assignment]
    """How long a silent agent keeps its experiments."""
    start_from: Literal["earliest", "latest"] = "earliest"
    """Where the very first run starts in the input topics."""
    snapshot_interval: Duration = Field(default="5m")  # type: ignore[assignment]
    """The longest time between full snapshots of state that is changing."""
    topics: TopicOverrides = TopicOverrides()

    @property
    def group(self) -> str:
        return self.group_id or self.topic_prefix

    @property
    def names(self) -> Topics:
        return Topics(
            *(
                getattr(self.topics, role) or f"{self.topic_prefix}.{role.replace('_', '-')}"
                for role in Topics._fields
            )
        )
