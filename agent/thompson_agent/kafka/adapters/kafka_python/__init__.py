"""The adapter to kafka-python, the default client.

Its public classes block without end, lose errors and stop at a header that is not UTF-8, so the
adapter reaches below them in places. `internals` holds all of those.
"""

from importlib.metadata import version

from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.core.errors import ConfigError
from thompson_agent.host import REAL
from thompson_agent.kafka.adapters.contract import Cluster, Member, Reader, Throttled, Writer
from thompson_agent.kafka.adapters.throttle import Throttle

TESTED_RELEASES = ("3.0.12",)

# Checked before the imports, which another release might break with a less helpful error.
if (_release := version("kafka-python")) not in TESTED_RELEASES:
    raise ConfigError(
        f"kafka-python {_release} has not been tested with thompson-agent, which relies on its "
        f"internals: pip install kafka-python=={TESTED_RELEASES[-1]}, or set kafka.client to "
        "librdkafka"
    )
else:
    from thompson_agent.kafka.adapters.kafka_python.cluster import KafkaPythonCluster
    from thompson_agent.kafka.adapters.kafka_python.member import KafkaPythonMember
    from thompson_agent.kafka.adapters.kafka_python.reader import KafkaPythonReader
    from thompson_agent.kafka.adapters.kafka_python.writer import KafkaPythonWriter


class KafkaPythonAdapter:
    def __init__(self, settings: KafkaSettings) -> None:
        self.settings, self.host = settings, REAL
        self._writing, self._reading = Throttle(), Throttle()

    def throttled(self) -> Throttled:
        return Throttled(self._writing.seconds, self._reading.seconds)

    def cluster(self) -> Cluster:
        return KafkaPythonCluster(self.settings)

    def reader(self) -> Reader:
        return KafkaPythonReader(self.settings, self._reading)

    def member(self, group: str, topic: str) -> Member:
        return KafkaPythonMember(self.settings, group, topic)

    def writer(self, transactional_id: str | None = None) -> Writer:
        return KafkaPythonWriter(self.settings, transactional_id, self._writing)
