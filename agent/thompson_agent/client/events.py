"""The events that the client writes. docs/events.md describes their fields."""

import time
from collections.abc import Callable, Mapping
from datetime import datetime
from typing import Any

import orjson

from thompson_agent.client import arguments
from thompson_agent.client.arguments import Name
from thompson_agent.client.results import Decision
from thompson_agent.core import limits
from thompson_agent.core.contexts import Context
from thompson_agent.core.names import EVERY_EXPERIMENT

Event = dict[str, Any]

_LONGEST = 8 * 6 * limits.ID_LENGTH
"""Bytes of an event: room for seven names and the rest, where JSON takes six for a character."""

_REWARD_FIELDS = frozenset(
    {"decision_id", "arm", "unit", "previous_unit", "segment", "event_id", "timestamp"}
    | {"reward", "trials", "successes"}
)


def impression(
    fields: tuple[str, str, str, float, str | None, bool],
    unit: str | None,
    previous_unit: str | None,
    context: Context | None,
    is_restricted: bool,
) -> Event:
    """`fields` are those of a `Decision`. A plain tuple of them unpacks more quickly."""
    experiment, decision_id, arm, probability, segment, is_fallback = fields
    event = {
        "type": "impression",
        "experiment": experiment,
        "decision_id": decision_id,
        "arm": arm,
        "probability": probability,
        "timestamp": time.time_ns() // 1_000_000,
    }
    if segment is not None:
        event["segment"] = segment
    if unit:
        event["unit"] = arguments.unit_name(unit)
        if previous_unit:
            event["previous_unit"] = previous_unit
    if context:
        event["context"] = context
    if is_restricted:
        event["restricted"] = True
    if is_fallback:
        event["fallback"] = True
    return event


def reward(
    decision: Decision | Name | None,
    value: float,
    unit: Name | None,
    timestamp: datetime | float | str | None,
    names: dict[str, Name | None],
) -> Event:
    """Checks the arguments of `Client.reward`. `names` are fields such as `experiment`."""
    event: Event = {"type": "reward", "reward": arguments.reward(value)}
    if isinstance(decision, Decision):
        event["experiment"], event["decision_id"], event["arm"] = decision[:3]
        names = {"segment": decision.segment, "event_id": names["event_id"]}
    elif names["experiment"] is None or (decision, unit, names["arm"]) == (None, None, None):
        raise TypeError(
            "reward needs a Decision, or experiment= with a decision's id, unit= or arm="
        )
    else:
        names["decision_id"] = decision
    for field, name in names.items():
        if name is not None:
            event[field] = arguments.name(field, name)
    if unit is not None:
        event["unit"] = arguments.unit_field("unit", unit)
    if timestamp is not None:
        event["timestamp"] = arguments.timestamp(timestamp)
    return event


def reward_of_fields(fields: Mapping[str, Any]) -> Event:
    """Keeps the fields that a reward has, so that the size of a queued event is bounded."""
    event = {"type": "reward", "experiment": arguments.name("experiment", fields.get("experiment"))}
    event |= {k: v for k, v in fields.items() if k in _REWARD_FIELDS and v not in (None, "")}
    if (size := len(orjson.dumps(event))) > _LONGEST:
        raise ValueError(f"the reward takes {size:,} bytes; the limit is {_LONGEST:,}")
    return event


def identify(unit: Name, previous_unit: Name, experiment: Name | None) -> Event:
    """Checks the arguments of `Client.identify`. It needs no id, since a repeat changes nothing."""
    if experiment is None:
        experiment = EVERY_EXPERIMENT
    event: Event = {"type": "identify", "experiment": arguments.name("experiment", experiment)}
    for field, value in (("unit", unit), ("previous_unit", previous_unit)):
        if value is None:
            raise TypeError(f"{field} is missing; identify needs both of a person's ids")
        event[field] = arguments.unit_field(field, value)
    return event | {"timestamp": time.time_ns() // 1_000_000}


def stamped(event: Event, new_id: Callable[[], str]) -> Event:
    """Gives a reward an id and a time, unless it has them."""
    # Under combine = "sum", only the id tells a resend from a second reward.
    if "event_id" not in event:
        event["event_id"] = new_id()
    event.setdefault("timestamp", time.time_ns() // 1_000_000)
    return event
