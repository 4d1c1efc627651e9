"""One home partition: its experiments, its log, and how far its share of the input is read.

Partition i of every input topic is read by the owner of home partition i mod the count.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from thompson_agent.config.root import Config
from thompson_agent.engine.decide.cache import RefreshBudget
from thompson_agent.engine.engine import Engine
from thompson_agent.kafka.adapter import Partition
from thompson_agent.kafka.recovery import RestoredState
from thompson_agent.kafka.topics import partition_for, topics_made_anew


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
        homes: int,
        stored: RestoredState,
        config: Config,
        budget: RefreshBudget,
        entropy: bytes,
    ) -> None:
        self.home, self.log = home, stored.log
        self.engine = Engine(
            config,
            stored.cells,
            entropy,
            owns=lambda name: partition_for(name, homes) == home,
            budget=budget,
        )
        self.offsets = offsets_in(self.engine.notes)
        """The input offsets in the stored state, or those that it is about to get if `unsaved`."""
        self.topics: dict[str, object] = self.engine.notes.setdefault("offsets", {})
        """The input topics that it has seen, even if none of their partitions fell to it."""
        self.retried: dict[str, int] = self.engine.notes.setdefault("retried", {})
        """For each lane of dead letters, the offset after the last one that was retried."""
        self._topic_ids: dict[str, str] = self.engine.notes.setdefault("topic_ids", {})
        """The id of each topic that an offset is stored for. Older state has none."""
        self.watermarks: dict[int, int] = {}
        """How far other homes say that they have read their input."""
        self.unsaved = stored.log.is_new
        """The notes or the offsets have changed, and must be written."""
        self.saved_at = 0
        self.quiet_end = stored.log.end
        """Where the partition ends unless another agent has written to it."""

    def note_change(self) -> None:
        """Has the next commit write the offsets, even if no experiment changes."""
        self.unsaved = True

    def note_watermarks(self, homes: Iterable[int], watermark: int) -> None:
        self.watermarks |= dict.fromkeys(homes, watermark)

    def admit_retry(self, lane: str, offset: int) -> bool:
        """Whether this dead letter is retried for the first time, which is then noted."""
        if offset < self.retried.get(lane, 0):
            return False
        self.retried[lane] = offset + 1
        return True

    def forget_retries(self, lanes: Iterable[str]) -> None:
        for lane in lanes:
            del self.retried[lane]
            self.unsaved = True

    def adopt_topic_ids(self, ids: Mapping[str, str], snapshots: str) -> set[str]:
        """Returns the topics that have been made anew, and forgets their offsets."""
        made_anew = topics_made_anew(self._topic_ids, ids, snapshots)
        self.unsaved |= not ids.items() <= self._topic_ids.items()
        self._topic_ids |= ids
        self.offsets = {each: at for each, at in self.offsets.items() if each[0] not in made_anew}
        for topic in made_anew & self.topics.keys():
            self.topics[topic] = {}
        return made_anew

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
        self.quiet_end = end + 1  # The transaction's marker.
