"""What the allocation has earned beyond an even split, or beyond one arm, with an interval.

The gain is what was earned, less what the other split would have earned in the same periods. Where
an arm had much traffic, its own rate in that period is used. Where it had little, the rate is the
arm's overall one, times the period's factor on all rates.
"""

from typing import NamedTuple, TypeVar

import numpy as np

from thompson_agent.analysis.evidence import Evidence
from thompson_agent.analysis.winner import ALPHA
from thompson_agent.bandit.trend import PeriodCounts, compared_share, fit_factors
from thompson_agent.core.arrays import Flags, Floats, Indices
from thompson_agent.core.grouping import distinct, sums_by

_OWN_RATE = 100.0
"""With this many successes expected, an arm's own rate in a period counts half."""
LEAST_VARIANCE = 100.0
"""In squared successes. The interval is made to be tightest at some multiple of this."""
_STARVED, _MOST_STARVED = 40.0, 400.0
"""An arm is starved with less than one part in the first of the traffic. The second is a cap."""
_TINY = 1e-9
_Amount = TypeVar("_Amount", float, Floats)


class Gain(NamedTuple):
    estimate: float
    lower: float
    """The interval holds however often it is read."""
    upper: float


def radius_of(variance: _Amount, least: float = LEAST_VARIANCE) -> _Amount:
    """How far a sum of this variance ever strays, but for a chance of α: Robbins's normal mixture.

    `variance` includes `least`.
    """
    radius: _Amount = np.sqrt(variance * np.log(variance / (least * ALPHA**2)))
    return radius


def gain_of(
    evidence: Evidence, active: Flags, baseline: int | None, restricted: int = 0
) -> Gain | None:
    """None while there is nothing to compare. An even split is over the arms then in play."""
    evidence = evidence.where(evidence.trials > 0)
    tried = np.unique(evidence.arm)
    if len(tried) < 2 or (baseline is not None and baseline not in tried):
        return None
    if (evidence := evidence.above_zero()).earned.sum() <= 0:
        return None
    # From here on, rewards are counted in as many successes as would be equally noisy.
    unit = float(evidence.dispersions(len(active))[evidence.arm] @ evidence.trials)
    unit /= evidence.trials.sum()
    segment = distinct(evidence.segment)[1]
    shape = int(segment.max()) + 1, len(active)
    pair = segment * shape[1] + evidence.arm
    place = evidence.periods(), distinct(evidence.position)[1], evidence.arm, pair
    table = PeriodCounts(*place, evidence.trials, evidence.earned / unit)
    summed = table.summed()
    factors = fit_factors(summed._replace(successes=np.maximum(summed.successes, 0)))
    exposure = table.trials * factors.periods[table.period] * factors.positions[table.position]

    def by_pair(amounts: Floats) -> Floats:
        return sums_by(pair, amounts, shape[0] * shape[1]).reshape(shape)

    # What the other split would have shown of each arm: in each entry, and in all.
    traffic = np.zeros((int(table.period.max()) + 1, shape[0]))
    np.add.at(traffic, (table.period, segment), exposure)
    split = _other_split(table, active, baseline)
    slot_exposure = _totals(table.period << 32 | pair, exposure)
    due = traffic[table.period, segment] * split[table.period, table.arm] * exposure / slot_exposure
    mean = table.successes.sum() / exposure.sum()
    own = slot_exposure * mean / (slot_exposure * mean + _OWN_RATE)
    rest = np.maximum(traffic.T @ split - by_pair(own * due), 0)

    # An arm's early luck decides how much traffic it gets later, which biases its plain rate down.
    # So the times at which it was starved count for more (after Hadad et al., 2021). They are
    # buckets and not periods, since an arm's share of a long period depends on its luck there.
    moment = evidence.bucket << 16 | segment
    share = _totals(moment << 16 | table.arm, exposure) / _totals(moment, exposure)
    boost = np.sqrt((1 / share).clip(_STARVED, _MOST_STARVED))
    boost *= (by_pair(boost * exposure) / (by_pair(boost**2 * exposure) + _TINY)).ravel()[pair]
    seen = by_pair(boost * exposure)
    plain, shrunk, borrowed = _rates(by_pair(boost * table.successes), seen)
    beyond_own = float(table.successes @ (1 - own * due / exposure))
    estimate, unshrunk = (beyond_own - float((rest * rates).sum()) for rates in (shrunk, plain))

    # The unshrunk estimate is a weighted sum of the successes, which gives its variance. A starved
    # arm may have been unlucky, so its successes are expected at no less than the mean rate.
    stands_for = rest * (1 - borrowed) / (seen + _TINY)
    stands_for += (rest * borrowed).sum(axis=0) / (seen.sum(axis=0) + _TINY)
    weights = 1 - own * due / exposure - boost * stands_for.ravel()[pair]
    compared = np.maximum(compared_share(summed, factors, shape[1]), 0.01)[table.arm]
    expected = exposure * np.maximum(plain.ravel()[pair], mean)
    variance = LEAST_VARIANCE + float((expected / compared) @ weights**2)
    radius = radius_of(variance)
    # What is still open may only show that one arm's rewards come sooner, and more is to come.
    still_open = evidence.where(~evidence.is_final)
    radius += abs(estimate) * still_open.trials.sum() / evidence.trials.sum()
    radius += mean * np.maximum(still_open.pulls - still_open.trials, 0).sum()
    # A reward that is taken from a starved arm stands for many.
    leverage = -np.average(weights, weights=exposure * (weights < 0) + _TINY)
    radius += evidence.allowance(restricted) / unit * max(float(leverage), 1)
    # An even split gains nothing, which the sums give only to within their rounding.
    if abs(estimate) < 1e-6 * radius:
        estimate = 0.0
    lower, upper = min(estimate, unshrunk) - radius, max(estimate, unshrunk) + radius
    return Gain(float(estimate * unit), float(lower * unit), float(upper * unit))


def _totals(keys: Indices, amounts: Floats) -> Floats:
    """For each entry, the sum of the amounts of all entries with its key."""
    group = distinct(keys)[1]
    return sums_by(group, amounts)[group]


def _other_split(table: PeriodCounts, active: Flags, baseline: int | None) -> Floats:
    """[period, arm]: the shares to compare with."""
    shown = np.zeros((int(table.period.max()) + 1, len(active)), bool)
    if baseline is not None:
        shown[:, baseline] = True
        return shown.astype(np.float64)
    shown[table.period, table.arm] = True
    has_begun = np.logical_or.accumulate(shown)
    in_play = has_begun & (active | np.logical_or.accumulate(shown[::-1])[::-1])
    shares: Floats = in_play / np.maximum(in_play.sum(axis=1, keepdims=True), 1)
    return shares


def _rates(earned: Floats, seen: Floats) -> tuple[Floats, Floats, Floats]:
    """[segment, arm]: plain rates, shrunk ones, and how far each rests on the other segments.

    A bandit abandons unlucky arms, so plain rates show a gain even among equal arms.
    """
    level = (np.maximum(earned.sum(axis=1), 0) + 1)[:, None]
    level /= seen.sum(axis=1, keepdims=True) + seen.sum() / earned.sum()
    expected = (seen * level).sum(axis=0) + _TINY
    ratios, is_tried = earned.sum(axis=0) / expected, seen.any(axis=0)
    shrunk = ratios.copy()
    shrunk[is_tried] = _shrunk(ratios[is_tried], expected[is_tried])
    # Segments may disagree with the whole, as far as their gaps are more than chance.
    alike = level * np.maximum(ratios, _TINY) * seen + _TINY
    freedom = np.count_nonzero(seen) - np.count_nonzero(is_tried) - len(seen) + 1
    excess = ((earned - alike) ** 2 / np.maximum(alike, 1)).sum() - freedom
    spread = max(excess, 0) / alike.sum() if freedom > 0 else 0.0
    borrowed = 1 / (1 + spread * alike)
    own = (1 - borrowed) * earned / (seen + _TINY)
    return own + borrowed * level * ratios, own + borrowed * level * shrunk, borrowed


def _shrunk(ratios: Floats, expected: Floats) -> Floats:
    """Each ratio, drawn towards the others as far as chance explains their differences.

    The spread of the true ratios is Paule and Mandel's, found by halving.
    """
    noise = max((expected * ratios).sum() / expected.sum(), _TINY) / expected
    low, high = 0.0, float(np.ptp(ratios)) + _TINY
    for _ in range(16):
        spread = ((low + high) / 2) ** 2
        weights = 1 / (spread + noise)
        centre = weights @ ratios / weights.sum()
        is_too_narrow = weights @ (ratios - centre) ** 2 > len(ratios) - 1
        low, high = (spread**0.5, high) if is_too_narrow else (low, spread**0.5)
    shrunk: Floats = centre + spread * weights * (ratios - centre)
    return shrunk
