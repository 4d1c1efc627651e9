"""Checks what a caller passes to the client. Names are read by the agent's own rule."""

import math
from collections.abc import Collection, Iterable
from datetime import datetime
from hashlib import sha256
from typing import Any

from pydantic import ValidationError

from thompson_agent.codec.timestamps import parse_timestamp
from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.core import limits
from thompson_agent.core.errors import ConfigError
from thompson_agent.core.names import as_name

Name = str | int
"""Text, or a whole number that stands for its digits."""


def name(what: str, value: object) -> str:
    text = value if type(value) is str and value.isascii() else as_name(value)
    if text is None:
        error = ValueError if isinstance(value, str) else TypeError
        raise error(f"{what} must be text or a whole number of up to 64 bits, not {value!r:.60}")
    if not 0 < len(text) <= limits.ID_LENGTH:
        raise ValueError(f"{what} must have 1 to {limits.ID_LENGTH} characters, not {len(text)}")
    return text


def several(what: str, names: Iterable[Name] | None) -> list[Name] | None:
    """A list, which unlike a generator can be read twice."""
    if names is None or type(names) is list:
        return names
    if isinstance(names, str | bytes | int):
        raise TypeError(f"{what} takes several names: write [{names!r}]")
    return list(names)


def unit(value: object, what: str = "unit") -> str:
    """The text that is hashed. Unlike a name it may have any length, or come from a UUID."""
    if type(value) is str:
        return value
    if (text := as_name(value)) is not None:
        return text
    if isinstance(value, float | Collection):
        raise TypeError(f"{what} must be text or a whole number, not {value!r:.60}")
    return str(value)


def unit_name(text: str) -> str:
    """The unit as events carry it. One that is too long for a name goes as its SHA-256."""
    return text if len(text) <= limits.ID_LENGTH else sha256(text.encode()).hexdigest()


def unit_field(what: str, value: object) -> str:
    """A caller's unit as events carry it. It must not be empty."""
    return name(what, unit_name(unit(value, what)))


def previous_unit(value: object, unit: object) -> str | None:
    """The id that an event links to its unit, or None if the caller has none."""
    if value is None or value == "":
        return None
    if unit is None or unit == "":
        raise TypeError("previous_unit needs a unit; pass a visitor's only id as unit")
    return unit_field("previous_unit", value)


def reward(value: float) -> float:
    if not math.isfinite(value):
        raise ValueError(f"a reward must be finite, not {value!r}")
    return float(value)


def timestamp(value: datetime | float | str) -> int | float | str:
    """A time in a form that the agent reads."""
    given = value.timestamp() if isinstance(value, datetime) else value
    if parse_timestamp(given) is None:
        raise ValueError(
            f"timestamp must be a datetime, ISO 8601 or an epoch time since 1970, not {value!r:.60}"
        )
    return given


def slate_size(k: int) -> int:
    if isinstance(k, bool) or not hasattr(k, "__index__"):
        raise TypeError(f"the size of a slate must be a whole number, not {k!r:.60}")
    if not 1 <= k <= limits.SLATE:
        raise ValueError(f"a slate has 1 to {limits.SLATE} positions, not {k}")
    return int(k)


def settings(kafka: str | list[str] | KafkaSettings, overrides: dict[str, Any]) -> KafkaSettings:
    if isinstance(kafka, KafkaSettings):
        given = kafka.model_dump(exclude_unset=True)
    else:
        given = {"bootstrap_servers": kafka}
    try:
        return KafkaSettings(**given | overrides)
    except ValidationError as error:
        faults = (": ".join([*map(str, each["loc"]), each["msg"]]) for each in error.errors())
        raise ConfigError("\n".join(faults)) from None
