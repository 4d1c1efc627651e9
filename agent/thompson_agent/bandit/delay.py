"""The distribution of the delay from a decision to its reward, in milliseconds.

A young decision can only have shown a short delay, so a plain histogram leans short. The
reverse-time hazard has no such bias: among rewards that came within some delay, from decisions old
enough to have shown it, the share that came just then does not depend on their age.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from thompson_agent.bandit.arm_delays import PER_DOUBLING, ArmDelays
from thompson_agent.core.arrays import Floats, Indices, Times

BINS = 224
"""Bins widen with the delay and reach past 1,000 days. Bin 0 stands for no delay seen."""
_STEPS = np.arange(BINS, dtype=np.float64)
_ENDS = 2 ** (_STEPS / PER_DOUBLING) - 1

_FRESH = 0.75


class OpenRewards(NamedTuple):
    """The rewards of decisions whose window is open, as columns."""

    arms: Indices
    bins: Indices
    """The bin of each reward's delay."""
    ages: Floats
    """The age of each reward's decision."""


def bins_of(delays: Times) -> NDArray[np.uint8]:
    steps: Floats = np.minimum(1 + PER_DOUBLING * np.log2(1 + delays), BINS - 1)
    return steps.astype(np.uint8)


def ages_of(times: Times, delivered: int, now: int) -> Floats:
    """The ages of decisions whose rewards have been delivered up to the time `delivered`."""
    # That time is the newest rewards' own, so the whole of their delay's bin counts as delivered.
    ages: Floats = np.minimum((delivered - times + 1) * 2 ** (1 / PER_DOUBLING), now - times)
    return ages


def _steps(ages: Floats) -> Floats:
    steps: Floats = PER_DOUBLING * np.log2(1 + np.maximum(ages, 0))
    return steps


def count_beyond(histogram: Floats, delay: float) -> float:
    """How many of the histogram's delays are longer than this."""
    step = PER_DOUBLING * math.log2(1 + delay)
    return float(histogram @ np.clip(_STEPS - step, 0, 1))


class DelayCurve:
    """G(age): the share of eventual rewards that have arrived by that age.

    `closed` is the histogram of the delays of decisions that will get no more rewards. Until a
    reward has come, any delay within the window is taken to be as likely as another.
    """

    def __init__(self, closed: Floats, recent: OpenRewards, window: int) -> None:
        self._window = window
        closed = closed * (_STEPS > 0)
        if not closed.any() and not len(recent.bins):
            self._shares = np.minimum(_ENDS / window, 1)
            self._by_arm = ArmDelays(self._shares, BINS, recent.arms, recent.bins, recent.bins)
            return
        # A reward is evidence on the bins from its own up to the age of its decision.
        outlived = _ENDS.searchsorted(recent.ages, "right")
        tells = recent.bins < outlived
        if not closed.any() and not tells.any():  # The plain histogram is better than nothing.
            tells, outlived = ~tells, np.full_like(outlived, BINS)
        seen = closed + np.bincount(recent.bins[tells], minlength=BINS)
        at_most = (seen - np.bincount(outlived[tells], minlength=BINS + 1)[:BINS]).cumsum()
        # The 1 keeps a lone long delay from ruling out every shorter one.
        earlier = 1 - seen / (at_most + 1)
        self._shares = np.append(np.cumprod(earlier[:0:-1])[::-1], 1.0)
        if self._is_stamped_in_batches(recent):
            tells[:] = False
        last = max(int(_ENDS.searchsorted(window)), int(seen.nonzero()[0].max(initial=0)))
        telling = recent.arms[tells], recent.bins[tells], outlived[tells] - 1
        self._by_arm = ArmDelays(self._shares, last, *telling)

    def arrived(self, ages: Floats) -> Floats:
        return np.interp(_steps(ages), _STEPS, self._shares)

    def arrived_by_arm(self, ages: Floats, arms: Indices) -> tuple[Floats, Floats]:
        """G(age) by the delay of each of these arms, and the standard deviation of that."""
        return self._by_arm.at(_steps(ages), arms)

    def _is_stamped_in_batches(self, recent: OpenRewards) -> bool:
        """Whether nearly all rewards of young decisions have only just come.

        They then carry the time of their batch, and every arm of the last batch would look slow.
        """
        is_young = recent.ages < self.quantile(0.5)
        is_fresh = recent.bins >= _ENDS.searchsorted(recent.ages, "right") - 2
        return bool(np.count_nonzero(is_young & is_fresh) > _FRESH * np.count_nonzero(is_young))

    def quantile(self, share: float) -> float:
        """The delay within which this share of rewards arrive."""
        shares = self._shares - self._shares[0]
        end = int(shares.searchsorted(share * shares[-1]))
        if end == 0:
            return 0.0
        step = end - (shares[end] - share * shares[-1]) / (shares[end] - shares[end - 1])
        delay = float(2 ** (step / PER_DOUBLING) - 1)
        # The bin in which the window ends reaches past it, and the delays in that bin do not.
        return min(delay, self._window) if _ENDS[end - 1] <= self._window else delay
