"""Dead letters on their topic: writing them, listing them, and sending them again."""

from collections.abc import Iterator, Mapping
from contextlib import closing
from typing import NamedTuple

from thompson_agent.config.root import Config
from thompson_agent.core import limits
from thompson_agent.core.events import DeadLetter, Source
from thompson_agent.engine.engine import shared_state
from thompson_agent.kafka import repartition
from thompson_agent.kafka.adapter import connect
from thompson_agent.kafka.adapters.contract import Headers, Record
from thompson_agent.kafka.reading import read_between
from thompson_agent.kafka.stored import partition_counts, partitions_of, read_homes

_MESSAGE_LENGTH = 2000
_FLUSH_EVERY = 1000


class Letter(NamedTuple):
    """A dead letter as it was read back."""

    source: Source
    """The refused bytes, and where they first came from."""
    reason: str
    message: str
    whole: bool
    """False if it was truncated, or no agent wrote it. It cannot be retried then."""
    partition: int
    offset: int
    retried: bool

    @property
    def retry_key(self) -> str:
        """Its partition and reason. Letters of one key are retried in order of their offsets."""
        return f"{self.partition}/{self.reason}"


def encode(letter: DeadLetter) -> tuple[bytes, Headers]:
    value, topic, partition, offset, timestamp = letter.source
    value = value or b""
    fields = {
        "reason": letter.reason,
        "message": letter.message[:_MESSAGE_LENGTH],
        "topic": topic,
        "partition": partition,
        "offset": offset,
        "timestamp": timestamp,
    }
    if len(value) > limits.RECORD_BYTES:
        fields["truncated"] = len(value)
    headers = [(key, str(each).encode(errors="replace")) for key, each in fields.items()]
    return value[: limits.RECORD_BYTES], headers


def read_letters(config: Config) -> Iterator[Letter]:
    """Every dead letter that the topic holds, each partition's in order."""
    adapter, topic = connect(config.kafka), config.kafka.names.dead_letters
    with closing(adapter.cluster()) as cluster:
        counts = partition_counts(cluster, config)
        partitions = partitions_of(topic, counts)
        firsts, ends = cluster.first_offsets(partitions), cluster.end_offsets(partitions)
        retried: dict[str, int] = {}
        for stored in read_homes(adapter, cluster, config).values():
            retried |= shared_state(stored.cells)[1].get("retried", {})
    for record in read_between(adapter, firsts, ends):
        letter = _decode(record)
        yield letter._replace(retried=letter.offset < retried.get(letter.retry_key, 0))


def send_again(config: Config, letters: Iterator[Letter]) -> int:
    """Sends the letters to the agents, which apply each at most once. Returns their number."""
    adapter, rekeyed = connect(config.kafka), config.kafka.names.rekeyed
    with closing(adapter.cluster()) as cluster:
        home_count = partition_counts(cluster, config)[rekeyed]
    sent = 0
    with closing(adapter.writer()) as writer:
        for sent, letter in enumerate(letters, 1):
            forwarded = repartition.RepartitionRecord(
                [letter.source], retry=(letter.retry_key, letter.offset), reason=letter.reason
            )
            writer.send(rekeyed, letter.partition % home_count, None, repartition.pack(forwarded))
            if not sent % _FLUSH_EVERY:
                writer.flush()
        writer.flush()
    return sent


def partition_of_retry_key(key: str) -> int:
    return int(key.partition("/")[0])


def stale_retry_keys(retried: Mapping[str, int], ends: Mapping[int, int]) -> list[str]:
    """The keys whose offset is past the topic's end, which shows that it was recreated."""
    return [key for key, at in retried.items() if at > ends.get(partition_of_retry_key(key), 0)]


def _decode(record: Record) -> Letter:
    here = record.source
    fields = {key: (value or b"").decode(errors="replace") for key, value in record.headers}
    try:
        numbers = (int(fields[key]) for key in ("partition", "offset", "timestamp"))
        source, whole = Source(here.value, fields["topic"], *numbers), "truncated" not in fields
    except (KeyError, ValueError):
        source, whole = here, False
    reason, message = fields.get("reason", ""), fields.get("message", "")
    return Letter(source, reason, message, whole, here.partition, here.offset, False)
