"""How far the feedback on each pull has come in, and whether it has stopped coming."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from thompson_agent.bandit.delay import ages_of
from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core.arrays import Floats, Indices, Times
from thompson_agent.engine.silence import SilenceRule
from thompson_agent.engine.statistics.counts import Counts
from thompson_agent.engine.statistics.delays import Delays
from thompson_agent.engine.statistics.period_table import Count, PeriodTable
from thompson_agent.engine.store.chunks import CHUNKS_PER_WINDOW
from thompson_agent.engine.store.decisions import DecisionStore

_BEHIND, _STALLED = 3, 20
"""With this many rewards overdue, delivery is probably behind; and with this many, surely."""
_LEAST_STEP, _STEP_SHARE = 1000, 0.2
"""Young decisions age visibly in a second plus this share of their age."""
_WINDOWS = 8
"""In a period of this many windows, few clicks belong to the period before."""


class Maturity(NamedTuple):
    """The table of periods, and what each of its entries amounts to so far."""

    table: PeriodTable
    trials: Floats
    successes: Floats
    silent: Floats
    """The trials beyond those that the model has been told of."""
    doubt: Floats
    """The standard deviation of `trials`, since an arm's delay is not known exactly."""
    delivered: int
    """The event time up to which rewards are taken to have been delivered."""


class Ageing:
    def __init__(self, stores: Sequence[DecisionStore], counts: Counts, delays: Delays) -> None:
        self._stores, self._counts, self._delays = stores, counts, delays
        self._watermark = self._aged_at = 0

    @property
    def is_needed(self) -> bool:
        """Whether any open decision counts in part, by its age."""
        return self._silence.counts_by_age and any(each.closed < each.end for each in self._stores)

    def configure(self, settings: ExperimentSettings) -> None:
        self._settings, self._silence = settings, SilenceRule(settings)

    def advance(self, watermark: int) -> bool:
        """Returns whether open decisions have aged enough to move the posteriors."""
        self._watermark = watermark
        if not self.is_needed:
            return False
        newest = max(store.chunks[-1].last_arrival for store in self._stores if store.chunks)
        step = _LEAST_STEP + _STEP_SHARE * max(watermark - newest, 0)
        if watermark - self._aged_at <= min(self._settings.window / CHUNKS_PER_WINDOW / 4, step):
            return False
        self._aged_at = watermark
        self._counts.touch()
        return True

    def maturity(self) -> Maturity:
        table, watermark = self._counts.periods.read(), self._watermark
        counts, by_age = table.counts, self.is_needed
        trials, successes = counts[Count.TRIALS], counts[Count.SUCCESSES]
        open_trials, silent = counts[Count.OPEN_TRIALS], np.zeros(len(table.key))
        doubt = np.zeros(len(table.key))
        if self._silence.withholds_rewards:
            trials, successes = trials - open_trials, successes - counts[Count.OPEN_SUCCESSES]
        overdue = self._overdue_rewards(table) if self._silence.counts else 0.0
        # Windows close by the clock, so a long stall closes decisions before their rewards come.
        is_stalled = overdue >= _STALLED and self._settings.compares_in_periods
        delivered = self._delays.deliveries.until(watermark) if overdue >= _BEHIND else watermark
        if by_age or is_stalled:
            is_cut = (table.first <= delivered) & (delivered < table.last)
            times = np.where(is_cut, (table.first + delivered) // 2, table.middle)[table.bucket]
            due = table.share_until(delivered)
            arrived, unsure = (each * due for each in self.arrived(times, table.arm, delivered))
        if by_age:
            # An open decision is worth G(age) trials, and those with a reward have been observed.
            # What totals have claimed is complete, however young.
            opened = counts[Count.WAITING] + open_trials
            silent, doubt = arrived * opened, unsure * opened
            if np.count_nonzero(claimed := self._counts.claims.claimed):
                silent -= table.oldest(silent, claimed)
            silent -= open_trials
        if is_stalled:
            silent -= (1 - arrived) * counts[Count.SILENT]
        trials, successes = np.maximum(trials + silent, 0), np.maximum(successes, 0)
        return Maturity(table, trials, successes, silent, doubt, delivered)

    def arrived(self, times: Times, arms: Indices, delivered: int) -> tuple[Floats, Floats]:
        """G(age): the share of their rewards that pulls at these times can have had by now.

        Also returns its standard deviation.
        """
        # Successes that name no decision show no delay. If they were taken to be slow, the arm that
        # is pulled most would look best, and so be pulled more.
        if not self._delays.known and self._counts.observed["successes"].any():
            return (times <= delivered).astype(np.float64), np.zeros(len(times))
        curve = self._delays.curve(self._watermark)
        return curve.arrived_by_arm(ages_of(times, delivered, self._watermark), arms)

    def shortest_period(self, table: PeriodTable) -> int:
        """A click that names only its arm may belong to a pull up to a window earlier."""
        if not self._silence.counts or self._delays.known:
            return 0
        trials, silent, successes = table.counts[[Count.TRIALS, Count.SILENT, Count.SUCCESSES]]
        # Totals bring their own failures, and so their own time.
        has_totals = trials.sum() > silent.sum() + successes.sum()
        return 0 if has_totals else _WINDOWS * self._settings.window

    def stalled_for(self, table: PeriodTable) -> int | None:
        """For how long no rewards have come, if many are overdue and that is unusual."""
        pause = self._delays.deliveries.unusual_pause(self._watermark)
        return pause if pause and self._overdue_rewards(table) >= _STALLED else None

    def _overdue_rewards(self, table: PeriodTable) -> float:
        """The rewards that the pulls since the last delivery should have brought by now."""
        delivered, watermark = self._delays.deliveries.until(self._watermark), self._watermark
        if not len(table.key) or delivered >= table.last[-1]:
            return 0.0
        pulls, arm = table.counts[Count.PULLS], table.arm
        since = pulls * (1 - table.share_until(delivered))
        rewards = np.bincount(arm, table.counts[Count.TRIALS] - table.counts[Count.SILENT])
        if self._silence.counts:
            rewards = np.minimum(rewards, np.bincount(arm, table.counts[Count.SUCCESSES]))
        # Each arm is judged by its own past, so that a new arm that earns nothing is no stall.
        rates = np.minimum(rewards / np.maximum(np.bincount(arm, pulls - since), 1), 1)
        due = self._delays.curve(watermark).arrived(ages_of(table.middle, watermark, watermark))
        # The curve's last bin ends after the window, when nothing would renew the allocation.
        due[watermark - table.middle >= self._settings.window] = 1
        return float((since * due[table.bucket]) @ rates[arm])
