"""The response to a scrape. Only experiments whose view has changed cost anything."""

import time
from dataclasses import dataclass, field

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from thompson_agent.analysis.mismatch import RecentMismatch
from thompson_agent.analysis.summary import Summary
from thompson_agent.engine.view import ExperimentView
from thompson_agent.monitoring import series
from thompson_agent.monitoring.metrics import Lines, Metric, exposition
from thompson_agent.monitoring.monitor import Monitor
from thompson_agent.monitoring.vitals import vital_lines

ESTIMATE_SECONDS = 2.0
"""How long one scrape may spend on estimates. Prometheus gives up after 10 s by default."""


@dataclass
class _Kept:
    view: ExperimentView | None = None
    counts: Lines = field(default_factory=dict)
    estimates: Lines = field(default_factory=dict)
    estimated_at: float = 0.0
    due: bool = True
    mismatch: RecentMismatch = field(default_factory=RecentMismatch)


class Collector:
    """Keeps each experiment's samples between scrapes. Only one thread at a time may use it."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._settings = monitor.config.http
        self._kept: dict[str, _Kept] = {}
        self._process = CollectorRegistry()
        ProcessCollector(registry=self._process)

    def scrape(self) -> bytes:
        views = self._monitor.owned()
        self._kept = {name: self._kept.get(name) or _Kept() for name in views}
        for name, kept in self._kept.items():
            if kept.view is not views[name]:
                kept.counts = series.counts(Summary(views[name]), self._settings)
                kept.view, kept.due = views[name], True

        # Counts are always current. Estimates that do not fit go first next time.
        deadline = time.monotonic() + ESTIMATE_SECONDS
        for name, kept in sorted(self._kept.items(), key=lambda item: item[1].estimated_at):
            if kept.due:
                mismatch = kept.mismatch.update(views[name], time.monotonic())
                kept.estimates = series.estimates(Summary(views[name]), self._settings, mismatch)
                kept.estimated_at, kept.due = time.monotonic(), False
                if kept.estimated_at > deadline:
                    break

        deferred = sum(kept.due for kept in self._kept.values())
        parts = [
            *(part for kept in self._kept.values() for part in (kept.counts, kept.estimates)),
            vital_lines(self._monitor),
            {Metric.DEFERRED_EXPERIMENTS: Metric.DEFERRED_EXPERIMENTS.line(deferred)},
        ]
        return exposition(parts).encode() + generate_latest(self._process)
