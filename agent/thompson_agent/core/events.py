"""Where an event came from, and the events that the agent writes. Times are epoch milliseconds."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, NotRequired, TypedDict

from thompson_agent.core.printable import printable
from thompson_agent.core.refusals import Reason

Prior = tuple[float, float]


class Source(NamedTuple):
    """Bytes and where they came from: a Kafka record, or a line of a file.

    For a file, `topic` is its name and `offset` the line number. The source of one event in a
    message of several holds that event's bytes alone, so that a retry repeats no other.
    """

    value: bytes | None
    topic: str
    partition: int
    offset: int
    timestamp: int
    """When the bytes arrived: the Kafka record's timestamp."""


class DeadLetter(NamedTuple):
    source: Source
    reason: Reason
    message: str
    experiments: tuple[str, ...] = ()
    """If no experiment has seen it: those that may have lost a reward by it."""


LATEST_REFUSALS = 8
"""How many refusals are kept for the status page."""


class Refused(NamedTuple):
    """What readers are told of a dead letter."""

    time: int
    """When its event arrived."""
    reason: str
    message: str

    @classmethod
    def of(cls, letter: DeadLetter) -> "Refused":
        return cls(letter.source.timestamp, letter.reason.value, printable(letter.message, 200))


def with_refusals(
    earlier: tuple[Refused, ...], letters: Sequence[DeadLetter]
) -> tuple[Refused, ...]:
    """The latest few of both, oldest first."""
    return (*earlier, *map(Refused.of, letters[-LATEST_REFUSALS:]))[-LATEST_REFUSALS:]


class LostRewards(NamedTuple):
    """Tells an experiment of rewards that were refused before they reached it."""

    experiment: str
    number: int
    """It is negative for refused rewards that have been sent again."""
    latest: Refused


def lost_rewards(letters: Sequence[DeadLetter]) -> list[LostRewards]:
    counts = Counter(name for letter in letters for name in letter.experiments)
    latest = {name: letter for letter in letters for name in letter.experiments}
    return [LostRewards(name, counts[name], Refused.of(latest[name])) for name in counts]


class Decisions(NamedTuple):
    """Decisions that one experiment made at one time. Each list has an entry for each."""

    experiment: str
    timestamp: int
    decision_ids: list[str]
    request_ids: list[str | None]
    arms: list[str]
    probabilities: list[float]
    segments: list[str | None]
    positions: list[int] | None = None
    """From 1 within a slate, whose decisions follow one another, and 0 outside one. None if there
    is no slate."""
    estimated: list[bool] | None = None
    """Whether the probability at that position is a Monte Carlo estimate."""


class AllocationEvent(TypedDict):
    type: Literal["allocation"]
    experiment: str
    segment: str | None
    version: int
    probabilities: dict[str, float]
    """Empty when the allocation is withdrawn, which Kafka carries as a tombstone."""
    timestamp: int
    posteriors: NotRequired[dict[str, Any]]
    """The `family`, the active `arms`, and a list for each of the family's parameters. With these
    a client can draw among any subset. It is left out where the record would be too large."""
    min_probability: NotRequired[float]
    """The floor in force, which is 1 during a warm-up."""
    paused_on: NotRequired[str | None]


def allocation_key(experiment: str, segment: str | None) -> bytes:
    """The key on the allocations topic. Experiment names hold no control characters."""
    return (experiment if segment is None else f"{experiment}\x1f{segment}").encode()


def split_allocation_key(key: bytes) -> tuple[str, str | None]:
    """The experiment and the segment. It is the inverse of `allocation_key`."""
    experiment, _, segment = key.decode(errors="replace").partition("\x1f")
    return experiment, segment or None
