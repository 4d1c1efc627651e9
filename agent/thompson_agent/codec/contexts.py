"""Reading `context` and `features`, which only a contextual experiment uses.

Producers have fields of these names for things of their own. So a value that breaks the rule does
not refuse its event here. It is replaced by the reason, as text, for such an experiment to give.
"""

from collections.abc import Callable
from typing import Any

import msgspec
import orjson

from thompson_agent.codec.event import ANNOTATIONS
from thompson_agent.core.contexts import Context, as_context
from thompson_agent.core.names import as_name


def _as_features(given: object) -> dict[str, Context]:
    if type(given) is not dict or None in map(as_name, given):
        raise ValueError(f"features must be an object of arms, not {given!r:.60}")
    return {arm: as_context(each, f"the features of {arm!r:.60}") for arm, each in given.items()}


_READERS: dict[str, Callable[[object], object]] = {"context": as_context, "features": _as_features}
_LISTS = {field: list[ANNOTATIONS[field]] for field in _READERS}  # type: ignore[valid-type]


def read_contexts(field: str, values: list[Any]) -> list[Any]:
    """The values of `context` or of `features`, as an `EventBatch` holds them."""
    try:
        msgspec.json.encode(values)  # This finds text that UTF-8 cannot hold.
        return msgspec.convert(values, _LISTS[field])
    except (msgspec.ValidationError, UnicodeError, TypeError):
        return [_read(field, value) for value in values]


def _read(field: str, value: object) -> object:
    try:
        if type(value) is str and value.startswith("{"):  # As in a spreadsheet's cell.
            value = orjson.loads(value)
        return None if value is None or value == "" else _READERS[field](value)
    except orjson.JSONDecodeError as error:
        return f"{field} is broken JSON: {error}"
    except ValueError as error:
        return str(error)
