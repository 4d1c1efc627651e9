"""The product's agent as a simulated process, and the log lines that it writes."""

import io
import json
import logging
from contextlib import contextmanager
from urllib.error import HTTPError, URLError
from urllib.parse import urlsplit

from tests.faults.registry import response_to
from tests.simulation.kafka.adapter import Connection, SimulatedAdapter
from tests.simulation.scheduler import Process
from thompson_agent.core.errors import BrokerFault
from thompson_agent.kafka.agent import Agent


class SimulatedAgent(Process):
    """It starts at once. `kill`, `freeze` and `disconnect` are those of `Process`."""

    def __init__(self, simulation, name, config):
        super().__init__(simulation.scheduler)
        self.name, self._simulation = name, simulation
        self.error = None
        """The exception that ended it. For an `AgentError`, the command would exit with 1."""
        self.host = self.host._replace(open_url=self._ask_registry)
        intercept = simulation.faults.intercept
        self._adapter = SimulatedAdapter(simulation.broker, self, config.kafka, intercept)
        self._agent = Agent(config, self._adapter, simulation.config)
        self.monitor = self._agent.monitor
        self.request_stop, self.reload = self._agent.stop, self._agent.request_reload
        """As SIGTERM and SIGHUP."""
        self.spawn(self._run)

    def __repr__(self):
        return self.name

    @property
    def homes(self):
        """The home partitions of its last assignment."""
        assigned = self.logs("assigned")
        return assigned[-1]["partitions"] if assigned else []

    def stop(self):
        """Waits until it has stopped cleanly."""
        self.request_stop()
        self._simulation.until(lambda: not self.is_alive)
        assert self.error is None, self.error

    def logs(self, event=None):
        return [each for each in self._simulation.logs(event) if each["agent"] == self.name]

    def note(self, event, message, level="info", **fields):
        self._simulation.note(event, message, agent=self.name, level=level, **fields)

    def _run(self):
        try:
            self._agent.run()
        except Exception as error:
            self.error = error
            self.note("failed", str(error), "error")
        self.is_alive = False

    def _ask_registry(self, request, **_):
        try:
            Connection(self._adapter).remote("registry.get")
        except BrokerFault as fault:
            raise URLError(str(fault)) from None
        path, is_down = urlsplit(request.full_url).path, self._simulation.registry_is_down
        status, content = response_to(path, is_down)
        body = io.BytesIO(json.dumps(content).encode())
        if status != 200:
            raise HTTPError(request.full_url, status, "", {}, body)
        return body


@contextmanager
def logs_by_agent(scheduler):
    """Hands each log line to the agent whose thread wrote it, in place of standard error."""

    def divert(record):
        if isinstance(agent := scheduler.running_process(), SimulatedAgent):
            agent.note(message=record.getMessage(), level=record.levelname.lower(), **record.fields)
            return False
        return True

    # An agent that reloads its config sets these.
    logger = logging.getLogger("thompson_agent")
    level, logger_handlers, propagate = logger.level, logger.handlers, logger.propagate
    logger.setLevel(logging.DEBUG)
    logger.addFilter(divert)
    try:
        yield
    finally:
        logger.removeFilter(divert)
        logger.setLevel(level)
        logger.handlers, logger.propagate = logger_handlers, propagate
