"""What the text in a cell stands for. That depends on what its column holds.

Text that is in doubt stays text, so that the codec refuses it by field and value.
"""

import math
import re
import unicodedata
from collections.abc import Callable, Collection
from decimal import Decimal
from enum import Enum, auto
from typing import Any

import orjson

from thompson_agent.codec import messages
from thompson_agent.core.refusals import Reason, Refusal


class Holds(Enum):
    NAMES = auto()
    IDS = auto()
    NUMBERS = auto()
    """Also true and false."""
    TIMES = auto()
    LISTS = auto()
    FEATURES = auto()
    """Numbers, true and false, and otherwise text."""
    OTHER = auto()


_NO_NAME = frozenset({"", "\\N", "NULL", "<NA>", "#N/A", "(null)", "[NULL]", "<null>", "ᴺᵁᴸᴸ"})
"""Null markers that nobody would choose as a name. `NA` is Namibia, and `none` may be an arm."""
_NO_VALUE = _NO_NAME | {
    *("null", "Null", "NA", "N/A", "n/a", "NaN", "nan", "NAN", "NaT", "None", "nil", "<nil>"),
    *("undefined", "missing", "#NULL!", "\\\\N", "-", "."),
}
_TRUTH = dict.fromkeys(("true", "t", "yes", "y", "wahr", "vrai", "verdadero"), True)
_TRUTH |= dict.fromkeys(("false", "f", "no", "n", "falsch", "faux", "falso"), False)

_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([,.' \xa0\u202f’])\d{3}(\1\d{3})*(?!\1)([.,]\d+)?")
_DECIMAL = re.compile(r"[+-]?[0-9]*[.,]?[0-9]+([eE][+-]?[0-9]{1,3})?")
_THOUSANDS_OR_DECIMAL = re.compile(r"[1-9]\d{0,2}\.\d{3}")
_WHOLE_AS_FLOAT = re.compile(r"-?(0|[1-9][0-9]*)\.0")
_FRACTION = re.compile(r"-?[0-9]+\.[0-9]*[1-9][0-9]*")
_EXPONENT = re.compile(r"-?[1-9](?:[.,]([0-9]+))?([eE]\+|(?<=[.,][0-9])E|(?<=[0-9]{2})E)([0-9]+)")
_EPOCH_TIMES = re.compile(r"(?:1[0-9]{9}(?:[0-9]{3}){0,3}\n)*+")
_DATES = re.compile(r"(?:(?:[0-9]{4}-.*)?\n)*+")
_CODE = re.compile(r"\+[0-9]+|-?0[0-9].*|.*[eE][+-]?[0-9]{3}")
_EXACT_FLOATS = 2**53


class CellReader:
    """Reads the text columns of one file. An absent value is None."""

    def __init__(self, delimiter: str | None, known_names: Collection[str]) -> None:
        self._delimiter, self._known_names = delimiter, known_names
        self._with_fractions: set[str] = set()

    def read(
        self, column: str, holds: Holds, cells: list[str], refused: dict[int, Refusal]
    ) -> list[Any]:
        """The values of the cells. Rows that must not be used are added to `refused`."""
        match holds:
            case Holds.NAMES:
                return self._names(column, cells)
            case Holds.IDS:
                return _ids(column, cells, refused)
            case Holds.NUMBERS:
                return _each(self._number, cells)
            case Holds.FEATURES:
                return _each(self._feature, cells)
            case Holds.TIMES:
                return self._times(cells)
            case Holds.LISTS:
                return _each(self._list, cells)
        return cells if all(cells) else [cell or None for cell in cells]

    def _names(self, column: str, cells: list[str]) -> list[Any]:
        if any(map(_FRACTION.fullmatch, set(cells))):
            self._with_fractions.add(column)
        return _each(lambda cell: self._name(cell, column in self._with_fractions), cells)

    def _name(self, cell: str, among_fractions: bool = False) -> str | None:
        """pandas writes 101 as `101.0` once a column has a gap. Beside `1.5`, `2.0` is a name."""
        if cell in self._known_names:
            return cell
        truth = _TRUTH.get(cell.lower())
        if truth is not None and (name := str(truth).lower()) in self._known_names:
            return name
        if not cell.isascii():
            # macOS may save é as an e and an accent.
            cell = unicodedata.normalize("NFC", cell)
        whole = _whole_number(cell)
        if whole and (whole in self._known_names or not among_fractions):
            return whole
        return None if cell in _NO_NAME else cell

    def _number(self, cell: str) -> object:
        if cell in _NO_VALUE:
            return None
        if len(cell) < 20 and cell.isascii() and cell.isdigit():
            return int(cell)
        text = self._plain_number(cell)
        if text is None:
            return _TRUTH.get(cell.lower(), cell)
        # As a reward `1.000` is 1, but as a count it is in doubt.
        in_doubt = _THOUSANDS_OR_DECIMAL.fullmatch(text)
        return text if in_doubt or not math.isfinite(float(text)) else float(text)

    def _plain_number(self, cell: str) -> str | None:
        """`0,5`, `1 234` or `5%` as `float` reads it. None for other text."""
        text = cell.removesuffix("%").rstrip().replace("−", "-")
        grouped = _GROUPED.fullmatch(text)
        if grouped and grouped[1] in ".," and not grouped[2] and not grouped[3]:
            # In 1,234 only the delimiter tells: semicolons go with decimal commas.
            if grouped[1] == "." or self._delimiter == ";":
                grouped = None
            elif self._delimiter != ",":
                return None
        if grouped:
            text = text.replace(grouped[1], "")
        elif not _DECIMAL.fullmatch(text):
            return None
        text = text.replace(",", ".")
        return f"{Decimal(text).scaleb(-2).normalize():f}" if cell.endswith("%") else text

    def _feature(self, cell: str) -> object:
        """A code such as `007` or `+33` stays text, and so does `NA`, which may be Namibia."""
        if cell in _NO_NAME or cell.lower() in ("nan", "n/a", "null"):
            return None
        if cell.lower() in ("true", "false"):
            return cell.lower() == "true"
        number = None if _CODE.fullmatch(cell) else self._plain_number(cell)
        return cell if number is None else float(number)

    def _times(self, cells: list[str]) -> list[Any]:
        joined = "\n".join([*cells, ""])
        if joined.count("\n") == len(cells) and _EPOCH_TIMES.fullmatch(joined):
            return list(map(int, cells))
        if _DATES.fullmatch(joined):
            return cells if all(cells) else [cell or None for cell in cells]
        return _each(self._time, cells)

    def _time(self, cell: str) -> object:
        if cell in _NO_VALUE:
            return None
        if re.fullmatch(r"\[[0-9]{4}(, *[0-9]{1,9}){2,6}\]", cell):
            return [int(part) for part in cell[1:-1].split(",")]
        # Text with an exponent is an epoch time only if no digit of its seconds is missing.
        if (exponent := _EXPONENT.fullmatch(cell)) and (
            len(exponent[1] or "") >= 9 or _whole_number(cell)
        ):
            return float(cell.replace(",", "."))
        return self._plain_number(cell) or cell

    def _list(self, cell: str) -> object:
        if cell == "fitted":
            return cell
        if cell in _NO_NAME and cell not in self._known_names:
            return None
        if cell.startswith("[") and messages.is_shallow(cell.encode()):
            try:
                return orjson.loads(cell)
            except ValueError:
                pass
        if cell[0] + cell[-1] in ("[]", "{}") and cell not in self._known_names:
            # Python writes ['a', 'b'], and Postgres {a,b}.
            return [item.strip(" '\"") for item in cell[1:-1].split(",") if item.strip()]
        return [self._name(item.strip()) or item.strip() for item in re.split(r"[|;,]", cell)]


def _each(read: Callable[[str], object], cells: list[str]) -> list[Any]:
    """Reads each distinct cell once."""
    values = {cell: read(cell) for cell in set(cells)}
    return list(map(values.__getitem__, cells))


def _ids(column: str, cells: list[str], refused: dict[int, Refusal]) -> list[Any]:
    ids: list[Any] = cells
    if not _NO_VALUE.isdisjoint(cells):
        ids = [None if cell in _NO_VALUE else cell for cell in cells]
    joined = "".join(cells)
    if not any(sign in joined for sign in ".+"):
        return ids
    ids = list(ids)
    for row, cell in enumerate(cells):
        if whole := _whole_number(cell):
            ids[row] = whole
        elif _WHOLE_AS_FLOAT.fullmatch(cell) or _has_exponent(cell):
            # Different ids that have been rounded alike would pass for repeats of each other.
            advice = "it has been rounded as a number, so export the column as text"
            refused[row] = Refusal(Reason.INVALID, f"{column} is {cell}; {advice}")
    return ids


def _has_exponent(cell: str) -> bool:
    """`1.2E+17` and Java's `1.2E17` have one. `12E5` is more likely a hexadecimal id."""
    found = _EXPONENT.fullmatch(cell)
    return bool(found and len(found[3]) <= 2)


def _whole_number(cell: str) -> str | None:
    """The digits of `101.0` or `1.01E+02`, if it is certain that none has been lost."""
    if _WHOLE_AS_FLOAT.fullmatch(cell):
        return cell[:-2] if len(cell) < 20 and abs(int(cell[:-2])) < _EXACT_FLOATS else None
    found = _EXPONENT.fullmatch(cell)
    if not found or len(found[3]) > 2:
        return None
    number = Decimal(cell.replace(",", "."))
    # Spreadsheets round what they show with `E+`. Programs leave out only zeros.
    rounded = found[2] == "E+" and len(found[1] or "") < int(found[3])
    if rounded or abs(number) >= _EXACT_FLOATS or number != int(number):
        return None
    return str(int(number))
