"""An experiment's past, from its stored periods. Times are epoch seconds."""

from typing import NamedTuple

import numpy as np

from thompson_agent.analysis.gain import Gain
from thompson_agent.analysis.personal_gain import personal_gain_of
from thompson_agent.analysis.verdict import Verdict
from thompson_agent.core.arrays import Floats
from thompson_agent.core.grouping import sums_by
from thompson_agent.engine.view import UnitsView
from thompson_agent.models.views import ComparisonView

_MOST_GAINS, _ENTRY_BUDGET = 24, 150_000
"""The gain is worked out for this many moments, or for fewer where the table is large."""


class History(NamedTuple):
    """Running sums. The first moment is the start, and each other is the end of a bucket."""

    time: Floats
    pulls: Floats
    """[moment, arm], of the arms that were asked for. Totals count with their trials."""
    total: Floats
    regret: Floats
    """In hindsight, by today's posteriors."""
    true_regret: Floats | None


def history_of(verdict: Verdict, arms: list[int]) -> History | None:
    """None until something has been counted that has a time."""
    summary, view = verdict.summary, verdict.summary.view
    if (periods := view.periods) is None or not (periods.first > 0).any():
        return None
    is_own = np.ones(len(periods.arm), bool)
    if segment := view.segments.index(summary.counts):
        is_own = periods.segment == segment
    pulls = periods.pulls * is_own
    traffic = pulls if pulls.any() else periods.trials * is_own
    undated = int(np.count_nonzero(periods.first == 0))

    def running(amounts: Floats) -> Floats:
        return np.append(0, sums_by(periods.bucket, amounts, len(periods.first)).cumsum())[undated:]

    true_regret = None
    if (true_gaps := summary.true_gaps) is not None:
        true_regret = running(pulls * true_gaps[periods.arm])
    return History(
        np.append(periods.first[undated], periods.last[undated:] + 1) / 1000,
        np.array([running(traffic * (periods.arm == arm)) for arm in arms]).T.copy(),
        running(traffic),
        running(pulls * summary.gaps[periods.arm]),
        true_regret,
    )


def gains_over_time(verdict: Verdict) -> list[tuple[float, Gain]]:
    """The gain that the decisions up to each of several moments show. The last is the present."""
    if verdict.comparison:
        return _personal_gains(verdict.comparison, verdict.summary.view.units)
    evidence, periods = verdict.evidence, verdict.summary.view.periods
    if evidence is None or periods is None or verdict.gain is None:
        return []
    buckets = np.unique(evidence.bucket[evidence.time > 0])
    if not len(buckets):
        return []
    count, ends = min(_ENTRY_BUDGET // len(evidence.arm) + 2, _MOST_GAINS), periods.last[buckets]
    chosen = buckets[np.unique(ends.searchsorted(np.linspace(ends[0], ends[-1], count)))]
    gains = ((each, verdict.gain_by(evidence.where(evidence.bucket <= each))) for each in chosen)
    return [((periods.last.item(bucket) + 1) / 1000, gain) for bucket, gain in gains if gain]


def _personal_gains(
    comparison: ComparisonView, units: UnitsView | None
) -> list[tuple[float, Gain]]:
    ends = np.maximum.accumulate(comparison.last)
    moments = np.linspace(ends[0], ends[-1], _MOST_GAINS) if len(ends) else ends
    counts = np.unique(ends.searchsorted(moments, "right")).tolist()
    gains = ((count, personal_gain_of(comparison.first(count), units)) for count in counts)
    return [((ends.item(count - 1) + 1) / 1000, gain) for count, gain in gains if gain]
