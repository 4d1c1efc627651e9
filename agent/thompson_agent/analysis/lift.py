"""Each arm's lift over the baseline, with an interval that holds however often it is read.

It rests on the same comparison as the winner's test. If the baseline is δ times as good as an arm,
and has the share q of their trials, each success falls on it with probability qδ / (1 + q(δ − 1)).
The interval holds each δ for which the baseline's successes stay within `radius_of` that forecast.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from thompson_agent.analysis.evidence import Evidence
from thompson_agent.analysis.gain import radius_of
from thompson_agent.analysis.summary import Summary
from thompson_agent.core.arrays import Flags, Floats
from thompson_agent.core.grouping import sums_by

_LEAST_VARIANCE = 20.0
"""In squared successes. The interval is then tightest after about a thousand successes."""
_FARTHEST, _HALVINGS = 16.0, 22
"""log δ is sought up to this far from 0, in this many steps."""


class Lifts(NamedTuple):
    """[arm]: its mean over the baseline's, minus 1. NaN is a figure that the data do not give."""

    estimate: Floats
    lower: Floats
    upper: Floats


def lifts_of(summary: Summary, evidence: Evidence | None, baseline: int | None) -> Lifts:
    lifts = Lifts(*np.full((3, len(summary.mean)), np.nan))
    if evidence is None or baseline is None or not summary.counts.successes[baseline]:
        return lifts
    if summary.mean[baseline] <= 0:  # A loss that doubles is no lift of 100%.
        return lifts
    ratio = np.where(summary.is_tried, summary.mean / summary.mean[baseline], np.nan)
    lower, upper = _bounds(evidence.settled(), baseline, len(ratio), summary.view.subset_pulls)
    if summary.counts.span[0] >= 0:  # With no losses, an arm earns no less than nothing.
        lower = np.fmax(lower, 0)
    lower[baseline] = upper[baseline] = 1
    return Lifts(ratio - 1, np.minimum(lower, ratio) - 1, np.maximum(upper, ratio) - 1)


def _bounds(evidence: Evidence, baseline: int, arms: int, subset_pulls: int) -> Floats:
    """[lower and upper, arm]: the bounds on each arm's mean over the baseline's."""
    if evidence.earned.sum() <= 0:
        return np.full((2, arms), np.nan)
    arm, own, both, share = evidence.paired_with(baseline, evidence.strata())
    dispersions, odds = evidence.dispersions(arms), logit(share)
    unit = np.maximum(dispersions, dispersions[baseline])

    def is_beyond(log_ratios: Floats, side: float) -> Flags:
        """Whether each arm's ratio is too high (side 1) or too low (side −1) to fit the data."""
        chance = expit(odds - log_ratios[arm])
        surplus = side * sums_by(arm, own - both * chance, arms) - evidence.allowance(subset_pulls)
        variance = np.maximum(sums_by(arm, both * chance * (1 - chance), arms), 0) / unit
        beyond: Flags = surplus / unit > radius_of(_LEAST_VARIANCE + variance, _LEAST_VARIANCE)
        return beyond

    return np.array([_edge(is_beyond, side, arms) for side in (-1.0, 1.0)])


def _edge(is_beyond: Callable[[Floats, float], Flags], side: float, arms: int) -> Floats:
    """The nearest ratio on this side that does not fit, found by halving. NaN if there is none."""
    edge, step = np.full(arms, side * _FARTHEST), side * _FARTHEST
    exists = is_beyond(edge, side)
    for _ in range(_HALVINGS):
        edge, step = edge - step * is_beyond(edge - step, side), step / 2
    return np.where(exists, np.exp(edge), np.nan)
