"""Reading an agent's HTTP endpoints."""

import http.client
from contextlib import closing, contextmanager
from typing import NamedTuple

from prometheus_client.parser import text_string_to_metric_families

from thompson_agent.config.root import Config
from thompson_agent.monitoring.monitor import Monitor
from thompson_agent.monitoring.routes import serving


class Answer(NamedTuple):
    status: int
    body: bytes
    headers: http.client.HTTPMessage


def fetch(address, path, method="GET", headers=None):
    with closing(http.client.HTTPConnection(address, timeout=60)) as connection:
        connection.request(method, path, headers=headers or {})
        response = connection.getresponse()
        return Answer(response.status, response.read(), response.headers)


class Scrape:
    """As prometheus-client's own parser reads it."""

    def __init__(self, body):
        self.body = body
        families = text_string_to_metric_families(body.decode())
        self.samples = [sample for family in families for sample in family.samples]

    def _matching(self, name, labels):
        named = (each for each in self.samples if each.name == f"bandit_{name}")
        return [each for each in named if labels.items() <= each.labels.items()]

    def by(self, label, name, **labels):
        return {each.labels[label]: each.value for each in self._matching(name, labels)}

    def total(self, name, **labels):
        return sum(each.value for each in self._matching(name.removeprefix("bandit_"), labels))

    def one(self, name, **labels):
        (sample,) = self._matching(name, labels)
        return sample.value


def scrape(address):
    return Scrape(fetch(address, "/metrics").body)


@contextmanager
def monitored(*views, **http):
    """A monitor with no agent behind it, and its address."""
    monitor = Monitor(Config(http={"listen": "127.0.0.1:0"} | http))
    monitor.publish({view.name: view for view in views})
    with serving(monitor) as address:
        yield monitor, address
