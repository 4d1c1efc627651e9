"""The agent, on a client that stops at a chosen step or has a guard taken out.

    python -m tests.faults.saboteur run --config FILE

It takes an order, as JSON, from the file that SABOTEUR_ORDER names, whenever that appears:

    {"step": STEP}                       dies there
    {"step": STEP, "signal": "SIGSTOP"}  freezes there; "then" may hold the next order
    {"damage": "snapshot"}               writes one record of a snapshot wrongly, and dies

With SABOTEUR_UNFENCED set, nothing keeps it from committing once it has lost its partitions.
"""

import json
import os
import signal
import sys
import uuid
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

from tests.faults.verifier.state import frame_of
from thompson_agent.cli import main as product
from thompson_agent.cli import run
from thompson_agent.core import limits
from thompson_agent.kafka import repartition
from thompson_agent.snapshots import changelog

_ENDING = ("state half written", "records written", "offsets sent", "committed")
STEPS = (
    *(f"commit: {step}" for step in ("first record written", "outputs written", *_ENDING)),
    *(f"snapshot: {step}" for step in _ENDING),
)
DECIDED = "commit: decided"
"""A request's answer is about to be written. A kill here is like one between two commits."""
RESTORING = "restoring"
UNFENCED = bool(os.environ.get("SABOTEUR_UNFENCED"))


class Order:
    def __init__(self):
        self._path = Path(os.environ["SABOTEUR_ORDER"])
        self._fields = {}

    def refresh(self):
        if not self._fields and self._path.exists():
            self._fields = json.loads(self._path.read_text())

    def says(self, **fields):
        return fields.items() <= self._fields.items()

    def reach(self, step):
        if self.says(step=step):
            self.carry_out()

    def carry_out(self):
        fields, self._fields = self._fields, self._fields.get("then", {})
        self._path.unlink(missing_ok=True)
        signal.raise_signal(getattr(signal, fields.get("signal", "SIGKILL")))


class Wrapper:
    def __init__(self, inner, order):
        self._inner, self._order = inner, order

    def __getattr__(self, name):
        return getattr(self._inner, name)


class Client(Wrapper):
    def reader(self):
        return Reader(self._inner.reader(), self._order)

    def writer(self, transactional_id=None):
        inner = self._inner.writer(uuid.uuid4().hex if UNFENCED else transactional_id)
        writer = Writer(inner, self._order)
        # The one step that lies inside an adapter's call.
        if hasattr(inner, "_send_offsets"):
            send = inner._send_offsets
            inner._send_offsets = lambda *args: (send(*args), writer.reach("offsets sent"))
        else:
            end = inner._transactions.begin_commit
            inner._transactions.begin_commit = lambda: writer.reach("offsets sent") or end()
        return writer


class Reader(Wrapper):
    def poll_records(self, timeout, limit):
        records = self._inner.poll_records(timeout, limit)
        self._order.refresh()
        self._order.reach(RESTORING)
        return records


class Writer(Wrapper):
    def __init__(self, inner, order):
        super().__init__(inner, order)
        self._sound = set()
        """Partitions whose last snapshot is sound, and can stand in for a damaged one."""
        self._damaged = None
        self._last_commit = False

    def begin(self):
        self._order.refresh()
        self._kind, self._in_state, self._decided = None, False, False
        self._inner.begin()

    def send_many(self, topic, partition, key, values):
        self._kind, self._decided = "commit", True
        # Only an answer to a request can be caught as given twice. The loop's decisions cannot.
        if json.loads(values[0]).get("request_id") is not None:
            self.reach("decided")
        self._inner.send_many(topic, partition, key, values)
        self.reach("first record written")

    def send(self, topic, partition, key, value, headers=()):
        frame = frame_of(value) if topic.endswith(".snapshots") else None
        self._kind = self._kind or ("snapshot" if frame and frame.full else "commit")
        if frame:
            self.reach("state half written" if self._in_state else "outputs written")
            self._in_state = True
            value = self._spoil(partition, frame, value)
        self._inner.send(topic, partition, key, value, headers)

    def flush(self):
        ends = self._inner.flush()
        self.reach("records written")
        return ends

    def commit(self, offsets, assignment):
        self._inner.commit({} if UNFENCED else offsets, assignment)
        self.reach("committed")
        if self._last_commit:
            self._order.carry_out()

    def reach(self, step):
        """A commit without decisions is let through, as it has too little at stake."""
        step = f"{self._kind}: {step}"
        if self._order.says(step=step) and (self._decided or self._kind == "snapshot"):
            if step.endswith("written"):
                self._hold_ends()
            self._order.carry_out()

    def _hold_ends(self):
        """Flushes, and keeps what that tells for the agent's own flush."""
        ends, flush = self._inner.flush(), self._inner.flush

        def once():
            del self._inner.flush
            return ends | flush()

        self._inner.flush = once

    def _spoil(self, partition, frame, value):
        """Flips a bit of one record. The agent dies once a later delta is committed behind it."""
        is_due = frame.full and self._order.says(damage="snapshot")
        if is_due and self._damaged is None and partition in self._sound:
            self._damaged = partition, frame.sequence
            return value[:-1] + bytes([value[-1] ^ 1])
        if self._damaged and self._damaged < (partition, frame.sequence) < (self._damaged[0] + 1,):
            self._last_commit = True
        if frame.full:
            self._sound.add(partition)
        return value


@contextmanager
def small_records():
    """Makes even a small snapshot or a few forwarded events take several records, in a `with`."""
    small = SimpleNamespace(**vars(limits) | {"RECORD_BYTES": 2000})
    with patch.object(changelog, "limits", small), patch.object(repartition, "limits", small):
        yield


def main():
    connect, order = run.connect, Order()
    run.connect = lambda settings: Client(connect(settings), order)
    with small_records():
        product(sys.argv[1:])


if __name__ == "__main__":
    main()
