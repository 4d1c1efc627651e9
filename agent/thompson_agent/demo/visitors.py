"""Brings audiences to an agent through Kafka: requests and rewards out, decisions in.

Each visitor takes a decision that the agent has published, and a request is sent only when none is
at hand. That one rule serves both ways to decide. Few requests are open at a time, so a slow agent
slows the visitors down and does not fall behind on their feedback.
"""

import heapq
import random
import time
import uuid
from collections import defaultdict, deque
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from typing import Any

import orjson

from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.config.values import SECOND
from thompson_agent.core import limits
from thompson_agent.demo.audience import SimulatedAudience
from thompson_agent.kafka.adapter import connect
from thompson_agent.kafka.appender import partition_count
from thompson_agent.kafka.topics import partition_for

_POLL_SECONDS = 0.04
_OPEN_SECONDS = 0.5
"""The traffic that may wait for its decisions."""
_CATCH_UP_SECONDS = 2.0
"""The traffic that is made up for after a pause."""
_LOST_SECONDS = 15.0
"""After this long, a request is taken to have been refused."""
_CLICK_DELAY_SECONDS = 3.0
_SPARE_DECISIONS = 10_000
_LINES = 200


@dataclass
class _Queue:
    """One audience's visitors who have arrived, and the decisions that wait for them."""

    audience: SimulatedAudience
    waiting: float = 1.0
    asked: int = 0
    heard_at: float = 0.0
    decisions: deque[tuple[str, str]] = field(
        default_factory=lambda: deque(maxlen=_SPARE_DECISIONS)
    )


class Visitors:
    def __init__(self, settings: KafkaSettings, audiences: Sequence[SimulatedAudience]) -> None:
        self._kafka, self._topics = connect(settings), settings.names
        self._queues = {audience.name: _Queue(audience) for audience in audiences}
        self._connections: ExitStack | None = None
        self._token = f"visitors-{uuid.uuid4().hex[:12]}-"
        self._askers = {f"{self._token}{at}": name for at, name in enumerate(self._queues)}
        """Each audience's name, by the start of its requests' ids."""
        self._starts = {name: start for start, name in self._askers.items()}
        self._requests = 0
        self._stepped_at = time.monotonic()
        self._unsent: defaultdict[tuple[str, str], list[bytes]] = defaultdict(list)
        self._slow_clicks: list[tuple[float, str, bytes]] = []
        self._delays = random.Random(0)

    @property
    def busy(self) -> bool:
        """Some request is still unanswered."""
        return any(queue.asked for queue in self._queues.values())

    def step(self, pace: float, seconds: float, *, endless: bool) -> None:
        """Plays at least these seconds, in each of which `pace` of every audience arrives.

        Unless `endless`, no more come than its size. After a `BrokerFault`, `close` and go on.
        """
        if self._connections is None:
            self._connect()
        time.sleep(max(self._stepped_at + seconds - time.monotonic(), 0))
        now = time.monotonic()
        elapsed, self._stepped_at = now - self._stepped_at, now
        self._receive(now)
        for queue in self._queues.values():
            audience = queue.audience
            rate = pace * audience.size
            if pace:
                queue.waiting = min(queue.waiting + rate * elapsed, rate * _CATCH_UP_SECONDS + 1)
            if not endless:
                queue.waiting = min(queue.waiting, audience.size - audience.visits.total())
            if not pace and audience.settings.decide == "on_request":
                queue.waiting = len(queue.decisions)  # No decision is left without its visitor.
            for _ in range(min(int(queue.waiting), len(queue.decisions))):
                self._visit(audience, *queue.decisions.popleft(), now)
                queue.waiting -= 1
            if new_arm := audience.start_sale_if_due():
                line = _line(type="arms", experiment=audience.name, add=[new_arm])
                self._unsent[self._topics.requests, audience.name].append(line)
            if pace:
                most = int(rate * (seconds + _OPEN_SECONDS)) + 1
                self._ask(queue, min(int(queue.waiting), most), now)
        # Once visitors stop coming, nobody waits for the slow clicks.
        while self._slow_clicks and (not pace or self._slow_clicks[0][0] <= now):
            _, experiment, line = heapq.heappop(self._slow_clicks)
            self._unsent[self._topics.rewards, experiment].append(line)
        self._send()

    def close(self) -> None:
        if self._connections is not None:
            self._connections.close()
        self._connections = None

    def _connect(self) -> None:
        topics = self._topics
        with closing(self._kafka.cluster()) as cluster:
            used = (topics.decisions, topics.requests, topics.rewards)
            self._counts = {topic: partition_count(cluster, topic) for topic in used}
            numbers = range(self._counts[topics.decisions])
            ends = cluster.end_offsets([(topics.decisions, number) for number in numbers])
        with ExitStack() as stack:
            self._reader = stack.enter_context(closing(self._kafka.reader()))
            self._reader.assign(ends)
            self._writer = stack.enter_context(closing(self._kafka.writer()))
            self._connections = stack.pop_all()
        for queue in self._queues.values():
            queue.asked = 0
        self._stepped_at = time.monotonic()

    def _receive(self, now: float) -> None:
        polled = self._reader.poll(_POLL_SECONDS, 100_000)
        for value in (value for messages in polled for value in messages.values):
            event = orjson.loads(value or b"{}")
            name, request_id = event.get("experiment"), event.get("request_id")
            if request_id is not None:
                name = self._askers.get(request_id.rpartition("-")[0])
            queue = self._queues.get(name)
            if queue is None or event["type"] != "decision":
                continue
            if request_id is not None:
                queue.asked, queue.heard_at = max(queue.asked - 1, 0), now
            queue.decisions.append((event["decision_id"], event["arm"]))

    def _visit(self, audience: SimulatedAudience, decision_id: str, arm: str, now: float) -> None:
        settings, clicked = audience.settings, audience.visit(arm)
        reward = settings.reward_range[clicked]
        line = _line(experiment=audience.experiment, decision_id=decision_id, reward=reward)
        if settings.feedback == "explicit":
            self._unsent[self._topics.rewards, audience.experiment].append(line)
        elif clicked:
            window = settings.window / SECOND
            delay = self._delays.expovariate(1 / min(_CLICK_DELAY_SECONDS, window / 20))
            heapq.heappush(self._slow_clicks, (now + min(delay, window / 2), audience.name, line))

    def _ask(self, queue: _Queue, wanted: int, now: float) -> None:
        if not queue.asked or now - queue.heard_at > _LOST_SECONDS:
            queue.asked, queue.heard_at = 0, now
        if (count := min(wanted - queue.asked, limits.COUNT)) > 0:
            self._requests += 1
            audience, name = queue.audience, queue.audience.experiment
            request_id = f"{self._starts[audience.name]}-{self._requests}"
            context = {"context": audience.kind.context} if audience.kind else {}
            line = _line(experiment=name, request_id=request_id, count=count, **context)
            self._unsent[self._topics.requests, name].append(line)
            queue.asked += count

    def _send(self) -> None:
        for (topic, experiment), lines in self._unsent.items():
            partition, key = partition_for(experiment, self._counts[topic]), experiment.encode()
            for first in range(0, len(lines), _LINES):
                self._writer.send(topic, partition, key, b"".join(lines[first : first + _LINES]))
        self._writer.flush()
        self._unsent.clear()


def _line(**event: Any) -> bytes:
    return orjson.dumps(event) + b"\n"
