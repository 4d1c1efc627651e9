"""A small read-only HTTP server that keeps out of the main loop's way."""

import gzip
import logging
import socket
import socketserver
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any, NamedTuple
from urllib.parse import parse_qsl

from thompson_agent.config.http import split_address
from thompson_agent.core.errors import ConfigError

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.2
_LONGEST_REST_SECONDS = 2.0
_MOST_WAITING = 16


class Response(NamedTuple):
    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    status: HTTPStatus = HTTPStatus.OK
    policy: str = "default-src 'none'"
    """The Content-Security-Policy."""


Route = Callable[[Mapping[str, str]], Response]
"""Responds to a GET, given its query."""


class RateLimit:
    """Runs costly routes one at a time with rests between, as they share the loop's interpreter."""

    def __init__(self) -> None:
        self._turn = threading.Lock()
        self._queue = threading.Semaphore(_MOST_WAITING)
        self._rested_at = 0.0

    def pace(self, route: Route) -> Route:
        def paced(query: Mapping[str, str]) -> Response:
            if not self._queue.acquire(blocking=False):
                return Response(b"too many requests\n", status=HTTPStatus.SERVICE_UNAVAILABLE)
            with self._turn:
                time.sleep(max(self._rested_at - time.monotonic(), 0))
                start = time.thread_time()
                try:
                    return route(query)
                finally:
                    rest = min(4 * (time.thread_time() - start), _LONGEST_REST_SECONDS)
                    self._rested_at = time.monotonic() + rest
                    self._queue.release()

        return paced


class _Handler(BaseHTTPRequestHandler):
    server: "_Server"
    timeout = 10

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        if route := self.server.routes.get(path):
            try:
                response = route(dict(parse_qsl(query, keep_blank_values=True)))
            except Exception:
                log.exception("cannot answer %s", path)
                response = Response(b"see the log\n", status=HTTPStatus.INTERNAL_SERVER_ERROR)
        else:
            known = ", ".join(self.server.routes)
            response = Response(f"not found; try {known}\n".encode(), status=HTTPStatus.NOT_FOUND)
        self._send(response)

    do_HEAD = do_GET

    def do_POST(self) -> None:
        self._send(Response(b"read-only\n", status=HTTPStatus.METHOD_NOT_ALLOWED))

    do_PUT = do_PATCH = do_DELETE = do_POST

    def _send(self, response: Response) -> None:
        body = response.body
        headers = {
            "Content-Type": response.content_type,
            "Content-Security-Policy": response.policy,
            "X-Content-Type-Options": "nosniff",
            "Cache-Control": "no-store",
            "Allow": "GET, HEAD",
        }
        if len(body) > 4096 and "gzip" in self.headers.get("Accept-Encoding", ""):
            body, headers["Content-Encoding"] = gzip.compress(body, compresslevel=1), "gzip"
        self.send_response(response.status)
        for name, value in (headers | {"Content-Length": str(len(body))}).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def version_string(self) -> str:
        return "thompson-agent"

    def log_message(self, format: str, *args: object) -> None:
        """Logs nothing, since probes and scrapes would drown the log."""


class _Server(socketserver.ThreadingTCPServer):
    """Replaces the server of `http.server`, which looks up its own name in DNS and can hang."""

    allow_reuse_address = sys.platform != "win32"
    daemon_threads = True
    request_queue_size = 64

    def __init__(
        self, address: tuple[str, int], routes: Mapping[str, Route], tick: Callable[[], None]
    ) -> None:
        self.address_family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        self.routes = routes
        self._tick = tick
        super().__init__(address, _Handler)

    def service_actions(self) -> None:
        self._tick()

    def handle_error(self, request: Any, client_address: Any) -> None:
        log.debug("an HTTP connection broke", exc_info=True)


@contextmanager
def serve(listen: str, routes: Mapping[str, Route], tick: Callable[[], None]) -> Iterator[str]:
    """Serves in threads, and calls `tick` a few times a second. Yields the bound address."""
    try:
        server = _Server(split_address(listen), routes, tick)
    except OSError as error:
        cause = error.strerror or error
        raise ConfigError(f"http.listen: cannot listen on {listen}: {cause}") from error
    with server:
        threading.Thread(
            target=server.serve_forever, args=(_POLL_SECONDS,), name="http", daemon=True
        ).start()
        host, port = server.socket.getsockname()[:2]
        try:
            yield f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        finally:
            server.shutdown()
