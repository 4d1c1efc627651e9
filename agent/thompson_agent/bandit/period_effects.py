"""The trend that all arms share, described for people: a few stretches of time, each with a factor.

`bandit.trend` fits a factor wherever the traffic shifts, and most of those differ only by chance.
Here time is cut only where the rates visibly change.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from thompson_agent.bandit.arrays import Floats, Indices
from thompson_agent.bandit.timeline import cut_periods
from thompson_agent.bandit.trend import PeriodCounts, fit_factors
from thompson_agent.core.grouping import sums_by

_MOST_STRETCHES, _LEAST = 24, 5
"""A stretch must be expected to have more than `_LEAST` successes."""
_VISIBLE = 20.0
"""The deviance that a cut must explain. Chance gives one about once in 2,000 histories."""
_SURE, _MATERIAL = 3.0, 1.1
"""Arms move together if this many standard errors show it, and by at least this factor."""


class PeriodEffects(NamedTuple):
    starts: Indices
    """The first bucket of each stretch."""
    effects: Floats
    """Each stretch's rates over their mean."""
    together: bool
    """The arm with the most successes and the rest of the arms each show these changes."""


def period_effects(times: Indices, cells: PeriodCounts) -> PeriodEffects:
    """Here the cells' `period` is their bucket, and `times` has a time from each bucket."""
    bucket, _, arm, _, trials, successes = cells
    period = cut_periods(times, bucket, arm, trials)[bucket]
    rates = fit_factors(cells._replace(period=period)).rates
    seen = sums_by(bucket, successes, len(times))
    expected = sums_by(bucket, trials * rates, len(times))
    if not expected.any():
        return PeriodEffects(np.zeros(1, np.intp), np.ones(1), together=False)
    expected *= seen.sum() / expected.sum()
    starts = _change_points(seen, expected)
    effects = np.add.reduceat(seen, starts) / np.add.reduceat(expected, starts)
    stretch = starts.searchsorted(bucket, "right") - 1
    is_material = effects.max() > _MATERIAL * effects.min()
    together = is_material and _move_together(cells._replace(period=stretch))
    return PeriodEffects(starts, effects, bool(together))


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
    fit: Floats = seen * np.log((np.abs(seen) + 1e-9) / (np.abs(expected) + 1e-9))
    return fit


def _move_together(cells: PeriodCounts) -> bool:
    """Whether each side's surplus of successes follows the other side's rise and fall."""
    stretch, _, arm, rate, trials, successes = cells
    plain = trials * (np.bincount(rate, successes) / (np.bincount(rate, trials) + 1e-9))[rate]
    places, size = 2 * stretch + (arm == np.bincount(arm, successes).argmax()), 2 * stretch[-1] + 2
    seen, expected = (np.bincount(places, each, size).reshape(-1, 2) for each in (successes, plain))
    other = ((seen - expected) / (expected + 1))[:, ::-1]
    other = other - (other * expected).sum(axis=0) / (expected.sum(axis=0) + 1e-9)
    errors = np.sqrt((expected * other**2).sum(axis=0))
    return bool((((seen - expected) * other).sum(axis=0) > _SURE * errors + 1e-9).all())
