"""Observed click rates of past tests, from a file with one row for each arm."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from thompson_agent.codec import messages
from thompson_agent.codec.fields import Record, shown
from thompson_agent.core import limits
from thompson_agent.core.errors import InputError
from thompson_agent.core.names import as_name
from thompson_agent.core.refusals import Refusal
from thompson_agent.offline.readers.cells import Holds
from thompson_agent.offline.readers.csv_tables import TOTALS_LABEL, totals_notice
from thompson_agent.offline.readers.headings import column_key
from thompson_agent.offline.readers.inputs import find_inputs
from thompson_agent.offline.readers.reader import FileReader

COLUMNS = {
    "test_id": Holds.NAMES,
    "arm": Holds.NAMES,
    "impressions": Holds.NUMBERS,
    "clicks": Holds.NUMBERS,
}


class ArmRate(NamedTuple):
    arm: str
    impressions: int
    clicks: int

    @property
    def rate(self) -> float:
        return self.clicks / self.impressions


Tests = dict[str, dict[str, ArmRate]]


def read_rates(
    path: Path | str, notify: Callable[[str], None] = lambda _: None, encoding: str | None = None
) -> dict[str, list[ArmRate]]:
    """Each test's arms, in the file's order. Every arm has impressions. Raises `InputError`."""
    tests: Tests = {}
    reader = FileReader(COLUMNS, notify, _check_columns, encoding=encoding)
    for name, line, row in _rows(path, reader):
        try:
            if isinstance(row, Refusal):
                raise row
            if _sums_up(row, tests):
                notify(totals_notice(name, line))
                continue
            test, arm = _name(row, "test_id"), _name(row, "arm")
            if arm in tests.setdefault(test, {}):
                raise ValueError(f"test {test!r} has arm {arm!r} twice")
            impressions = _count(row, "impressions", 1, limits.TRIALS)
            tests[test][arm] = ArmRate(arm, impressions, _count(row, "clicks", 0, impressions))
        except (ValueError, Refusal) as error:
            raise InputError(f"{name}, line {line}: {error}") from None
    if not tests:
        raise InputError(f"{path} has no rows; it needs the columns {', '.join(COLUMNS)}")
    if lone := [test for test, arms in tests.items() if len(arms) == 1]:
        notify(
            f"Tests with only one arm, perhaps through a typo: {len(lone):,}, first {lone[0]!r}."
        )
    return {test: list(arms.values()) for test, arms in tests.items()}


def _rows(path: Path | str, reader: FileReader) -> Iterator[tuple[str, int, Record | Refusal]]:
    for source in find_inputs(path):
        for lines in reader.read(source):
            for letter in lines.faults:
                yield source.name, letter.source.offset, Refusal(letter.reason, letter.message)
            for line, value in zip(lines.numbers, lines.values, strict=True):
                for _, row in messages.split(value):
                    yield source.name, line, row


def _check_columns(name: str, headings: list[str], keys: list[str]) -> None:
    if missing := [column for column in COLUMNS if column not in keys]:
        raise InputError(
            f"{name} has no column {missing[0]!r}; it needs {', '.join(COLUMNS)}, "
            f"and has {', '.join(filter(None, map(column_key, headings)))}"
        )


def _sums_up(row: Record, tests: Tests) -> bool:
    """Whether the row names no arm of its own, and holds the sums of a test or of all so far."""
    label = str(row.get("arm") if row.get("arm") is not None else "")
    if label.lower() not in ("", "all") and not TOTALS_LABEL.fullmatch(label):
        return False
    own = tests.get(str(row.get("test_id")))
    arms = [arm for test in ([own] if own else tests.values()) for arm in test.values()]
    sums = sum(arm.impressions for arm in arms), sum(arm.clicks for arm in arms)
    return bool(arms) and (row.get("impressions"), row.get("clicks")) == sums


def _name(row: Record, column: str) -> str:
    value = row.get(column)
    # A test or an arm may be named by a fraction, such as a price.
    name = as_name(value) or (str(value) if type(value) is float else None)
    if name is None:
        raise ValueError(f"{column} must have from 1 to {limits.ID_LENGTH} characters")
    return name


def _count(row: Record, column: str, least: int, most: int) -> int:
    value: Any = row.get(column)
    if type(value) is str and value.isascii() and value.isdigit():
        value = int(value)
    if type(value) not in (int, float) or not least <= value <= most or value % 1:
        found = "and is missing" if value is None else f"not {shown(value)}"
        raise ValueError(f"{column} must be a whole number from {least} to {most}, {found}")
    return int(value)
