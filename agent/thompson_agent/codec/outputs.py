"""Decisions and slates as JSON."""

from itertools import pairwise, repeat

import msgspec

from thompson_agent.core.events import Decisions


class DecisionEvent(msgspec.Struct, tag="decision", omit_defaults=True, gc=False):
    experiment: str
    decision_id: str
    request_id: str | None
    arm: str
    probability: float
    timestamp: int
    segment: str | None = None


class Position(msgspec.Struct, gc=False):
    decision_id: str
    position: int
    arm: str
    probability: float
    """The probability of this arm at this position."""
    estimated: bool
    """The probability is a Monte Carlo estimate."""


class SlateEvent(msgspec.Struct, tag="slate", omit_defaults=True, gc=False):
    experiment: str
    request_id: str | None
    timestamp: int
    decisions: list[Position]
    segment: str | None = None


_encode = msgspec.json.Encoder().encode


def encode_decisions(made: Decisions) -> list[bytes]:
    """One message for each single decision and for each slate, in order."""
    name, time, ids, askers, arms, probabilities, segments, places, estimated = made
    if places is None or estimated is None:
        columns = repeat(name), ids, askers, arms, probabilities, repeat(time), segments
        return list(map(_encode, map(DecisionEvent, *columns)))
    positions = list(map(Position, ids, places, arms, probabilities, estimated))
    starts = [at for at, place in enumerate(places) if place <= 1]
    return [
        _encode(
            SlateEvent(name, askers[at], time, positions[at:end], segments[at])
            if places[at]
            else DecisionEvent(
                name, ids[at], askers[at], arms[at], probabilities[at], time, segments[at]
            )
        )
        for at, end in pairwise([*starts, len(places)])
    ]
