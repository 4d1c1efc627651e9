"""The traffic that was seen: for how long it has run, and how it is split now.

Another tool may choose the arms, so the allocation need not say where the traffic goes.
"""

import numpy as np

from thompson_agent.config.values import MINUTE
from thompson_agent.core import limits
from thompson_agent.core.arrays import Floats
from thompson_agent.core.grouping import sums_by
from thompson_agent.engine.view import ExperimentView, PeriodsView

MOST = 0.55
"""An arm with more than this share of the traffic has most of it."""
_LEANING, _ASTRAY = 1.1, 0.2
"""Traffic that is steered gives some arm this many times an even share, and at most this share of
it would have to move to fit the allocation."""
_STRAY_SHARE, _STRAY_EVENTS = 0.02, 3
"""So much of the oldest traffic may have wrong timestamps."""
_SLACK = 0.05
"""It is believed as far as it makes the run longer by at most this share."""
_FEW = 20
_RECENT_SHARE, _RECENT_EVENTS, _RECENT_TIME = 0.1, 200, 10 * MINUTE
"""Recent traffic is at least so much of it, so many pulls, and so long a time."""


def running_time(view: ExperimentView) -> int:
    """Milliseconds of event time from the first traffic to the last, without stray timestamps."""
    if (periods := view.periods) is None:
        return 0
    amounts = sums_by(periods.bucket, _traffic(periods), len(periods.first))
    is_dated = (periods.first > 0) & (amounts > 0)
    if view.watermark:
        is_dated &= periods.first <= view.watermark + limits.CLOCK_SKEW
    first, last = periods.first[is_dated], periods.last[is_dated]
    so_far = amounts[is_dated].cumsum()
    if not len(first) or so_far[-1] <= _STRAY_EVENTS:
        return 0
    start = first[so_far.searchsorted(max(_STRAY_SHARE * so_far[-1], _STRAY_EVENTS), "right")]
    return int(last[-1] - first[first.searchsorted(start - _SLACK * (last[-1] - start))])


def recent_shares(view: ExperimentView, segment: int = 0) -> Floats:
    """[arm]: its share of the recent traffic, or 0 if that is little. Segment 0 is the whole."""
    if (periods := view.periods) is None or not len(periods.arm):
        return np.zeros(len(view.arms))
    traffic = _traffic(periods) * (periods.segment == segment if segment else 1)
    since = sums_by(periods.bucket, traffic)[::-1].cumsum()[::-1]
    # Totals may report one arm at a time, so it takes more of them to show a split.
    share = _RECENT_SHARE if 2 * periods.pulls.sum() > since[0] else 0.5
    start = max(int(np.count_nonzero(since >= max(share * since[0], _RECENT_EVENTS))) - 1, 0)
    start = min(start, int(periods.last.searchsorted(periods.last[-1] - _RECENT_TIME)))
    amounts = sums_by(periods.arm, traffic * (periods.bucket >= start), len(view.arms))
    return amounts / float(amounts.sum()) if amounts.sum() >= _FEW else 0 * amounts


def is_steered(view: ExperimentView) -> bool:
    """Whether the recent traffic is seen to lean as the allocation does."""
    shares = recent_shares(view)
    is_uneven = shares.max(initial=0) > _LEANING / max(int(view.active.sum()), 1)
    return bool(is_uneven and np.abs(shares - view.allocation).sum() / 2 <= _ASTRAY)


def busiest_arm(view: ExperimentView) -> tuple[int, float] | None:
    """The active arm that has most of the recent traffic, with its share, if there is one."""
    shares = recent_shares(view) * view.active
    return (int(shares.argmax()), float(shares.max())) if shares.max(initial=0) > MOST else None


def _traffic(periods: PeriodsView) -> Floats:
    """For each entry, its pulls. Totals have none, so there their trials stand in."""
    return np.maximum(periods.pulls, periods.trials) if periods.pulls.any() else periods.trials
