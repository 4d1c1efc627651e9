"""Tells a file's format by its content, and reads it as JSON messages."""

import io
import itertools
import re
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import BinaryIO

from thompson_agent.codec import messages
from thompson_agent.core.errors import InputError
from thompson_agent.core.refusals import Refusal
from thompson_agent.offline.layout import Layout
from thompson_agent.offline.readers.avro import read_avro
from thompson_agent.offline.readers.blocks import Lines, Table, TableRows, bad_line
from thompson_agent.offline.readers.cells import CellReader, Holds
from thompson_agent.offline.readers.compression import unpacked
from thompson_agent.offline.readers.csv_tables import DELIMITERS, SAMPLE_LINES, CsvFile
from thompson_agent.offline.readers.headings import find_columns, letters, possible_columns
from thompson_agent.offline.readers.inputs import Input
from thompson_agent.offline.readers.json_lines import STARTS_AS_JSON, read_json
from thompson_agent.offline.readers.tables import TableReader
from thompson_agent.offline.readers.text import as_western, read_lines

_PARQUET, _AVRO = b"PAR1", b"Obj\x01"
_OTHER_FORMATS = {
    rb"PK\x03\x04": "a workbook or a zip archive",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook",
    rb"ORC[\x00-\x1f]": "an ORC file",
    rb"ARROW1": "an Arrow file",
    rb"SQLite format 3\x00": "an SQLite database",
    rb"\x04\x22\x4d\x18": "compressed with LZ4",
    rb"\xff\x06\x00\x00sNaPpY": "compressed with Snappy",
}


@dataclass(frozen=True)
class FileReader:
    wanted: Mapping[str, Holds]
    """The columns or paths that the caller will look at, and what each holds."""
    notify: Callable[[str], None]
    """Is told of what has been skipped or guessed."""
    check_columns: Callable[[str, list[str], list[str]], None]
    """Is given a table's name, its headings and the keys of its records. Raises `InputError`."""
    layout: Layout = field(default_factory=Layout)
    known_names: Collection[str] = ()
    """Names that are taken as they stand, though they look like `NULL`, `1.0` or `Total`."""
    encoding: str | None = None

    def read(self, source: Input) -> Iterator[Lines]:
        """Raises `InputError` if the file as a whole cannot be read."""
        with source.open() as file, ExitStack() as temporary:
            stream = unpacked(file)
            start = stream.peek(16)
            for pattern, kind in _OTHER_FORMATS.items():
                if re.match(pattern, start):
                    raise InputError(
                        f"{source.name} is {kind}; save it as CSV, JSON Lines, Parquet or Avro"
                    )
            if start.startswith((_PARQUET, _AVRO)):
                whole = stream if stream is file and source.size else _copy(stream, temporary)
                if start.startswith(_PARQUET):
                    yield from self._parquet(whole, source)
                    return
                blocks = self._records(read_avro(whole, source.name), source)
            else:
                blocks = self._text(stream, source)
            for lines in blocks:
                if source.size:
                    source.done = min(file.tell() / source.size, 1)
                yield lines

    def partitions(self, source: Input) -> dict[str, str]:
        """Those of a file's partition folders that the caller will look at."""
        return {key: text for key, text in source.partitions.items() if self._is_wanted(key)}

    @property
    def _columns(self) -> list[str]:
        paths = (*self.wanted, *self.layout.columns.values())
        return [name for path in paths if path for name in (path, *possible_columns(path))]

    def _is_wanted(self, heading: str) -> bool:
        return bool(find_columns(heading, self._columns))

    def _parquet(self, stream: BinaryIO, source: Input) -> Iterator[Lines]:
        from thompson_agent.offline.readers.parquet import read_parquet

        table, headings = read_parquet(stream, source, self._is_wanted)
        return self._table(table, source, headings)

    def _text(self, stream: io.BufferedReader, source: Input) -> Iterator[Lines]:
        blocks = read_lines(stream, self.encoding, live=source.size is None)
        # A pipe is read no further ahead than is needed to tell its format.
        first: list[str] = []
        is_csv = None
        while is_csv is None and len(first) < SAMPLE_LINES and (block := next(blocks, None)):
            first += block
            is_csv = self._shows_csv(first[:SAMPLE_LINES])
        if is_csv is None:
            is_csv = _seems_csv(first[:SAMPLE_LINES], source.name)
        blocks = itertools.chain([first], blocks)
        if not is_csv:
            return self._records(read_json(blocks), source)
        if any("\0" in line for line in first[:SAMPLE_LINES]):
            raise InputError(f"{source.name} is not text; save it as CSV")
        blocks = as_western(blocks, source.name, self.notify)
        table = CsvFile(blocks, source.name, self._columns, self.known_names, self.notify).table()
        return self._table(table, source, list(table.headings))

    def _shows_csv(self, sample: list[str]) -> bool | None:
        """True if a header comes before any JSON, False if JSON comes first, and else None."""
        expected = set(map(letters, self._columns))
        for line in sample:
            if STARTS_AS_JSON.match(line):
                return False
            if expected.intersection(map(letters, re.split(f"[{DELIMITERS}]", line))):
                return True
        return None

    def _table(self, table: Table, source: Input, headings: list[str]) -> Iterator[Lines]:
        if not headings:
            return iter(())
        partitions = self.partitions(source).items()
        added = {key: text for key, text in partitions if not find_columns(key, headings)}
        table = _with_constants(table, added)
        rows = TableReader(table, source.name, self.wanted, self.layout, self.known_names)
        self.check_columns(source.name, [*headings, *added], rows.keys)
        return iter(rows)

    def _records(self, blocks: Iterator[Lines], source: Input) -> Iterator[Lines]:
        """JSON with the layout applied, and the fields that its folders stand for."""
        cells, added = CellReader(None, self.known_names), {}
        for key, text in self.partitions(source).items():
            name = self._columns[find_columns(key, self._columns)[0]]
            added[name] = cells.read(name, self.wanted.get(name, Holds.OTHER), [text], {})[0]
        if not (self.layout or added):
            yield from blocks
            return
        for lines in blocks:
            changed = Lines(faults=lines.faults)
            for number, value in zip(lines.numbers, lines.values, strict=True):
                for raw, part in messages.split(value, self.layout.reads):
                    if isinstance(part, Refusal):
                        changed.faults.append(bad_line(source.name, number, raw, part))
                    else:
                        changed.add(number, messages.encode(self.layout.apply(added | part)))
            yield changed


def _seems_csv(sample: list[str], name: str) -> bool:
    """For text that shows neither a known heading nor JSON."""
    suffixes = set(PurePath(name.lower()).suffixes[-2:])
    delimited = any(re.match(rf"[^{{\[]*[{DELIMITERS}]", line) for line in sample)
    named_json = suffixes & {".json", ".jsonl", ".ndjson"}
    return bool(suffixes & {".csv", ".tsv"}) or (delimited and not named_json)


def _with_constants(table: Table, constants: dict[str, str]) -> Table:
    def widened(rows: TableRows) -> TableRows:
        added = [[text] * len(rows.numbers) for text in constants.values()]
        return TableRows(rows.numbers, rows.columns + added, rows.faults)

    return table._replace(
        headings=[*table.headings, *constants],
        is_text=[*table.is_text, *[True] * len(constants)],
        blocks=map(widened, table.blocks),
    )


def _copy(stream: BinaryIO, temporary: ExitStack) -> BinaryIO:
    """The libraries for Parquet and Avro seek, which a pipe or a compressed file does not allow."""
    copy = temporary.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    shutil.copyfileobj(stream, copy)
    copy.seek(0)
    return copy
