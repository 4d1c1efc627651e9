"""Adding up what the joiner observes, and passing the outcomes on to the model.

An outcome is counted as soon as it is known. How far open decisions weigh on the posterior is
decided when that is read, in `exposure`.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core.arm_table import ArmTable
from thompson_agent.core.arrays import Floats, Indices, Times
from thompson_agent.core.batch import UNSTAMPED
from thompson_agent.core.grouping import groups
from thompson_agent.core.observations import UNLIMITED, Observations
from thompson_agent.engine.silence import SilenceRule
from thompson_agent.engine.statistics.claims import Claims
from thompson_agent.engine.statistics.decay import Decay
from thompson_agent.engine.statistics.period_table import Count
from thompson_agent.engine.statistics.periods import Amounts, Periods, Place
from thompson_agent.engine.statistics.unit_groups import UnitGroups
from thompson_agent.engine.store.chunks import slices
from thompson_agent.engine.store.decisions import DecisionStore
from thompson_agent.engine.store.states import Role
from thompson_agent.models.protocol import RewardModel
from thompson_agent.snapshots.cells import Journal


class Counts:
    def __init__(
        self,
        settings: ExperimentSettings,
        cells: Mapping[str, bytes],
        head: Mapping[str, Any],
        stores: Sequence[DecisionStore],
        model: RewardModel,
    ) -> None:
        self._stores, self._model = stores, model
        self.observed = ArmTable(["pulls", "successes", "failures"], cells.get("counts", b""))
        """No weight ever changes these."""
        self.claims = Claims(cells, head.get("has_claims", False))
        self.decay = Decay(settings.half_life, head.get("decay", {}), self._rescale)
        self.periods = Periods(cells)
        """The same counts by event time, and those of the open decisions."""
        self.groups = UnitGroups(cells)
        self._is_ungrouped = not self.groups.is_used and any(each.has_had_units for each in stores)
        """The counts are from format 2, which kept no groups of units."""
        self._is_undated = "periods" not in cells and "counts" in cells
        """The counts are from format 1, which kept no times."""
        self.version: int = head.get("version", 0)
        """It grows with every observation, so it also tells how much has been learned."""
        self._withholds: bool = head.get("withholds", False)
        self._limits: tuple[float, float] = tuple(head.get("amount_limits", UNLIMITED))
        """The rewards of all remembered decisions have been counted within these."""
        self._shape = 1, 0
        self._late: list[Observations] = []
        """The retractions of silence for this run's rewards, until `finish_run`."""

    @property
    def head(self) -> dict[str, Any]:
        head = {"decay": self.decay.head, "version": self.version, "withholds": self._withholds}
        if self._limits != UNLIMITED:
            head["amount_limits"] = self._limits
        return head | {"has_claims": True} if self.claims.any_granted else head

    @property
    def order_matters(self) -> bool:
        return self.claims.order_matters

    def trials(self) -> Floats:
        """[arm]: the outcomes that have been observed."""
        return self.observed.of("successes", 0) + self.observed.of("failures", 0)

    def all_trials(self) -> Floats:
        """[arm]: as `trials`, and also the open decisions if their silence will count."""
        return np.maximum(self.trials(), self.observed.of("pulls", 0) * self._silence.counts)

    def configure(self, settings: ExperimentSettings, now: int) -> None:
        """Takes up the settings, and counts the open decisions anew."""
        if settings.half_life != self.decay.half_life:
            if self.decay.half_life is None:
                self.groups.rescale(None)
            self.decay.change(settings.half_life, now)
            if settings.half_life is None:  # All that had faded returns.
                self._rescale(None)
        self._silence, self._sums_rewards = SilenceRule(settings), settings.traits.learns_amounts
        withheld, self._withholds = self._withholds, self._silence.withholds_rewards
        self.claims.forget_waiting()
        self.periods.forget_open()
        for store in self._stores:
            for rows in store.open_slices():
                for roles, at in groups(store.roles(rows) & Role.ANY_OPEN):
                    if roles & Role.WAITING:
                        self._wait(store.observations(rows[at], roles, 1.0), 1.0, None)
                    elif roles:
                        self._count_open(observed := store.observations(rows[at], roles, 1.0))
                        if withheld != self._withholds:
                            observed = observed.clipped(self._limits)
                            self._update_model(observed if withheld else observed.negated())
        self.claims.fit_claims()
        if self._is_undated:
            self._is_undated = False
            self.periods.start_from(self.observed, self.decay.clock if settings.half_life else 0)
        if self._is_ungrouped:
            self._is_ungrouped = False
            self._group_remembered()
        if settings.amount_limits != self._limits:
            self._change_limits(settings.amount_limits)

    def grow(self, segments: int, arms: int) -> None:
        if self._shape != (segments, arms):
            self._shape = segments, arms
            for part in (self.observed, self.claims, self.groups, self._model):
                part.grow(segments, arms)

    def observe(self, roles: int, observed: Observations, causes: Indices | None) -> None:
        """Decisions gain these roles, or lose them if their trials are negative."""
        sign = observed.trials.item(0)
        if roles & Role.PULL:
            self.observed.add(observed.segments, observed.arms, pulls=sign)
            self.periods.add(_place(observed), {Count.PULLS: sign})
            if sign > 0 and self._silence.counts:  # Here a pull is a part of an observation.
                self.version += len(observed.arms)
                self.decay.advance(observed.times)
            self._group_pulls(observed)
        if roles & Role.WAITING:
            self._wait(observed, sign, causes)
        if roles & Role.IMPUTED_ZERO:
            self._model.impute(observed, self.decay.weigh(observed.times))
        if roles & Role.SILENCE and sign > 0:
            self._count_silence(observed, self.decay.weigh(observed.times), causes)
        elif roles & Role.SILENCE and causes is not None:  # Totals may have taken it back already.
            self._late.append(observed)
            self.claims.end_silence(observed.segments, observed.arms, causes)
        if roles & Role.ANY_REWARD:
            self._count(observed := observed.clipped(self._limits))
            if roles & Role.OPEN_REWARD:
                self._count_open(observed)
            if not (roles & Role.OPEN_REWARD and self._withholds):
                self._update_model(observed)

    def observe_by_arm(self, observed: Observations, causes: Indices) -> None:
        """Counts outcomes that name no decision."""
        self._count(observed := observed.clipped(self._limits))
        self._update_model(observed)
        self.claims.claim(observed.segments, observed.arms, observed.trials, causes)

    def observe_close(self, roles: int, observed: Observations) -> None:
        """Windows close on decisions with these roles. `SILENCE` is the one that they gain."""
        if self._silence.counts:
            self.touch()
        if roles & Role.OPEN_REWARD:
            self._count_open(observed.negated())
            if self._withholds:
                self._update_model(observed.clipped(self._limits))
            return
        if roles & Role.IMPUTED_ZERO:
            self._model.impute(observed.negated(), self.decay.weigh(observed.times))
        self.periods.add(_place(observed), {Count.WAITING: -1.0})
        is_claimed = self.claims.close(observed.segments, observed.arms)
        if roles & Role.SILENCE:
            observed = observed.only(~is_claimed)
            self._count_silence(observed, self.decay.weigh(observed.times), None)

    def note_times(self, times: Times) -> None:
        """Rewards happened at these times. One that counts for nothing still ages the evidence."""
        if self.decay.advance(times):
            self.touch()

    def finish_run(self) -> None:
        """Takes back the silence that the run's outcomes have replaced."""
        is_counted, taken = self.claims.resolve(may_take_silence=self._silence.counts)
        late, self._late = self._late, []
        for each in late:
            observed = each.only(np.array(is_counted[: len(each.arms)]))
            self._count_silence(observed, self.decay.weigh(observed.times), None)
            del is_counted[: len(each.arms)]
        if taken:
            self._count_silence(*taken, None)

    def touch(self) -> None:
        """The posteriors have changed for another reason than an observation."""
        self.version += 1

    def clear_arms(self, arms: list[int]) -> None:
        for part in (self.observed, self.claims, self.periods, self.groups):
            part.clear_arms(arms)

    def save(self, journal: Journal) -> None:
        journal.append("counts", self.observed.pack(journal.whole))
        self.claims.save(journal)
        self.periods.save(journal)
        self.groups.save(journal)

    def _change_limits(self, limits: tuple[float, float]) -> None:
        """Counts remembered rewards anew, so that a retraction takes back what was counted."""
        before = self._limits
        for store in self._stores:
            for rows in slices(store.first, store.end):
                rewards = store.get("reward", rows)
                changed = rows[rewards.clip(*before) != rewards.clip(*limits)]
                for roles, at in groups(store.roles(changed) & Role.ANY_REWARD):
                    for in_force, sign in ((before, -1.0), (limits, 1.0)):
                        self._limits = in_force
                        self.observe(roles, store.observations(changed[at], roles, sign), None)
        self._limits = limits

    def _wait(self, observed: Observations, sign: float, causes: Indices | None) -> None:
        self.claims.wait(observed.segments, observed.arms, sign, causes)
        self.periods.add(_place(observed), {Count.WAITING: sign})

    def _count_silence(
        self, observed: Observations, weights: Floats, causes: Indices | None
    ) -> None:
        if len(observed.arms):
            self._count(observed, silent=observed.trials)
            self._update_model(observed, weights)
            self.claims.add_silence(observed, weights, causes)

    def _count(self, observed: Observations, silent: Floats | float = 0.0) -> None:
        segments, arms, times, _, trials, successes = observed[:6]
        self.observed.add(segments, arms, successes=successes, failures=trials - successes)
        if times[0] == UNSTAMPED:
            self.periods.retract_silence(_place(observed), -trials, self._shape)
            return
        amounts: Amounts = {Count.TRIALS: trials, Count.SUCCESSES: successes, Count.SILENT: silent}
        if self._sums_rewards:
            counts, rewards = observed.earnings()
            amounts[Count.EARNED] = earned = counts * rewards
            amounts |= {Count.SQUARES: earned * rewards, Count.ROOTS: successes * np.cbrt(rewards)}
        self.periods.add(_place(observed), amounts)
        self._group_outcomes(observed)

    def _group_pulls(self, observed: Observations) -> None:
        """Where silence counts, a pull is a trial at once, so that its close costs nothing here."""
        if len(observed.units):
            trials = {"trials": observed.trials} if self._silence.counts else {}
            self._group(observed, pulls=observed.trials, **trials)
            self.touch()  # A pull alone can decide whether units seem to return.

    def _group_outcomes(self, observed: Observations) -> None:
        if len(observed.units):
            earned = squares = observed.successes
            if self._sums_rewards:
                counts, rewards = observed.earnings()
                earned, squares = counts * rewards, counts * rewards**2
            trials = {} if self._silence.counts else {"trials": observed.trials}
            self.decay.advance(observed.times)
            self._group(observed, earned=earned, squares=squares, **trials)

    def _group(self, observed: Observations, **amounts: Floats) -> None:
        weights = self.decay.weights(observed.times) if self.decay.half_life else None
        self.groups.add(observed, weights, **amounts)

    def _group_remembered(self) -> None:
        """Starts the groups from the decisions that are remembered."""
        for store in self._stores:
            for rows in slices(store.first, store.end):
                self._group_pulls(store.observations(store.having(rows, Role.PULL), Role.PULL, 1.0))
                roles = Role.ANY_REWARD | Role.SILENCE
                outcomes = store.observations(store.having(rows, roles), roles, 1.0)
                self._group_outcomes(outcomes.clipped(self._limits))
        self.groups.assume_alike(self.observed.of("pulls", 0))

    def _count_open(self, observed: Observations) -> None:
        if self._silence.counts:
            amounts: Amounts = {Count.OPEN_TRIALS: observed.trials}
            self.periods.add(_place(observed), amounts | {Count.OPEN_SUCCESSES: observed.successes})

    def _update_model(self, observed: Observations, weights: Floats | None = None) -> None:
        """Every outcome that the posterior rests on passes here."""
        weights = self.decay.weigh(observed.times) if weights is None else weights
        self._model.update(observed, weights)
        self.version += int(np.abs(observed.trials).sum())

    def _rescale(self, factor: float | None) -> None:
        self._model.rescale(factor)
        self.claims.rescale(factor)
        self.groups.rescale(factor)


def _place(observed: Observations) -> Place:
    return Place(observed.times, observed.segments, observed.arms, observed.positions)
