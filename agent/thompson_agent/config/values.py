"""Kinds of value that several settings share."""

import re
from typing import Annotated

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    StringConstraints,
    WithJsonSchema,
)

from thompson_agent.core import limits
from thompson_agent.core.names import as_name

SECOND = 1000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
_UNITS = {"ms": 1, "s": SECOND, "m": MINUTE, "h": HOUR, "d": DAY, "w": 7 * DAY}
_PART = r"(\d+(?:\.\d+)?) ?(ms|s|m|h|d|w) ?"


def parse_duration(text: object) -> int:
    """Milliseconds in a duration such as "10m" or "1h30m". A bare number is ambiguous."""
    if not isinstance(text, str) or not re.fullmatch(f"(?:{_PART})+", text):
        raise ValueError(f'{text!r} is not a duration such as "500ms", "30s", "10m", "2h" or "7d"')
    total = round(sum(float(size) * _UNITS[unit] for size, unit in re.findall(_PART, text)))
    if total > 1000 * DAY:
        raise ValueError(f"{text!r} is longer than the limit of 1000d")
    return total


def format_duration(milliseconds: int) -> str:
    """The duration in the largest unit, up to days, that holds it exactly."""
    unit = next(u for u in ("d", "h", "m", "s", "ms") if milliseconds % _UNITS[u] == 0)
    return f"{milliseconds // _UNITS[unit]}{unit}"


def _positive_duration(text: object) -> int:
    if (milliseconds := parse_duration(text)) == 0:
        raise ValueError("must be longer than 0")
    return milliseconds


Duration = Annotated[
    int,
    BeforeValidator(_positive_duration),
    PlainSerializer(format_duration),
    WithJsonSchema({"type": "string", "pattern": f"^({_PART})+$"}),
]
"""Written as text, held as milliseconds."""

Name = Annotated[
    str,
    StringConstraints(min_length=1, max_length=limits.ID_LENGTH),
    BeforeValidator(lambda name: as_name(name) or name, str | int | bool),
]
"""An arm's name, by the same rule as in events."""


def _joined(value: object) -> object:
    is_list = isinstance(value, list | tuple) and all(isinstance(item, str) for item in value)
    return ",".join(value) if is_list else value  # type: ignore[arg-type]


CommaSeparated = Annotated[str, BeforeValidator(_joined, str | list[str])]
"""Text with commas between its items, which may also be written as a list."""

PriorCount = Annotated[float, Field(ge=limits.PRIOR_COUNTS[0], le=limits.PRIOR_COUNTS[1])]
TopicName = Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9._-]{1,249}$")]


class Section(BaseModel):
    """A table of the config. The docstring under each setting is its documentation."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        validate_default=True,
        use_attribute_docstrings=True,
        hide_input_in_errors=True,
    )
