"""The settings of the connection and the topics."""

import re
from pathlib import Path
from typing import Literal, NamedTuple, Self

from pydantic import Field, SecretStr, field_validator, model_validator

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
    security_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = "PLAINTEXT"
    """As the broker's listener has it. `SSL` is TLS."""
    ssl_ca_file: Path | None = None
    """PEM certificates that the brokers' are checked against. The system's if unset."""
    ssl_check_hostname: bool = True
    """Check that a broker's certificate names its host."""
    ssl_certificate_file: Path | None = None
    """This client's PEM certificate, for mutual TLS."""
    ssl_key_file: Path | None = None
    """The PEM private key of that certificate."""
    ssl_key_password: SecretStr | None = None
    """The password of that key, if it has one. Set it in the environment."""
    ssl_key_password_file: Path | None = None
    """A file that holds `ssl_key_password`."""
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] | None = None
    """How to log in, under `SASL_SSL` or `SASL_PLAINTEXT`."""
    sasl_username: str | None = None
    """Who logs in."""
    sasl_password: SecretStr | None = None
    """That user's password. Set it in the environment."""
    sasl_password_file: Path | None = None
    """A file that holds `sasl_password`. It is read again for each new client."""
    topics: TopicOverrides = TopicOverrides()

    @field_validator("bootstrap_servers")
    @classmethod
    def _addresses(cls, text: str) -> str:
        servers = [server.strip() for server in text.split(",")]
        for server in servers:
            match = re.fullmatch(r"(?:[\w.-]+|\[[\w:.%]+\])(?::(\d+))?", server)
            if not match or not 0 < int(match[1] or 9092) < 65536:
                # Not quoted: a URL may hold a password.
                raise ValueError("must be host:port, or several of them separated by commas")
        return ",".join(servers)

    @model_validator(mode="after")
    def _security_agrees(self) -> Self:
        """A setting that the protocol would ignore is an error, lest traffic go unprotected."""
        protocol = self.security_protocol
        for name, field in type(self).model_fields.items():
            layer = name.split("_")[0].upper()
            is_set = getattr(self, name) != field.default
            if layer in ("SSL", "SASL") and layer not in protocol and is_set:
                raise ValueError(f"{name} has no effect while security_protocol is {protocol}")
        for secret in ("sasl_password", "ssl_key_password"):
            if getattr(self, secret) and getattr(self, f"{secret}_file"):
                raise ValueError(f"set {secret} or {secret}_file, not both")
        password = self.sasl_password or self.sasl_password_file
        if "SASL" in protocol and not (self.sasl_mechanism and self.sasl_username and password):
            raise ValueError(
                f"{protocol} needs sasl_mechanism, sasl_username, "
                "and sasl_password or sasl_password_file"
            )
        if (self.ssl_certificate_file is None) != (self.ssl_key_file is None):
            raise ValueError("mutual TLS needs both ssl_certificate_file and ssl_key_file")
        return self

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
