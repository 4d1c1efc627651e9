"""Each arm's pulls and rewards by group of units, from which `bandit.design_effect` is measured.

The sums are for the whole experiment, and a segment is taken to be like the whole. Under a
half-life each is also kept as `weighted_NAME`, since the posterior fades and the verdict does not.
"""

from collections.abc import Mapping

import numpy as np

from thompson_agent.bandit.design_effect import GROUPS, design_effects, has_repeats, mean_effect
from thompson_agent.core.arm_table import ArmTable
from thompson_agent.core.arrays import Floats, Indices
from thompson_agent.core.observations import Observations
from thompson_agent.engine.view import UnitsView
from thompson_agent.snapshots.cells import Journal

_GROUPED = ["pulls", "trials", "earned"]
_SUMS = [*_GROUPED, "squares"]
_WEIGHTED = "weighted_"
_SIGNS = np.array([1.0, -1.0])


class UnitGroups:
    def __init__(self, cells: Mapping[str, bytes]) -> None:
        self._groups = ArmTable(_with_weighted(_GROUPED), cells.get("unit-groups", b""))
        """Signed sums. Its rows are groups, and not segments."""
        names = [*_with_weighted(_SUMS), "followed", "assumed"]
        self._totals = ArmTable(names, cells.get("unit-totals", b""))
        """Plain sums over the same observations."""
        self.is_used = "unit-totals" in cells
        """Until a pull has had a unit, the tables take no memory."""
        self._arms = 0

    @property
    def effort(self) -> int:
        """About the microseconds that the design effects take to compute."""
        return 100 + self._arms if self.is_used else 0

    def grow(self, segments: int, arms: int) -> None:
        self._arms = arms
        if self.is_used:
            self._groups.grow(GROUPS, arms)
            self._totals.grow(1, arms)

    def add(self, observed: Observations, weights: Floats | None, **amounts: Floats) -> None:
        """Adds to these sums for each row that has a unit. `weights` are those of the half-life."""
        units, arms = observed.units, observed.arms.astype(np.intp)
        if not (count := np.count_nonzero(units)):
            return
        self._start()
        if weights is not None:
            amounts |= {_WEIGHTED + name: each * weights for name, each in amounts.items()}
        if count < len(units):
            at = units.nonzero()[0]
            units, arms = units[at], arms[at]
            amounts = {name: each[at] for name, each in amounts.items()}
        group, sign = units >> 1 & GROUPS - 1, _SIGNS.take(units & 1)
        signed = {name: sign * each for name, each in amounts.items() if "squares" not in name}
        self._groups.add(group, arms, **signed)
        self._totals.add(0 * group, arms, **amounts)

    def add_followed(self, arms: Indices) -> None:
        """After a pull of each of these arms, its unit has had another in the same visit."""
        self._totals.add(0 * arms, arms, followed=1.0)

    def assume_alike(self, pulls: Floats) -> None:
        """Of these pulls, [arm], those that are in no group are taken to be like those that are."""
        self._start()
        self._totals.replace("assumed", np.maximum(pulls - self._totals["pulls"], 0))

    def design_effects(self, trials: Floats, scale: float | None) -> Floats | None:
        """[arm]: for the mean reward, or None if no unit seems to return.

        `trials` is [arm]: all of them. Those without a unit are taken to be independent. With a
        `scale`, which gives the newest observation a weight of 1, the faded sums are used.
        """
        prefix, scale = ("", 1.0) if scale is None else (_WEIGHTED, scale)
        if not self._has_repeats():
            return None
        names = prefix + "trials", prefix + "earned"
        count, earned, squares = (self._totals[name][0] for name in (*names, prefix + "squares"))
        if count.sum() <= 0:
            return None
        # Residuals are from the mean of all arms. From its own mean, an arm with a single visitor
        # would seem to have no variance at all.
        mean = earned.sum() / count.sum()
        residuals = self._groups[names[1]] - mean * self._groups[names[0]]
        scatter = np.maximum(squares - 2 * mean * earned + mean**2 * count, 0)
        return self._over_all(design_effects(residuals * scale, scatter * scale, count), trials)

    def view(self, trials: Floats, arms: Indices) -> UnitsView | None:
        """`arms` are the slots to show."""
        if (effects := self.design_effects(trials, None)) is None:
            return None
        groups, totals = self._groups, {name: self._totals[name][0] for name in _SUMS}
        pulls = totals["pulls"]
        of_pulls = design_effects(groups["pulls"], pulls, pulls)
        of_rewards = design_effects(groups["earned"], totals["squares"], totals["trials"])
        return UnitsView(
            design_effects=effects[arms],
            design_effect=mean_effect(effects, trials),
            pull_effect=mean_effect(self._over_all(of_pulls, trials), trials),
            reward_effect=mean_effect(self._over_all(of_rewards, trials), trials),
            pulls=pulls[arms],
            followed=self._totals["followed"][0, arms],
            earned=totals["earned"][arms],
            squares=totals["squares"][arms],
            keenest=np.abs(groups["earned"]).max(axis=0)[arms],
        )

    def rescale(self, factor: float | None) -> None:
        for table, names in ((self._groups, _GROUPED), (self._totals, _SUMS)):
            for name in names:
                weighted = _WEIGHTED + name
                table.replace(weighted, table[name] if factor is None else table[weighted] * factor)

    def clear_arms(self, arms: list[int]) -> None:
        if self.is_used:
            self._groups.clear_arms(arms)
            self._totals.clear_arms(arms)

    def save(self, journal: Journal) -> None:
        if self.is_used:
            journal.append("unit-groups", self._groups.pack(journal.whole))
            journal.append("unit-totals", self._totals.pack(journal.whole))

    def _has_repeats(self) -> bool:
        return self.is_used and has_repeats(self._groups["pulls"], self._totals["pulls"][0])

    def _over_all(self, effects: Floats, trials: Floats) -> Floats:
        """Widens only the share of the trials that has units."""
        covered = self._totals["trials"].sum() + self._totals["assumed"].sum()
        diluted: Floats = 1 + (effects - 1) * min(covered / max(trials.sum(), 1), 1)
        return diluted

    def _start(self) -> None:
        if not self.is_used:
            self.is_used = True
            self.grow(1, self._arms)


def _with_weighted(names: list[str]) -> list[str]:
    return [*names, *(_WEIGHTED + name for name in names)]
