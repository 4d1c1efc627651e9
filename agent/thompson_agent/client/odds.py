"""Arms with their probabilities, laid out for quick draws."""

import math
from bisect import bisect
from collections.abc import Collection, Mapping
from itertools import accumulate
from typing import Self

import numpy as np
from numpy.typing import NDArray

from thompson_agent.client import sticky


class Odds:
    """Draws an arm in proportion to its weight. Threads may share one."""

    __slots__ = ("_arms", "_bounds", "_hashed", "_total", "_whole", "weights")

    def __init__(self, weights: dict[str, float], whole: "Odds | None" = None) -> None:
        """There is at least one weight, each above 0. `whole` holds these arms and a few more."""
        self._whole = whole
        self.weights = weights
        self._arms = list(weights)
        self._bounds = list(accumulate(weights.values()))
        self._total = self._bounds.pop()
        self._hashed: tuple[sticky.Keys, NDArray[np.float64]] | None = None

    @classmethod
    def checked(cls, weights: Mapping[str, float]) -> Self:
        """Leaves out arms of weight 0. Raises `ValueError` unless the rest can be drawn from."""
        for arm, weight in weights.items():
            if not isinstance(weight, int | float) or not 0 <= weight < math.inf:
                raise ValueError(f"the weight of {arm!r} is {weight!r}, not a number from 0 up")
        if not any(weights.values()):
            raise ValueError("no arm has a weight above 0")
        return cls({arm: weight for arm, weight in weights.items() if weight})

    def within(
        self, eligible: Collection[str] | None, exclude: Collection[str] | None
    ) -> "Odds | None":
        """The odds among the arms that are left: this very object if all are, None if none is."""
        every = self.weights
        if eligible is None:
            left = every.copy()
        else:
            left = {arm: every[arm] for arm in eligible if arm in every}
        for arm in exclude or ():
            left.pop(arm, None)
        if len(left) == len(every):
            return self
        return Odds(left, self if 2 * len(left) > len(every) else None) if left else None

    def draw(self, uniform: float) -> str:
        return self._arms[bisect(self._bounds, uniform * self._total)]

    def assign(self, unit: int) -> str:
        # An arm's score does not depend on the others, so the whole's arrays serve a subset too.
        whole = self._whole or self
        if whole._hashed is None:
            weights = np.fromiter(whole.weights.values(), np.float64)
            whole._hashed = sticky.arm_keys(whole._arms), weights
        scores = sticky.scores(unit, *whole._hashed)
        while (arm := whole._arms[lowest := scores.argmin()]) not in self.weights:
            scores[lowest] = math.inf
        return arm

    def probability(self, arm: str) -> float:
        return self.weights[arm] / self._total
