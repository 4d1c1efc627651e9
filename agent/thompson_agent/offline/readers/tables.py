"""Writes each row of a table as a JSON object, with the names that its reader looks for."""

import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import msgspec

from thompson_agent.codec.paths import ABSENT, find
from thompson_agent.core.errors import InputError
from thompson_agent.core.events import DeadLetter
from thompson_agent.core.refusals import Refusal, suggestion
from thompson_agent.offline.layout import Layout
from thompson_agent.offline.readers.blocks import Lines, Table, TableRows, bad_line
from thompson_agent.offline.readers.cells import CellReader, Holds
from thompson_agent.offline.readers.headings import column_key, find_columns, possible_columns

_SPREADSHEET_DATE = re.compile(r"[345]\d{4}(\.\d+)?|20\d\d[01]\d[0-3]\d(\d{6})?")
_ENCODER = msgspec.json.Encoder(decimal_format="number", enc_hook=str)


class _Origin(NamedTuple):
    """The column from which a key of the JSON object gets its values."""

    column: int
    holds: Holds = Holds.OTHER


class _Nested(NamedTuple):
    """A value that lies within a cell."""

    path: str
    columns: dict[str, int]
    """Those into which the path may reach, as it spells them."""


class TableReader:
    def __init__(
        self,
        table: Table,
        name: str,
        wanted: Mapping[str, Holds],
        layout: Layout,
        known_names: Collection[str],
    ) -> None:
        self._table, self._name, self._layout = table, name, layout
        self._cells = CellReader(table.delimiter, known_names)
        self._origins = self._find_origins(wanted, layout)
        self.keys = list(self._origins | layout.values)
        fields = [(f"field{index}", Any, None) for index in range(len(self.keys))]
        # A struct is far quicker to make and encode than a dictionary, and leaves None out.
        self._record = msgspec.defstruct(
            "Record",
            fields,
            rename={field[0]: key for field, key in zip(fields, self.keys, strict=True)},
            omit_defaults=True,
            gc=False,
        )

    def __iter__(self) -> Iterator[Lines]:
        checked = False
        for rows in self._table.blocks:
            refused: dict[int, Refusal] = {}
            columns = {key: self._values(key, rows, refused) for key in self._origins}
            if rows.numbers and not checked:
                self._check_dates(columns, rows.numbers[0])
                checked = True
            for key in self._layout.values:
                columns[key] = self._filled(key, columns, len(rows.numbers))
            values = list(map(_ENCODER.encode, map(self._record, *columns.values())))
            faults = [self._fault(rows, row, why) for row, why in refused.items()]
            rows = TableRows(rows.numbers, [values], rows.faults + faults)
            rows.drop(refused)
            yield Lines(rows.numbers, rows.columns[0], rows.faults)

    def _find_origins(
        self, wanted: Mapping[str, Holds], layout: Layout
    ) -> dict[str, _Origin | _Nested]:
        origins: dict[str, _Origin | _Nested] = {}
        for path, holds in wanted.items():
            origin = None if path in layout.columns else self._find(path, holds)
            if isinstance(origin, _Nested):
                # The mapping that has this path will follow it.
                for name, column in origin.columns.items():
                    origins.setdefault(name, _Origin(column))
            elif origin:
                origins[path] = origin
        # The other columns are kept, so that a dead letter shows the whole row.
        used = {each.column for each in origins.values() if isinstance(each, _Origin)}
        keys = list(map(column_key, self._table.headings))
        for column, key in enumerate(keys):
            if key and column not in used and not find_columns(key, list(layout.columns)):
                origins.setdefault(key, _Origin(column))
        for field, path in layout.columns.items():
            if path and (origin := self._find(path, wanted.get(field, Holds.OTHER))):
                origins[field] = origin
            elif path:
                advice = suggestion(column_key(path), filter(None, keys))
                raise InputError(f"{self._name} has no column {column_key(path)!r}{advice}")
        return {re.sub(r'["\\\0-\x1f]', "_", key): origin for key, origin in origins.items()}

    def _find(self, path: str, holds: Holds) -> _Origin | _Nested | None:
        if (column := self._column(path)) is not None:
            return _Origin(column, holds)
        found = {name: self._column(name) for name in possible_columns(path)}
        columns = {name: column for name, column in found.items() if column is not None}
        return _Nested(path, columns) if columns else None

    def _column(self, name: str) -> int | None:
        found = find_columns(name, self._table.headings)
        if len(found) > 1:
            raise InputError(f"{self._name} has two columns named {column_key(name)!r}")
        return found[0] if found else None

    def _values(self, key: str, rows: TableRows, refused: dict[int, Refusal]) -> list[Any]:
        origin = self._origins[key]
        if isinstance(origin, _Nested):
            parts = zip(*(rows.columns[each] for each in origin.columns.values()), strict=True)
            records = (dict(zip(origin.columns, part, strict=True)) for part in parts)
            found = (find(record, origin.path) for record in records)
            return [None if value is ABSENT else value for value in found]
        column, holds = origin
        cells = rows.columns[column]
        if not self._table.is_text[column]:
            return cells
        return self._cells.read(column_key(self._table.headings[column]), holds, cells, refused)

    def _filled(self, key: str, columns: dict[str, list[Any]], size: int) -> list[Any]:
        given = columns.get(key) or [None] * size
        if key != "reward":
            text = self._layout.values[key]
            return [text if value is None else value for value in given]
        pairs = zip(given, columns.get("type") or [None] * size, strict=True)
        return [
            self._layout.filling(key, kind) if value is None else value for value, kind in pairs
        ]

    def _fault(self, rows: TableRows, row: int, refusal: Refusal) -> DeadLetter:
        """The row is not kept as JSON, or a retry of its dead letter would let it through."""
        raw = (self._table.delimiter or ",").join(str(column[row]) for column in rows.columns)
        return bad_line(self._name, rows.numbers[row], raw.encode(), refusal)

    def _check_dates(self, columns: dict[str, list[Any]], line: int) -> None:
        """Stops at once where every row would be refused, or be put in 1970."""
        for key, origin in self._origins.items():
            first = columns[key][0]
            is_time = isinstance(origin, _Origin) and origin.holds is Holds.TIMES
            if is_time and _SPREADSHEET_DATE.fullmatch(str(first)):
                raise InputError(
                    f"{self._name}, line {line}: {key} is {first}, which could be a date or "
                    "an epoch time; write times as 2026-01-31 12:00:00"
                )
