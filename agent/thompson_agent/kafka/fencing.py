"""Transactional ids. An agent writes under that of the lowest home partition that it owns.

The consumer group is what makes commits safe: it refuses the offsets of an old owner. A new owner
also opens a writer under the id of each partition that it gains. That aborts any transaction left
open under the id, so that readers need not wait for it to time out.
"""

from collections.abc import Collection

from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.kafka.adapter import Adapter


def transactional_id(settings: KafkaSettings, home: int) -> str:
    return f"{settings.group}-{home}"


def fence(adapter: Adapter, homes: Collection[int]) -> None:
    def take(home: int) -> None:
        adapter.writer(transactional_id(adapter.settings, home)).close()

    adapter.host.in_parallel(take, homes)
