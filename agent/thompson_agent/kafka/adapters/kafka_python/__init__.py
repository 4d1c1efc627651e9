"""The adapter to kafka-python, the default client.

Its public classes block without end, lose errors and stop at a header that is not UTF-8, so the
adapter reaches below them in places. `internals` holds all of those.
"""

from importlib.metadata import version

from thompson_agent.core.errors import ConfigError
from thompson_agent.kafka.adapters.contract import Library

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

LIBRARY = Library(KafkaPythonCluster, KafkaPythonReader, KafkaPythonMember, KafkaPythonWriter)
