"""Sums that show whether impressions fall on the arms as their own `probability` says.

An impression that was drawn with probability p gives its arm 1/p. In expectation that is 1 for each
arm that could have been drawn, however the probabilities change. So each active arm is due 1 for
each impression, and no allocation needs to be known. `analysis.sample_ratio` judges the sums.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from thompson_agent.core.arrays import Flags, Floats, Indices
from thompson_agent.engine.view import SampleRatioView

_BINS = 32
"""Arms are summed in this many bins by their slot, which bounds the state."""
_RAREST = 50
"""A draw counts as at most this many times as rare as under an even split, lest it drown others."""


class SampleRatio:
    def __init__(self, head: Sequence[Any]) -> None:
        count, sums = head or (0, [()] * 5)
        self._count, self._sums = int(count), np.array(sums, np.float64)
        """[sum, bin], in the order of the view's fields."""

    @property
    def head(self) -> Sequence[Any]:
        return (self._count, self._sums.tolist()) if self._count else ()

    def add(self, arms: Indices, probabilities: Floats, is_active: Flags) -> None:
        """`is_active` is [slot]."""
        size, active = min(len(is_active), _BINS), is_active.nonzero()[0]
        if more := max(size - self._sums.shape[1], 0):
            self._sums = np.pad(self._sums, ((0, 0), (0, more)))
        count, bins, due = len(arms), arms % _BINS, np.bincount(active % _BINS, minlength=size)
        weights = is_active[arms] / np.maximum(probabilities, 1 / (_RAREST * len(is_active)))
        seen, squares = np.bincount(bins, weights, size), np.bincount(bins, weights**2, size)
        own = np.array([seen, due, squares])
        # Each is Σ (weight − due)², for a bin and for all the other bins together.
        scatters = [
            each[2] - 2 * each[1] * each[0] + count * each[1] ** 2
            for each in (own, own.sum(axis=1, keepdims=True) - own)
        ]
        self._sums[:, :size] += np.bincount(bins, minlength=size), seen, count * due, *scatters
        self._count += count

    def view(self, slots: Indices) -> SampleRatioView | None:
        """`slots` are those of the view's arms."""
        if not self._count:
            return None
        return SampleRatioView(self._count, slots % _BINS, *self._sums.copy())
