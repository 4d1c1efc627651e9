"""What the joiner reports: pulls and their outcomes, as signed columns."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from thompson_agent.core.arrays import Array, Flags, Floats, Times

LARGEST_REWARD = 1e60
"""A reward counts as at most this far from 0, so that sums of squares stay finite."""
UNLIMITED = -np.inf, np.inf
NO_UNITS = np.zeros(0, np.int64)


class Observations(NamedTuple):
    """An outcome that changes is first retracted: it comes again, negated."""

    segments: Array
    """Here 0 is for outcomes that name no segment."""
    arms: Array
    times: Times
    """When the pull was made. It is `UNSTAMPED` where totals take back earlier silence."""
    positions: Array
    """The place in a slate, from 1, or 0."""
    trials: Floats
    """1 for one decision or reward, and any number for totals. Negative in a retraction."""
    successes: Floats
    """How many of the trials the model judged successes. It has their sign."""
    rewards: Floats
    """What each of the trials earned, in the reward's own units. Silence is 0, and totals NaN."""
    kept: Mapping[str, Array] = {}
    """The model's `columns`. It is empty for outcomes that name no decision."""
    units: Array = NO_UNITS
    """A 64-bit hash of each one's unit, or 0 if it has none. It may be empty if none has one,
    or if the rows are neither pulls nor earn anything."""

    def only(self, wanted: Flags) -> "Observations":
        if np.count_nonzero(wanted) == len(wanted):
            return self
        kept = {name: values[wanted] for name, values in self.kept.items()}
        columns = {name: getattr(self, name)[wanted] for name in self._fields[:-2]}
        units = self.units[wanted] if len(self.units) else NO_UNITS
        return Observations(**columns, kept=kept, units=units)

    def negated(self) -> "Observations":
        return self._replace(trials=-self.trials, successes=-self.successes)

    def clipped(self, limits: tuple[float, float]) -> "Observations":
        return self if limits == UNLIMITED else self._replace(rewards=self.rewards.clip(*limits))

    def earnings(self) -> tuple[Floats, Floats]:
        """How many of each row's trials earned its reward, and that reward.

        A success among totals is a reward of 1.
        """
        is_total = np.isnan(self.rewards)
        rewards = np.where(is_total, 1.0, self.rewards.clip(-LARGEST_REWARD, LARGEST_REWARD))
        return np.where(is_total, self.successes, self.trials), rewards
