"""The fast way for the usual message: straight into an `Event`, with next to no Python code.

It refuses nothing. A message that does not fit is left to be taken apart.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any, Literal

import msgspec
import orjson

from thompson_agent.codec.event import TYPES, Event
from thompson_agent.codec.spelling import field_of
from thompson_agent.codec.translation import PIN
from thompson_agent.core import limits
from thompson_agent.core.refusals import Refusal

Parse = Callable[[bytes], Any]

_MISSES = 4
"""Direct decoding is given up once this many more messages have failed it than have passed."""
_SAMPLES = 16
_MOST_FOREIGN = 64
_PLAIN_KEY = re.compile(r"[\w$@. /-]{1,64}")
_MISFITS = (msgspec.DecodeError, ValueError, TypeError, KeyError, Refusal)

_Scalar = str | int | float | bool | None
_Flat = _Scalar | list[_Scalar] | dict[str, _Scalar]
_Shallow = _Scalar | list[_Flat] | dict[str, _Flat]
_DirectType: Any = Literal[tuple(name for name in TYPES if name != "identify")]
"""An identify event may stand for one in each experiment, so it is left to be taken apart."""


def decode_directly(values: list[bytes | None], parse: Parse) -> tuple[list[Event], list[int]]:
    """The messages that are an `Event` as they stand, and the numbers of the others."""
    events: list[Event] = []
    others: list[int] = []
    if max(map(len, filter(None, values)), default=0) > limits.EVENT_BYTES:
        return [], list(range(len(values)))
    kind, decode_json = _event_with(_foreign_keys(values, parse))
    decode = decode_json if parse is orjson.loads else lambda raw: msgspec.convert(parse(raw), kind)
    remaining = iter(values)
    while len(others) < len(events) + _MISSES:
        try:
            # After a failure, the list keeps what it was given and the iterator goes on.
            events.extend(map(decode, remaining))  # type: ignore[arg-type]
            break
        except _MISFITS:
            others.append(len(events) + len(others))
    if "impression" in [event.type for event in events if event.reward is not None]:
        # Such a message may be two events.
        return [], list(range(len(values)))
    others += range(len(events) + len(others), len(values))
    return events, others


def _foreign_keys(values: list[bytes | None], parse: Parse) -> frozenset[str]:
    """The keys, in a sample of the messages, that mean nothing to the agent."""
    keys: set[str] = set()
    for raw in filter(None, values[:: len(values) // _SAMPLES + 1]):
        with suppress(*_MISFITS):
            if type(record := parse(raw)) is dict and len(record) <= _MOST_FOREIGN:
                keys.update(record)
    keys.difference_update(Event.__struct_fields__, [PIN])
    foreign = sorted(key for key in keys if _PLAIN_KEY.fullmatch(key) and not field_of(key))
    return frozenset(foreign[:_MOST_FOREIGN])


@lru_cache(maxsize=64)
def _event_with(foreign: frozenset[str]) -> tuple[type[Event], Callable[[bytes], Event]]:
    """`Event` with room for these keys after its own, and its JSON decoder."""
    keys = {f"foreign_{number}": key for number, key in enumerate(foreign)}
    fields: list[Any] = [(field, _Shallow, None) for field in keys]
    fields.append(("type", _DirectType | None, None))
    kind: Any = msgspec.defstruct("Event", fields, bases=(Event,), rename=keys)
    return kind, msgspec.json.Decoder(kind).decode
