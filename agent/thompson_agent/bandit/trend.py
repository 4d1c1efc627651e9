"""How much a pull counts, given its period and its position in a slate.

A pull is taken to succeed at the rate `θ(segment, arm) × w(period) × p(position)`. This is a
multiplicative form of odds-ratio Thompson Sampling, joined with the position-based click model.
A pull then counts as `w × p` trials.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from thompson_agent.core.arrays import Floats, Indices
from thompson_agent.core.grouping import distinct, first_positions, sums_by

_PERIOD_PRIOR, _POSITION_PRIOR, _RATE_PRIOR = 0.1, 1.0, 1.0
"""Each factor starts as ordinary, with the weight of this many successes."""
_TOLERANCE, _ROUNDS, _LONGEST_LEAP = 1e-4, 15, 64.0
_TINY, _NEGLIGIBLE = 1e-12, 1e-6


class PeriodCounts(NamedTuple):
    """A table of counts, as columns with one value for each entry."""

    period: Indices
    position: Indices
    """Counted from 0."""
    arm: Indices
    rate: Indices
    """Entries with the same number here share one θ: they are of one arm in one segment."""
    trials: Floats
    successes: Floats

    def summed(self) -> "PeriodCounts":
        """One entry for each period, rate and position, which leaves far fewer to fit.

        The rates are numbered anew from 0, so any numbers below 2³² will do for them here.
        """
        keys, entry = distinct(self.period << 40 | self.rate << 8 | self.position)
        example = first_positions(entry, len(keys))
        period, position, arm, rate = (column[example] for column in self[:4])
        sums = sums_by(entry, self.trials), sums_by(entry, self.successes)
        return PeriodCounts(period, position, arm, distinct(rate)[1], *sums)


class Factors(NamedTuple):
    periods: Floats
    """Their mean over all trials is 1."""
    positions: Floats
    """The first that has trials is 1."""
    rates: Floats
    """Each entry's θ."""


def fit_factors(counts: PeriodCounts) -> Factors:
    """Fits each kind of factor in turn to the others, until none moves."""
    period, position, _, rate, trials, successes = counts
    total = trials.sum()
    if min(total, successes.sum()) < _NEGLIGIBLE:  # As when every decision is still too young.
        return Factors(np.ones(period.max() + 1), np.ones(position.max() + 1), 0 * trials)
    mean = successes.sum() / total
    by_period = np.bincount(period, successes) + _PERIOD_PRIOR
    by_position = np.bincount(position, successes) + _POSITION_PRIOR
    by_rate = np.bincount(rate, successes) + _RATE_PRIOR
    count = len(by_period)

    def rates(weighted: Floats) -> Floats:
        fitted: Floats = (by_rate / (np.bincount(rate, weighted) + _RATE_PRIOR / mean))[rate]
        return fitted

    def improve(logs: Floats) -> Floats:
        factors = np.exp(logs)
        placed = trials * factors[count:][position]
        weighted = placed * factors[period]
        scale = total / weighted.sum()
        theta = rates(weighted * scale) * scale
        periods = by_period / (np.bincount(period, placed * theta) + _PERIOD_PRIOR)
        periods *= placed.sum() / (placed @ periods[period])
        positions = factors[count:]
        if len(positions) > 1:
            expected = np.bincount(position, trials * theta * periods[period])
            positions = by_position / (expected + _POSITION_PRIOR)
            positions *= total / (trials @ positions[position])
        improved: Floats = np.log(np.concatenate((periods, positions)))
        return improved

    factors = np.exp(_fixed_point(improve, np.zeros(count + len(by_position))))
    periods, positions = factors[:count], factors[count:]
    weighted = trials * periods[period] * positions[position]
    top = positions[position[trials > 0].min()]
    return Factors(periods, positions / top, rates(weighted) * top)


def _fixed_point(improve: Callable[[Floats], Floats], start: Floats) -> Floats:
    """Repeats `improve`, and leaps ahead along each two steps (Varadhan and Roland's SQUAREM)."""
    point = improve(start)
    for _ in range(_ROUNDS):
        once = improve(point)
        step = once - point
        if np.abs(step).max() < _TOLERANCE:
            return once
        bend = improve(once) - once - step
        leap = min(max(math.sqrt(step @ step / (bend @ bend + _TINY**2)), 1.0), _LONGEST_LEAP)
        point = improve(point + (2 * leap * step + leap**2 * bend).clip(-2, 2))
    return point


def compared_share(counts: PeriodCounts, factors: Factors, arms: int) -> Floats:
    """The share of each arm's evidence that still counts, now that the factors are fitted to it.

    An arm that had a period or a position to itself was compared with nothing there.
    """
    weights = factors.periods[counts.period] * factors.positions[counts.position]
    expected = counts.trials * weights * factors.rates
    share = _share_within(counts.period, counts.arm, expected, arms)
    if counts.position.any():
        share = np.minimum(share, _share_within(counts.position, counts.arm, expected, arms))
    return share


def _share_within(group: Indices, arm: Indices, expected: Floats, arms: int) -> Floats:
    """The information on each arm within the groups, over what one large group would give."""
    pairs, pair = np.unique(group * arms + arm, return_inverse=True)
    own, groups = np.bincount(pair, expected), pairs // arms
    together = (np.bincount(groups, own) + _PERIOD_PRIOR)[groups]
    within = np.bincount(pairs % arms, own * (1 - own / together), arms)
    whole = np.bincount(arm, expected, arms)
    plain = whole * (1 - whole / (whole.sum() + _TINY))
    share: Floats = np.minimum((within + _TINY) / (plain + _TINY), 1)
    return share
