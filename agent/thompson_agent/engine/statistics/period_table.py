"""Counts by bucket of event time, segment, arm and position, as columns.

A table is the sum of records, in any order. A record is a row of floats: its first and its last
event time, its key, and then its counts. It falls in the smallest block of `bandit.timeline`'s grid
that holds both times. So a record that counts nothing can still merge the buckets that it spans.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from thompson_agent.bandit.timeline import Blocks, block_bits, ticks_of
from thompson_agent.core.arrays import Array, Floats, Indices
from thompson_agent.core.grouping import distinct, sums_by


class Count(IntEnum):
    PULLS = 0
    TRIALS = 1
    """Those with a known outcome."""
    SUCCESSES = 2
    SILENT = 3
    """The trials that closed with no reward."""
    WAITING = 4
    """Open decisions with no reward. The counts of open decisions are not stored."""
    OPEN_TRIALS = 5
    OPEN_SUCCESSES = 6
    EARNED = 7
    """If the model `learns_amounts`: sums of the rewards, their squares and their cube roots."""
    SQUARES = 8
    ROOTS = 9


STORED, COUNTS = int(Count.WAITING), len(Count)

FIRST, LAST, KEY, HEAD = range(4)
"""The places in a record. Its counts begin at `HEAD`."""
_KEY_BITS = 40
_OVER_HISTORY, _OVER_AGE = 32, 4
"""A bucket should span less than the history, and while it is open its age, over these numbers."""


def keys_of(segments: Array, arms: Array, positions: Array) -> Indices:
    return segments.astype(np.intp) << 24 | arms.astype(np.intp) << 8 | positions


class PeriodTable(NamedTuple):
    """An entry is one arm in one segment, position and bucket. A table is never changed."""

    first: Indices = np.zeros(0, np.intp)
    """The earliest event time in each bucket, in order."""
    last: Indices = np.zeros(0, np.intp)
    bucket: Indices = np.zeros(0, np.intp)
    """Of each entry. The entries are in order of bucket, and then of key."""
    key: Indices = np.zeros(0, np.intp)
    """Each entry's segment, arm and position as one number."""
    counts: Floats = np.zeros((COUNTS, 0))
    """[count, entry]"""

    @property
    def segment(self) -> Indices:
        return self.key >> 24

    @property
    def arm(self) -> Indices:
        return self.key >> 8 & 0xFFFF

    @property
    def position(self) -> Indices:
        """From 1, or 0 where none was given."""
        return self.key & 0xFF

    @property
    def middle(self) -> Indices:
        """The time that stands for each bucket."""
        return (self.first + self.last) // 2

    def share_until(self, time: int) -> Floats:
        """For each entry, the share of its bucket that lies at or before this time."""
        shares: Floats = np.clip((time - self.first + 1) / (self.last - self.first + 1), 0, 1)
        return shares[self.bucket]

    def records(self) -> Floats:
        columns = self.first[self.bucket], self.last[self.bucket], self.key, self.counts
        return np.vstack(columns, dtype=np.float64).T

    def spans(self, times: Indices) -> Indices:
        """Numbers these times by the bucket that spans each, or else by its tick."""
        spans = self.last.searchsorted(times)
        is_new = times < np.append(self.first, times.max() + 1)[spans]
        ticks = ticks_of(times[is_new])
        spans[is_new] = len(self.first) + distinct(ticks)[1]
        return spans

    def plus(self, records: Floats) -> "PeriodTable":
        if not len(records):
            return self
        head = records[:, :HEAD].T.astype(np.intp)
        bucket, first, last = _buckets(
            np.concatenate((self.first, head[FIRST])), np.concatenate((self.last, head[LAST]))
        )
        bucket = np.concatenate((bucket[self.bucket], bucket[len(self.first) :]))
        entries, place = distinct(bucket << _KEY_BITS | np.concatenate((self.key, head[KEY])))
        counts = np.concatenate((self.counts, records[:, HEAD:].T), axis=1)
        sums = np.zeros((COUNTS, len(entries)))
        for count in np.flatnonzero(counts.any(axis=1)).tolist():
            sums[count] = sums_by(place, counts[count])
        return PeriodTable(first, last, entries >> _KEY_BITS, entries & (1 << _KEY_BITS) - 1, sums)

    def merges(self, boundaries: int) -> Floats:
        """The records that do the least harm in leaving at most this many boundaries."""
        costs = self._costs_of_merging()
        kept = np.flatnonzero(costs > np.sort(costs)[-boundaries - 1]) + 1
        starts, ends = np.append(0, kept), np.append(kept, len(self.first)) - 1
        starts, ends = starts[starts < ends], ends[starts < ends]
        records = np.zeros((len(starts), HEAD + COUNTS))
        records[:, FIRST], records[:, LAST] = self.first[starts], self.last[ends]
        records[:, KEY] = self.key[self.bucket.searchsorted(starts)]
        return records

    def oldest(self, available: Floats, wanted: Floats) -> Floats:
        """What each entry gives when `wanted`, [segment, arm], is taken from the oldest first."""
        pairs = self.key >> 8
        sorter = pairs.argsort(kind="stable")
        pairs, amounts = pairs[sorter], np.maximum(available[sorter], 0)
        before = amounts.cumsum() - amounts
        before -= before[pairs.searchsorted(pairs)]
        given = np.empty(len(sorter))
        given[sorter] = np.clip(wanted[pairs >> 16, pairs & 0xFFFF] - before, 0, amounts)
        return given

    def _costs_of_merging(self) -> Floats:
        """For each boundary, the harm in summing the block that it halves. Under 1 it is slight."""
        blocks, counts = Blocks.around(self.first), self.counts
        traffic = np.maximum(counts[Count.PULLS], counts[Count.TRIALS] + counts[Count.WAITING])
        shifts = blocks.shifts(self.bucket, self.arm, traffic)
        last = self.last[blocks.end - 1]
        width, newest = last - self.first[blocks.start], self.last[-1]
        # A stray old stamp or two do not make the history longer.
        history = newest - self.first[min(2, len(last))] + 1
        waiting = np.append(0, np.bincount(self.bucket, counts[Count.WAITING]).cumsum())
        # A block that holds the newest bucket is not over, and its shares may yet change.
        is_open = (waiting[blocks.end] > waiting[blocks.start]) | (blocks.end == len(self.first))
        fineness = np.maximum(
            _OVER_HISTORY / history, is_open * _OVER_AGE / (newest - last + width)
        )
        return blocks.greatest(np.maximum(np.sqrt(shifts * (shifts > 1)), width * fineness))


def _buckets(first: Indices, last: Indices) -> tuple[Indices, Indices, Indices]:
    """Puts spans of time in buckets. Returns each one's bucket, and each bucket's first and last.

    Two blocks of the grid are apart, or else one holds the other.
    """
    ticks = ticks_of(first)
    bits = block_bits(ticks, ticks_of(last))
    start = ticks >> bits << bits
    sorter = start.argsort(kind="stable")
    ends = np.maximum.accumulate((start + (1 << bits))[sorter])
    is_new = np.ones(len(sorter), bool)
    np.greater_equal(start[sorter[1:]], ends[:-1], out=is_new[1:])
    bucket = np.empty_like(sorter)
    bucket[sorter] = is_new.cumsum() - 1
    starts = is_new.nonzero()[0]
    earliest = np.minimum.reduceat(first[sorter], starts)
    return bucket, earliest, np.maximum.reduceat(last[sorter], starts)
