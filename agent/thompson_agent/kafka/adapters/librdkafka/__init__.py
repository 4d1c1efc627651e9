"""The adapter to librdkafka, through confluent-kafka: the extra `fast`."""

from thompson_agent.core.errors import ConfigError
from thompson_agent.kafka.adapters.contract import Library

try:
    from thompson_agent.kafka.adapters.librdkafka.cluster import LibrdkafkaCluster
    from thompson_agent.kafka.adapters.librdkafka.member import LibrdkafkaMember
    from thompson_agent.kafka.adapters.librdkafka.reader import LibrdkafkaReader
    from thompson_agent.kafka.adapters.librdkafka.writer import LibrdkafkaWriter
except ModuleNotFoundError as error:
    raise ConfigError(
        "kafka.client is librdkafka, which is missing: pip install 'thompson-agent[fast]'"
    ) from error

LIBRARY = Library(LibrdkafkaCluster, LibrdkafkaReader, LibrdkafkaMember, LibrdkafkaWriter)
