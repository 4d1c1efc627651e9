"""Reading the committed state from outside the group, with or without agents running."""

from collections.abc import Mapping
from contextlib import closing

from thompson_agent.config.root import Config
from thompson_agent.core.errors import ConfigError
from thompson_agent.engine.engine import Engine
from thompson_agent.engine.view import ExperimentView
from thompson_agent.kafka.adapter import Adapter, connect
from thompson_agent.kafka.adapters.contract import Cluster, Partition
from thompson_agent.kafka.recovery import Recovery, RestoredState


def partition_counts(cluster: Cluster, config: Config) -> dict[str, int]:
    """The partition counts of the agent's own topics. Raises `ConfigError` if one is missing."""
    counts = cluster.partition_counts(config.kafka.names)
    if missing := [topic for topic in config.kafka.names if topic not in counts]:
        raise ConfigError(
            f"topic {missing[0]} does not exist: no agent has run with this config on "
            f"{config.kafka.bootstrap_servers}"
        )
    return counts


def partitions_of(topic: str, counts: Mapping[str, int]) -> list[Partition]:
    return [(topic, number) for number in range(counts[topic])]


def read_homes(
    adapter: Adapter, cluster: Cluster, config: Config, any_layout: bool = False
) -> dict[int, RestoredState]:
    count = partition_counts(cluster, config)[config.kafka.names.snapshots]
    return Recovery(adapter, cluster, config.kafka, count).restore(range(count), any_layout)


def read_views(config: Config) -> dict[str, ExperimentView]:
    adapter = connect(config.kafka)
    with closing(adapter.cluster()) as cluster:
        stored = read_homes(adapter, cluster, config)
    views: dict[str, ExperimentView] = {}
    for cells, _ in stored.values():
        views |= Engine.inspect(cells)
    return dict(sorted(views.items()))
