"""Noticing input that cannot be read because a producer has left a transaction open.

A reader of committed records stops at the oldest open transaction. The watermark then stops too,
and no experiment's windows close.
"""

from collections.abc import Mapping

from thompson_agent import logs
from thompson_agent.kafka.adapters.contract import Cluster, Partition

_ASK_AFTER = 5_000
_WARN_AFTER = 30_000


class OpenTransactions:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._stuck: dict[Partition, tuple[int, int]] = {}
        """For each partition with unread records: its position, and when that last moved."""
        self._reported: set[Partition] = set()

    def blocking(
        self, positions: Mapping[Partition, int], ends: Mapping[Partition, int], now: int
    ) -> dict[Partition, float]:
        """The seconds for which each blocked partition has been blocked. Logs the long waits."""
        before, self._stuck = self._stuck, {}
        for partition, position in positions.items():
            if position < ends[partition]:
                stood_at, since = before.get(partition, (position, now))
                self._stuck[partition] = position, since if stood_at == position else now
        waits = {each: now - since for each, (_, since) in self._stuck.items()}
        stable = self._cluster.stable_offsets([p for p in waits if waits[p] >= _ASK_AFTER])
        blocked = {each: waits[each] for each, at in stable.items() if at <= positions[each]}
        lasting = {each for each, wait in blocked.items() if wait >= _WARN_AFTER}
        for each in lasting - self._reported:
            _report_blocked(each, stable[each], blocked[each])
        for topic, number in self._reported - lasting:
            message = f"partition {number} of {topic} can be read again"
            logs.info("input_unblocked", message, topic=topic, partition=number)
        self._reported = lasting
        return {each: wait / 1000 for each, wait in blocked.items()}


def _report_blocked(partition: Partition, offset: int, wait: int) -> None:
    topic, number = partition
    logs.warning(
        "input_blocked",
        f"a producer has kept a transaction open for {wait // 1000} s at offset {offset} in "
        f"partition {number} of {topic}. Nothing after it is read, and no window closes, until "
        "it ends or times out. `kafka-transactions.sh describe-producers` shows whose it is",
        topic=topic,
        partition=number,
        offset=offset,
    )
