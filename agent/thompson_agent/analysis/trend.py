"""The period effects of a view: when all the rates were high or low together."""

from typing import NamedTuple

from thompson_agent.bandit.period_effects import period_effects
from thompson_agent.bandit.trend import PeriodCounts
from thompson_agent.core.grouping import distinct
from thompson_agent.engine.view import PeriodsView

_LEAST_SUCCESSES = 20


class PeriodEffect(NamedTuple):
    start: int
    """In epoch milliseconds, as is `end`."""
    end: int
    effect: float
    """What every arm's mean rate is multiplied by."""


class Trend(NamedTuple):
    stretches: tuple[PeriodEffect, ...] = ()
    """It is empty until there is enough to tell."""
    together: bool = False
    """More than one arm shows the changes."""


def trend_of(periods: PeriodsView | None) -> Trend:
    if periods is None:
        return Trend()
    # Counts from format 1 have no time.
    used = (periods.first[periods.bucket] > 0) & (periods.trials > 0)
    if periods.successes[used].sum() < _LEAST_SUCCESSES:
        return Trend()
    buckets, bucket = distinct(periods.bucket[used])
    first, last, arm = periods.first[buckets], periods.last[buckets], periods.arm[used]
    rate = distinct(periods.segment[used] << 16 | arm)[1]
    cells = PeriodCounts(bucket, 0 * arm, arm, rate, periods.trials[used], periods.successes[used])
    starts, effects, together = period_effects(first, cells)
    times = [*first[starts].tolist(), int(last[-1])]
    return Trend(tuple(map(PeriodEffect, times, times[1:], effects.tolist())), together)
