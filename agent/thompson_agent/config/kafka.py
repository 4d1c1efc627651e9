"""The settings of the connection and the topics."""

import re
from pathlib import Path
from typing import Literal, NamedTuple, Self
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, field_validator, model_validator

from thompson_agent.config.topic_settings import LEAST_MESSAGE_BYTES, TopicSettings
from thompson_agent.config.values import (
    MINUTE,
    SECOND,
    CommaSeparated,
    Duration,
    Section,
    TopicName,
)

_LOOPBACK = ("localhost", "127.0.0.1", "::1")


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

    bootstrap_servers: CommaSeparated = "localhost:9092"
    """Brokers to contact first, as `host:port`, in a list or separated by commas."""
    topic_prefix: TopicName = "bandit"
    """The start of each topic's name."""
    group_id: str | None = None
    """The consumer group, and the start of each transactional id. `topic_prefix` if unset."""
    partitions: int = Field(default=6, ge=1, le=1024)
    """Partitions of topics that the agent creates, and so the most agents that can share work."""
    create_topics: bool = True
    """Create missing topics."""
    replication_factor: int | None = Field(default=None, ge=1, le=100)
    """Replicas of topics that the agent creates. The cluster's default if unset."""
    client: Literal["kafka-python", "librdkafka"] = "kafka-python"
    """The client library. `librdkafka` needs the extra `fast`."""
    session_timeout: Duration = Field(default="10s")  # type: ignore[assignment]
    """How long a silent agent keeps its experiments."""
    request_timeout: Duration = Field(default="10s")  # type: ignore[assignment]
    """How long a broker may take to answer. From 1s to 5m."""
    transaction_timeout: Duration = Field(default="60s")  # type: ignore[assignment]
    """How long a commit or a full snapshot may take. At least twice `request_timeout`."""
    max_request_bytes: int = Field(default=1_048_588, ge=LEAST_MESSAGE_BYTES, le=100 << 20)
    """The largest request to write. The agent's own records need 1,000,000."""
    max_fetch_bytes: int = Field(default=8 << 20, ge=1 << 20, le=64 << 20)
    """The most to read from one broker at a time. A single larger batch is still read."""
    start_from: Literal["earliest", "latest"] = "earliest"
    """Where the very first run starts in the input topics."""
    snapshot_interval: Duration = Field(default="5m")  # type: ignore[assignment]
    """The longest time between full snapshots of state that is changing."""
    security_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = "PLAINTEXT"
    """As the broker's listener has it. `SSL` is TLS."""
    ssl_ca_file: Path | None = None
    """The trusted certificate authorities, as PEM. The system's if unset."""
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
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"] | None = None
    """How to log in, under `SASL_SSL` or `SASL_PLAINTEXT`."""
    sasl_username: str | None = None
    """Who logs in. Under `OAUTHBEARER`, the client id."""
    sasl_password: SecretStr | None = None
    """That user's password, or the client secret. Set it in the environment."""
    sasl_password_file: Path | None = None
    """A file that holds `sasl_password`. It is read again when a login is refused."""
    sasl_token_url: str | None = None
    """Under `OAUTHBEARER`, the OIDC provider's token endpoint."""
    sasl_scope: str | None = None
    """The scope to ask that provider for."""
    sasl_extensions: dict[str, str] = Field(default={})
    """Sent to the broker with each token, such as Confluent Cloud's `logicalCluster`."""
    sasl_aws_region: str | None = None
    """Under `OAUTHBEARER`, log in to Amazon MSK in this region with IAM. Needs the extra `aws`."""
    topics: TopicOverrides = TopicOverrides()
    topic_settings: TopicSettings = Field(default={})  # type: ignore[assignment]
    """Kafka's [settings for created topics](managed-kafka.md#topics), by topic or for `all`."""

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

    @field_validator("sasl_extensions")
    @classmethod
    def _extensions(cls, extensions: dict[str, str]) -> dict[str, str]:
        """Holds names and values to what RFC 7628 allows."""
        for name, value in extensions.items():
            if name == "auth" or not re.fullmatch("[A-Za-z]+=[ -~]+", f"{name}={value}"):
                raise ValueError("each takes a name of letters, other than auth, and ASCII text")
        return extensions

    @model_validator(mode="after")
    def _timeouts_agree(self) -> Self:
        if not SECOND <= self.request_timeout <= 5 * MINUTE:
            raise ValueError("request_timeout must be from 1s to 5m")
        if not 2 * self.request_timeout <= self.transaction_timeout <= 60 * MINUTE:
            raise ValueError(
                "transaction_timeout must be at least twice request_timeout, so that a request "
                "can be sent again, and at most 1h"
            )
        return self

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
        if (self.ssl_certificate_file is None) != (self.ssl_key_file is None):
            raise ValueError("mutual TLS needs both ssl_certificate_file and ssl_key_file")
        if "SASL" in protocol:
            self._check_login()
        return self

    def _check_login(self) -> None:
        if self.sasl_mechanism != "OAUTHBEARER":
            for name in ("sasl_token_url", "sasl_scope", "sasl_extensions", "sasl_aws_region"):
                if getattr(self, name):
                    raise ValueError(f"{name} has no effect unless sasl_mechanism is OAUTHBEARER")
        elif bool(self.sasl_token_url) == bool(self.sasl_aws_region):
            raise ValueError("OAUTHBEARER needs either sasl_token_url or sasl_aws_region")
        password = self.sasl_password or self.sasl_password_file
        if self.sasl_aws_region:
            if self.sasl_username or password or self.sasl_scope:
                raise ValueError("a user, password or scope has no effect beside sasl_aws_region")
        elif not (self.sasl_mechanism and self.sasl_username and password):
            raise ValueError(
                f"{self.security_protocol} needs sasl_mechanism, sasl_username, "
                "and sasl_password or sasl_password_file"
            )
        if self.sasl_token_url:
            self._check_token_url(self.sasl_token_url)

    def _check_token_url(self, text: str) -> None:
        if not re.fullmatch(r"https?://(?:[\w.-]+|\[[\w:]+\])(?::\d{1,5})?(?:/[!-~]*)?", text):
            raise ValueError("sasl_token_url must be an https:// address with no password in it")
        url = urlsplit(text)
        is_exposed = url.scheme == "http" and url.hostname not in _LOOPBACK
        if is_exposed and self.security_protocol == "SASL_SSL":
            raise ValueError("sasl_token_url must use https, or the secret travels in the clear")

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
