"""The traffic's Avro schema, and a registry on loopback that holds it and can be taken down."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import fastavro

from tests.support.avro import record_of, written

_ID = 1
_IDS = ("unit", "previous_unit", "event_id", "request_id", "decision_id")
_TEXTS = ("type", "experiment", "segment", "arm", *_IDS)
_FIELDS = {
    **dict.fromkeys(_TEXTS, "string"),
    **dict.fromkeys(
        ("n", "timestamp", "position", "count", "slate", "trials", "successes"), "long"
    ),
    **{name: {"type": "array", "items": "string"} for name in ("eligible", "exclude")},
    **dict.fromkeys(("reward", "probability"), "double"),
    "context": record_of("Context", city=["null", "string"], age="int"),
}
_SCHEMA = record_of("Event", **{name: ["null", kind] for name, kind in _FIELDS.items()})
_PARSED = fastavro.parse_schema(_SCHEMA)


def as_avro(event):
    """The event in Confluent's framing."""
    assert event.keys() <= _FIELDS.keys(), event
    return _ID.to_bytes(5) + written(_PARSED, event)


def response_to(path, is_down=False):
    """The registry's status and JSON."""
    if is_down:
        return 503, {}
    if path == f"/schemas/ids/{_ID}":
        return 200, {"schema": json.dumps(_SCHEMA)}
    return 404, {"error_code": 40403}


class Registry(ThreadingHTTPServer):
    """Use it in a `with`."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.is_down = False
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        status, answer = response_to(self.path, self.server.is_down)
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())

    def log_message(self, *_):
        pass
