"""A loopback proxy in front of the brokers, which can cut a connection or change an answer."""

import socket
import struct
import threading
import time
from contextlib import suppress
from dataclasses import dataclass

from thompson_agent.demo.processes import LOOPBACK

REQUESTS = {"Produce": 0, "AddOffsetsToTxn": 25, "EndTxn": 26, "TxnOffsetCommit": 28}


@dataclass
class Cut:
    """The connection breaks at the next such request of this transactional id.

    The broker gets the request `never`, or `at once` with its answer lost, or `late`: in the middle
    of the next transaction. For `outage` seconds after the cut, no agent gets through.
    """

    transactional_id: str
    request: str
    delivered: str
    outage: float = 0
    held: tuple | None = None
    done: bool = False


class Proxy:
    """Listens from the start. `forward_to` names the brokers' own ports."""

    def __init__(self, count):
        self._listeners = [socket.create_server((LOOPBACK, 0)) for _ in range(count)]
        self.ports = [listener.getsockname()[1] for listener in self._listeners]
        self.cut = None
        self.closed_until = 0
        """No agent gets through before this monotonic time."""
        self.edit = None
        """If set, is given each answer's API key, version and bytes, and returns the bytes."""
        self._lock = threading.Lock()

    def forward_to(self, ports):
        for listener, port in zip(self._listeners, ports, strict=True):
            _in_thread(self._accept, listener, port)

    def close(self):
        _hang_up(*self._listeners)

    def _accept(self, listener, port):
        while listener.fileno() >= 0:
            with suppress(OSError):
                _in_thread(self._serve, listener.accept()[0], port)

    def _serve(self, client, port):
        broker, asked = socket.socket(), {}
        with suppress(OSError):
            broker.connect((LOOPBACK, port))
            for end in (client, broker):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            _in_thread(self._pass_answers, broker, client, asked)
            with client.makefile("rb") as stream:
                while size := stream.read(4):
                    request = size + stream.read(int.from_bytes(size))
                    if self._breaks_at(request, port):
                        break
                    asked[request[8:12]] = struct.unpack(">hh", request[4:8])
                    broker.sendall(request)
        _hang_up(client, broker)

    def _pass_answers(self, broker, client, asked):
        """`asked` has each request's API key and version, by the id that its answer starts with."""
        with suppress(OSError), broker.makefile("rb") as stream:
            while size := int.from_bytes(stream.read(4)):
                if len(answer := stream.read(size)) < size:
                    break
                request = asked.pop(answer[:4])
                if edit := self.edit:
                    answer = edit(*request, answer)
                client.sendall(len(answer).to_bytes(4) + answer)
        _hang_up(client, broker)

    def _breaks_at(self, request, port):
        cut, opening, key = self.cut, request[:100], int.from_bytes(request[4:6])
        if time.monotonic() < self.closed_until:
            return b"thompson-agent" in opening
        if not cut or cut.done or cut.transactional_id.encode() not in opening:
            return False
        produces, decides = key == REQUESTS["Produce"], b".decisions" in request
        if cut.held and produces and not decides:
            time.sleep(0.1)  # Lets decisions overtake the state that accounts for them.
        with self._lock:
            if cut.held is None and key == REQUESTS[cut.request]:
                cut.held = request, port
                if cut.delivered == "at once":
                    _deliver(*cut.held)
                self.closed_until = time.monotonic() + cut.outage
                cut.done = cut.delivered != "late"
                return True
            if cut.held and produces and decides and not cut.done:
                _deliver(request, port)
                _deliver(*cut.held)
                cut.done = True
                return True
        return False


def _deliver(request, port):
    """On a connection of its own, and waits for the broker to have acted on it."""
    with suppress(OSError), socket.create_connection((LOOPBACK, port), 30) as broker:
        broker.sendall(request)
        broker.recv(1)


def _hang_up(*ends):
    for end in ends:
        with suppress(OSError):
            end.shutdown(socket.SHUT_RDWR)
        end.close()


def _in_thread(function, *arguments):
    threading.Thread(target=function, args=arguments, daemon=True).start()
