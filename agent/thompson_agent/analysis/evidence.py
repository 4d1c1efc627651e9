"""The counts by time that the winner and the gain rest on.

Both compare arms only where they ran side by side: within one period, segment and position. A
period ends wherever the arms' shares of the traffic change, so inside one a trend treats all alike.
"""

from typing import NamedTuple

import numpy as np

from thompson_agent.bandit.design_effect import mean_effect
from thompson_agent.bandit.timeline import cut_periods
from thompson_agent.core.arrays import Flags, Floats, Indices
from thompson_agent.core.grouping import distinct, sums_by
from thompson_agent.engine.view import PeriodsView, UnitsView

_KEENNESS = 3.0
"""The visitors of pulls among subsets are taken to earn at most this many times the mean."""


class Pairs(NamedTuple):
    """One arm beside each arm in each stratum."""

    other: Indices
    own: Floats
    """What the one arm earned there."""
    both: Floats
    share: Floats
    """The one arm's share of the two arms' trials."""


class Evidence(NamedTuple):
    """The entries of a `PeriodsView`, in order of time."""

    time: Indices
    """When the entry's bucket begins, in epoch milliseconds, or 0 for counts that have no time."""
    bucket: Indices
    segment: Indices
    arm: Indices
    position: Indices
    pulls: Floats
    trials: Floats
    earned: Floats
    squares: Floats
    is_final: Flags
    """No pull of its bucket still waits for a reward."""
    design_effects: Floats | float = 1.0
    """This alone is [arm]: the factor by which repeat visitors widen the variance."""

    @classmethod
    def of(cls, periods: PeriodsView, segment: int, units: UnitsView | None) -> "Evidence":
        """Segment 0 is the whole experiment."""
        bucket = periods.bucket
        everything = cls(
            periods.first[bucket],
            bucket,
            periods.segment,
            periods.arm,
            periods.position,
            periods.pulls,
            periods.trials,
            periods.earned,
            periods.squares,
            (sums_by(bucket, periods.waiting) < 0.5)[bucket],
            units.design_effects if units else 1.0,
        )
        return everything.where(periods.segment == segment) if segment else everything

    @property
    def design_effect(self) -> float:
        """The mean of the `design_effects` over the trials."""
        if isinstance(effects := self.design_effects, float):
            return effects
        return mean_effect(effects, sums_by(self.arm, self.trials, len(effects)))

    def where(self, wanted: Flags) -> "Evidence":
        at = wanted.nonzero()[0]
        return self._replace(**{name: getattr(self, name)[at] for name in self._fields[:-1]})

    def periods(self) -> Indices:
        """Each entry's period, from 0."""
        _, firsts, bucket = np.unique(self.bucket, return_index=True, return_inverse=True)
        # Totals may report one arm at a time, so their time of arrival cannot keep arms apart.
        are_totals = 2 * self.trials[self.pulls == 0].sum() > self.trials.sum()
        return cut_periods(self.time[firsts], bucket, self.arm, self.trials, are_totals)[bucket]

    def settled(self) -> "Evidence":
        """The entries that can prove something.

        While windows are open, an arm whose rewards come sooner looks better. And counts with no
        time may be from times when the rates differed.
        """
        return self.where(self.is_final & (self.time > 0) & (self.trials > 0))

    def strata(self) -> Indices:
        """Numbers the entries by their period, segment and position."""
        return distinct(self.periods() << 24 | self.segment << 8 | self.position)[1]

    def paired_with(self, arm: int, strata: Indices) -> Pairs:
        keys, slot = distinct(strata << 16 | self.arm)
        stratum, arms = keys >> 16, keys & 0xFFFF
        trials, earned = sums_by(slot, self.trials), sums_by(slot, self.earned)
        own_trials, own = (
            sums_by(stratum, each * (arms == arm))[stratum] for each in (trials, earned)
        )
        return Pairs(arms, own, own + earned, own_trials / (own_trials + trials))

    def above_zero(self) -> "Evidence":
        """Adds one amount to every reward, if losses are common. That changes no difference."""
        if -self.earned[self.earned < 0].sum() <= 0.1 * self.earned[self.earned > 0].sum():
            return self
        shift = 2 * np.sqrt(self.squares.sum() / self.trials.sum())
        squares = self.squares + 2 * shift * self.earned + shift**2 * self.trials
        return self._replace(earned=self.earned + shift * self.trials, squares=squares)

    def allowance(self, subset_pulls: int) -> float:
        """How much reward so many pulls among subsets may have moved from one arm to another."""
        trials, earned = self.trials.sum(), self.earned.sum()
        return float(min(subset_pulls, trials) * _KEENNESS * earned / trials)

    def dispersions(self, arms: int) -> Floats:
        """[arm]: the variance of a trial's reward over its mean. For rare clicks it is 1.

        Repeat visitors multiply it by their design effect. Each arm is given one more typical
        success, so that a short run of luck is not certainty.
        """
        trials, earned, squares = (
            sums_by(self.arm, each, arms) for each in (self.trials, self.earned, self.squares)
        )
        earned = np.maximum(earned, 0)
        typical = max(squares.sum() / earned.sum(), 1e-60)  # The squares of tiny rewards vanish.
        scatter = np.maximum(squares - earned**2 / np.maximum(trials, 1), 0)
        dispersions: Floats = self.design_effects * (scatter + typical**2) / (earned + typical)
        return dispersions
