"""Where to cut time into periods: wherever the arms' shares of the traffic change.

While the shares stay the same, a trend treats every arm alike, and plain sums compare them fairly.
So such a stretch can be one period, however long it is and whatever the rates did.

Time is halved again and again on a fixed grid of ticks. A bucket is one block of that grid, and
each boundary between two buckets is the middle of a larger block, which is where it is judged. The
cuts therefore depend on the counts alone, and not on the order in which they were made.
Times are in epoch milliseconds.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from thompson_agent.core.arrays import Floats, Indices

_TICKS_PER_SECOND = 32
"""A tick must be too short for both the rates and the shares to jump in it. This is a power of
two, so that the buckets of a coarser grid, which stored state may have, are blocks of this one."""
_COLUMNS = 32
"""More arms than this are compared in this many groups."""


def ticks_of(times: Indices) -> Indices:
    return times * _TICKS_PER_SECOND // 1000


def block_bits(first: Indices, last: Indices) -> Indices:
    """The smallest block that holds both ticks is 2 to the power of this wide."""
    bits: Indices = np.frexp(first ^ last)[1].astype(np.intp)
    return bits


class Blocks(NamedTuple):
    """For each boundary between two buckets, the range of buckets in the block that it halves."""

    start: Indices
    end: Indices
    duration: Indices

    @classmethod
    def around(cls, times: Indices) -> "Blocks":
        """`times` has one time from each bucket, in order."""
        ticks = ticks_of(times)
        bits = block_bits(ticks[:-1], ticks[1:])
        block = ticks[1:] >> bits
        start, end = ticks.searchsorted(block << bits), ticks.searchsorted(block + 1 << bits)
        return cls(start, end, (1000 << bits) // _TICKS_PER_SECOND)

    def greatest(self, scores: Floats) -> Floats:
        """For each block, the greatest score of any boundary in it."""
        ranges = np.column_stack((self.start, self.end - 1)).ravel()
        return np.maximum.reduceat(np.append(scores, 0), ranges)[::2]

    def shifts(self, bucket: Indices, arm: Indices, trials: Floats) -> Floats:
        """How far the arms' shares differ between the halves of each block.

        It is a G-test, scaled so that chance exceeds 1 about once in 5,000 blocks.
        """
        buckets, columns = len(self.start) + 1, min(int(arm.max()) + 1, _COLUMNS)
        places = arm % columns * (buckets + 1) + bucket + 1
        sums = np.bincount(places, trials, columns * (buckets + 1)).reshape(columns, -1).cumsum(1)
        middle = sums[:, 1:-1]
        halves = np.stack((middle - sums.take(self.start, 1), sums.take(self.end, 1) - middle))
        np.maximum(halves, 0, out=halves)  # Rounding in huge sums may leave less.
        both, sizes = halves[0] + halves[1], halves.sum(axis=1, keepdims=True)
        expected = both * (sizes / (sizes[0] + sizes[1] + 1e-9))
        deviance = 2 * (halves * np.log((halves + 1e-9) / (expected + 1e-9))).sum(axis=(0, 1))
        freedom = np.maximum((both > 0).sum(axis=0) - 1, 1)
        shifts: Floats = deviance / (freedom + 3 * np.sqrt(2 * freedom) + 9)
        return shifts


def cut_periods(
    times: Indices,
    bucket: Indices,
    arm: Indices,
    trials: Floats,
    link: bool = True,
    shortest: int = 0,
) -> Indices:
    """The period of each bucket. `bucket`, `arm` and `trials` are columns, ordered by bucket.

    `times` has one time from each bucket. No block is halved into periods that are shorter than
    `shortest`. With `link`, neighbouring periods that have no arm in common are joined.
    """
    period = np.zeros(len(times), np.intp)
    if len(times) > 1:
        blocks = Blocks.around(times)
        is_cut = blocks.greatest(blocks.shifts(bucket, arm, trials)) > 1
        np.cumsum(is_cut & (blocks.duration >= 2 * shortest), out=period[1:])
    if not (link and period[-1]):
        return period
    shown = trials > 0
    return _link(period[bucket[shown]], arm[shown], period[-1] + 1)[period]


def _link(period: Indices, arm: Indices, count: int) -> Indices:
    """Joins each period to the one before it if the two have no arm in common.

    Nothing could tell a trend from a difference between those arms. Totals that report one arm at a
    time are like that, and would otherwise teach nothing.
    """
    ends, arms = period.searchsorted(np.arange(count + 1)).tolist(), arm.tolist()
    linked, number = [], 0
    current: set[int] = set()
    previous: set[int] = set()
    for start, end in pairwise(ends):
        shown = set(arms[start:end])
        same_lone_arm = len(shown) == 1 and shown == previous
        if not same_lone_arm and not current.isdisjoint(shown):
            number, current = number + 1, set()
        current |= shown
        previous = shown or previous
        linked.append(number)
    return np.array(linked)
