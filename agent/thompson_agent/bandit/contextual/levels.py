"""Shifts in the rate that all arms share, such as a sale.

Decisions fall into periods, and each period has one of a few levels. A level is a column of the
regression with one weight for all arms, so arms are compared within a level. A new period begins
when Page's cumulative sum finds that the outcomes have left their forecasts.
"""

import numpy as np
from msgspec import Struct, field
from numpy.typing import NDArray

from thompson_agent.bandit.contextual.rows import TrainingRows
from thompson_agent.core.arrays import Floats, Indices

LEVELS = 7
"""Level 0 is that of the first period, and needs no column."""
_SHIFTS = np.array([[0.4], [-0.4]])
"""The changes in log odds that are looked for."""
_SURE = 7.0
"""The log likelihood ratio at which a change is believed."""
_MOST_AT_ONCE = 2.5
"""What one fit's rows can add to it. Clicks often come a step ahead of the silences around them."""
_MOST_PERIODS = 1000


class LevelShifts(Struct):
    starts: list[int] = field(default_factory=lambda: [0])
    """The first ticket of each period."""
    levels: list[int] = field(default_factory=lambda: [0])
    evidence: list[float] = field(default_factory=lambda: [0.0, 0.0])
    """For a rise and for a fall."""
    since: list[int] = field(default_factory=lambda: [0, 0])
    """The ticket from which each has been gathered."""

    def levels_of(self, tickets: NDArray[np.int64]) -> Indices:
        periods = np.searchsorted(self.starts, tickets, "right") - 1
        levels: Indices = np.array(self.levels)[periods.clip(0)]
        return levels

    def find_change(self, rows: TrainingRows, rates: Floats, scale: float) -> int | None:
        """Takes new rows and their forecasts. Returns the ticket at which the rate has changed."""
        current = rows.tickets >= self.starts[-1]
        if not current.any():
            return None
        rows, rates = rows.take(current), rates[current]
        ratios = _SHIFTS * rows.successes - rows.trials * np.log1p(rates * np.expm1(_SHIFTS))
        for side, ratio in enumerate((ratios.sum(axis=1) * scale).tolist()):
            if not self.evidence[side]:
                self.since[side] = int(rows.tickets[0])
            self.evidence[side] = max(self.evidence[side] + min(ratio, _MOST_AT_ONCE), 0.0)
        side = int(np.argmax(self.evidence))
        return self.since[side] if self.evidence[side] > _SURE else None

    def begin(self, ticket: int, effects: Floats) -> tuple[int, int | None]:
        """Starts a period with a level of its own, given the effect of each level so far.

        If none is free, the two that are most alike become one. Returns the new period's level,
        and the level to which its earlier periods have gone, if it had any.
        """
        level, heir = max(self.levels) + 1, None
        if level >= LEVELS:
            order = effects.argsort()
            nearest = int(np.diff(effects[order]).argmin())
            heir, level = sorted(order[nearest : nearest + 2].tolist())
            self.levels = [heir if each == level else each for each in self.levels]
        ticket = max(ticket, self.starts[-1] + 1)
        self.starts = [*self.starts[-_MOST_PERIODS:], ticket]
        self.levels = [*self.levels[-_MOST_PERIODS:], level]
        self.evidence, self.since = [0.0, 0.0], [ticket, ticket]
        return level, heir
