"""How long brokers have held requests back to enforce a quota."""

import time
from typing import NamedTuple


class Throttled(NamedTuple):
    """Seconds for which brokers have held requests back, to enforce a quota."""

    writing: float
    reading: float


class Throttle:
    """Adds up the delays that brokers announce. Those that overlap count once."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._until = 0.0

    def note(self, delay: float) -> None:
        now = time.monotonic()
        if (added := now + delay - max(self._until, now)) > 0 and delay > 0:
            self._until, self.seconds = now + delay, self.seconds + added
