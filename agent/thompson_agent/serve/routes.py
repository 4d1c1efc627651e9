"""The routes, and how a result or an error becomes an HTTP response."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from http import HTTPStatus
from typing import NamedTuple

import orjson
from aiohttp import web
from aiohttp.typedefs import Handler

from thompson_agent.core.refusals import Reason, Refusal
from thompson_agent.serve import ofrep
from thompson_agent.serve.bodies import Body, read_body
from thompson_agent.serve.guard import Guard
from thompson_agent.serve.metrics import Metrics
from thompson_agent.serve.rejection import Rejection
from thompson_agent.serve.service import Service

log = logging.getLogger(__name__)

_REFUSAL_STATUSES = {
    Reason.UNKNOWN_EXPERIMENT: HTTPStatus.NOT_FOUND,
    Reason.NO_ELIGIBLE_ARM: HTTPStatus.CONFLICT,
}
"""A refusal for any other reason is a 400."""

_HEADERS = {
    HTTPStatus.UNAUTHORIZED: {"WWW-Authenticate": "Bearer"},
    HTTPStatus.METHOD_NOT_ALLOWED: {"Allow": "POST"},
    HTTPStatus.SERVICE_UNAVAILABLE: {"Retry-After": "1"},
}


def _failure(_: str | None, rejection: Rejection) -> tuple[HTTPStatus, Body]:
    return rejection.status, {"reason": rejection.reason, "error": rejection.message}


class Route(NamedTuple):
    """A route that takes a POST. Each is guarded."""

    label: str
    path: str
    act: Callable[[Service, str, Body], Body | Awaitable[Body]]
    status: HTTPStatus = HTTPStatus.OK
    failure: Callable[[str | None, Rejection], tuple[HTTPStatus, Body]] = _failure


ROUTES = (
    Route("choose", "/v1/experiments/{name}/choose", Service.choose),
    Route("rewards", "/v1/experiments/{name}/rewards", Service.reward, HTTPStatus.ACCEPTED),
    Route("identify", "/v1/experiments/{name}/identify", Service.identify, HTTPStatus.ACCEPTED),
    Route("identify", "/v1/identify", Service.identify, HTTPStatus.ACCEPTED),
    Route("ofrep", "/ofrep/v1/evaluate/flags/{name}", ofrep.evaluate, failure=ofrep.failure),
    Route("ofrep_bulk", "/ofrep/v1/evaluate/flags", ofrep.evaluate_all, failure=ofrep.failure),
)


class Routes:
    def __init__(self, service: Service, guard: Guard, metrics: Metrics) -> None:
        self._service = service
        self._guard = guard
        self._metrics = metrics
        self.in_flight = 0
        """Requests whose headers have come and that have no response yet."""
        self.draining = False
        """While true, each response closes its connection."""

    def start_draining(self) -> None:
        self.draining = True

    def application(self) -> web.Application:
        application = web.Application()
        router = application.router
        for route in ROUTES:
            # A name may hold a slash, which some OpenFeature providers do not escape.
            router.add_route("*", route.path.replace("{name}", "{name:.+}"), self._handler(route))
            # Prometheus sees no increase in a series that starts above 0.
            for status in (route.status, 500, 503):
                self._metrics.requests[route.label, status] = 0
        router.add_get("/healthz", self._healthz)
        router.add_get("/readyz", self._readyz)
        router.add_get("/metrics", self._scrape)
        router.add_route("*", "/{path:(?!(healthz|readyz|metrics)$).*}", self._not_found)
        return application

    def _handler(self, route: Route) -> Handler:
        async def handle(request: web.Request) -> web.Response:
            self.in_flight += 1
            try:
                status, body = await self._outcome(route, request)
            finally:
                self.in_flight -= 1
            self._metrics.requests[route.label, status] += 1
            return self._response(status, body)

        return handle

    async def _outcome(self, route: Route, request: web.Request) -> tuple[HTTPStatus, Body]:
        name = request.match_info.get("name")
        try:
            if request.method != "POST":
                raise Rejection(HTTPStatus.METHOD_NOT_ALLOWED, "unsupported", "use POST")
            self._guard.admit(request.headers)
            body = await read_body(request)
            # Yielding before and after makes the requests that came together take each step
            # together. Each step's code then stays in the processor's cache, which is faster.
            await asyncio.sleep(0)
            result = route.act(self._service, name or "", body)
            if not isinstance(result, dict):
                result = await result
            await asyncio.sleep(0)
            return route.status, result
        except Refusal as refusal:
            status = _REFUSAL_STATUSES.get(refusal.reason, HTTPStatus.BAD_REQUEST)
            return route.failure(name, Rejection(status, refusal.reason, refusal.message))
        except Rejection as rejection:
            return route.failure(name, rejection)
        except Exception:
            log.exception("cannot answer a request to %s", route.path)
            fault = Rejection(HTTPStatus.INTERNAL_SERVER_ERROR, "internal", "see the log")
            return route.failure(name, fault)

    def _response(self, status: HTTPStatus, body: Body) -> web.Response:
        response = web.Response(
            body=orjson.dumps(body),
            status=status,
            headers=_HEADERS.get(status),
            content_type="application/json",
        )
        if self.draining:
            response.force_close()
        return response

    async def _healthz(self, _: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def _readyz(self, _: web.Request) -> web.Response:
        why_not = self._service.why_not_ready()
        return web.Response(text=f"{why_not or 'ok'}\n", status=503 if why_not else 200)

    async def _scrape(self, _: web.Request) -> web.Response:
        headers = {"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
        return web.Response(body=self._metrics.scrape(), headers=headers)

    async def _not_found(self, _: web.Request) -> web.Response:
        known = ", ".join(route.path for route in ROUTES[:-1])
        rejection = Rejection(HTTPStatus.NOT_FOUND, "not_found", f"no such route; POST to {known}")
        return self._response(*_failure(None, rejection))
