"""The trend that all arms share, described for people: a few stretches of time, each with a factor.

`bandit.trend` fits a factor wherever the traffic shifts, and most of those differ only by chance.
Here time is cut only where the rates visibly change.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from thompson_agent.bandit.timeline import cut_periods
from thompson_agent.bandit.trend import PeriodCounts, fit_factors
from thompson_agent.core.arrays import Floats, Indices
from thompson_agent.core.grouping import distinct, sums_by
from thompson_agent.engine.view import PeriodsView

_LEAST_SUCCESSES = 20
_MOST_STRETCHES, _LEAST = 24, 5
"""A stretch must be expected to have more than `_LEAST` successes."""
_VISIBLE = 20.0
"""The deviance that a cut must explain. Chance gives one about once in 2,000 histories."""
_SURE, _MATERIAL = 3.0, 1.1
"""Arms move together if this many standard errors show it, and by at least this factor."""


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
    """The arm with the most successes and the rest of the arms each show these changes."""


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
    trials, successes = periods.trials[used], periods.successes[used]
    period = cut_periods(first, bucket, arm, trials)[bucket]
    counts = PeriodCounts(period, 0 * arm, arm, rate, trials, successes)
    seen, expected = sums_by(bucket, successes), sums_by(bucket, trials * fit_factors(counts).rates)
    if not expected.any():
        return Trend((PeriodEffect(int(first[0]), int(last[-1]), 1.0),))
    expected *= seen.sum() / expected.sum()
    starts = _change_points(seen, expected)
    effects = np.add.reduceat(seen, starts) / np.add.reduceat(expected, starts)
    stretch = starts.searchsorted(bucket, "right") - 1
    is_material = effects.max() > _MATERIAL * effects.min()
    together = is_material and _move_together(counts._replace(period=stretch))
    times = [*first[starts].tolist(), int(last[-1])]
    return Trend(tuple(map(PeriodEffect, times, times[1:], effects.tolist())), bool(together))


def _change_points(seen: Floats, expected: Floats) -> Indices:
    """Binary segmentation: cuts out the most unusual range of buckets, again and again."""
    seen, expected = np.append(0, seen.cumsum()), np.append(0, expected.cumsum())
    cuts, ranges = {0, len(seen) - 1}, [(0, len(seen) - 1)]
    while ranges and len(cuts) < _MOST_STRETCHES:
        start, end = ranges.pop(0)
        # A sale in the middle of a long history shows as a range, though hardly at either end.
        first, last = np.add(np.triu_indices(end - start + 1, 1), start)
        inner = np.array([seen[last] - seen[first], expected[last] - expected[first]])
        whole = np.array([[seen[end] - seen[start]], [expected[end] - expected[start]]])
        gains = 2 * (_fit(*inner) + _fit(*(whole - inner)) - _fit(*whole))
        before, after = expected[first] - expected[start], expected[end] - expected[last]
        gains *= (inner[1] > _LEAST) & ((first == start) | (before > _LEAST))
        gains *= ((last == end) | (after > _LEAST)) & (last - first < end - start)
        if gains[best := gains.argmax()] > _VISIBLE:
            ends = sorted({start, int(first[best]), int(last[best]), end})
            cuts.update(ends)
            ranges += pairwise(ends)
    return np.array(sorted(cuts)[:-1])


def _fit(seen: Floats, expected: Floats) -> Floats:
    """The Poisson log-likelihood, but for a constant, with the factor that fits best."""
    return seen * np.log((np.abs(seen) + 1e-9) / (np.abs(expected) + 1e-9))


def _move_together(counts: PeriodCounts) -> bool:
    """Whether each side's surplus of successes follows the other side's rise and fall."""
    stretch, _, arm, rate, trials, successes = counts
    plain = trials * (np.bincount(rate, successes) / (np.bincount(rate, trials) + 1e-9))[rate]
    places, size = 2 * stretch + (arm == np.bincount(arm, successes).argmax()), 2 * stretch[-1] + 2
    seen, expected = (np.bincount(places, each, size).reshape(-1, 2) for each in (successes, plain))
    other = ((seen - expected) / (expected + 1))[:, ::-1]
    other = other - (other * expected).sum(axis=0) / (expected.sum(axis=0) + 1e-9)
    errors = np.sqrt((expected * other**2).sum(axis=0))
    return bool((((seen - expected) * other).sum(axis=0) > _SURE * errors + 1e-9).all())
