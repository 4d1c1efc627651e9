"""What the agent serves over HTTP: the page, the metrics and the probes."""

from contextlib import AbstractContextManager
from http import HTTPStatus

from thompson_agent.monitoring.collector import Collector
from thompson_agent.monitoring.elsewhere import Elsewhere, ReadHomes
from thompson_agent.monitoring.monitor import Monitor
from thompson_agent.monitoring.page import document, page_data
from thompson_agent.monitoring.server import RateLimit, Response, Route, serve

_EXPOSITION = "text/plain; version=0.0.4; charset=utf-8"


def serving(monitor: Monitor, read_homes: ReadHomes | None = None) -> AbstractContextManager[str]:
    """Serves HTTP and yields `host:port` as bound, or raises `ConfigError`."""
    collector, elsewhere, limit = Collector(monitor), Elsewhere(read_homes), RateLimit()
    routes: dict[str, Route] = {
        "/": lambda _: document(),
        "/page.json": limit.pace(lambda query: page_data(monitor, elsewhere, query)),
        "/metrics": limit.pace(lambda _: Response(collector.scrape(), _EXPOSITION)),
        "/healthz": lambda _: _probe(monitor.unhealthy()),
        "/readyz": lambda _: _probe(monitor.unready()),
    }
    return serve(monitor.config.http.listen, routes, elsewhere.expire)


def _probe(fault: str | None) -> Response:
    if fault is None:
        return Response(b"ok\n")
    return Response(f"{fault}\n".encode(), status=HTTPStatus.SERVICE_UNAVAILABLE)
