"""Opening connections to Kafka. `adapters.contract` says what each of them promises."""

from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.host import REAL
from thompson_agent.kafka.adapters.contract import Cluster, Library, Member, Reader, Writer
from thompson_agent.kafka.adapters.throttle import Throttle, Throttled


class Adapter:
    """Opens connections with one library and one set of settings."""

    def __init__(self, settings: KafkaSettings, library: Library) -> None:
        self.settings, self._library = settings, library
        self.host = REAL
        """The machine whose time passes while a call waits."""
        self._writing, self._reading = Throttle(), Throttle()

    def throttled(self) -> Throttled:
        """How long all its readers and writers have been throttled so far."""
        return Throttled(self._writing.seconds, self._reading.seconds)

    def cluster(self) -> Cluster:
        return self._library.cluster(self.settings)

    def reader(self) -> Reader:
        return self._library.reader(self.settings, self._reading)

    def member(self, group: str, topic: str) -> Member:
        return self._library.member(self.settings, group, topic)

    def writer(self, transactional_id: str | None = None) -> Writer:
        return self._library.writer(self.settings, transactional_id, self._writing)


def connect(settings: KafkaSettings) -> Adapter:
    """The adapter to the library that the settings name. Nothing is contacted yet."""
    if settings.client == "librdkafka":
        from thompson_agent.kafka.adapters.librdkafka import LIBRARY
    else:
        from thompson_agent.kafka.adapters.kafka_python import LIBRARY
    return Adapter(settings, LIBRARY)
