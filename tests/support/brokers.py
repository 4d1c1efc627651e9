"""Apache Kafka in KRaft mode on loopback, for tests and benchmarks."""

import base64
import fcntl
import functools
import hashlib
import os
import shutil
import signal
import subprocess
import tempfile
import time
import uuid
from contextlib import ExitStack
from pathlib import Path

from thompson_agent.demo.processes import LOOPBACK, Server, reserved_ports

POM = Path(__file__).with_name("pom.xml")
CACHE = Path(__file__).parents[2] / ".cache"
START_SECONDS = 150
VERSION = os.environ.get("THOMPSON_TEST_KAFKA_VERSION", "")
"""Another release of Apache Kafka than the pom's."""

QUICK_JVM = (
    *("-Xms256m", "-Xmx1g", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData"),
    *("-XX:+UnlockDiagnosticVMOptions", "-XX:-BytecodeVerificationRemote"),
)
"""Starts fast and spares the CPU. A benchmark wants `jvm=FULL_JVM`."""
FULL_JVM = ("-Xmx1g", "-XX:+UseSerialGC", "-XX:-UsePerfData")

PROPERTIES = {
    "auto.create.topics.enable": "false",
    "controller.listener.names": "CONTROLLER",
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 1000,
    # A broker that has not registered by then exits. Its default is a minute.
    "initial.broker.registration.timeout.ms": START_SECONDS * 1000,
    "inter.broker.listener.name": "INTERNAL",
    "log.cleaner.backoff.ms": 500,
    "log.cleaner.dedupe.buffer.size": 8 << 20,
    "log.index.size.max.bytes": 1 << 20,
    "log.initial.task.delay.ms": 500,
    "log.retention.check.interval.ms": 1000,
    "num.io.threads": 4,
    "num.network.threads": 2,
    "offsets.topic.num.partitions": 2,
    "transaction.abort.timed.out.transaction.cleanup.interval.ms": 1000,
    "transaction.state.log.num.partitions": 2,
}


class Unavailable(Exception):
    """This machine cannot supply Apache Kafka."""


@functools.cache
def class_path():
    """The jars of the broker and the Java client. Maven is asked once for each pom."""
    if not shutil.which("java"):
        raise Unavailable("Apache Kafka needs Java 17 or later, and `java` is not on the PATH")
    CACHE.mkdir(exist_ok=True)
    digest = hashlib.sha256(POM.read_bytes() + VERSION.encode()).hexdigest()
    cached = CACHE / f"kafka-{digest[:12]}.classpath"
    with (CACHE / "kafka.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        jars = cached.read_text().split(":") if cached.exists() else []
        if not jars or not all(Path(jar).is_file() for jar in jars):
            _resolve(cached)
        return cached.read_text()


def _resolve(output):
    if not shutil.which("mvn"):
        raise Unavailable("Apache Kafka comes from Maven, and `mvn` is not on the PATH")
    goal = ["dependency:build-classpath", f"-Dmdep.outputFile={output}"]
    goal += [f"-Dkafka.version={VERSION}"] if VERSION else []
    result = subprocess.run(["mvn", "-B", "-q", "-f", POM, *goal], capture_output=True, text=True)
    if result.returncode:
        raise Unavailable(f"Maven could not supply Apache Kafka: {result.stdout[-500:]}")


class ApacheKafka:
    """A cluster that runs inside `with`. Nodes are numbered from 0; each is also a controller.

    Clients bootstrap from `bootstrap`. For a proxy, pass its ports as `advertised_ports` and
    forward them to `ports`: brokers reach each other on a listener of their own. `listeners` adds
    client listeners, as name to security protocol; `address(name)` finds them.
    """

    def __init__(
        self,
        brokers=1,
        *,
        properties=None,
        advertised_ports=None,
        listeners=None,
        format_options=(),
        jvm=QUICK_JVM,
    ):
        self.nodes = range(brokers)
        self._protocols = dict.fromkeys(["CLIENT", "INTERNAL", "CONTROLLER"], "PLAINTEXT")
        self._protocols |= listeners or {}
        self._jvm, self._class_path = jvm, class_path()
        self._held = ExitStack()
        free = iter(self._held.enter_context(reserved_ports(brokers * len(self._protocols))))
        self._ports = {name: [next(free) for _ in self.nodes] for name in self._protocols}
        self.ports = self._ports["CLIENT"]
        self._advertised = self._ports | {"CLIENT": list(advertised_ports or self.ports)}
        self.bootstrap = self.address("CLIENT")
        self._properties = properties or {}
        self._format_options = format_options
        self._servers = {}

    def __enter__(self):
        self.directory = Path(tempfile.mkdtemp(prefix="thompson-agent-kafka-"))
        try:
            self._java = ["java", *self._jvm, "-cp", ":".join([self._class_path, *self.plugins()])]
            self._format()
            self.start(*self.nodes)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for node in list(self._servers):
            self.kill(node)
        shutil.rmtree(self.directory, ignore_errors=True)
        self._held.close()

    def plugins(self):
        """More entries for the class path. `directory` exists by now."""
        return []

    def address(self, listener):
        return ",".join(f"{LOOPBACK}:{port}" for port in self._advertised[listener])

    def is_running(self, node=0):
        return node in self._servers

    def pid(self, node=0):
        return self._servers[node].process.pid

    def log(self, node=0):
        return self.directory / f"{node}.log"

    def start(self, *nodes):
        """Starts stopped nodes (node 0 if none is named), and waits until they serve."""
        nodes = nodes or (0,)
        for node in nodes:
            self.log(node).write_text("")
            command = [*self._java, "kafka.Kafka", str(self._config(node))]
            self._servers[node] = Server(command, self.log(node))
        deadline = time.monotonic() + START_SECONDS
        for node in nodes:
            server = self._servers[node]
            while b"Kafka Server started" not in server.log.read_bytes():
                if server.process.poll() is not None or time.monotonic() > deadline:
                    # The log ends with a long shutdown, which hides the cause.
                    lines = server.log.read_text(errors="replace").splitlines()
                    errors = [line for line in lines if "ERROR" in line or "Exception" in line]
                    why = "\n".join([*errors[:20], server.last_words()])
                    raise RuntimeError(f"broker {node} did not start:\n{why}")
                time.sleep(0.1)

    def stop(self, node=0):
        """A controlled shutdown, which hands over what the node leads."""
        self._servers.pop(node).stop(grace=60)

    def kill(self, node=0):
        self._servers.pop(node).stop()

    def freeze(self, node=0):
        """Returns once every thread has stopped. Until then the broker may still answer."""
        os.kill(self.pid(node), signal.SIGSTOP)
        os.waitpid(self.pid(node), os.WUNTRACED)

    def thaw(self, node=0):
        os.kill(self.pid(node), signal.SIGCONT)

    def restart(self, node=0):
        if self.is_running(node):
            self.stop(node)
        self.start(node)

    def _config(self, node):
        return self.directory / f"{node}.properties"

    def _format(self):
        cluster_id = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
        tool = [*self._java, "kafka.tools.StorageTool", "format", f"--cluster-id={cluster_id}"]
        for node in self.nodes:
            settings = PROPERTIES | self._layout(node) | self._properties
            self._config(node).write_text("".join(f"{k}={v}\n" for k, v in settings.items()))
            command = [*tool, "--config", str(self._config(node)), *self._format_options]
            result = subprocess.run(command, capture_output=True, text=True)
            if result.returncode:
                raise RuntimeError(f"could not format broker {node}:\n{result.stderr[-2000:]}")

    def _layout(self, node):
        def listeners(ports):
            return ",".join(f"{name}://{LOOPBACK}:{each[node]}" for name, each in ports.items())

        copies = min(3, len(self.nodes))
        majority = copies // 2 + 1
        voters = enumerate(self._ports["CONTROLLER"])
        return {
            "node.id": node,
            "process.roles": "broker,controller",
            "log.dirs": self.directory / f"data-{node}",
            "listeners": listeners(self._ports),
            "advertised.listeners": listeners(self._advertised),
            "listener.security.protocol.map": ",".join(map(":".join, self._protocols.items())),
            "controller.quorum.voters": ",".join(f"{n}@{LOOPBACK}:{port}" for n, port in voters),
            # How soon a killed broker loses what it leads, and may register again.
            "broker.heartbeat.interval.ms": 500,
            "broker.session.timeout.ms": 4000,
            "default.replication.factor": copies,
            "offsets.topic.replication.factor": copies,
            "transaction.state.log.replication.factor": copies,
            "min.insync.replicas": majority,
            "transaction.state.log.min.isr": majority,
        }
