"""The logistic likelihood of many rows, as one quadratic for each arm.

Each row is expanded to second order around some log odds μ. With p = σ(μ), a row of weight n adds
n p (1 − p) x xᵀ to A, and (n p (1 − p) μ + successes − n p) x to b.
"""

import math

import numpy as np
from scipy.special import expit, logit

from thompson_agent.bandit.contextual.rows import TrainingRows
from thompson_agent.core.arrays import Floats
from thompson_agent.core.grouping import groups

FEW = 5
"""With fewer successes than this, the overall rate is not known."""
_SUCCESSES, _EXPECTED, _ANCHORED, _TRIALS = range(4)


class Sums:
    def __init__(self, gram: Floats, parts: Floats) -> None:
        self.gram = gram
        """A, as [arm, column, column]."""
        self.parts = parts
        """[arm, part, column]: the sums of x times successes, n p, n p (1 − p) μ and n."""

    @classmethod
    def zeros(cls, arms: int, width: int) -> "Sums":
        return cls(np.zeros((arms, width, width)), np.zeros((arms, 4, width)))

    @property
    def moments(self) -> Floats:
        """b, as [arm, column]."""
        return self.parts[:, _ANCHORED] + self.parts[:, _SUCCESSES] - self.parts[:, _EXPECTED]

    @property
    def successes(self) -> float:
        return float(self.parts[:, _SUCCESSES, 0].sum())

    def resized(self, arms: int, width: int, factor: float = 1.0) -> "Sums":
        """A copy that is at least as large, with every weight multiplied by `factor`."""
        larger, (count, _, columns) = Sums.zeros(arms, width), self.parts.shape
        np.multiply(self.gram, factor, out=larger.gram[:count, :columns, :columns])
        np.multiply(self.parts, factor, out=larger.parts[:count, :, :columns])
        return larger

    def add(self, rows: TrainingRows, design: Floats, log_odds: Floats) -> None:
        rates = expit(log_odds)
        expected = rows.trials * rates
        curvatures = expected * (1 - rates)
        amounts = np.array([rows.successes, expected, curvatures * log_odds, rows.trials])
        for arm, which in groups(rows.arms):
            some = design[which]
            self.gram[arm] += (some.T * curvatures[which]) @ some
            self.parts[arm] += amounts[:, which] @ some

    def clear_arms(self, arms: list[int]) -> None:
        known = [arm for arm in arms if arm < len(self.gram)]
        self.gram[known] = self.parts[known] = 0

    def merge_columns(self, gone: int, into: int | None) -> None:
        """Afterwards the rows that had a 1 in one column have it in the other, or in none."""
        if gone < self.gram.shape[1]:
            for array in (self.gram, self.gram.swapaxes(1, 2), self.parts):
                if into is not None:
                    array[:, :, into] += array[:, :, gone]
                array[:, :, gone] = 0

    def recentre(self, scale: float) -> None:
        """Moves every row's μ by the same amount, if the rows were expanded at a wrong rate.

        That happens when a backfill brings all its impressions before any of its clicks. `scale`
        turns the weights into counts.
        """
        successes, expected, _, trials = self.parts[:, :, 0].sum(axis=0) * scale
        if min(successes, trials - successes) < FEW or not 0 < expected < trials:
            return
        rate, assumed = successes / trials, expected / trials
        shift, spread = logit(rate) - logit(assumed), rate * (1 - rate)
        if abs(shift) < 0.4 + 3 / math.sqrt(trials * spread):
            return
        factor = spread / (assumed * (1 - assumed))
        self.parts[:, _ANCHORED] = factor * (self.parts[:, _ANCHORED] + shift * self.gram[:, 0])
        self.gram *= factor
        # Each row keeps its difference from the mean rate, on the new slope of σ.
        differences = self.parts[:, _EXPECTED] - assumed * self.parts[:, _TRIALS]
        self.parts[:, _EXPECTED] = rate * self.parts[:, _TRIALS] + factor * differences
