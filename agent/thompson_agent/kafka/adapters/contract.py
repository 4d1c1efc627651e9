"""What the agent needs from a Kafka client library. Each library has one adapter to this.

No call blocks without a deadline, and no library's exception escapes. A call raises `ConfigError`
where only the user can help (a wrong password, an untrusted certificate, a missing ACL), and
`BrokerFault` for everything else. After a `BrokerFault`, call only the object's `close`, which
never raises and returns within seconds even when the broker is gone.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.core.batch import Messages
from thompson_agent.core.errors import BrokerFault, ConfigError
from thompson_agent.core.events import Source
from thompson_agent.kafka.adapters.throttle import Throttle

Partition = tuple[str, int]
Headers = Sequence[tuple[str, bytes]]


class Record(NamedTuple):
    """A record with its key and headers, which the main loop does not need."""

    source: Source
    key: bytes | None
    headers: Headers


class OutgoingRecord(NamedTuple):
    """A record to append."""

    partition: int
    key: bytes
    value: bytes


class OutOfRange(BrokerFault):
    """A reader's position is outside what its partition holds."""


class LoginRefused(ConfigError):
    """A password, token or certificate does not work. It may work again after a rotation."""


@dataclass(frozen=True, eq=False)
class Assignment:
    """A member's partitions in one generation of the group. It is replaced at each rebalance."""

    partitions: frozenset[int]
    generation: object
    """The group metadata of this assignment. Once the group has rebalanced, it cannot commit."""


class Cluster(Protocol):
    """Facts about topics and groups, each fetched fresh from the broker."""

    def partition_counts(self, topics: Collection[str]) -> dict[str, int]:
        """Leaves out topics that do not exist, and never creates one."""

    def permissions(self, topics: Collection[str]) -> dict[str, set[str]]:
        """What ACLs allow on each topic, such as `READ`. Leaves out topics with no such list."""

    def topic_ids(self, topics: Collection[str]) -> dict[str, str]:
        """Each topic's id, which changes when it is recreated. Leaves out those that have none."""

    def create_topic(
        self, topic: str, partitions: int, settings: Mapping[str, str], validate_only: bool = False
    ) -> None:
        """Does nothing if the topic exists."""

    def topic_settings(self, topic: str) -> dict[str, str]: ...

    def first_offsets(self, partitions: Collection[Partition]) -> dict[Partition, int]: ...

    def end_offsets(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        """High watermarks: records of open transactions lie below them."""

    def stable_offsets(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        """Where the oldest open transaction starts, or else the end. Readers stop there."""

    def group_offsets(self, group: str, partitions: Collection[Partition]) -> dict[Partition, int]:
        """Committed offsets, without joining the group. Leaves out partitions that have none."""

    def close(self) -> None: ...


class Reader(Protocol):
    """Reads committed records from given offsets, outside any group."""

    def assign(self, offsets: Mapping[Partition, int]) -> None:
        """Reads exactly these partitions from these offsets, dropping whatever was prefetched."""

    def poll(self, timeout: float, limit: int) -> list[Messages]:
        """Up to `limit` records. Returns as soon as there is one. May raise `OutOfRange`.

        A topic may have several `Messages`, and none is empty. Each partition's records are in
        order through the list.
        """

    def poll_records(self, timeout: float, limit: int) -> list[Record]:
        """Like `poll`, with keys and headers."""

    def positions(self) -> dict[Partition, int]:
        """The offset after all that polls have returned or passed over, without a round trip.

        Polling moves it past transaction markers, aborted records and compaction gaps, so it
        reaches the end offset once every transaction below that has ended.
        """

    def close(self) -> None: ...


class Member(Protocol):
    """Membership of the consumer group. It holds partitions of one topic and reads nothing."""

    def poll(self) -> Assignment | None:
        """The current assignment, perhaps empty, or None while the group is rebalancing.

        Does not wait while the group is stable; may wait about a second while it is not.
        """

    def close(self) -> None:
        """Leaves the group, so that others take over at once."""


class Writer(Protocol):
    """A producer. Opening one with a transactional id fences that id's earlier producers."""

    def begin(self) -> None: ...

    def send(
        self,
        topic: str,
        partition: int,
        key: bytes | None,
        value: bytes | None,
        headers: Headers = (),
    ) -> None: ...

    def send_many(self, topic: str, partition: int, key: bytes, values: Iterable[bytes]) -> None:
        """`send` for each value, as cheaply as the library allows."""

    def flush(self) -> dict[Partition, int]:
        """Waits for every send, and raises if any failed.

        Returns, for each partition that `send` wrote since the last flush, the offset after the
        last such record.
        """

    def commit(self, offsets: Mapping[Partition, int], assignment: Assignment) -> None:
        """Commits the flushed records with these group offsets, or raises."""

    def close(self) -> None: ...


class Library(NamedTuple):
    """One client library's ways to open each kind of connection."""

    cluster: Callable[[KafkaSettings], Cluster]
    reader: Callable[[KafkaSettings, Throttle], Reader]
    member: Callable[[KafkaSettings, str, str], Member]
    writer: Callable[[KafkaSettings, str | None, Throttle], Writer]
