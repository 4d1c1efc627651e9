"""The embedded broker, noida-db. It keeps its log in memory and is no broker for production."""

import importlib.util
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from thompson_agent.core.errors import BrokerFault, ConfigError
from thompson_agent.demo.processes import LOOPBACK, Server, reserved_ports

_START_SECONDS = 30


@contextmanager
def embedded_broker() -> Iterator[str]:
    """Runs an empty broker on a free loopback port, and yields its bootstrap address."""
    program = _program()
    with (
        tempfile.TemporaryDirectory(prefix="thompson-agent-broker-") as directory,
        reserved_ports(1) as (port,),
    ):
        options = ["--only", "kafka", "--host", LOOPBACK, "--kafka-port", str(port)]
        server = Server(
            [program, "start", *options, "--data-dir", str(Path(directory, "data"))],
            Path(directory, "broker.log"),
        )
        try:
            if not server.listens(port, _START_SECONDS):
                raise BrokerFault(f"the embedded broker did not start: {server.last_words()}")
            yield f"{LOOPBACK}:{port}"
        finally:
            server.stop()


def _program() -> str:
    """The binary itself: the package's console script need not be on the PATH."""
    package = importlib.util.find_spec("noida_db")
    if package is None or package.origin is None:
        raise ConfigError("the embedded broker is missing: pip install 'thompson-agent[demo]'")
    program = shutil.which("noida-db", path=Path(package.origin).parent)
    if program is None:
        raise ConfigError("the package noida-db holds no program that this system can run")
    return program
