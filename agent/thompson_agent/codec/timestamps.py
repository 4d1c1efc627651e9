"""Times, in any of the usual forms, as epoch milliseconds."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from thompson_agent.codec.dates import parse_date
from thompson_agent.core.arrays import Times
from thompson_agent.core.batch import UNSTAMPED

_SECONDS_FROM = 10**8
MILLISECONDS_FROM = 10**11
_MICROSECONDS_FROM = 10**14
_NANOSECONDS_FROM = 10**17
"""A number's size gives its unit: each unit covers the years from 1973 to 5138."""

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)
_NUMBER = re.compile(r"([0-9]{1,20})(\.[0-9]*)?")
_EXPONENT = re.compile(r"[0-9]\.[0-9]{9,20}[eE]\+?[0-9]{1,2}|[0-9]\.[0-9]{1,8}E[0-9]{1,2}")
"""As Java and BigQuery write a float. A spreadsheet's 1.77E+12 has lost its digits."""
_PLAIN_UTC = re.compile(
    r"^(2\d{3}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,9})?)(?:Z| UTC|\+00(?::00)?)?$",
    re.ASCII | re.MULTILINE,
)
_DOT_NET = re.compile(r"/Date\(([0-9]{1,14})([+-][0-9]{4})?\)/")
_SECONDS_AND_NANOSECONDS = (
    ("seconds", "nanos"),  # Protobuf, Gson
    ("seconds", "nanoseconds"),  # Firestore
    ("_seconds", "_nanoseconds"),
    ("epochSecond", "nano"),  # Jackson
    ("secs_since_epoch", "nanos_since_epoch"),  # Rust
)
_WRAPPERS = ("$date", "$numberLong", "long", "string")
"""MongoDB, and Avro's JSON form of a union, put a time in an object with one key."""
# Ten digits are left out: 2026030112 is a time in 2034, and will be sent as one.
_DATE_IN_DIGITS = re.compile(
    r"(19[7-9]\d|20\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
    r"(([01]\d|2[0-3])[0-5]\d([0-5]\d(\d{3}|\d{6})?)?)?"
)


def parse_timestamp(value: object) -> int | None:
    """The instant, or None if `value` is ambiguous or is not an instant since 1970."""
    if type(value) is str:
        text = value.strip()
        if text[4:5] == "-" or not (number := _NUMBER.fullmatch(text)):
            return _from_text(text)
        whole = int(number[1])
        value = float(text) if number[2] and whole < MILLISECONDS_FROM else whole
    elif type(value) is list:
        return _from_list(value)
    elif type(value) is dict:
        return _from_object(value)
    if (type(value) is not int and type(value) is not float) or not 0 <= value < 10**20:
        return None
    if not 10**9 <= value < 10**10 and is_ambiguous(value):
        return None
    if value < MILLISECONDS_FROM:
        # Through microseconds, because 0.123 as a float may be just under 123 ms.
        return round(value * 1_000_000) // 1000
    if value < _MICROSECONDS_FROM:
        return int(value)
    return int(value) // (1000 if value < _NANOSECONDS_FROM else 1_000_000)


def is_ambiguous(value: object) -> bool:
    """Whether an epoch time's digits also spell a date, as 20260301 and 20260301120000 do."""
    return _DATE_IN_DIGITS.fullmatch(str(value).strip().partition(".")[0]) is not None


def parse_timestamps(values: Sequence[object]) -> Times:
    """`parse_timestamp` for each value, with `UNSTAMPED` in place of None."""
    if set(map(type, values)) <= {int, type(None)}:
        numbers = np.array(values, np.float64)
        # Milliseconds from 2001 to 2286 stand as they are.
        if not ((numbers < 10**12) | (numbers >= 10**13)).any():
            numbers[np.isnan(numbers)] = UNSTAMPED
            return numbers.astype(np.int64)
    elif (plain := _plain_utc(values)) is not None:
        return plain
    instants = map(parse_timestamp, values)
    return np.array([UNSTAMPED if each is None else each for each in instants], np.int64)


def arrivals(stamps: Times) -> Times:
    """The timestamps of Kafka records, which producers set and may set in the wrong unit.

    Kafka writes -1 for none. That, and any other number too small to be a time, is `UNSTAMPED`.
    """
    if ((stamps >= MILLISECONDS_FROM) & (stamps < _MICROSECONDS_FROM)).all():
        return stamps
    bounds = _SECONDS_FROM, MILLISECONDS_FROM, _MICROSECONDS_FROM, _NANOSECONDS_FROM
    readings = np.full_like(stamps, UNSTAMPED), stamps * 1000, stamps, stamps // 1000
    return np.select([stamps < bound for bound in bounds], readings, stamps // 1_000_000)


def _plain_utc(values: Sequence[Any]) -> Times | None:
    """Reads at once a batch in which every value is a valid ISO 8601 time in UTC."""
    try:
        times = _PLAIN_UTC.findall(text := "\n".join(values))
        if len(times) != len(values) or text.count("\n") != len(values) - 1:
            return None
        return np.array(times, "datetime64[ms]").astype(np.int64)
    except (TypeError, ValueError):
        return None


def _from_text(text: str) -> int | None:
    if moment := parse_date(text):
        milliseconds = (moment - _EPOCH) // _MILLISECOND
        return milliseconds if milliseconds >= 0 else None
    if match := _DOT_NET.fullmatch(text):
        return int(match[1])
    return parse_timestamp(float(text)) if _EXPONENT.fullmatch(text) else None


def _from_list(parts: list[Any]) -> int | None:
    """Jackson writes the year, month and day, and then what it needs of the rest, down to ns."""
    if not 3 <= len(parts) <= 7 or any(type(part) is not int for part in parts):
        return None
    year, month, day, hour, minute, second, nanoseconds = (*parts, 0, 0, 0, 0)[:7]
    try:
        moment = datetime(year, month, day, hour, minute, second, nanoseconds // 1000)
    except (ValueError, OverflowError):
        return None
    return _from_text(moment.isoformat())


def _from_object(parts: dict[str, Any]) -> int | None:
    for whole, fraction in _SECONDS_AND_NANOSECONDS:
        if whole in parts and parts.keys() <= {whole, fraction}:
            seconds, nanoseconds = str(parts[whole]), str(parts.get(fraction, 0))
            if not re.fullmatch(r"[0-9]{1,11} [0-9]{1,9}", f"{seconds} {nanoseconds}"):
                return None
            return int(seconds) * 1000 + int(nanoseconds) // 1_000_000
    if parts.keys() == {"date", "timezone_type", "timezone"}:  # PHP
        return _from_text(f"{parts['date']} {parts['timezone']}")
    value: Any = parts
    for wrapper in _WRAPPERS:
        if type(value) is dict and value.keys() == {wrapper}:
            value = value[wrapper]
    return None if type(value) is dict else parse_timestamp(value)
