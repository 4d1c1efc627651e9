"""Signs that an experiment's events do not mean what its settings take them to mean.

They are only counted here, and `analysis.checks` judges them. Most count from the last reset,
so that a check still fails after its cause is mended, for as long as the harm is in the evidence.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import orjson

from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core.arrays import Floats, Indices
from thompson_agent.core.batch import Kind
from thompson_agent.core.events import (
    LATEST_REFUSALS,
    DeadLetter,
    LostRewards,
    Refused,
    with_refusals,
)
from thompson_agent.core.refusals import Reason
from thompson_agent.engine.catalogue import Catalogue
from thompson_agent.engine.run import Run, Status
from thompson_agent.engine.silence import SilenceRule
from thompson_agent.engine.statistics.late_rewards import LateRewards
from thompson_agent.engine.statistics.periods import Periods
from thompson_agent.engine.statistics.sample_ratio import SampleRatio
from thompson_agent.engine.store.id_index import digests_of
from thompson_agent.engine.store.states import State
from thompson_agent.engine.store.store import Store
from thompson_agent.engine.view import RecentShare, RewardTally
from thompson_agent.snapshots.cells import Journal

_RECENT_REWARDS, _RECENT_IMPRESSIONS = 500, 5000
"""An event's weight falls by a factor of e over this many that follow it."""
_FORGOTTEN = 0.1
"""A share is dropped once the weight of its bad events has fallen below this."""


class DataQuality:
    def __init__(
        self,
        cells: Mapping[str, bytes],
        head: Mapping[str, Any],
        store: Store,
        catalogue: Catalogue,
        periods: Periods,
    ) -> None:
        self._store, self._catalogue, self._periods = store, catalogue, periods
        self.refused = RecentShare(*head.get("refused", ()))
        """Among the rewards that were not 0, and not late."""
        self.fallbacks = RecentShare(*head.get("fallbacks", ()))
        self.refusals = tuple(Refused(*each) for each in orjson.loads(cells.get("refusals", b"[]")))
        self._has_new_refusals = False
        self.tally: dict[str, float] = dict(head.get("reward_tally", {}))
        """The fields of a `RewardTally` that have been set."""
        self.sample_ratio = SampleRatio(head.get("sample_ratio", ()))
        self.late = LateRewards(cells, store, periods)
        self._logged = store.unit_log.end
        """The rewards of units before this row of their log have been looked at."""

    @property
    def head(self) -> dict[str, Any]:
        shares = {"refused": self.refused, "fallbacks": self.fallbacks}
        sums = {"reward_tally": self.tally, "sample_ratio": self.sample_ratio.head}
        recent = {name: tuple(share) for name, share in shares.items() if share.part}
        return recent | {name: each for name, each in sums.items() if each}

    def configure(self, settings: ExperimentSettings) -> None:
        self._settings, self._silence = settings, SilenceRule(settings)

    def note_run(self, run: Run, letters: Sequence[DeadLetter]) -> None:
        """`letters` are the run's refusals."""
        if run.kinds[Kind.REWARD] or run.kinds[Kind.TOTALS]:
            self._note_rewards(run)
        self._note_letters(letters)
        log = self._store.unit_log
        if self._logged < log.end:
            self._note_unit_rewards(np.arange(max(self._logged, log.first), log.end))
            self._logged = log.end

    def note_impressions(self, run: Run, shown: Indices, is_paused: bool) -> None:
        """`shown` are the impressions that the run has counted: the newest rows of their store."""
        events, store = run.events, self._store.impressions
        is_fallback = events.fallback[shown]
        fallbacks = int(np.count_nonzero(is_fallback))
        self.fallbacks = _after(self.fallbacks, fallbacks, len(shown), _RECENT_IMPRESSIONS)
        # In a pause or a fallback most arms cannot be drawn, which would hide a later mismatch.
        if is_paused or not events.has("probability"):
            return
        is_draw = (events.probability[shown] > 0) & ~is_fallback
        if self._settings.trial == "unit" and len(store) >= len(shown):
            is_draw &= ~store.is_in(np.arange(store.end - len(shown), store.end), State.REVISIT)
        if len(at := shown[is_draw]):
            self.sample_ratio.add(run.arms[at], events.probability[at], self._catalogue.is_active)

    def note_expired(self, letters: Sequence[DeadLetter], rewards: int) -> None:
        """These held rewards have been refused, and so many `rewards` have ever been applied."""
        self._note_letters(letters)
        if not letters or not len(starts := self._periods.read().first):
            return
        # In the first window, a reward may belong to a decision from before the start or the reset.
        began = int(starts[0]) + self._settings.window
        lost = sum(letter.source.timestamp > began for letter in letters)
        # Their amounts are gone. As many are taken to have been 0 as among the others.
        self._note_refused(lost * max(1 - self.tally.get("zeros", 0) / (rewards + 1), 0), 0)

    def note_lost(self, lost: LostRewards) -> None:
        """Rewards were refused before they could reach the experiment, or have been sent again."""
        if lost.number > 0:
            self._note_refused(lost.number, 0)
            self.refusals = (*self.refusals, lost.latest)[-LATEST_REFUSALS:]
            self._has_new_refusals = True
        elif lost.latest.reason == Reason.LATE:
            self._add("late", lost.number)
        else:
            self._add("refused", lost.number)
            self.refused = self.refused._replace(part=max(self.refused.part + lost.number, 0))

    def rewards(self) -> RewardTally:
        return RewardTally(**self.tally)

    def save(self, journal: Journal) -> None:
        if self.refusals and (self._has_new_refusals or journal.whole):
            journal.put("refusals", orjson.dumps(list(map(tuple, self.refusals))))
        self._has_new_refusals = False
        self.late.save(journal)

    def _note_rewards(self, run: Run) -> None:
        events, settings = run.events, self._settings
        is_outcome = events.kind <= Kind.TOTALS
        counts = (events.reward != 0) | (events.kind == Kind.TOTALS)
        is_taken = is_outcome & (run.having(Status.APPLIED) | run.having(Status.ACCEPTED))
        self._add("zeros", int(np.count_nonzero(is_taken & ~counts)))
        is_taken &= counts
        reasons = Counter(
            reason
            for at, reason in run.refused()
            if is_outcome[at] and (counts[at] or reason is not Reason.LATE)
        )
        self._add("late", reasons.pop(Reason.LATE, 0))
        self._note_refused(reasons.total(), int(np.count_nonzero(is_taken)))
        if not settings.traits.learns_amounts:
            return
        sizes = np.abs(events.reward[is_taken & (events.kind == Kind.REWARD)])
        if len(sizes) and not settings.clip:
            self._add("sized", len(sizes))
            self.tally["log_sizes"] = self.tally.get("log_sizes", 0) + float(np.log(sizes).sum())
            self.tally["largest"] = max(self.tally.get("largest", 0), float(sizes.max()))
        is_dropped = run.having(Status.ADDS_NOTHING) & (events.reward < 0) & run.has_id
        if settings.combine == "first" and len(at := is_dropped.nonzero()[0]):
            store, ids = self._store, events.decision_id[at].tolist()
            found = store.own.find(ids), store.impressions.find(digests_of(ids))
            for decisions, rows in zip((store.own, store.impressions), found, strict=True):
                amounts, rows = events.reward[at[rows >= 0]], rows[rows >= 0]
                # The rewards of a decision that has a unit are in the units' log.
                has_no_unit = ~decisions.units_of(rows)[1]
                self._note_refunds(amounts[has_no_unit], decisions.get("reward", rows[has_no_unit]))

    def _note_unit_rewards(self, rows: Indices) -> None:
        """Looks at what has become of these new rows of the units' log."""
        store, log, settings = self._store, self._store.unit_log, self._settings
        amounts, trials = log.get("reward", rows), log.get("trial", rows)
        if self._silence.counts and len(strays := rows[(trials == 0) & (amounts > 0)]):
            self.late.add(strays, self._silence)
        if settings.traits.learns_amounts and settings.combine == "first":
            is_negative = (amounts < 0) & (trials > 0) & store.remembers(trials)
            for decisions, at, some in store.resolve(trials[is_negative]):
                self._note_refunds(amounts[is_negative][at], decisions.get("reward", some))

    def _note_refunds(self, amounts: Floats, earned: Floats) -> None:
        """Each of these negative rewards joined a decision that has now `earned` this much."""
        self._add("ignored_refunds", -float(amounts[earned > 0].clip(-1e60).sum()))

    def _note_refused(self, refused: float, taken: int) -> None:
        self._add("refused", refused)
        self.refused = _after(self.refused, refused, refused + taken, _RECENT_REWARDS)

    def _note_letters(self, letters: Sequence[DeadLetter]) -> None:
        if letters:
            self.refusals = with_refusals(self.refusals, letters)
            self._has_new_refusals = True

    def _add(self, name: str, amount: float) -> None:
        if amount:
            self.tally[name] = max(self.tally.get(name, 0) + amount, 0)


def _after(before: RecentShare, part: float, whole: float, memory: int) -> RecentShare:
    """A batch counts as if its events had come one at a time, evenly mixed."""
    if not whole:
        return before
    kept = math.exp(-whole / memory)
    if not part and before.part * kept < _FORGOTTEN:
        return RecentShare()
    weight = memory * (1 - kept) / whole
    return RecentShare(before.part * kept + part * weight, before.whole * kept + whole * weight)
