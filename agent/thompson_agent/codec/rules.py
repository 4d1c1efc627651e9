"""Finds the events that must be refused, and says why. The rules that span fields are here."""

import re
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from thompson_agent.codec.columns import FieldColumns
from thompson_agent.codec.event import ABSENT_IF_UNUSABLE, FORMS, NAME, NAMES
from thompson_agent.codec.fields import Record, as_count, invalid, is_set, past_limit, shown
from thompson_agent.codec.timestamps import is_ambiguous
from thompson_agent.config.root import Config
from thompson_agent.core import limits
from thompson_agent.core.arrays import Flags
from thompson_agent.core.batch import Kind
from thompson_agent.core.names import as_name
from thompson_agent.core.refusals import Reason, Refusal

_Explain = Callable[[Record], Refusal]
_Violations = Iterator[tuple[Flags | list[int], _Explain]]
"""For each rule, the events that break it and how to word the refusal of one."""

_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f]")
_BASE64 = re.compile(r"(?![A-Z]?[a-z]+$)([\w+/]{4}){0,4}[\w+/]{2}[\w+/=]{2}", re.ASCII)


def refusals(
    columns: FieldColumns, record: Callable[[int], Record], config: Config
) -> dict[int, Refusal]:
    """The first fault of each row that has one. The config gives the range that a message names."""
    found: dict[int, Refusal] = {}
    for broken, explain in _broken_rules(columns, config):
        for row in broken if isinstance(broken, list) else broken.nonzero()[0].tolist():
            if row not in found:
                found[row] = explain(record(row))
    return found


def _broken_rules(columns: FieldColumns, config: Config) -> _Violations:
    def bad_reward(record: Record) -> Refusal:
        name = as_name(record["experiment"]) or ""
        settings = config.settings_for(name)
        if settings.traits.learns_amounts or settings.clip:
            return invalid(record, "reward", "a finite number")
        low, high = settings.reward_range
        expected = f"a number in [{low:g}, {high:g}]"
        if type(value := record.get("reward")) is str and _BASE64.fullmatch(value):
            expected += (
                ". If this is a Debezium decimal in Base64, send its schema with it, "
                "or set decimal.handling.mode to double or string"
            )
        return invalid(record, "reward", expected)

    yield columns.unusable["type"], _bad("type")
    yield ~columns.has("experiment"), _bad("experiment")
    yield _with_control_characters(columns), _must_be("experiment", "free of control characters")
    yield (columns.kind == Kind.REWARD) & ~columns.has("reward"), bad_reward
    for field in FORMS:
        if field in columns.unusable and field not in ABSENT_IF_UNUSABLE:
            yield columns.unusable[field], _bad(field)
    for kind in np.bincount(columns.kind).nonzero()[0].tolist():
        yield from _RULES[Kind(kind)](columns, columns.kind == kind)


def _with_control_characters(columns: FieldColumns) -> list[int]:
    names = columns.arrays["experiment"].tolist() if "experiment" in columns.arrays else []
    bad = {name for name in set(names) if name and _CONTROL_CHARACTER.search(name)}
    return [row for row, name in enumerate(names) if name in bad] if bad else []


def _reward(columns: FieldColumns, rows: Flags) -> _Violations:
    message = "arm and decision_id are both missing; a reward needs one of them, or a unit"
    aimed = columns.has("arm") | columns.has("decision_id") | columns.has("unit")
    yield rows & ~aimed, _unless_bad_unit(_says(message))


def _totals(columns: FieldColumns, rows: Flags) -> _Violations:
    for field in ("reward", "decision_id"):
        left_out = _must_be(field, "left out where trials and successes are given")
        yield rows & columns.mentions(field), left_out
    yield from _required(columns, rows, "trials", "successes", "arm")
    if "trials" in columns.arrays and "successes" in columns.arrays:
        yield columns.arrays["successes"] > columns.arrays["trials"], _too_many_successes


def _impression(columns: FieldColumns, rows: Flags) -> _Violations:
    message = "decision_id is missing; an impression needs one, or a unit"
    yield from _required(columns, rows, "arm")
    joinable = columns.has("decision_id") | columns.has("unit")
    yield rows & ~joinable, _unless_bad_unit(_says(message))


def _request(columns: FieldColumns, rows: Flags) -> _Violations:
    arrays = columns.arrays
    if "count" in arrays and "slate" in arrays:
        yield arrays["count"] * arrays["slate"] > limits.COUNT, _too_many_decisions
    if "eligible" in arrays:
        message = "eligible is empty; leave it out to allow every arm"
        empty = columns.has("eligible") & ~arrays["eligible"].astype(np.bool_)
        yield empty, _says(message, Reason.NO_ELIGIBLE_ARM)


def _identify(columns: FieldColumns, rows: Flags) -> _Violations:
    yield from _required(columns, rows, "unit", "previous_unit")


def _arms(columns: FieldColumns, rows: Flags) -> _Violations:
    for row in rows.nonzero()[0].tolist():
        add, retire = (
            columns.arrays[field][row] if columns.has(field)[row] else []
            for field in ("add", "retire")
        )
        if not add and not retire:
            yield [row], _says("add and retire are both empty; name an arm in one of them")
        elif both := set(add).intersection(retire):
            yield [row], _says(f"{shown(min(both))} is in both add and retire")


def _control(columns: FieldColumns, rows: Flags) -> _Violations:
    def left_out(field: str) -> _Explain:
        return lambda record: invalid(
            record, field, f"left out: {record['action']} acts on the whole experiment"
        )

    yield from _required(columns, rows, "action")
    pauses = rows & (columns.arrays.get("action") == "pause")
    # Ignoring either field would reset the whole experiment for someone who meant a part of it.
    yield rows & columns.has("segment"), left_out("segment")
    yield rows & ~pauses & columns.has("arm"), left_out("arm")
    yield from _required(columns, pauses, "arm")


_RULES = {
    Kind.REWARD: _reward,
    Kind.TOTALS: _totals,
    Kind.IMPRESSION: _impression,
    Kind.REQUEST: _request,
    Kind.ARMS: _arms,
    Kind.CONTROL: _control,
    Kind.IDENTIFY: _identify,
}


def _required(columns: FieldColumns, rows: Flags, *fields: str) -> _Violations:
    for field in fields:
        yield rows & ~columns.has(field), _bad(field)


def _says(message: str, reason: Reason = Reason.INVALID) -> _Explain:
    return lambda record: Refusal(reason, message)


def _must_be(field: str, expected: str) -> _Explain:
    return lambda record: invalid(record, field, expected)


def _unless_bad_unit(explain: _Explain) -> _Explain:
    return lambda record: (_bad("unit") if is_set(record, "unit") else explain)(record)


def _too_many_successes(record: Record) -> Refusal:
    return invalid(record, "successes", f"at most trials, which is {as_count(record['trials'])}")


def _too_many_decisions(record: Record) -> Refusal:
    size = (as_count(record["count"]) or 0) * (as_count(record["slate"]) or 0)
    return past_limit("count times slate", int(size), limits.COUNT)


def _bad(field: str) -> _Explain:
    """Words the refusal of a value that is missing, or that `Event` does not allow."""
    form = FORMS[field]

    def explain(record: Record) -> Refusal:
        value = record.get(field)
        if form is NAME and (refusal := _too_long([value], field)):
            return refusal
        if form is NAMES and type(value) is list:
            return _bad_list(value, field)
        if form.limit and (as_count(value) or 0) > form.limit:
            return Refusal(Reason.LIMIT, f"{field} is {shown(value)}; the limit is {form.limit:,}")
        if field == "timestamp" and is_ambiguous(value):
            doubt = "which is ambiguous: it could be a date or an epoch time"
            message = f"timestamp is {shown(value)}, {doubt}; write it as 2026-01-31T12:00:00Z"
            return Refusal(Reason.INVALID, message)
        return invalid(record, field, form.expected)

    return explain


def _bad_list(items: list[object], field: str) -> Refusal:
    if len(items) > limits.ARMS:
        return past_limit(f"the number of arms in {field}", len(items), limits.ARMS)
    odd = next((item for item in items if as_name(item) is None), None)
    not_a_name = Refusal(Reason.INVALID, f"{field} holds {shown(odd)}, which is not a name")
    return _too_long(items, f"an arm in {field}") or not_a_name


def _too_long(names: Iterable[object], what: str) -> Refusal | None:
    for name in names:
        if type(name) is str and len(name) > limits.ID_LENGTH:
            return past_limit(f"the length of {what}", len(name), limits.ID_LENGTH)
    return None
