"""A shard: one home partition in memory, with its engine, its changelog and its input offsets.

Partition i of every input topic is read by the owner of home partition i modulo their count.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from thompson_agent.config.root import Config
from thompson_agent.engine.decide.cache import RefreshBudget
from thompson_agent.engine.engine import Engine
from thompson_agent.kafka.adapters.contract import Partition
from thompson_agent.kafka.recovery import RestoredState
from thompson_agent.kafka.topics import partition_for, recreated_topics


def offsets_in(notes: Mapping[str, Any]) -> dict[Partition, int]:
    stored: dict[str, dict[str, int]] = notes.get("offsets", {})
    return {(topic, int(n)): at for topic, each in stored.items() for n, at in each.items()}


def note_offsets(notes: dict[str, Any], offsets: Mapping[Partition, int]) -> None:
    for (topic, partition), offset in offsets.items():
        notes.setdefault("offsets", {}).setdefault(topic, {})[str(partition)] = offset


class Shard:
    def __init__(
        self,
        home: int,
        home_count: int,
        stored: RestoredState,
        config: Config,
        budget: RefreshBudget,
        entropy: bytes,
    ) -> None:
        def owns(experiment: str) -> bool:
            return partition_for(experiment, home_count) == home

        self.home, self.log = home, stored.log
        self.engine = Engine(config, stored.cells, entropy, owns=owns, budget=budget)
        self.offsets = offsets_in(self.engine.notes)
        """The input offsets in the stored state, or those that it is about to get if `unsaved`."""
        self.topics: dict[str, object] = self.engine.notes.setdefault("offsets", {})
        """The input topics that it has seen, even if it reads none of their partitions."""
        self.retried: dict[str, int] = self.engine.notes.setdefault("retried", {})
        """By `Letter.retry_key`, the offset after the last dead letter that was retried."""
        self._topic_ids: dict[str, str] = self.engine.notes.setdefault("topic_ids", {})
        """The id of each topic that an offset is stored for. Older state has none."""
        self.watermarks: dict[int, int] = {}
        """By home partition, the watermarks that other agents have sent."""
        self.unsaved = stored.log.is_new
        """The next commit must write the notes and the offsets, even if no experiment changes."""
        self.saved_at = 0
        self.expected_end = stored.log.end
        """The partition's end offset, unless another agent has written to it."""

    def admit_retry(self, key: str, offset: int) -> bool:
        """Notes the retry of a dead letter. Returns False if it has been retried before."""
        if offset < self.retried.get(key, 0):
            return False
        self.retried[key] = offset + 1
        return True

    def forget_retries(self, keys: Iterable[str]) -> None:
        for key in keys:
            del self.retried[key]
            self.unsaved = True

    def adopt_topic_ids(self, ids: Mapping[str, str], snapshots: str) -> set[str]:
        """Stores the ids. Returns the topics that were recreated, and forgets their offsets."""
        recreated = recreated_topics(self._topic_ids, ids, snapshots)
        self.unsaved |= not ids.items() <= self._topic_ids.items()
        self._topic_ids |= ids
        self.offsets = {each: at for each, at in self.offsets.items() if each[0] not in recreated}
        for topic in recreated & self.topics.keys():
            self.topics[topic] = {}
        return recreated

    def start_at(self, starts: Mapping[Partition, int], input_topics: Iterable[str]) -> None:
        """Notes where reading starts, and that these topics have been seen."""
        self.unsaved |= not starts.items() <= self.offsets.items()
        self.offsets |= starts
        for topic in input_topics:
            self.unsaved |= topic not in self.topics
            self.topics.setdefault(topic, {})

    def save(self, offsets: Mapping[Partition, int], now: int) -> list[tuple[bytes, bytes]]:
        """The records that bring the log up to date, with the input read up to these offsets."""
        self.offsets |= offsets
        note_offsets(self.engine.notes, offsets)
        self.unsaved, self.saved_at = False, now
        if self.log.is_new:
            return self.log.snapshot(self.engine.dump(), now)
        return self.log.delta(self.engine.changes(), now)

    def written(self, end: int) -> None:
        self.log.written(end)
        self.expected_end = end + 1  # The transaction's marker.
