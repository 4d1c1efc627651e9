import random

import pytest

from thompson_agent.core import limits
from thompson_agent.core.errors import StateError
from thompson_agent.snapshots import format
from thompson_agent.snapshots.cells import Op, replay
from thompson_agent.snapshots.changelog import Changelog, LogRange


@pytest.fixture(autouse=True)
def small_records(monkeypatch):
    monkeypatch.setattr(limits, "RECORD_BYTES", 300)


class Topic:
    """A partition, written as the agent writes it: each write is followed by a marker."""

    def __init__(self):
        self.records, self.end, self.changes = {}, 0, []
        self.log = Changelog(home_count=1, end=0)
        self._rng = random.Random(1)
        self.snapshot()

    @property
    def cells(self):
        return replay(self.changes)

    def delta(self, size=100):
        self.changes.append((Op.APPEND.value, "home", "cell", self._rng.randbytes(size)))
        return self._write(self.log.delta(self.changes[-1:], 0))

    def snapshot(self):
        return self._write(self.log.snapshot(self.cells, 0))

    def compact(self):
        latest = {key: offset for offset, (key, _) in self.records.items()}
        self.records = {offset: self.records[offset] for offset in sorted(latest.values())}

    def damage(self, offset):
        key, value = self.records[offset]
        self.records[offset] = key, value[:-1] + bytes([value[-1] ^ 1])

    def recover(self, witness=True):
        log_range = LogRange(((at, value) for at, (_, value) in self.records.items()), self.end)
        cells, self.log = Changelog.recover(
            log_range, self.log.committed_offset if witness else None
        )
        return cells

    def _write(self, records):
        offsets = range(self.end, self.end + len(records))
        self.records |= zip(offsets, records, strict=True)
        self.log.written(offsets.stop)
        self.end = offsets.stop + 1
        return offsets


def test_compaction_and_restarts_keep_the_state_and_bound_the_log():
    topic, rng = Topic(), random.Random(2)
    for _ in range(300):
        rng.choice([topic.delta, topic.delta, topic.snapshot, topic.compact])()
        if rng.random() < 0.3:
            assert topic.recover() == topic.cells
    topic.compact()
    stored = sum(len(value) for _, value in topic.records.values())
    assert stored < 3 * len(topic.cells["home"]["cell"])


@pytest.mark.parametrize("deltas_after", [0, 2])
def test_a_damaged_snapshot_is_rebuilt_from_the_chain_before(deltas_after):
    topic = Topic()
    for _ in range(2):
        topic.delta(700)
        newest = topic.snapshot()
    for _ in range(deltas_after):
        topic.delta()
    topic.damage(newest[1])
    for _ in range(3):
        topic.compact()
        assert topic.recover() == topic.cells
        topic.delta()
    assert topic.log.wants_snapshot(now=1000, interval=1000)


@pytest.mark.parametrize("witness", [True, False])
@pytest.mark.parametrize("which", [0, 1, 2])
def test_a_damaged_delta_is_never_passed_over(which, witness):
    topic = Topic()
    offsets = [topic.delta()[0] for _ in range(3)]
    topic.damage(offsets[which])
    with pytest.raises(StateError, match=f"offset {offsets[which]} cannot be read"):
        topic.recover(witness)


def test_the_group_notices_a_lost_last_write():
    topic = Topic()
    topic.delta()
    del topic.records[topic.delta()[0]]
    with pytest.raises(StateError, match="was written up to"):
        topic.recover()


def test_a_write_that_is_under_way_is_not_damage():
    topic = Topic()
    topic.delta()
    before, vouched = topic.cells, topic.log.committed_offset
    del topic.records[last := topic.delta(1000)[-1]]
    topic.end, topic.log.committed_offset = last, vouched
    assert topic.recover() == before


def test_a_newer_version_stops_recovery(monkeypatch):
    topic = Topic()
    topic.delta()
    with monkeypatch.context() as patch:
        patch.setattr(format, "VERSION", format.VERSION + 1)
        topic.snapshot()
    with pytest.raises(StateError, match="upgrade thompson-agent"):
        topic.recover()
