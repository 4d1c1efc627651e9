"""What the client returns and raises."""

from collections.abc import Iterable
from typing import NamedTuple


class Decision(NamedTuple):
    experiment: str
    decision_id: str
    arm: str
    probability: float
    """The probability with which this arm was chosen; in a slate, at this position."""
    segment: str | None
    is_fallback: bool


class Slate(list[Decision]):
    """Decisions for different arms, in order. The first is at position 1."""

    def __init__(self, decisions: Iterable[Decision] = (), estimated: bool = False) -> None:
        super().__init__(decisions)
        self.estimated = estimated
        """Whether the probabilities were estimated from draws rather than integrated."""


class Stats(NamedTuple):
    """Counts for this process. Each event is sent, queued or dropped."""

    sent: int
    queued: int
    dropped_impressions: int
    dropped_rewards: int
    """Identify events count among them."""
    fallbacks: int
    fault: str | None
    """Why Kafka cannot be read or written just now, or None."""


class NoAllocation(LookupError):
    """There is no arm to choose from, and the caller gave no fallback."""
