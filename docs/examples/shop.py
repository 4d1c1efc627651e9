"""A web service that learns which banner its visitors click.

thompson-agent run --config shop.toml
python shop.py shop.toml 8000
curl 'localhost:8000/banner?user=42'
curl -X POST 'localhost:8000/click?decision=DECISION_ID'
"""

import json
import signal
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

from thompson_agent.client import Client

client = Client.from_config(sys.argv[1])


class Shop(BaseHTTPRequestHandler):
    def do_GET(self):
        if urlsplit(self.path).path != "/banner":
            return self.send_error(404)
        decision = client.choose("banner", unit=self.query("user"), fallback="free-shipping")
        self.reply({"banner": decision.arm, "decision": decision.decision_id})

    def do_POST(self):
        if urlsplit(self.path).path != "/click":
            return self.send_error(404)
        try:
            # Any copy of the service can take the click: the id is all that it needs.
            client.reward(self.query("decision") or "", 1, experiment="banner")
        except ValueError as error:
            return self.send_error(400, str(error))
        self.reply({})

    def query(self, name):
        return dict(parse_qsl(urlsplit(self.path).query)).get(name)

    def reply(self, body):
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())


# Left to its default, SIGTERM would end the process before the client has flushed.
signal.signal(signal.SIGTERM, lambda *_: sys.exit())
with client, ThreadingHTTPServer(("127.0.0.1", int(sys.argv[2])), Shop) as server:
    if not client.wait_for("banner", timeout=10):
        print("No allocation yet: serving the fallback.", file=sys.stderr)
    print(f"Serving on 127.0.0.1:{server.server_port}", flush=True)
    server.serve_forever()
