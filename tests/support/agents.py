"""Real agents as child processes, and an independent client to talk to them."""

import json
import os
import signal
import subprocess
import sys
import time

import confluent_kafka

from tests.support.clients import run_command, until, write_config
from tests.support.engines import counts_of
from tests.support.scraping import fetch, scrape
from thompson_agent.config.loading import load_config
from thompson_agent.kafka.stored import read_views

PRODUCT = (sys.executable, "-m", "thompson_agent")


class AgentProcess:
    def __init__(self, config_path, log_path, program=PRODUCT, environment=None):
        self._start([*program, "run", "--config", str(config_path)], log_path, environment)

    def _start(self, command, log_path, environment):
        self.log_path = log_path
        with log_path.open("wb") as log:
            self.process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=os.environ | (environment or {}),
            )

    def logs(self, event=None):
        lines = self.log_path.read_text().split("\n")[:-1]
        parsed = [json.loads(line) for line in lines if line.startswith("{")]
        return [line for line in parsed if event in (None, line["event"])]

    def await_log(self, event, count=1):
        """Waits for this many lines of the event, and returns the last."""

        def found():
            ended = self.process.poll() is not None
            lines = self.logs(event)
            assert len(lines) >= count or not ended, self.log_path.read_text()
            return lines[count - 1 :]

        return until(found)[-1]

    @property
    def address(self):
        return self.await_log("listening")["address"]

    def get(self, path):
        """The status and the text."""
        answer = fetch(self.address, path)
        return answer.status, answer.body.decode()

    def metric(self, name, **labels):
        """The sum of the samples with these labels."""
        return scrape(self.address).total(name, **labels)

    def stop(self):
        self.process.terminate()
        return self.process.wait(60)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def reload(self):
        self.process.send_signal(signal.SIGHUP)


class Deployment:
    """A config under one topic prefix, the agents that run on it, and confluent-kafka beside them.

    `experiments` and the keywords in `kafka` are as in the TOML. Use it in a `with`.
    """

    def __init__(self, directory, bootstrap, prefix, experiments, sections=None, **kafka):
        self.directory, self.bootstrap, self.prefix = directory, bootstrap, prefix
        self.config_path = directory / f"{prefix}.toml"
        self.sections = {
            "kafka": {"bootstrap_servers": bootstrap, "topic_prefix": prefix, "partitions": 3}
            | kafka,
            "http": {"listen": "127.0.0.1:0"},
            "experiments": experiments,
        } | (sections or {})
        self.write_config()
        self.agents = []
        self._producer = None

    def __enter__(self):
        return self

    def __exit__(self, kind, *_):
        for agent in self.agents:
            agent.kill()
            if kind:
                print(agent.log_path.read_text()[-4000:])
        if self._producer is not None:
            self._producer.close()

    def write_config(self):
        write_config(self.config_path, self.sections)

    def start(self, ready=True, **options):
        """Starts one more agent. `options` are those of `AgentProcess`."""
        self.agents.append(agent := AgentProcess(self.config_path, self.next_log(), **options))
        if ready:
            agent.await_log("ready")
        return agent

    def next_log(self):
        return self.directory / f"{self.prefix}-{len(self.agents)}.log"

    def command(self, *arguments, **options):
        return run_command(self.config_path, *arguments, **options)

    def views(self):
        """The committed state."""
        return read_views(load_config(self.config_path))

    def counts(self, experiment="home"):
        """Each arm's pulls, successes and failures, as committed."""
        if (view := self.views().get(experiment)) is None:
            return {}
        return counts_of(view)

    def send(self, *events, topic="rewards", **options):
        """Events are dicts, bytes or None. `options` are those of `Producer.produce`."""
        if self._producer is None:
            settings = {"bootstrap.servers": self.bootstrap, "enable.idempotence": True}
            self._producer = confluent_kafka.Producer(settings | {"linger.ms": 1, "log_level": 0})
        for event in events:
            value = json.dumps(event).encode() if isinstance(event, dict | list) else event
            self._producer.produce(f"{self.prefix}.{topic}", value, **options)
        assert self._producer.flush(60) == 0

    def follow(self, topic="decisions"):
        return Follower(self.bootstrap, f"{self.prefix}.{topic}")


class Follower:
    """Reads a topic's committed records from its start. Use it in a `with`."""

    def __init__(self, bootstrap, topic):
        self._consumer = confluent_kafka.Consumer(
            {
                "bootstrap.servers": bootstrap,
                "group.id": f"{topic}-follower",
                "enable.auto.commit": False,
                "isolation.level": "read_committed",
                "fetch.wait.max.ms": 20,
            }
        )
        partitions = self._consumer.list_topics(topic, 30).topics[topic].partitions
        start = confluent_kafka.OFFSET_BEGINNING
        self._consumer.assign([confluent_kafka.TopicPartition(topic, n, start) for n in partitions])

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._consumer.close()

    def poll(self, seconds=0.02):
        return [each for each in self._consumer.consume(10_000, seconds) if not each.error()]

    def take(self, count):
        """At least this many more messages."""
        messages, deadline = [], time.monotonic() + 90
        while len(messages) < count:
            assert time.monotonic() < deadline, f"only {len(messages)} of {count} messages came"
            messages += self.poll()
        return messages

    def events(self, count):
        return [json.loads(message.value()) for message in self.take(count)]
