"""What the models that keep a few sums for each arm and segment have in common."""

from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar

import numpy as np

from thompson_agent.bandit.policy import Rules
from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core.arm_table import ArmTable
from thompson_agent.core.arrays import Floats, Indices
from thompson_agent.models.policy import Policy
from thompson_agent.models.posterior_policy import PosteriorPolicy
from thompson_agent.models.protocol import Exposure, JointPosterior, RewardModel
from thompson_agent.snapshots.cells import Journal


class ArmSumsModel(RewardModel):
    """Each sum is kept as `weighted_NAME`, and unweighted for when the half-life is taken away."""

    _CELL: ClassVar[str]
    _SUMS: ClassVar[Sequence[str]]

    def __init__(self, settings: ExperimentSettings, cells: Mapping[str, bytes]) -> None:
        self._weighted = [f"weighted_{name}" for name in self._SUMS]
        self._sums = ArmTable([*self._SUMS, *self._weighted], cells.get(self._CELL, b""))
        self.configure(settings)

    def configure(self, settings: ExperimentSettings) -> None:
        self._settings = settings

    def policy(
        self,
        posterior: Callable[[], JointPosterior],
        active: Indices,
        rules: Rules,
        true_means: Floats | None,
        design_effect: float,
    ) -> Policy:
        return PosteriorPolicy(posterior(), active, rules, self._settings.reshape, true_means)

    def grow(self, segments: int, arms: int) -> None:
        self._sums.grow(segments, arms)

    def rescale(self, factor: float | None) -> None:
        sums = self._sums
        for plain, weighted in zip(self._SUMS, self._weighted, strict=True):
            sums.replace(weighted, sums[plain] if factor is None else sums[weighted] * factor)

    def clear_arms(self, arms: list[int]) -> None:
        self._sums.clear_arms(arms)

    def save(self, journal: Journal) -> None:
        journal.append(self._CELL, self._sums.pack(journal.whole))

    def _decayed(self, segment: int, exposure: Exposure) -> Floats:
        """[sum, arm]: a copy of the weighted sums, in which the newest observation weighs 1."""
        return np.array([self._sums.of(name, segment) for name in self._weighted]) * exposure.scale
