"""The live view: one frame of the demo, fitted to the terminal."""

import textwrap
from bisect import bisect_left
from collections.abc import Sequence

from rich.console import Group, RenderableType
from rich.padding import Padding
from rich.table import Table
from rich.text import Text

from thompson_agent.core.printable import printable
from thompson_agent.demo import charts
from thompson_agent.demo.audience import Score, SimulatedAudience
from thompson_agent.demo.scenes import Scene
from thompson_agent.demo.words import against_even, plain_counting

GOOD, EVEN, OTHER, FAINT = "green", "red", "blue", "dim"

_WIDEST = 120
_SIDE_BY_SIDE = 64
"""The least width for two charts in a row."""
_AXIS = 6
_LABEL = len(" even split")
_LOWEST_CHART, _TALLEST_CHART = 4, 14


def frame(
    scene: Scene, history: Sequence[Score], notes: Sequence[Text], width: int, height: int
) -> RenderableType:
    """`history` ends with the present. What does not fit is left out, the charts first."""
    width = min(width, _WIDEST) - 2
    now = history[-1]
    story = [Text(line, FAINT) for line in textwrap.wrap(printable(scene.story), max(width, 20))]
    head = [_title(now.visitors, scene.size, width), *story, Text()]
    # The last frame has no notes, and the summary under it gives the verdict.
    foot = [Text(), _verdict(now, width), *notes] if notes else []
    if scene.plain and notes:
        state = "The sale is on. " if scene.plain.sale_is_on else ""
        foot.insert(2, Text(state + plain_counting(scene.plain), "yellow"))
    free = height - len(head) - len(foot) - 1

    by_arm = len(scene.audiences) == 1 or scene.is_personal
    rows = sum(len(each.rates) if by_arm else 1 for each in scene.audiences)
    # A chart takes three lines more than its plot: a gap, a title and an axis.
    shown = min(rows, max(free - _LOWEST_CHART - 3, min(free, 5), 1))
    shown -= 1 < shown < rows
    table = _arms(scene, shown, width) if by_arm else _tests(scene, shown, width)
    more = [Text(f"  and {rows - shown:,} more", FAINT)] * (shown < rows)
    plots = _plots(history, max(scene.size, now.visitors), width, free - shown - len(more))

    lines = [*head, *more, *plots, *foot]
    for line in lines:
        line.truncate(width, overflow="ellipsis")
    return Padding(Group(*head, table, *more, *plots, *foot), (0, 1), expand=False)


def _title(visitors: int, size: int, width: int) -> Text:
    left, right = Text("thompson-agent demo", "bold"), Text(f"{visitors:,} visitors")
    if width >= 60 and visitors <= size:
        right += Text(" ") + charts.bar(visitors / size, 20, OTHER)
    return left + " " * max(width - len(left) - len(right), 1) + right


def _verdict(score: Score, width: int) -> Text:
    lift = (f"{score.lift:+.0%}", f"bold {GOOD if score.lift >= 0 else EVEN}")
    if width < _SIDE_BY_SIDE:
        return Text.assemble(lift, " clicks against an even split")
    return Text.assemble(lift, "  ", (against_even(score), "bold"))


def _arms(scene: Scene, shown: int, width: int) -> Table:
    rows = [row for audience in scene.audiences for row in _arm_rows(audience)]
    return _table("  Arm", ["True rate", "Seen", "Visitors"], "Traffic now", rows[:shown], width)


def _arm_rows(audience: SimulatedAudience) -> list[tuple[Text, list[str], float, str]]:
    best, shares = max(audience.rates.values()), audience.shares()
    rows = []
    for arm, rate in audience.rates.items():
        visits = audience.visits[arm]
        seen = f"{audience.clicks[arm] / visits:.1%}" if visits else "–"
        name = Text(f"{'★' if rate == best else ' '} {printable(audience.label(arm))}")
        cells = [f"{rate:.1%}", seen, f"{visits:,}"]
        rows.append((name, cells, shares[arm], GOOD if rate == best else OTHER))
    return rows


def _tests(scene: Scene, shown: int, width: int) -> Table:
    rows = []
    for audience in scene.audiences[:shown]:
        score = audience.score()
        cells = [f"{score.lift:+.0%}", str(len(audience.rates)), f"{score.visitors:,}"]
        rows.append((Text(printable(audience.name)), cells, score.on_best, GOOD))
    return _table("Experiment", ["Gain", "Arms", "Visitors"], "On the best arm", rows, width)


def _table(
    first: str,
    figures: list[str],
    last: str,
    rows: list[tuple[Text, list[str], float, str]],
    width: int,
) -> Table:
    """Rows of a name, figures and a bar. A narrow terminal gets only the first figure."""
    figures = figures if width >= _SIDE_BY_SIDE else figures[:1]
    widths = [max(len(heading), 6) for heading in figures]
    names = min(max(len(first), *(name.cell_len for name, *_ in rows)), max(width // 3 + 2, 12))
    bars = max(width - names - sum(widths) - 2 * len(widths) - 7, 3)
    table = Table(box=None, header_style=FAINT, padding=(0, 1), pad_edge=False)
    table.add_column(first, width=names, no_wrap=True)
    for heading, each in zip(figures, widths, strict=True):
        table.add_column(heading, width=each, justify="right", no_wrap=True)
    table.add_column(last, width=bars + 5, no_wrap=True)
    for name, cells, share, style in rows:
        traffic = charts.bar(share, bars, style) + f"{share:5.0%}"
        table.add_row(name, *cells[: len(figures)], traffic)
    return table


def _plots(history: Sequence[Score], end: int, width: int, lines: int) -> list[Text]:
    stacked = width < _SIDE_BY_SIDE and lines >= 2 * (_LOWEST_CHART + 3)
    height = min((lines // 2 if stacked else lines) - 3, _TALLEST_CHART)
    if height < _LOWEST_CHART or width < 30:
        return []
    if width < _SIDE_BY_SIDE:
        traffic = _traffic(history, end, width, height) if stacked else []
        return traffic + _regret(history, end, width, height)
    half = (width - _LABEL) // 2
    left, right = (
        _traffic(history, end, half, height),
        _regret(history, end, width - half - 3, height),
    )
    return [a + " " * (half + 3 - len(a)) + b for a, b in zip(left, right, strict=True)]


def _traffic(history: Sequence[Score], end: int, width: int, height: int) -> list[Text]:
    points = _resample(history, end, width - _AXIS)
    rows = charts.area([point.on_best for point in points], height, GOOD)
    return _framed("Traffic on the best arm", "100%", rows, end, width - _AXIS)


def _regret(history: Sequence[Score], end: int, width: int, height: int) -> list[Text]:
    columns, now = width - _AXIS - _LABEL, history[-1]
    points = _resample(history, end, 2 * columns)
    # Scaled to where the even split will end, so that the curves hold still as they grow.
    top = max(now.even_regret * end / max(now.visitors, 1), now.regret, 1)
    even, agent = (
        [each.even_regret / top for each in points],
        [each.regret / top for each in points],
    )
    rows = charts.curves([(even, EVEN), (agent, f"bold {GOOD}")], height)
    mine, theirs = (charts.row_of(value / top, height) for value in (now.regret, now.even_regret))
    if mine == theirs:
        mine, theirs = max(mine, 1), max(mine, 1) - 1
    rows[theirs].append(" even split", EVEN)
    rows[mine].append(" the agent", f"bold {GOOD}")
    label = f"{top:.0f}" if top < 9999 else f"{top / 1000:.0f}k"
    return _framed("Regret: clicks lost to worse arms", label, rows, end, columns)


def _framed(title: str, top: str, rows: list[Text], end: int, columns: int) -> list[Text]:
    labels = [f"{top} ┤", *["│"] * (len(rows) - 2), "0 ┤"]
    body = [
        Text.assemble((label.rjust(_AXIS), FAINT), row)
        for label, row in zip(labels, rows, strict=True)
    ]
    axis = "└".rjust(_AXIS) + f" {end:,} visitors".rjust(columns, "─")
    return [Text(), Text.assemble((title, "bold")), *body, Text.assemble((axis, FAINT))]


def _resample(history: Sequence[Score], end: int, count: int) -> list[Score]:
    """The score at each of `count` even steps towards `end` visitors, as far as there are any."""
    steps = range(1, history[-1].visitors * count // end + 1)
    at = (
        bisect_left(history, step * end / count, key=lambda each: each.visitors) for step in steps
    )
    return [history[min(index, len(history) - 1)] for index in at]
