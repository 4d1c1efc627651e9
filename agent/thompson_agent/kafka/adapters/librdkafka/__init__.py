"""The adapter to librdkafka, through confluent-kafka: the extra `fast`."""

from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.core.errors import ConfigError
from thompson_agent.host import REAL
from thompson_agent.kafka.adapters.contract import Cluster, Member, Reader, Throttled, Writer
from thompson_agent.kafka.adapters.throttle import Throttle

try:
    from thompson_agent.kafka.adapters.librdkafka.cluster import LibrdkafkaCluster
    from thompson_agent.kafka.adapters.librdkafka.member import LibrdkafkaMember
    from thompson_agent.kafka.adapters.librdkafka.reader import LibrdkafkaReader
    from thompson_agent.kafka.adapters.librdkafka.writer import LibrdkafkaWriter
except ModuleNotFoundError as error:
    raise ConfigError(
        "kafka.client is librdkafka, which is missing: pip install 'thompson-agent[fast]'"
    ) from error


class LibrdkafkaAdapter:
    def __init__(self, settings: KafkaSettings) -> None:
        self.settings, self.host = settings, REAL
        self._writing, self._reading = Throttle(), Throttle()

    def throttled(self) -> Throttled:
        return Throttled(self._writing.seconds, self._reading.seconds)

    def cluster(self) -> Cluster:
        return LibrdkafkaCluster(self.settings)

    def reader(self) -> Reader:
        return LibrdkafkaReader(self.settings, self._reading)

    def member(self, group: str, topic: str) -> Member:
        return LibrdkafkaMember(self.settings, group, topic)

    def writer(self, transactional_id: str | None = None) -> Writer:
        return LibrdkafkaWriter(self.settings, transactional_id, self._writing)
