"""An upper bound on the bytes of the allocation record that publishes a contextual model."""

from collections.abc import Collection, Iterable

import orjson

from thompson_agent.bandit.contextual.features import BENDS, Category, Feature
from thompson_agent.core import limits

_ENVELOPE = 4000
"""The record's other fields, with the longest names of an experiment and of a paused arm."""
_PROBABILITY, _FEATURE, _VALUE, _KNOTS = 25, 80, 6, 640
"""What each of these takes beside its name."""
_WEIGHT = 16 / 3
"""A mean and a deviation of two bytes each, in base 64."""


def record_bytes(arms: Collection[str], features: Iterable[Feature]) -> float:
    size = _ENVELOPE + 2 * len(orjson.dumps(list(arms))) + (_PROBABILITY + _WEIGHT) * len(arms)
    for feature in features:
        size += _FEATURE + column_bytes(len(arms), feature.name)
        if isinstance(feature, Category):
            size += sum(column_bytes(len(arms), value) for value in feature.values)
        else:
            size += _KNOTS + bool(feature.bends) * BENDS * column_bytes(len(arms))
    return size


def column_bytes(arms: int, name: str = "") -> float:
    return _VALUE + len(orjson.dumps(name)) + _WEIGHT * arms


def why_too_large(arms: Collection[str], features: Iterable[Feature]) -> str | None:
    """The reason, if any, as the end of a sentence whose subject is what would be added."""
    if (size := record_bytes(arms, features)) <= limits.RECORD_BYTES:
        return None
    return (
        f"would take the published model to {size:,.0f} bytes, past the limit of "
        f"{limits.RECORD_BYTES:,}; give arms and features shorter names"
    )
