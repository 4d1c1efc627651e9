"""What the contract suite needs beside an adapter, from a real broker and the one in memory."""

import subprocess
import sys
from contextlib import ExitStack, closing, contextmanager

from kafka import KafkaAdminClient, KafkaProducer, TopicPartition

from tests.simulation.kafka.adapter import SimulatedAdapter
from tests.simulation.kafka.broker import Broker
from tests.simulation.scheduler import Process, Scheduler
from tests.support.clients import Clients
from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.core import limits

_MEMBER = """
import sys, time
from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.kafka.adapter import connect

servers, client, group, topic, timeout = sys.argv[1:]
settings = KafkaSettings(bootstrap_servers=servers, client=client, session_timeout=timeout)
member = connect(settings).member(group, topic)
for _ in range(10_000):
    member.poll()
    time.sleep(0.02)
"""


class HostClients(Clients):
    """Waits by the clock of its adapter's host, which may be simulated."""

    @property
    def host(self):
        return self.client.host

    def until(self, condition, seconds=90):
        deadline = self.host.monotonic() + seconds
        while not (value := condition()):
            assert self.host.monotonic() < deadline, f"{condition} did not come true"
            self.host.sleep(0.02)
        return value


class RealBackend(ExitStack):
    def __init__(self, bootstrap, client, prefix):
        super().__init__()
        self._bootstrap, self._client, self._prefix = bootstrap, client, prefix

    def clients(self, client=None, **settings):
        clients = HostClients(self._bootstrap, client or self._client, self._prefix, **settings)
        return self.enter_context(clients)

    def produce(self, topic, value, timestamps):
        """As another program would: one batch, with the value once for each timestamp."""
        options = {"linger_ms": 60_000, "max_request_size": 2 * limits.MESSAGE_BYTES}
        with closing(KafkaProducer(bootstrap_servers=self._bootstrap, **options)) as producer:
            sent = [producer.send(topic, value, timestamp_ms=each) for each in timestamps]
            producer.flush(60)
            assert all(each.get(60) for each in sent)

    def delete_records(self, topic, before):
        with KafkaAdminClient(bootstrap_servers=self._bootstrap) as admin:
            admin.delete_records({TopicPartition(topic, 0): before})

    def delete_topic(self, topic):
        with KafkaAdminClient(bootstrap_servers=self._bootstrap) as admin:
            admin.delete_topics([topic])

    @contextmanager
    def member_until_killed(self, topic, session_timeout):
        arguments = self._bootstrap, self._client, self._prefix, topic, session_timeout
        with subprocess.Popen([sys.executable, "-c", _MEMBER, *arguments]) as process:
            try:
                yield
            finally:
                process.kill()


class SimulatedBackend(ExitStack):
    def __init__(self, prefix):
        super().__init__()
        self._scheduler, self._prefix = Scheduler(seed=1), prefix
        self._broker = Broker(self._scheduler)
        self.callback(self._scheduler.close)

    def clients(self, client=None, **settings):
        clients = HostClients("simulated", "kafka-python", self._prefix, self._connect, **settings)
        return self.enter_context(clients)

    def produce(self, topic, value, timestamps):
        self._broker.produce((topic, 0), [(each, None, value, ()) for each in timestamps])

    def delete_records(self, topic, before):
        self._broker.log((topic, 0)).delete_before(before)

    def delete_topic(self, topic):
        self._broker.delete_topic(topic)

    @contextmanager
    def member_until_killed(self, topic, session_timeout):
        def stay():
            member = adapter.member(self._prefix, topic)
            while True:
                member.poll()
                adapter.host.sleep(0.02)

        adapter = self._connect(KafkaSettings(session_timeout=session_timeout))
        adapter.process.spawn(stay)
        yield
        adapter.process.kill()

    def _connect(self, settings):
        return SimulatedAdapter(self._broker, Process(self._scheduler), settings)
