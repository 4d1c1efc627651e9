"""Dates and times as databases, languages and protocols write them by default.

A form is read only if it leaves no doubt. So 01/02/2026 is not, nor is a zone such as IST, which
has several meanings, nor a local time that a change of the clocks repeats or skips.
"""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_HOURS_AHEAD = {
    "Z": 0,
    "UT": 0,
    "UTC": 0,
    "GMT": 0,
    "WET": 0,
    "WEST": 1,
    "CET": 1,
    "CEST": 2,
    "EET": 2,
    "EEST": 3,
    "SAST": 2,
    "HKT": 8,
    "SGT": 8,
    "JST": 9,
    "KST": 9,
    "AWST": 8,
    "AEST": 10,
    "AEDT": 11,
    "NZST": 12,
    "NZDT": 13,
    "HST": -10,
    "AKST": -9,
    "AKDT": -8,
    "EST": -5,
    "EDT": -4,
    "MST": -7,
    "MDT": -6,
    "PST": -8,
    "PDT": -7,
}
_LONGEST = 120

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*"
_DAY, _YEAR = r"(?P<day>\d\d?)", r"(?P<year>\d{4})"
_TIME = (
    r"(?P<hour>\d\d?)[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,:](?P<fraction>\d+))?)?"
    r"(?: ?(?P<half>[ap]m))?"
    r"(?: ?(?:utc|gmt)?(?P<offset>z|[+-]\d\d?(?::?[0-5]\d)?))?"
    r"(?: ?\[?(?P<zone>[a-z][\w/+-]*|(?<=\d )[+-]\d\d(?:\d\d)?)\]?)?"
)
_FORMS = [
    re.compile(form, re.IGNORECASE | re.ASCII)
    for form in (
        # SQL databases, Go, Java's ZonedDateTime: 2026-03-01 04:00:00.000 -0800
        rf"{_YEAR}[-/.](?P<month>\d\d?)[-/.]{_DAY}(?:[t -]{_TIME})?",
        # HTTP, mail, web servers' logs, Oracle: Sun, 01 Mar 2026 12:00:00 GMT
        rf"{_WEEKDAY}{_DAY}[ /-]{_MONTH}[ /-](?P<year>\d{{4}}|(?<=-)\d\d)(?:[ :]{_TIME})?",
        # JavaScript, Gson, SQL Server: Sun Mar 01 2026 13:00:00 GMT+0100
        rf"{_WEEKDAY}{_MONTH} {_DAY},? {_YEAR}(?:,? (?:at )?{_TIME})?",
        # C, the date command, Java's Date: Sun Mar 01 12:00:00 UTC 2026
        rf"{_WEEKDAY}{_MONTH} {_DAY} {_TIME} {_YEAR}",
    )
]
_REMARK = re.compile(r" (m=[+-][\d.]+|\([^()]*\))$")
"""Go adds its monotonic clock, and JavaScript the name of the zone."""


def parse_date(text: str) -> datetime | None:
    """The moment, with its zone. Text that names no zone is in UTC."""
    try:
        return _from_iso(text)
    except ValueError:
        return _from_other_forms(text)


def _from_iso(text: str) -> datetime:
    moment = datetime.fromisoformat(text)
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def _from_other_forms(text: str) -> datetime | None:
    with suppress(ValueError):
        year_first = text.replace("/", "-", 2) if text[4:5] == "/" else text
        return _from_iso(year_first.upper().removesuffix(" UTC"))
    if len(text) > _LONGEST:
        return None
    text = _REMARK.sub("", " ".join(text.split()))
    if text.startswith("[") and text.endswith("]"):
        text = text[1:-1]
    for form in _FORMS:
        if match := form.fullmatch(text):
            with suppress(ValueError, LookupError, OSError):
                return _moment(match.groupdict(""))
    return None


def _moment(parts: dict[str, str]) -> datetime | None:
    year, day, hour, minute, second = (
        int(parts[name] or 0) for name in ("year", "day", "hour", "minute", "second")
    )
    name = parts["month"].lower()
    month = int(name) if name.isdigit() else _MONTHS.index(name) + 1
    if year < 100:
        year += 2000 if year < 70 else 1900
    if parts["half"]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + 12 * (parts["half"].lower() == "pm")
    microsecond = int(parts["fraction"][:6].ljust(6, "0"))
    zone = _zone(parts["offset"] or parts["zone"] or "UTC")
    moment = datetime(year, month, day, hour, minute, second, microsecond, zone)
    return moment if moment.utcoffset() == moment.replace(fold=1).utcoffset() else None


def _zone(name: str) -> tzinfo:
    """Raises `LookupError`, `ValueError` or `OSError` if the name is not that of one zone."""
    if "/" in name:
        return ZoneInfo(name)
    if name[0] not in "+-":
        return timezone(timedelta(hours=_HOURS_AHEAD[name.upper()]))
    digits = name[1:].replace(":", "")
    hours, minutes = (digits, "0") if len(digits) <= 2 else (digits[:-2], digits[-2:])
    offset = timedelta(hours=int(hours), minutes=int(minutes))
    return timezone(offset if name[0] == "+" else -offset)
