"""Every metric of `serve`, once. Tests hold the docs, the rules and the dashboard to this list."""

from collections import Counter
from collections.abc import Iterator
from enum import Enum
from functools import partial

from prometheus_client import CollectorRegistry, Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from thompson_agent.serve.service import Service


class ServeMetric(Enum):
    """Each is exported as `bandit_serve_` and its name in lower case."""

    REQUESTS_TOTAL = CounterMetricFamily, "Requests answered, by `route` and `status`."
    FALLBACKS_TOTAL = CounterMetricFamily, "Arms that came from a fallback."
    SENT_EVENTS_TOTAL = CounterMetricFamily, "Events that Kafka has acknowledged."
    DROPPED_IMPRESSIONS_TOTAL = CounterMetricFamily, "Impressions lost because the queue was full."
    QUEUED_EVENTS = GaugeMetricFamily, "Events that wait for Kafka."
    MAX_QUEUED_EVENTS = GaugeMetricFamily, "The setting `max_queued`."
    KAFKA_FAULT = GaugeMetricFamily, "1 while Kafka cannot be read or written."
    READY = GaugeMetricFamily, "1 while `/readyz` passes."

    def __init__(self, family: type[CounterMetricFamily | GaugeMetricFamily], meaning: str) -> None:
        self.meaning = meaning
        self.series = f"bandit_serve_{self.name.lower()}"
        self.family = partial(family, self.series, meaning)


class Metrics:
    def __init__(self, service: Service, max_queued: int) -> None:
        self.requests: Counter[tuple[str, int]] = Counter()
        """By route and status. prometheus-client's own counter would take a lock each time."""
        self._service = service
        self._max_queued = max_queued
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def scrape(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        requests = ServeMetric.REQUESTS_TOTAL.family(labels=("route", "status"))
        for (route, status), count in self.requests.items():
            requests.add_metric((route, str(status)), count)
        yield requests
        stats = self._service.client.stats()
        values = {
            ServeMetric.FALLBACKS_TOTAL: stats.fallbacks,
            ServeMetric.SENT_EVENTS_TOTAL: stats.sent,
            ServeMetric.DROPPED_IMPRESSIONS_TOTAL: stats.dropped_impressions,
            ServeMetric.QUEUED_EVENTS: stats.queued,
            ServeMetric.MAX_QUEUED_EVENTS: self._max_queued,
            ServeMetric.KAFKA_FAULT: stats.fault is not None,
            ServeMetric.READY: self._service.why_not_ready() is None,
        }
        yield from (metric.family(value=value) for metric, value in values.items())
