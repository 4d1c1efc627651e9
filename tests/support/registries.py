"""Schema registries on loopback: Apicurio from Maven, a gate in front of it, and one in memory."""

import base64
import fcntl
import shutil
import subprocess
import tarfile
import tempfile
import threading
import urllib.error
import urllib.request
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from tests.support.brokers import CACHE, QUICK_JVM, START_SECONDS
from tests.support.programs import program, unavailable
from thompson_agent.codec.framing import Schema
from thompson_agent.core.refusals import Reason, Refusal
from thompson_agent.demo.processes import LOOPBACK, Server, reserved_ports

_NAME, _VERSION = "apicurio-registry-app", "2.3.1.Final"


def _jar():
    """Maven is asked once."""
    folder = CACHE / f"{_NAME}-{_VERSION}"
    CACHE.mkdir(exist_ok=True)
    with (CACHE / "registry.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            _fetch(folder)
    return folder / f"{_NAME}-{_VERSION}-runner.jar"


def _fetch(folder):
    with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
        artifact = f"-Dartifact=io.apicurio:{_NAME}:{_VERSION}:tar.gz:all"
        goal = ["dependency:copy", artifact, f"-DoutputDirectory={scratch}"]
        result = subprocess.run([program("mvn"), "-B", "-q", *goal], capture_output=True, text=True)
        if result.returncode:
            unavailable(f"Maven could not supply the Apicurio registry: {result.stdout[-500:]}")
        with tarfile.open(next(Path(scratch).glob("*.tar.gz"))) as archive:
            archive.extractall(Path(scratch, "unpacked"), filter="data")
        shutil.move(Path(scratch, "unpacked"), folder)


@contextmanager
def apicurio(folder):
    """Runs the registry, in memory, and gives the URL under which it speaks Confluent's API."""
    with reserved_ports(1) as (port,):
        where = [f"-Dquarkus.http.host={LOOPBACK}", f"-Dquarkus.http.port={port}"]
        command = [program("java"), *QUICK_JVM, *where, "-jar", str(_jar())]
        server = Server(command, folder / "registry.log")
        try:
            assert server.listens(port, START_SECONDS), server.last_words()
            yield f"http://{LOOPBACK}:{port}/apis/ccompat/v6"
        finally:
            server.stop()


class Gate(ThreadingHTTPServer):
    """Passes requests on to a registry, and adds TLS, a login or an outage. Use it in a `with`."""

    def __init__(self, registry, tls=None, login=None):
        super().__init__((LOOPBACK, 0), _Forwarder)
        self.registry, self.login = registry, login
        self.outage = None
        """The status and the body that every request gets in place of an answer."""
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://{LOOPBACK}:{self.server_port}"

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Forwarder(BaseHTTPRequestHandler):
    def do_GET(self):
        status, body = self.server.outage or self._answer()
        self.send_response(status)
        self.end_headers()
        self.wfile.write(body)

    def _answer(self):
        login = self.server.login
        if login and self.headers["Authorization"] != f"Basic {base64.b64encode(login).decode()}":
            return 401, b'{"error_code": 401, "message": "Unauthorized"}'
        try:
            with urllib.request.urlopen(self.server.registry + self.path) as response:
                return response.status, response.read()
        except urllib.error.HTTPError as error:
            return error.code, error.read()

    def log_message(self, *_):
        pass


class MemoryRegistry:
    """For tests of the formats themselves, which need no server."""

    def __init__(self):
        self.schemas = {}
        self.lookups = 0

    def add(self, kind, text, references=None):
        """Returns the frame that starts each message of this schema."""
        self.schemas[len(self.schemas) + 1] = Schema(kind, text, references or {})
        return len(self.schemas).to_bytes(5)

    def schema(self, schema_id):
        self.lookups += 1
        if schema_id not in self.schemas:
            raise Refusal(Reason.UNREADABLE, f"no schema {schema_id}")
        return self.schemas[schema_id]
