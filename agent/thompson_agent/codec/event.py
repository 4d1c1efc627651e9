"""The fields of an input event, and what each may hold.

`Event` is the only statement of these rules, and msgspec enforces them. `rules` has those that span
several fields. A value that is written another way, such as a number in quotes, is first normalised
by its field's `Form`, and must then pass the same rule.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal, get_args, get_type_hints

import numpy as np
from msgspec import Meta, Struct, ValidationError, convert

from thompson_agent.codec import fields
from thompson_agent.codec.timestamps import parse_timestamp
from thompson_agent.core import limits
from thompson_agent.core.batch import Kind
from thompson_agent.core.names import as_name


@dataclass(frozen=True)
class Form:
    """How to read the values of a field that do not have its type, and what to say of bad ones."""

    normalise: Callable[[Any], object]
    """Returns the value in the field's own type, or None if it cannot."""
    expected: str
    """Completes the sentence "It must be"."""
    limit: int | None = None
    """A number above this is refused as past a limit."""


def _one_of(words: tuple[str, ...]) -> str:
    return f"{', '.join(words[:-1])} or {words[-1]}"


def _as_word(value: object) -> str | None:
    return value.strip().lower() if type(value) is str else None


def _as_names(value: object) -> list[str | None] | None:
    return list(map(as_name, value)) if type(value) is list else None


def _as_prior(value: object) -> object:
    return list(map(fields.as_number, value)) if type(value) is list else value


def _as_timestamp(value: object) -> str | None:
    # As ISO 8601, since a small number of milliseconds would pass for seconds.
    instant = parse_timestamp(value)
    return None if instant is None else str(np.datetime64(instant, "ms"))


def _count(least: int, limit: int, what: str = "a whole number") -> Form:
    return Form(fields.as_count, f"{what}, {least} or more", limit)


_Type = Literal["reward", "request", "impression", "identify", "arms", "control"]
_Action = Literal["pause", "resume", "reset", "delete"]
_Int64 = Annotated[int, Meta(ge=-(2**63), le=2**63 - 1)]
_Finite = Annotated[float, Meta(ge=-sys.float_info.max, le=sys.float_info.max)]
_Text = Annotated[str, Meta(min_length=1, max_length=limits.ID_LENGTH)]
_PriorCount = Annotated[float, Meta(ge=limits.PRIOR_COUNTS[0], le=limits.PRIOR_COUNTS[1])]

NAME = Form(as_name, "text, or a whole number of up to 64 bits")
NAMES = Form(_as_names, "a list of arms")
_TIMESTAMP = Form(
    _as_timestamp,
    "a time since 1970, in ISO 8601 (2026-01-31T12:00:00Z) "
    "or as epoch seconds, milliseconds, microseconds or nanoseconds",
)

_Name = Annotated[_Text | _Int64 | None, NAME]
_Names = Annotated[Annotated[list[_Text | _Int64], Meta(max_length=limits.ARMS)] | None, NAMES]
_Flag = Annotated[bool | None, Form(fields.as_truth, "true or false")]
_Place = Annotated[Annotated[int, Meta(ge=1, le=limits.SLATE)] | None, _count(1, limits.SLATE)]
_Context = Annotated[
    dict[_Text, str | bool | _Int64 | float | None], Meta(max_length=limits.FEATURES)
]
_OBJECT = Form(lambda value: value, "an object")


class Event(Struct, forbid_unknown_fields=True, gc=False):
    """An input event of any type. `FIELDS_OF` says which fields each type reads.

    Unknown fields are forbidden, because msgspec would skip them without checking their depth,
    their encoding or their spelling. `direct` makes room for those that are harmless.
    """

    experiment: _Name
    type: Annotated[_Type | None, Form(_as_word, _one_of(get_args(_Type)))] = None
    timestamp: Annotated[_Int64 | float | _Text | None, _TIMESTAMP] = None
    event_id: _Name = None
    segment: _Name = None
    unit: _Name = None
    context: Annotated[_Context | None, _OBJECT] = None

    reward: Annotated[_Finite | bool | None, Form(fields.as_number_or_truth, "a number")] = None
    trials: Annotated[
        Annotated[int, Meta(ge=0, le=limits.TRIALS)] | None,
        _count(0, limits.TRIALS),
    ] = None
    successes: Annotated[
        Annotated[float, Meta(ge=0, le=limits.TRIALS)] | None,
        _count(0, limits.TRIALS, "a number"),
    ] = None
    probability: Annotated[
        Annotated[float, Meta(gt=0, le=1)] | None,
        Form(fields.as_number, "a number above 0 and at most 1"),
    ] = None
    action: Annotated[_Action | None, Form(str, _one_of(get_args(_Action)))] = None
    arm: _Name = None
    decision_id: _Name = None
    restricted: _Flag = None
    fallback: _Flag = None
    position: _Place = None
    arm_count: Annotated[
        Annotated[int, Meta(ge=1, le=limits.ARMS)] | None,
        _count(1, limits.ARMS),
    ] = None

    count: Annotated[
        Annotated[int, Meta(ge=1, le=limits.COUNT)] | None,
        _count(1, limits.COUNT),
    ] = None
    slate: _Place = None
    eligible: _Names = None
    request_id: _Name = None
    exclude: _Names = None

    add: _Names = None
    retire: _Names = None
    features: Annotated[dict[_Text, _Context] | None, _OBJECT] = None
    prior: Annotated[
        Literal["fitted"] | tuple[_PriorCount, _PriorCount] | None,
        Form(_as_prior, '"fitted", or two numbers from 0.001 to 1e12'),
    ] = None

    previous_unit: _Name = None


TYPES: tuple[str, ...] = get_args(_Type)
ANNOTATIONS: dict[str, Any] = get_type_hints(Event, include_extras=True)
FORMS: dict[str, Form] = {field: hint.__metadata__[0] for field, hint in ANNOTATIONS.items()}

LISTS = [field for field, form in FORMS.items() if form is NAMES]

_COMMON = ("experiment", "timestamp", "event_id", "segment")
_UNITS = ("unit", "previous_unit")
FIELDS_OF = {
    Kind.REWARD: (*_COMMON, *_UNITS, "arm", "decision_id", "reward"),
    Kind.TOTALS: (*_COMMON, "arm", "trials", "successes"),
    Kind.IMPRESSION: (
        *_COMMON,
        *_UNITS,
        *("arm", "decision_id", "probability", "restricted", "fallback", "position"),
        *("context", "arm_count"),
    ),
    Kind.REQUEST: (
        *_COMMON,
        *_UNITS,
        *("request_id", "count", "slate", "eligible", "exclude", "context"),
    ),
    Kind.ARMS: (*_COMMON, "add", "retire", "prior", "features"),
    Kind.CONTROL: (*_COMMON, "action", "arm"),
    Kind.IDENTIFY: ("experiment", "timestamp", "event_id", *_UNITS),
}
"""The fields that each kind of event reads. It ignores the others, whatever they hold."""

CONTEXTS = ("context", "features")
"""The fields that `contexts` reads. A table of records holds them as they came."""

ABSENT_IF_UNUSABLE = (*_UNITS, "position", "fallback", "arm_count")
"""Producers use these words for things of their own, so a bad value does not refuse the event."""


def checked(field: str, value: object) -> Any:
    """The value, if it passes the field's rule as it stands. Otherwise None."""
    try:
        return convert(value, ANNOTATIONS[field])
    except (ValidationError, UnicodeError):
        return None


def is_usable(field: str, value: object) -> bool:
    return checked(field, FORMS[field].normalise(value)) is not None
