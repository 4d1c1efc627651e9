"""Reading other agents' home partitions from outside the group, for the status page."""

from collections.abc import Collection
from contextlib import closing
from functools import cached_property

from thompson_agent.config.root import Config
from thompson_agent.core.errors import StateError
from thompson_agent.engine.engine import Engine
from thompson_agent.kafka.adapter import Adapter, connect
from thompson_agent.kafka.recovery import Recovery
from thompson_agent.kafka.stored import partition_counts, partitions_of
from thompson_agent.monitoring.elsewhere import Home, Homes

MOST_BYTES = 32 * 2**20
"""A home is loaded whole, beside the agent's own state, so a larger one is left unread."""
_RETRY_SECONDS = 300
"""How long to wait before reading a home again that could not be read."""
_LARGE_BYTES = 2**20


class OtherHomes:
    def __init__(self, config: Config) -> None:
        self._config = config

    def read(self, known: Homes, own: Collection[int]) -> Homes:
        """Reads the homes that have changed since `known`, one at a time, except for `own`."""
        settings, found = self._config.kafka, {}
        with closing(self._adapter.cluster()) as cluster:
            counts = partition_counts(cluster, self._config)
            partitions = partitions_of(settings.names.snapshots, counts)
            recovery = Recovery(
                self._adapter, cluster, settings, len(partitions), most_bytes=MOST_BYTES
            )
            for (_, number), end in cluster.end_offsets(partitions).items():
                if number in own:
                    continue
                last, now = known.get(number), self._adapter.host.now() / 1000
                if last and last.fault and now - last.read_at < _RETRY_SECONDS:
                    found[number] = last
                elif last and not last.fault and last.end == end:
                    found[number] = last._replace(read_at=now)
                else:
                    found[number] = (
                        self._load(recovery, number, end, now) if end else Home(end, {}, now)
                    )
        return found

    @cached_property
    def _adapter(self) -> Adapter:
        return connect(self._config.kafka)

    def _load(self, recovery: Recovery, number: int, end: int, now: float) -> Home:
        try:
            cells = recovery.restore([number])[number].cells
            views = Engine.inspect(cells)
        except StateError as error:
            return Home(end, {}, now, str(error))
        if sum(len(data) for each in cells.values() for data in each.values()) > _LARGE_BYTES:
            self._adapter.host.collect_garbage()  # The dropped engine holds cycles.
        return Home(end, views, now)
