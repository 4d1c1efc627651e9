"""The prior variances of the regression: where they start, and how they are learned."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from thompson_agent.bandit.contextual.features import FeatureMap
from thompson_agent.bandit.contextual.regression import START, Solution, learned_variances
from thompson_agent.core.arrays import Floats, Indices

_ARM = 0.25
"""The variance of an arm's own intercept, and of the main effect of a feature of the arms."""
_OVERALL = 9.0
"""The variance of the intercept that all arms share."""
_COMMON, _NONE = 1.0, 1e-6
"""The variances of an effect that is the same for every arm, and of the arms' own parts of it."""
_WHOLE = ""
"""The label of the intercept's group."""


class _Groups(NamedTuple):
    labels: list[str]
    numbers: Indices
    """Each column's place in `labels`."""


class Priors:
    """Variances by the labels of their groups of columns, which outlast changes to the maps."""

    def __init__(self, learned: Iterable[tuple[str, str | None, float]] = ()) -> None:
        self._learned = {(group, arm_group): value for group, arm_group, value in learned}
        """The arms' group is None for the arms' own weights."""

    @property
    def learned(self) -> list[tuple[str, str | None, float]]:
        return [(*key, value) for key, value in self._learned.items()]

    def variances(
        self, visitors: FeatureMap, arms: FeatureMap, common: list[int]
    ) -> tuple[Floats, Floats]:
        """Λ and Ω. The `common` columns have one weight for all arms."""
        groups, arm_groups = _groups(visitors), _groups(arms)
        table = np.array(
            [
                [self._learned.get((group, each), _start(group, each)) for group in groups.labels]
                for each in (None, *arm_groups.labels)
            ]
        )[:, groups.numbers]
        own, shared = table[0], table[1 + arm_groups.numbers]
        own[common], shared[:, common], shared[0, common] = _NONE, _NONE, _COMMON
        return own, shared

    def learn(
        self, solution: Solution, visitors: FeatureMap, arms: FeatureMap, common: list[int]
    ) -> None:
        groups, arm_groups = _groups(visitors), _groups(arms)
        columns = np.delete(np.arange(visitors.width), common)
        numbers = groups.numbers[columns]
        means, certainty = solution.own[:, columns], solution.own_certainty[:, columns]
        # Each feature leans towards what is usual for the features of this experiment.
        typical = ((means[:, 1:] ** 2).sum() + START) / (certainty[:, 1:].clip(0).sum() + 1)
        usual = np.where(numbers == 0, _ARM, typical)
        own = learned_variances(means, certainty, np.broadcast_to(numbers, means.shape), usual)[0]

        pairs = arm_groups.numbers[:, None] * len(groups.labels) + numbers
        usual = np.broadcast_to(np.where(numbers == 0, _ARM, START), pairs.shape)
        means, certainty = solution.shared[:, columns], solution.shared_certainty[:, columns]
        shared = learned_variances(means, certainty, pairs, usual)
        shared[0, 0] = _OVERALL

        firsts = np.unique(numbers, return_index=True)[1]
        rows = [own, *shared[np.unique(arm_groups.numbers, return_index=True)[1]]]
        self._learned = {
            (group, arm_group): value
            for arm_group, row in zip((None, *arm_groups.labels), rows, strict=True)
            for group, value in zip(groups.labels, row[firsts].tolist(), strict=True)
        }


def _start(group: str, arm_group: str | None) -> float:
    if group != _WHOLE:
        return START
    return _OVERALL if arm_group == _WHOLE else _ARM


def _groups(features: FeatureMap) -> _Groups:
    groups = _Groups([_WHOLE], np.zeros(features.width, np.intp))
    for feature, label, columns in features.groups():
        groups.numbers[columns] = len(groups.labels)
        groups.labels.append(f"{label} {feature.name}")
    return groups
