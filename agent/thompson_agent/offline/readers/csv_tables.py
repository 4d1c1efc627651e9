"""CSV as people, spreadsheets and databases save it: any usual delimiter, titles, totals rows."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator

from thompson_agent.core import limits
from thompson_agent.core.errors import InputError
from thompson_agent.core.events import DeadLetter
from thompson_agent.core.refusals import Reason, Refusal
from thompson_agent.offline.readers.blocks import Table, TableRows, bad_line
from thompson_agent.offline.readers.headings import letters

SAMPLE_LINES = 50
"""The header must be among the first lines."""
DELIMITERS = "\t;,|"

_TOTALS = (
    r"(?:(?:grand |sub-?)?totals?|sum|summe|gesamt(?:ergebnis|summe)?|total g[eé]n[eé]ral|totaal"
    r"|totale|итого|合计|总计|合計|総計|합계|총계)(?::.*)?|\(\d+ rows?(?: affected)?\)"
)
TOTALS_LABEL = re.compile(_TOTALS, re.IGNORECASE)
_TOTALS_AMONG_CELLS = re.compile(rf"\n(?:{_TOTALS})(?:\n|$)", re.IGNORECASE)
_LABEL_COLUMNS = 4

csv.field_size_limit(max(csv.field_size_limit(), limits.MESSAGE_BYTES))


class CsvFile:
    """Finds the delimiter and the header in the first block of lines, and then reads the rows."""

    def __init__(
        self,
        blocks: Iterator[list[str]],
        name: str,
        expected: Collection[str],
        known_names: Collection[str],
        notify: Callable[[str], None],
    ) -> None:
        """`expected` columns tell the header from a title.

        A row that is labelled with one of the `known_names` is never taken for totals.
        """
        self._name, self._known_names, self._notify = name, known_names, notify
        first = next(blocks, [])
        sample = first[:SAMPLE_LINES]
        delimiters = DELIMITERS
        if sample and (told := re.fullmatch(r'"?sep=(.)"?\W*', sample[0], re.IGNORECASE)):
            delimiters, sample[0] = told[1], "\n"
        wanted = set(map(letters, expected))
        guesses = {each: _find_header(sample, each, wanted) for each in delimiters}
        self._delimiter = max(guesses, key=lambda each: guesses[each][0])
        _, self._header_line, self._headings = guesses[self._delimiter]
        self._blocks = itertools.chain([first[self._header_line :]], blocks)

    def table(self) -> Table:
        return Table(self._headings, [True] * len(self._headings), self._rows(), self._delimiter)

    def _rows(self) -> Iterator[TableRows]:
        for numbers, cells in self._parsed():
            faults = self._pad(numbers, cells)
            columns = [list(map(str.strip, column)) for column in zip(*cells, strict=True)]
            rows = TableRows(numbers, columns or [[] for _ in self._headings], faults)
            if numbers:
                rows.drop({*_blank(rows), *self._repeated_headers(rows), *self._totals(rows)})
            yield rows

    def _parsed(self) -> Iterator[tuple[list[int], list[list[str]]]]:
        """The rows of each block, with the line at which each starts."""
        before, unfinished = self._header_line, list[str]()
        for block in self._blocks:
            lines = unfinished + block
            # The empty line at the end is a row of its own, unless a quoted cell is still open.
            standard = [*_doubled_quotes(lines, self._delimiter), "\n"]
            reader = csv.reader(standard, delimiter=self._delimiter, skipinitialspace=True)
            rows, starts = [], [before + 1]
            try:
                for row in reader:
                    rows.append(row)
                    starts.append(before + reader.line_num + 1)
            except csv.Error as error:
                raise InputError(f"{self._name}, line {starts[-1]}: {error}") from error
            unfinished, before = lines[starts[-2] - before - 1 :], starts[-2] - 1
            yield starts[:-2], rows[:-1]
        if unfinished:
            raise InputError(f"{self._name}, line {before + 1}: a quotation mark is never closed")

    def _pad(self, numbers: list[int], rows: list[list[str]]) -> list[DeadLetter]:
        """Gives each row the header's width. One with too many cells is emptied, and refused."""
        width, faults = len(self._headings), []
        if set(map(len, rows)) == {width}:
            return []
        for number, cells in zip(numbers, rows, strict=True):
            if "".join(cells[width:]).strip():
                message = (
                    f"the row has {len(cells)} cells and the header {width}; "
                    f"a cell that holds {self._delimiter!r} needs quotation marks"
                )
                raw = self._delimiter.join(cells).encode()
                faults.append(
                    bad_line(self._name, number, raw, Refusal(Reason.UNREADABLE, message))
                )
                cells.clear()
            elif cells == ["\x1a"]:
                # DOS marks the end of a file so.
                cells.clear()
            cells[:] = cells[:width] + [""] * (width - len(cells))
        return faults

    def _repeated_headers(self, rows: TableRows) -> list[int]:
        """Files that were joined end to end repeat their header."""
        last, cells = self._headings[-1].strip().lower(), rows.columns[-1]
        if len(rows.columns) == 1:
            cells = [cell.lstrip("\ufeff") for cell in cells]
        if last not in map(str.lower, cells):
            return []
        header = list(map(letters, self._headings))
        return [
            row
            for row, cell in enumerate(cells)
            if cell.lower() == last and [letters(each[row]) for each in rows.columns] == header
        ]

    def _totals(self, rows: TableRows) -> Iterator[int]:
        """Rows labelled as totals. A label that comes more than once is taken for a name."""
        for index, column in enumerate(rows.columns[:_LABEL_COLUMNS]):
            if index and all(rows.columns[index - 1]):
                return
            if not _TOTALS_AMONG_CELLS.search("\n" + "\n".join(column)):
                continue
            counts = Counter(column)
            for row, cell in enumerate(column):
                if (
                    counts[cell] == 1
                    and TOTALS_LABEL.fullmatch(cell)
                    and cell not in self._known_names
                    and not any(earlier[row] for earlier in rows.columns[:index])
                ):
                    self._notify(totals_notice(self._name, rows.numbers[row]))
                    yield row


def totals_notice(name: str, line: int) -> str:
    return f"{name}, line {line} sums up other rows, and is skipped."


def _blank(rows: TableRows) -> list[int]:
    if any(map(all, rows.columns)):
        return []
    return [row for row, cells in enumerate(zip(*rows.columns, strict=True)) if not any(cells)]


def _doubled_quotes(lines: list[str], delimiter: str) -> list[str]:
    r"""Spark and MySQL write `\"` where the standard has `""`. A cell that is valid stays."""
    text = "".join(lines)
    if '\\"' not in text:
        return lines
    edge = rf"{re.escape(delimiter)}\r\n"
    start, end = rf'(?<![^{edge}]) *"', rf'"(?= *(?![^{edge}]))'
    cell = re.compile(rf'{start}(?:(?:[^"]++|"")*+|(?P<escaped>(?:[^"\\]++|\\.)*+)){end}', re.S)

    def standard(match: re.Match[str]) -> str:
        if match["escaped"] is None:
            return match[0]
        plain = re.sub(r'\\(["\\])', r"\1", match["escaped"])
        return '"' + plain.replace('"', '""') + '"'

    return re.findall(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+", cell.sub(standard, text))


def _find_header(
    sample: list[str], delimiter: str, wanted: set[str]
) -> tuple[tuple[int, ...], int, list[str]]:
    """How well the delimiter fits, the number of the header's last line, and its headings."""
    lines = _doubled_quotes(sample, delimiter)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, cells) for cells in reader if "".join(cells).strip()]
    except csv.Error:
        rows = []
    if not rows:
        return (), len(sample), []
    hits = [len(wanted.intersection(map(letters, cells))) for _, cells in rows]
    if max(hits):
        index = hits.index(max(hits))
    else:
        # A title is narrower than the rows below it, even when delimiters pad it.
        widths = [max(i for i, cell in enumerate(cells, 1) if cell.strip()) for _, cells in rows]
        usual = Counter(reversed(widths)).most_common(1)[0][0]
        index = next(i for i, width in enumerate(widths) if width >= usual)
    line, headings = rows[index]
    alike = sum(len(cells) == len(headings) for _, cells in rows[index:])
    return (max(hits), len(headings) > 1, alike, len(headings)), line, headings
