"""What the allocation has earned beyond its reference, an even split or one arm, with an interval.

Arms are compared only where they ran side by side. There the allocation has moved pulls from the
arms that got less than the reference would give them to the arms that got more. The gain is what
the moved pulls earned, less what they would have earned at the rates of the arms that lost them.

The rate of a starved arm is not known. So the pulls that it lost are left out, and with them the
same share of the pulls that were not moved. No rate is carried over from another time.
"""

from typing import NamedTuple, TypeVar

import numpy as np

from thompson_agent.analysis.evidence import Evidence
from thompson_agent.analysis.winner import ALPHA
from thompson_agent.core.arrays import Flags, Floats, Indices
from thompson_agent.core.grouping import distinct, sums_by

LEAST_VARIANCE = 100.0
"""In squared successes. The interval is made to be tightest at some multiple of this."""
_STARVED, _AMPLE = 20.0, 100.0
"""An arm is starved if the reference would give it more than `_STARVED` times its trials, unless
those are enough for `_AMPLE` successes at the rate of all arms."""
_TINY = 1e-9
_Amount = TypeVar("_Amount", float, Floats)


class Gain(NamedTuple):
    estimate: float
    lower: float
    """The interval holds however often it is read."""
    upper: float
    share: float
    """The share of the traffic that it covers."""

    def within(self, earned: float, pulls: float, reward_range: tuple[float, float]) -> "Gain":
        """Cuts it to what is possible, given what the covered pulls earned and what each could."""
        most, least = (earned - pulls * each for each in reward_range)
        estimate, lower, upper = np.clip(self[:3], least, most).tolist()
        return Gain(estimate, lower, upper, self.share)


class Coverage(NamedTuple):
    """Which traffic the gain covers. The arrays have a value for each entry of the evidence."""

    stratum: Indices
    """Entries with the same number are of one period, segment and position."""
    covered: Floats
    """The share of the entry's trials that are covered."""
    stands_for: Floats
    """How many of the reference's covered trials each of the entry's trials stands for."""


def radius_of(variance: _Amount, least: float = LEAST_VARIANCE) -> _Amount:
    """How far a sum of this variance ever strays, but for a chance of α: Robbins's normal mixture.

    `variance` includes `least`.
    """
    radius: _Amount = np.sqrt(variance * np.log(variance / (least * ALPHA**2)))
    return radius


def gain_of(
    evidence: Evidence,
    active: Flags,
    baseline: int | None,
    subset_pulls: int = 0,
    reward_range: tuple[float, float] = (0, 1),
) -> Gain | None:
    """None while nothing has been compared. `reward_range` is what one pull can earn."""
    evidence = evidence.where(evidence.trials > 0)
    if len(np.unique(evidence.arm)) < 2 or (shifted := evidence.above_zero()).earned.sum() <= 0:
        return None
    stratum, covered, stands_for = coverage_of(evidence, active, baseline)
    trials, weights = evidence.trials, covered - stands_for
    if not covered.any():
        return None
    plain = float(weights @ evidence.earned)

    # From here on, rewards are counted in as many successes as would be equally noisy.
    dispersions = shifted.dispersions(len(active))[evidence.arm]
    unit = float(np.average(dispersions, weights=trials))
    # A bandit abandons unlucky arms, so plain rates show a gain even among equal arms.
    estimate = plain * _beyond_chance(shifted, stratum, unit)
    # An arm with few trials may have been unlucky, so it is taken to be as noisy as its rivals.
    common = np.maximum(_totals(stratum, shifted.earned), 0) * trials / _totals(stratum, trials)
    noises = (
        sums_by(evidence.arm, weights**2 * each)
        for each in (common * unit, shifted.earned * dispersions)
    )
    radius = unit * radius_of(LEAST_VARIANCE + float(np.maximum(*noises).sum()) / unit**2)
    # What is still open may only show that one arm's rewards come sooner, and more is to come.
    is_open, missing = ~evidence.is_final, np.maximum(evidence.pulls - trials, 0)
    radius += abs(plain) * np.average(is_open, weights=covered * trials)
    radius += shifted.earned.sum() / trials.sum() * (covered * is_open) @ missing
    # A reward that is taken from an arm with few trials stands for many.
    leverage = -np.average(weights, weights=trials * (weights < 0) + _TINY)
    radius += shifted.allowance(subset_pulls) * max(leverage, 1)
    # An even split gains nothing, which the sums give only to within their rounding.
    if abs(plain) < 1e-6 * radius:
        estimate = 0.0

    share = float(np.average(covered, weights=trials))
    gain = Gain(estimate, min(estimate, plain - radius), max(estimate, plain + radius), share)
    earned, pulls = float(covered @ evidence.earned), float(covered @ (trials + missing))
    return gain.within(earned, pulls, reward_range)


def coverage_of(evidence: Evidence, active: Flags, baseline: int | None) -> Coverage:
    """Every entry must have trials, and some must have earned something."""
    stratum, trials, shifted = evidence.strata(), evidence.trials, evidence.above_zero()
    own = _totals(stratum << 16 | evidence.arm, trials)
    due = _totals(stratum, trials) * _reference(evidence, active, baseline)
    successes = shifted.earned / shifted.dispersions(len(active))[evidence.arm].clip(_TINY)
    expected = own * _totals(stratum, successes) / _totals(stratum, trials)
    is_starved = (due > _STARVED * own) & (expected < _AMPLE)
    # These are for each of the arm's trials. An arm with no entry in a stratum is starved there.
    gained, lost = np.maximum(1 - due / own, 0), np.maximum(due / own - 1, 0) * ~is_starved
    moved, measured = _totals(stratum, gained * trials), _totals(stratum, lost * trials)
    covered = np.divide(measured, moved, out=np.ones(len(trials)), where=moved > _TINY).clip(0, 1)
    return Coverage(stratum, covered, covered * (1 - gained) + lost)


def _beyond_chance(evidence: Evidence, stratum: Indices, unit: float) -> float:
    """The share of the arms' differences that chance does not explain, after James and Stein.

    Lasting differences show best in each segment's sums, and passing ones in each stratum's.
    """
    trials, traffic = evidence.trials, _totals(stratum, evidence.trials)
    successes = evidence.earned / unit
    common = _totals(stratum, successes) * trials / traffic
    noise = np.abs(common) * (1 - _totals(stratum << 16 | evidence.arm, trials) / traffic)
    shares = [0.0]
    for group in (evidence.segment, stratum):
        pair = distinct(group << 16 | evidence.arm)[1]
        gaps, variances = sums_by(pair, successes - common), sums_by(pair, noise)
        scatter = float((gaps**2 / (variances + _TINY)).sum())
        freedom = max(int(np.count_nonzero(variances > _TINY)) - 3, 0)
        shares.append(1 - freedom / (scatter + _TINY))
    return max(shares)


def _totals(keys: Indices, amounts: Floats) -> Floats:
    """For each entry, the sum of the amounts of all entries with its key."""
    group = distinct(keys)[1]
    return sums_by(group, amounts)[group]


def _reference(evidence: Evidence, active: Flags, baseline: int | None) -> Floats:
    """The share that the reference gives each entry's arm. It splits over the arms then in play."""
    if baseline is not None:
        return np.where(evidence.arm == baseline, 1.0, 0.0)
    period = evidence.periods()
    shown = np.zeros((int(period.max()) + 1, len(active)), bool)
    shown[period, evidence.arm] = True
    has_begun = np.logical_or.accumulate(shown)
    in_play = has_begun & (active | np.logical_or.accumulate(shown[::-1])[::-1])
    shares: Floats = 1 / in_play.sum(axis=1)[period]
    return shares
