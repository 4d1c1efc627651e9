"""What became of each event."""

from collections import Counter
from enum import StrEnum


class Outcome(StrEnum):
    """Every event ends in exactly one of these. A held reward has not ended yet."""

    APPLIED = "applied"
    """It changed the state, or was a request that got its decisions."""
    REPEAT = "repeat"
    """Its `event_id`, `request_id` or `decision_id` had been counted already."""
    REFUSED = "refused"
    """It became a dead letter."""
    UNATTRIBUTED = "unattributed"
    """It was the reward of a unit that had no decision to credit."""
    SKIPPED = "skipped"
    """It was a tombstone, or no mapping on its topic wanted it."""


UNKNOWN_TYPE = "unknown"
"""The type of what could not be decoded."""

Tally = Counter[tuple[str, Outcome]]
"""Events by their `type` and outcome."""
