"""Several real agents in one process, on a Kafka in memory, from one seed.

    with Simulation({"home": {"arms": ["a", "b"]}}) as simulation:
        first, second = simulation.start(), simulation.start()
        fault = simulation.inject("kill", at="writer.commit")
        simulation.send({"experiment": "home", "arm": "a", "reward": 1})
        simulation.until(lambda: fault.victim)
        simulation.settle()
        assert simulation.counts()["a"][1] == 1

With no experiments given, it has those of the fault suite. `play` then sends that suite's traffic,
and `verify` has its verifier judge the result. All seconds are simulated ones.
"""

import hashlib
import json
import traceback
from contextlib import ExitStack, closing

from pydantic import ValidationError

from tests.faults.traffic import Traffic
from tests.faults.traffic import sections as traffic_sections
from tests.faults.verifier import Verdict, Verifier
from tests.faults.verifier.weights import posteriors_of
from tests.simulation.agent import SimulatedAgent, logs_by_agent
from tests.simulation.archive import Archive
from tests.simulation.faults import Fault, Faults
from tests.simulation.kafka.adapter import SimulatedAdapter
from tests.simulation.kafka.broker import Broker
from tests.simulation.scheduler import Process, Scheduler
from tests.support.engines import counts_of
from thompson_agent.config.root import Config
from thompson_agent.core.errors import ConfigError
from thompson_agent.engine.engine import Engine
from thompson_agent.kafka import repartition
from thompson_agent.kafka.stored import read_homes
from thompson_agent.snapshots.format import Damaged

PREFIX = "bandit"
WINDOW = 4
"""The seconds of the traffic's implicit windows."""
_KAFKA = {"topic_prefix": PREFIX, "partitions": 3, "session_timeout": "3s"}
_QUIET_SECONDS = 2


class Simulation(ExitStack):
    """Use it in a `with`. The arguments are as in the TOML; topics are named without the prefix.

    `traffic` names some of the fault suite's experiments, to have only those.
    """

    def __init__(self, experiments=None, sections=None, seed=1, traffic=None, **kafka):
        super().__init__()
        usual = traffic_sections(WINDOW)
        usual["experiments"] = {k: usual["experiments"][k] for k in traffic or usual["experiments"]}
        self.scheduler, self.faults = Scheduler(seed), Faults()
        self.random, self.now = self.scheduler.random, self.scheduler.now
        self.broker = Broker(self.scheduler)
        self.sections = {
            "kafka": _KAFKA | kafka,
            "log": {"level": "debug"},
            "schema_registry": {"url": "http://registry.invalid"},
            **(usual if experiments is None else {"experiments": experiments}),
            **(sections or {}),
        }
        """The config file. Edit it, and then start or reload an agent."""
        self.agents, self._lines = [], []
        self.registry_is_down = False
        self.adapter = SimulatedAdapter(self.broker, Process(self.scheduler), self.config().kafka)
        """For the test's own calls, which no fault strikes."""
        self.verifier = Verifier(self.sections, Archive(self.broker, PREFIX), self.scheduler)
        self._outputs = Archive(self.broker, PREFIX)
        self.traffic = Traffic(seed, WINDOW, self.now(), names=traffic)
        if experiments is None:
            self.create_topic("rewards", 4, {"message.timestamp.type": "LogAppendTime"})
            self.create_topic("requests", 2)

    def __enter__(self):
        self.enter_context(logs_by_agent(self.scheduler))
        self.callback(self.scheduler.close)
        return self

    def __exit__(self, kind, *details):
        if kind:
            print(self.story(last=60))
        return super().__exit__(kind, *details)

    # Acting

    def config(self):
        try:
            return Config.model_validate(self.sections)
        except ValidationError as error:
            raise ConfigError(str(error)) from error

    def create_topic(self, name, partitions, settings=None):
        self.broker.create_topic(f"{PREFIX}.{name}", partitions, settings or {})

    def start(self, ready=True):
        """Starts one more agent."""
        agent = SimulatedAgent(self, f"agent-{len(self.agents)}", self.config())
        self.agents.append(agent)
        if ready:
            self.until(lambda: agent.logs("ready") or not agent.is_alive)
            assert agent.error is None, agent.error
        return agent

    def send(self, *events, topic="rewards", partition=None, timestamp=None):
        """Events are dicts, lists, bytes or None. Without a `partition`, each goes to any."""
        count = len(self.topic(topic).logs)
        for event in events:
            value = json.dumps(event).encode() if isinstance(event, dict | list) else event
            number = self.random.randrange(count) if partition is None else partition
            record = self.now() if timestamp is None else timestamp, None, value, ()
            self.broker.produce((f"{PREFIX}.{topic}", number), [record])

    def keep_running(self, count):
        """Starts agents until this many are neither dead, frozen nor cut off. Returns those."""
        now = self.scheduler.monotonic()
        awake = [each for each in self.running if max(each.frozen_until, each.offline_until) <= now]
        return awake + [self.start(ready=False) for _ in range(count - len(awake))]

    def play(self, ticks=1, seconds=0.5):
        """Sends this many ticks of the traffic, and lets `seconds` pass after each."""
        for _ in range(ticks):
            records = (
                r for t in ("decisions", "allocations") for r in self._outputs.take_stable(t)
            )
            self._send_traffic(
                self.traffic.tick(self.now(), [json.loads(r.value) for r in records])
            )
            self.run(seconds)

    def inject(self, kind, at, **options):
        """Arms a `Fault` of one of `faults.KINDS` at one of `faults.CALLS`, and returns it."""
        return self.faults.arm(Fault(kind, at, **options))

    def run(self, seconds):
        self.scheduler.sleep(seconds)

    def until(self, condition, seconds=300):
        """Runs until the condition has a true value, and returns that."""
        value = self.scheduler.wait(condition, seconds)
        assert value, f"{condition} did not come true in {seconds} s"
        return value

    def settle(self):
        """Runs until the agents have applied all the input, and their output has stopped."""

        def is_quiet():
            before = self._is_all_read() and self._output_sizes()
            self.run(_QUIET_SECONDS)
            return before == self._output_sizes()

        self.until(is_quiet)

    # Looking

    @property
    def running(self):
        return [agent for agent in self.agents if agent.is_alive]

    @property
    def group(self):
        return self.broker.groups[self.adapter.settings.group]

    def topic(self, name):
        return self.broker.topic(f"{PREFIX}.{name}")

    def records(self, topic):
        """All that has been committed, whether or not it has been cleaned away since."""
        return Archive(self.broker, PREFIX).take_stable(topic)

    def events(self, topic="decisions"):
        return [json.loads(each.value) for each in self.records(topic) if each.value]

    def views(self):
        """The committed state."""
        with closing(self.adapter.cluster()) as cluster:
            homes = read_homes(self.adapter, cluster, self.config()).values()
        return {name: view for each in homes for name, view in Engine.inspect(each.cells).items()}

    def counts(self, experiment="home"):
        """Each arm's pulls, successes and failures, as committed."""
        if (view := self.views().get(experiment)) is None:
            return {}
        return counts_of(view)

    def note(self, event, message, agent="kafka", **fields):
        line = {"time": self.scheduler.monotonic(), "agent": agent, "event": event}
        self._lines.append(line | fields | {"message": message})

    def logs(self, event=None):
        """The log lines of every agent there has been, and a line for each fault."""
        return [line for line in self._lines if event in (None, line["event"])]

    def story(self, last=0):
        lines = self._lines[-last:]
        return "\n".join("{time:9.3f} {agent:9} {event}: {message}".format(**x) for x in lines)

    def digest(self):
        """A hash of every log line, and of every record that was written, aborted or not."""
        digest = hashlib.sha256(repr(self._lines).encode())
        for name, topic in self.broker.topics.items():
            for log in topic.logs:
                digest.update(repr((name, [each[:5] for each in log.history])).encode())
        return digest.hexdigest()

    # Judging

    def judge(self):
        """Disarms the faults, lets the agents finish, and returns the verifier's `Verdict`."""
        self.faults.armed.clear()
        self._send_traffic(self.traffic.finish())
        try:
            verdict = self.verifier.verify()
        except TimeoutError as error:
            verdict = Verdict([f"not finished: {error}"], 0, 0, 0)
        findings = self._failures() + verdict.findings
        findings = findings or self.verifier.verify_posteriors(posteriors_of(self.views()))
        return verdict._replace(findings=findings)

    def verify(self):
        """Fails on any finding."""
        verdict = self.judge()
        assert not verdict.findings, "\n".join(verdict.findings[:20])
        return verdict

    def _failures(self):
        errors = ((agent, agent.error) for agent in self.agents if agent.error)
        return [f"agent failed: {a}\n{''.join(traceback.format_exception(e))}" for a, e in errors]

    def _send_traffic(self, messages):
        for topic, value, partition in messages:
            self.send(value, topic=topic, partition=partition)

    def _output_sizes(self):
        names = ("decisions", "allocations", "dead-letters")
        return [log.end for name in names for log in self.topic(name).logs]

    def _is_all_read(self):
        config = self.config()
        rekeyed, offsets = config.kafka.names.rekeyed, self.group.offsets
        for topic in (*config.input_topics, rekeyed):
            for number, log in enumerate(self.broker.topic(topic).logs):
                unread, _ = log.read(offsets.get((topic, number), 0), log.end)
                if any(topic != rekeyed or not _is_watermark(each.value) for each in unread):
                    return False
        return True


def _is_watermark(value):
    try:
        return repartition.unpack(value or b"").watermark is not None
    except Damaged:
        return False
