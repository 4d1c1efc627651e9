"""`serve` as a child process, and requests to it."""

import http.client
import json
from contextlib import closing
from typing import Any, NamedTuple
from urllib.parse import quote

from tests.support.agents import PRODUCT, AgentProcess
from tests.support.clients import Clients


class Reply(NamedTuple):
    status: int
    body: Any
    headers: http.client.HTTPMessage


class ServeProcess(AgentProcess):
    """It ends with its deployment. `address` waits until it listens."""

    def __init__(self, deployment, listen="127.0.0.1:0", program=PRODUCT, environment=None):
        options = ["--config", str(deployment.config_path), "--listen", listen]
        self._start([*program, "serve", *options], deployment.next_log(), environment)
        deployment.agents.append(self)
        self.headers = {"Content-Type": "application/json"}
        """Sent with each request."""

    def connect(self):
        return http.client.HTTPConnection(self.address, timeout=60)

    def post(self, path, body, headers=None):
        """A dict or a list is sent as JSON, and all else as it is. None leaves a header out."""
        headers = {k: v for k, v in (self.headers | (headers or {})).items() if v is not None}
        raw = json.dumps(body).encode() if isinstance(body, dict | list) else body
        with closing(self.connect()) as connection:
            connection.request("POST", path, raw, headers)
            response = connection.getresponse()
            return Reply(response.status, json.loads(response.read()), response.headers)

    def choose(self, experiment="home", /, **body):
        return self.post(f"/v1/experiments/{quote(experiment, safe='')}/choose", body)

    def reward(self, experiment="home", /, **body):
        return self.post(f"/v1/experiments/{quote(experiment, safe='')}/rewards", body)

    def evaluate(self, flag="home", /, **context):
        return self.post(f"/ofrep/v1/evaluate/flags/{quote(flag, safe='')}", {"context": context})

    def events(self):
        """How many events it has taken, whether or not Kafka has them yet."""
        samples = dict(
            line.split() for line in self.get("/metrics")[1].splitlines() if line[0] == "b"
        )
        names = ("bandit_serve_sent_events_total", "bandit_serve_queued_events")
        return sum(float(samples[name]) for name in names)


def written(deployment, kind):
    """The events of this type in a rewards topic of one partition."""
    with Clients(deployment.bootstrap, "librdkafka", deployment.prefix) as clients:
        values = clients.values(f"{deployment.prefix}.rewards")
    events = (json.loads(line) for value in values for line in value.splitlines())
    return [event for event in events if event["type"] == kind]
