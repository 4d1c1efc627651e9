"""Faults that strike at a call of the adapter. Each kind is a function of the `Strike`."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from tests.simulation.kafka.adapter import Connection
from thompson_agent.core.errors import AgentError, BrokerFault

CALLS = tuple(
    f"{part}.{call}"
    for part, calls in {
        "cluster": "open partition_counts topic_ids create_topic topic_settings first_offsets "
        "end_offsets stable_offsets group_offsets close",
        "member": "open poll join close",
        "reader": "open assign poll poll_records positions close",
        "writer": "open begin send send_many flush send_offsets commit close",
        "registry": "get",
    }.items()
    for call in calls.split()
)
"""All that an agent makes. `Writer.commit` is two, `writer.send_offsets` and then `writer.commit`.
`writer.flush` is one for each batch of records, and `member.join` is part of `Member.poll`."""


class Strike(NamedTuple):
    request: Callable
    """Makes the call take effect, and returns its reply."""
    connection: Connection
    seconds: float

    @property
    def agent(self):
        return self.connection.process


def _error(strike):
    raise BrokerFault("the request was lost")


def _lost_reply(strike):
    strike.request()
    raise BrokerFault("the reply was lost")


def _late(strike):
    """The call fails, and its request still reaches the broker some seconds later."""

    def arrive():
        with suppress(AgentError):
            strike.request()

    strike.agent.scheduler.after(strike.seconds, arrive)
    raise BrokerFault("the request timed out")


def _slow_markers(strike):
    """Partitions learn the outcome of this writer's transaction seconds apart."""
    if coordinator := getattr(strike.connection, "coordinator", None):
        coordinator.marker_delay = strike.seconds
    return strike.request()


def _before(action):
    def kind(strike):
        action(strike)
        return strike.request()

    return kind


def _after(action):
    def kind(strike):
        reply = strike.request()
        action(strike)
        return reply

    return kind


KINDS = {
    "error": _error,
    "lost reply": _lost_reply,
    "late": _late,
    "slow markers": _slow_markers,
    "kill": _before(lambda strike: strike.agent.kill()),
    "kill after": _after(lambda strike: strike.agent.kill()),
    "freeze": _before(lambda strike: strike.agent.freeze(strike.seconds)),
    "freeze after": _after(lambda strike: strike.agent.freeze(strike.seconds)),
    # Unlike in a freeze, the heartbeats go on.
    "stall": _before(lambda strike: strike.agent.host.sleep(strike.seconds)),
    "disconnect": _after(lambda strike: strike.agent.disconnect(strike.seconds)),
    "stop": _before(lambda strike: strike.agent.request_stop()),
    "reload": _before(lambda strike: strike.agent.reload()),
}


@dataclass(eq=False)
class Fault:
    """It strikes once, at the first call that fits after `skip` that did."""

    kind: str
    call: str
    agent: object = None
    """None stands for any."""
    seconds: float = 10.0
    """How long it lasts, or how late its request is."""
    skip: int = 0
    when: Callable = lambda connection: True
    victim: object = None
    """The agent that it has struck."""


class Faults:
    def __init__(self):
        self.armed = []
        self.struck = Counter()
        """By kind and call."""

    def arm(self, fault):
        assert fault.kind in KINDS and fault.call in CALLS, fault
        self.armed.append(fault)
        return fault

    def intercept(self, call, request, connection):
        agent = connection.process
        for fault in self.armed:
            if fault.call == call and fault.agent in (None, agent) and fault.when(connection):
                fault.skip -= 1
                if fault.skip < 0:
                    self.armed.remove(fault)
                    self.struck[fault.kind, call] += 1
                    fault.victim = agent
                    agent.note("fault", f"{fault.kind} at {call} ({fault.seconds:.1f} s)")
                    return KINDS[fault.kind](Strike(request, connection, fault.seconds))
        return request()
