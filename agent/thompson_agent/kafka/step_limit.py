"""How much one step may do, so that its transaction commits before it times out.

Under a quota, a full step may need longer than a transaction may last. So steps start small, and
double while they commit quickly. They shrink when a commit is slow or fails. Each experiment
in a step has a fixed cost, so steps that touch many may grow further.
"""

from collections.abc import Callable

from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.core import limits

SMALLEST, FIRST, FULL, LARGEST = 20, 1000, 50_000, 250_000
_EVENTS_PER_EXPERIMENT = 1000
"""With this many events, an experiment's fixed cost in a step is less than that of its events."""
_QUOTA_WINDOW = 15.0
"""Seconds over which a broker measures a quota, with a margin. Kafka's default is 11."""


class StepLimit:
    """One limit serves all sessions, so that a step that failed is retried at a smaller size."""

    def __init__(self, settings: KafkaSettings, throttled: Callable[[], float]) -> None:
        """`throttled` returns for how many seconds brokers have held back writes so far."""
        self.size = FIRST
        """The most records to read in a step. Below `FULL`, also the most events and decisions."""
        self._ceiling = FULL
        self._settings, self._throttled = settings, throttled
        self._throttled_before = 0.0
        self._throttled_at = -_QUOTA_WINDOW
        self._input = self._decisions = 0

    def most_decisions(self, shards: int) -> int | None:
        """How many decisions each of this many shards may make. None leaves it to their engines."""
        return max(self.size // shards, 1) if self.size < FULL else None

    def most_events(self) -> int:
        return self.size if self.size < FULL else max(self.size, limits.MESSAGE_EVENTS)

    def note_input(self, count: int, experiments: int) -> None:
        """Notes the start of a step with this many records or events of this many experiments."""
        self._input, self._decisions = count, 0
        if count:
            self._ceiling = min(max(experiments * _EVENTS_PER_EXPERIMENT, FULL), LARGEST)

    def note_decisions(self, count: int) -> None:
        self._decisions += count

    def committed(self, seconds: float, now: float) -> None:
        """Adjusts the size to how long the step's transaction took. `now` is in seconds."""
        total, used = self._throttled(), self._take_used()
        delay, self._throttled_before = total - self._throttled_before, total
        if delay:
            self._throttled_at = now
        if now - self._throttled_at < _QUOTA_WINDOW:
            # A broker responds at once and delays the next request, which must not time out.
            cost, allowed, growth = max(seconds, delay), self._settings.request_timeout / 2000, 1.25
        else:
            cost, allowed, growth = seconds, self._settings.transaction_timeout / 4000, 2
        if used and cost > allowed:
            self._resize(min(self.size, used * allowed / cost))
        elif cost < allowed / 2:
            self._resize(max(self.size, min(self.size, used) * growth))

    def failed(self) -> None:
        """Shrinks the size after a broker fault has ended the session."""
        used = self._take_used()
        self._resize(min(self.size, FIRST, used / 4 if used else FIRST))

    def _take_used(self) -> int:
        used = max(self._input, self._decisions)
        self._input = self._decisions = 0
        return used

    def _resize(self, size: float) -> None:
        self.size = min(max(int(size), SMALLEST), self._ceiling)
