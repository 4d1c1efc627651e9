"""Whether impressions fall on the arms as the published probabilities say they should."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from thompson_agent.core.arrays import Floats
from thompson_agent.engine.view import ExperimentView

_GROUPS = 20
_CHANCE = 1e-6
"""The p-value below which a difference is no longer put down to chance."""
_PERIOD_SECONDS = 600
_PERIOD_IMPRESSIONS = 1000


def mismatch(observed: Floats, expected: Floats) -> float:
    """The share of impressions that would have to move to fit; 0 if chance explains it.

    Rare arms are pooled, since noise alone moves most of a few impressions on many arms.
    """
    total = expected.sum()
    if total < 1:
        return 0.0
    order = expected.argsort()
    group = np.minimum(expected[order].cumsum() / total * _GROUPS, _GROUPS - 1).astype(np.intp)
    seen, due = np.bincount(group, observed[order]), np.bincount(group, expected[order])
    # The 5 keeps a stray impression in a nearly empty group from deciding the test.
    statistic = ((seen - due) ** 2 / (due + 5)).sum()
    if chdtrc(max(len(np.unique(group)) - 1, 1), statistic) > _CHANCE:
        return 0.0
    return float(np.abs(seen - due).sum() / (seen.sum() + total))


class _PeriodStart(NamedTuple):
    time: float
    arms: tuple[str, ...]
    counts: Floats
    """[observed and expected, arm]"""

    def aligned(self, arms: tuple[str, ...]) -> Floats:
        if arms == self.arms:
            return self.counts
        column = {arm: index for index, arm in enumerate(self.arms)}
        padded = np.pad(self.counts, ((0, 0), (0, 1)))
        return padded[:, [column.get(arm, -1) for arm in arms]]


class RecentMismatch:
    """Judges the last one or two periods, lest a good month hide a bad hour or the reverse."""

    def __init__(self) -> None:
        self._starts: list[_PeriodStart] = []

    def update(self, view: ExperimentView, now: float) -> float:
        if not view.impressions.any():
            self._starts = []
            return 0.0
        counts = np.array([view.impressions, view.expected_impressions], np.float64)
        # Counts that fell have started again, after a reset or a restore.
        if not self._starts or (counts[0] < self._starts[-1].aligned(view.arms)[0]).any():
            self._starts = [_PeriodStart(now, view.arms, np.zeros_like(counts))]
        last = self._starts[-1]
        arrived = (counts - last.aligned(view.arms))[0].sum()
        if now - last.time >= _PERIOD_SECONDS and arrived >= _PERIOD_IMPRESSIONS:
            self._starts = [last, _PeriodStart(now, view.arms, counts)]
        observed, expected = np.maximum(counts - self._starts[0].aligned(view.arms), 0)
        return mismatch(observed, expected)
