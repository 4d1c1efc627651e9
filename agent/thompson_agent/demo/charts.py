"""Bars and charts out of characters. Every value is a share of the full scale, from 0 to 1."""

from collections.abc import Sequence

from rich.text import Text

_RISING = " ▁▂▃▄▅▆▇█"
_BRAILLE = 0x2800
_DOTS = ((0x40, 0x04, 0x02, 0x01), (0x80, 0x20, 0x10, 0x08))
"""The bit of each dot in a braille cell: left then right column, from the bottom up."""


def bar(share: float, width: int, style: str) -> Text:
    whole, half = divmod(round(min(share, 1) * width * 2), 2)
    rest = "─" * (width - whole - half)
    return Text.assemble(("━" * whole + "╸" * half, style), (rest, "bright_black"))


def area(values: Sequence[float], height: int, style: str) -> list[Text]:
    """A column for each value, as rows from the top down."""
    eighths = [round(value * height * 8) for value in values]
    return [
        Text("".join(_RISING[min(max(top - 8 * row, 0), 8)] for top in eighths), style)
        for row in reversed(range(height))
    ]


def row_of(value: float, height: int) -> int:
    """The row, from the top, in which `curves` draws this value."""
    return height - 1 - _level(value, height) // 4


def curves(series: Sequence[tuple[Sequence[float], str]], height: int) -> list[Text]:
    """Lines with their styles, two values to a column. Where they meet, the last one's shows."""
    width = max((len(values) + 1) // 2 for values, _ in series)
    cells = [[(0, "")] * width for _ in range(height)]
    for values, style in series:
        for x, value in enumerate(values):
            levels = _level(values[max(x - 1, 0)], height), _level(value, height)
            for level in range(min(levels[0] + 1, levels[1]), levels[1] + 1):
                row = cells[height - 1 - level // 4]
                row[x // 2] = row[x // 2][0] | _DOTS[x % 2][level % 4], style
    return [
        Text.assemble(*((chr(_BRAILLE + dots) if dots else " ", style) for dots, style in row))
        for row in cells
    ]


def _level(value: float, height: int) -> int:
    return round(min(value, 1) * (4 * height - 1))
