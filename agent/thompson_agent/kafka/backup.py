"""Exporting the state from Kafka, and importing it."""

from collections.abc import Mapping
from contextlib import ExitStack, closing
from typing import Any, NamedTuple

from thompson_agent.config.root import Config
from thompson_agent.core.errors import BrokerFault, ConfigError, StateError
from thompson_agent.engine.engine import shared_cells, shared_state
from thompson_agent.host import Host
from thompson_agent.kafka import repartition
from thompson_agent.kafka.adapter import Adapter, connect
from thompson_agent.kafka.adapters.contract import Assignment, Cluster, Member, Partition
from thompson_agent.kafka.dead_letters import partition_of_retry_key
from thompson_agent.kafka.fencing import fence, transactional_id
from thompson_agent.kafka.reading import read_between
from thompson_agent.kafka.recovery import Recovery
from thompson_agent.kafka.shard import note_offsets, offsets_in
from thompson_agent.kafka.stored import partition_counts, partitions_of, read_homes
from thompson_agent.kafka.topics import all_topics, ensure_topics, partition_for, recreated_topics
from thompson_agent.snapshots.cells import SHARED, Cells
from thompson_agent.snapshots.changelog import Changelog
from thompson_agent.snapshots.format import Damaged

_JOIN_SECONDS = 60


class Imported(NamedTuple):
    experiments: int
    skipped: int
    """The input offsets between the snapshot and where reading resumes."""


class _TopicIds:
    """The ids that the agent's topics have now."""

    def __init__(self, cluster: Cluster, config: Config) -> None:
        self.ids = cluster.topic_ids(all_topics(config))
        self._snapshots = config.kafka.names.snapshots

    def offsets_in(self, notes: Mapping[str, Any]) -> dict[Partition, int]:
        """The offsets in these notes, with 0 for a topic that has been recreated since."""
        recreated = recreated_topics(notes.get("topic_ids", {}), self.ids, self._snapshots)
        return {p: 0 if p[0] in recreated else at for p, at in offsets_in(notes).items()}


def export_state(config: Config) -> Cells:
    """Copies the committed state. The note `settled` says that no input flowed during the copy."""
    adapter, names = connect(config.kafka), config.kafka.names
    with closing(adapter.cluster()) as cluster:
        counts = partition_counts(cluster, config)
        logs = partitions_of(names.snapshots, counts)
        known = cluster.partition_counts(config.input_topics)
        inputs = [each for topic in known for each in partitions_of(topic, known)]
        committed = cluster.group_offsets(config.kafka.group, inputs)
        before = cluster.end_offsets(logs)
        parts = [each.cells for each in read_homes(adapter, cluster, config, True).values()]
        if not any(parts):
            raise StateError(f"topic {names.snapshots} holds no state yet")
        watermark, notes = _merged_notes(parts, _TopicIds(cluster, config))
        # Agents also write as time passes. That is harmless while they have no input left to read.
        idle = cluster.end_offsets(inputs) == committed
        still = idle or cluster.end_offsets(logs) == before
        notes["settled"] = still and not _in_transit(adapter, cluster, names.rekeyed, notes)
    cells = {name: each for part in parts for name, each in part.items()}
    return cells | {SHARED: shared_cells(watermark, notes)}


def import_state(config: Config, cells: Cells, *, force: bool, rewind: bool) -> Imported:
    """Replaces all of the state in one transaction, as the only member of the group."""
    settings, adapter = config.kafka, connect(config.kafka)
    watermark, notes = shared_state(cells)
    if rewind and not notes.get("settled"):
        raise ConfigError(
            "--rewind needs a snapshot that was exported while no input was flowing; "
            "with this one, events could be counted twice or not at all"
        )
    with ExitStack() as stack:
        cluster = stack.enter_context(closing(adapter.cluster()))
        counts = ensure_topics(cluster, config, adapter.host)
        topic, home_count = settings.names.snapshots, counts[settings.names.snapshots]
        member = stack.enter_context(closing(adapter.member(settings.group, topic)))
        assignment = _own_everything(member, home_count, adapter.host)
        fence(adapter, range(1, home_count))
        writer = stack.enter_context(closing(adapter.writer(transactional_id(settings, 0))))
        topics = _TopicIds(cluster, config)
        replaced = _current_state(adapter, cluster, config, home_count, force)
        _, current = _merged_notes(replaced, topics)
        resumed = None if rewind else current
        offsets, skipped = _positions(cluster, config, counts, topics.offsets_in(notes), resumed)
        retried = (notes if rewind else current).get("retried", notes.get("retried", {}))
        ends = cluster.end_offsets(partitions_of(topic, counts))

        parts: list[Cells] = [{} for _ in range(home_count)]
        for name in cells.keys() - {SHARED}:
            parts[partition_for(name, home_count)][name] = cells[name]
        writer.begin()
        for home, part in enumerate(parts):
            own = _notes_of_home(home, home_count, offsets, retried) | {"topic_ids": topics.ids}
            part[SHARED] = shared_cells(watermark, own)
            log = Changelog(home_count, ends[topic, home])
            for key, value in log.snapshot(part, adapter.host.now()):
                writer.send(topic, home, key, value)
        writer.commit(offsets | writer.flush(), assignment)
    return Imported(len(cells.keys() - {SHARED}), skipped)


def _notes_of_home(
    home: int, home_count: int, offsets: Mapping[Partition, int], retried: Mapping[str, int]
) -> dict[str, Any]:
    own = {k: at for k, at in retried.items() if partition_of_retry_key(k) % home_count == home}
    notes = {"retried": own, "offsets": {topic: {} for topic, _ in offsets}}
    note_offsets(notes, {each: at for each, at in offsets.items() if each[1] % home_count == home})
    return notes


def _merged_notes(parts: list[Cells], topics: _TopicIds) -> tuple[int, dict[str, Any]]:
    merged: dict[str, Any] = {"topic_ids": topics.ids}
    for _, notes in map(shared_state, filter(None, parts)):
        note_offsets(merged, topics.offsets_in(notes))
        # A topic that is missing now keeps its old id, beside its old offsets.
        merged["topic_ids"] = notes.get("topic_ids", {}) | merged["topic_ids"]
        merged.setdefault("retried", {}).update(notes.get("retried", {}))
    # A partition with no experiment does not keep its stored watermark up to date.
    times = [shared_state(part)[0] for part in parts if len(part) > 1]
    return min(times, default=0), merged


def _in_transit(adapter: Adapter, cluster: Cluster, topic: str, notes: dict[str, Any]) -> bool:
    """Whether events have been forwarded and not yet applied."""
    starts = {each: at for each, at in offsets_in(notes).items() if each[0] == topic}
    firsts, ends = cluster.first_offsets(starts), cluster.end_offsets(starts)
    for record in read_between(adapter, {p: max(at, firsts[p]) for p, at in starts.items()}, ends):
        try:
            if repartition.unpack(record.source.value or b"").sources:
                return True
        except Damaged:
            continue
    return False


def _own_everything(member: Member, home_count: int, host: Host) -> Assignment:
    deadline = host.monotonic() + _JOIN_SECONDS
    while (assignment := member.poll()) is None:
        if host.monotonic() > deadline:
            raise BrokerFault(f"could not join the consumer group in {_JOIN_SECONDS} s")
    if len(assignment.partitions) < home_count:
        raise ConfigError("agents are running in this consumer group; stop them first")
    return assignment


def _current_state(
    adapter: Adapter, cluster: Cluster, config: Config, home_count: int, force: bool
) -> list[Cells]:
    """The state that an import will replace, without the partitions that cannot be read."""
    recovery = Recovery(adapter, cluster, config.kafka, home_count)
    parts = []
    for home in range(home_count):
        try:
            parts.append(recovery.restore([home], any_layout=True)[home].cells)
        except StateError:
            if not force:
                raise
    if any(len(part) > 1 for part in parts) and not force:
        raise ConfigError(
            f"topic {config.kafka.names.snapshots} holds state already; --force replaces it"
        )
    return parts


def _positions(
    cluster: Cluster,
    config: Config,
    counts: Mapping[str, int],
    exported: Mapping[Partition, int],
    current: dict[str, Any] | None,
) -> tuple[dict[Partition, int], int]:
    """The offsets at which reading resumes, and how many offsets after the snapshot that skips.

    With no `current` notes, reading rewinds to the snapshot's own offsets.
    """
    rekeyed = partitions_of(config.kafka.names.rekeyed, counts)
    inputs = [each for topic in config.input_topics for each in partitions_of(topic, counts)]
    ends = cluster.end_offsets(rekeyed + inputs)
    # An offset past the end was taken on another cluster.
    taken = {p: at for p, at in exported.items() if p in inputs and at <= ends[p]}
    offsets = taken | {each: ends[each] for each in rekeyed}
    if current is not None:
        offsets |= cluster.group_offsets(config.kafka.group, rekeyed + inputs)
        offsets |= {each: at for each, at in offsets_in(current).items() if each in ends}
    return offsets, sum(max(offsets[each] - at, 0) for each, at in taken.items())
