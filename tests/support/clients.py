"""Adapter objects that close themselves, for tests of the client contract."""

import json
import time
from contextlib import ExitStack, closing

from click.testing import CliRunner

from thompson_agent.cli import main
from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.kafka.adapter import connect


def until(condition, seconds=90):
    """Returns the condition's first true value. A costly condition is checked less often."""
    deadline = time.monotonic() + seconds
    while True:
        started = time.monotonic()
        if value := condition():
            return value
        assert time.monotonic() < deadline, f"{condition} did not come true in {seconds} s"
        time.sleep(min(max(4 * (time.monotonic() - started), 0.02), 0.2))


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{toml(k)} = {toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False)


def write_config(path, sections):
    path.write_text("".join(f"{name} = {toml(each)}\n" for name, each in sections.items()))


def run_command(config_path, *arguments, code=0, answer=None):
    """Runs a command in this process, types `answer` at its prompt, and expects this exit code."""
    arguments = [*map(str, arguments), "--config", str(config_path)]
    result = CliRunner().invoke(main, arguments, answer, catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def run_check(folder, kafka, *options, rest=""):
    """The result of `check` on a config with these `[kafka]` settings."""
    lines = [f"{name} = {toml(value)}" for name, value in kafka.items()]
    config = folder / "agent.toml"
    config.write_text("\n".join(["[kafka]", *lines, rest]))
    arguments = ["check", "--config", str(config), *options]
    return CliRunner().invoke(main, arguments, catch_exceptions=False)


class Clients(ExitStack):
    """Opens objects of one adapter under one topic prefix, and closes them all on exit."""

    def __init__(self, bootstrap_servers, client, prefix, connect=connect, **settings):
        super().__init__()
        self.settings = KafkaSettings(
            bootstrap_servers=bootstrap_servers, client=client, topic_prefix=prefix, **settings
        )
        self.prefix = prefix
        self.client = connect(self.settings)
        self.cluster = self._keep(self.client.cluster())

    def topic(self, name="topic", partitions=1, settings=None):
        topic = f"{self.prefix}.{name}"
        self.cluster.create_topic(topic, partitions, settings or {})
        self.cluster.end_offsets([(topic, partition) for partition in range(partitions)])
        return topic

    def reader(self, offsets):
        reader = self._keep(self.client.reader())
        reader.assign(offsets)
        return reader

    def member(self, topic):
        return self._keep(self.client.member(self.prefix, topic))

    def writer(self, name=None):
        """Transactional if it has a name."""
        return self._keep(self.client.writer(name and f"{self.prefix}-{name}"))

    def write(self, topic, values, partition=0):
        with closing(self.client.writer()) as writer:
            writer.send_many(topic, partition, b"key", values)
            writer.flush()

    def records(self, topic, partition=0):
        """All that is committed, once every open transaction has ended."""
        place = (topic, partition)
        end = self.cluster.end_offsets([place])[place]
        found = []
        with closing(self.client.reader()) as reader:
            reader.assign(self.cluster.first_offsets([place]))

            def finished():
                found.extend(reader.poll_records(0.2, 100_000))
                return reader.positions()[place] >= end

            until(finished)
        return found

    def values(self, topic, partition=0):
        return [record.source.value for record in self.records(topic, partition)]

    def _keep(self, opened):
        return self.enter_context(closing(opened))
