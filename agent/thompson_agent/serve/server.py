"""The life of the process: listen, serve, and on SIGTERM drain.

Draining has three steps. The socket closes. Requests that are under way get their responses. Then
the client sends what is queued, so that every reward that got a 202 is in Kafka at the exit.

The server is aiohttp, because Java's HTTP client offers an upgrade to HTTP/2 with each request,
and uvicorn's fast parser then drops the body.
"""

import asyncio
import gc
import logging
import signal
import socket
import time
from collections.abc import Callable

from aiohttp import web

from thompson_agent import logs
from thompson_agent.client import Client
from thompson_agent.config.http import split_address
from thompson_agent.config.root import Config
from thompson_agent.core.errors import AgentError, ConfigError
from thompson_agent.serve.guard import Guard
from thompson_agent.serve.metrics import Metrics
from thompson_agent.serve.routes import Routes
from thompson_agent.serve.service import Service

_CATCH_UP_SECONDS = 5.0
"""How long the first callers may wait for the allocations, before they get the fallback."""
_IDLE_SECONDS = 1.0
"""While draining, how long an open connection may take to send one more request."""
_REQUEST_SECONDS = 5.0
"""While draining, how long requests that are under way may take."""
_FLUSH_SECONDS = 20.0
"""While draining, how long Kafka may take to acknowledge the queue."""
DRAIN_SECONDS = _IDLE_SECONDS + _REQUEST_SECONDS + _FLUSH_SECONDS


def serve(config: Config, listen: str, load: Callable[[], Config]) -> None:
    """Returns once drained. Raises `AgentError` if it cannot start, or must leave events unsent.

    `load` reads the config again, for SIGHUP.
    """
    guard = Guard(config.serve)
    max_queued = config.serve.max_queued
    with bind(listen, guard) as listener, Client(config.kafka, max_queued=max_queued) as client:
        service = Service(client, config)
        routes = Routes(service, guard, Metrics(service, max_queued))
        asyncio.run(_run(listener, service, routes, load))


def bind(listen: str, guard: Guard) -> socket.socket:
    """The guard sees the address that the name resolves to, before any socket is opened."""
    try:
        found = socket.getaddrinfo(*split_address(listen), type=socket.SOCK_STREAM)
        # Of the two addresses of `localhost`, callers are surer to reach the one of IPv4.
        family, *_, address = min(found, key=lambda each: each[0] != socket.AF_INET)
        guard.check_listening_on(str(address[0]))
        return socket.create_server(address, family=family)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ConfigError(f"cannot listen on {listen}: {cause}") from error


async def start(application: web.Application, listener: socket.socket) -> web.AppRunner:
    """Starts to serve on the socket."""
    # aiohttp logs a request that it cannot parse with the line at fault, which may hold a token.
    silent = logging.Logger("aiohttp", logging.CRITICAL + 1)
    runner = web.AppRunner(
        application, access_log=None, logger=silent, auto_decompress=False, shutdown_timeout=1
    )
    await runner.setup()
    # A request's objects are freed by their reference counts, so cycles are looked for rarely.
    gc.freeze()
    gc.set_threshold(50_000)
    await web.SockSite(runner, listener, backlog=1024).start()
    host, port = listener.getsockname()[:2]
    address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
    logs.info("listening", f"serving decisions on http://{address}", address=address)
    return runner


async def _run(
    listener: socket.socket, service: Service, routes: Routes, load: Callable[[], Config]
) -> None:
    loop, stopping = asyncio.get_running_loop(), asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: loop.call_soon_threadsafe(stopping.set))
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, lambda *_: loop.call_soon_threadsafe(_reload, service, load))

    def may_start() -> bool:
        return service.why_not_ready() is None or service.client.stats().fault is not None

    await _until(may_start, _CATCH_UP_SECONDS)
    runner = await start(routes.application(), listener)
    await stopping.wait()
    logs.info("stopping", f"finishing requests and sending events, for up to {DRAIN_SECONDS:g} s")
    await _finish_requests(runner, routes)
    _flush(service.client)


def _reload(service: Service, load: Callable[[], Config]) -> None:
    try:
        service.configure(load())
    except ConfigError as error:
        logs.error("reload_failed", f"keeping the old config: {error}")
    else:
        logs.info("reloaded", "read the experiments again; other settings need a restart")


async def _finish_requests(runner: web.AppRunner, routes: Routes) -> None:
    """Waits for open requests, since aiohttp's shutdown would cut off a body on its way."""
    routes.start_draining()
    for site in runner.sites:
        await site.stop()
    await _until(lambda: not (runner.server and runner.server.connections), _IDLE_SECONDS)
    await _until(lambda: not routes.in_flight, _REQUEST_SECONDS)
    await runner.cleanup()


def _flush(client: Client) -> None:
    client.flush(_FLUSH_SECONDS)
    stats = client.stats()
    client.close(0)
    if stats.queued:
        cause = stats.fault or "Kafka did not answer in time"
        raise AgentError(f"stopped with {stats.queued:,} events unsent: {cause}")
    logs.info("stopped", f"stopped after sending {stats.sent:,} events", sent=stats.sent)


async def _until(condition: Callable[[], bool], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        await asyncio.sleep(0.01)
