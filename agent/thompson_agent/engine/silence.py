"""When does silence count? No other file of the engine reads `feedback` or `wait_for_window`.

Under explicit feedback it never does: a decision with no reward has no outcome. Under implicit
feedback, a decision whose window closes with no reward counts as a reward of 0. Everything else
here follows from that.
"""

import sys

from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core.arrays import Flags, Floats, Times


class SilenceRule:
    def __init__(self, settings: ExperimentSettings) -> None:
        self._window, self._max_pending = settings.window, settings.max_pending
        self.counts = settings.feedback == "implicit"
        """A window that closes with no reward is a reward of 0."""
        self.counts_by_age = self.counts and not settings.wait_for_window
        """An open decision already counts in part, by how likely its reward was to have come."""
        self.withholds_rewards = self.counts and settings.wait_for_window
        """The model hears of no outcome, not even a reward, until the window has closed."""

    def is_late(self, waits: Times) -> Flags:
        """Which rewards, stamped this long after their decisions, cannot replace the silence."""
        return (waits > self._window) & self.counts

    def is_overdue(self, stamps: Times, arrivals: Times) -> Flags:
        """Which impressions arrive after their window, as in a backfill, and are silent at once."""
        return self.is_late(arrivals - stamps)

    def shows_delay(self, rewards: Floats) -> Flags:
        """Which rewards tell how long rewards take. A 0 does not, where it need not be sent."""
        shows: Flags = (rewards != 0) | (not self.counts)
        return shows

    def room(self, open_decisions: int) -> int:
        """How many more decisions may be open.

        An open decision cannot be forgotten if its silence would count, so new ones are refused.
        """
        return max(self._max_pending - open_decisions, 0) if self.counts else sys.maxsize

    def why_no_room(self) -> str:
        return f"open decisions would be past max_pending, {self._max_pending}"
