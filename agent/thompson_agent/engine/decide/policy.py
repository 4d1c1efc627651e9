"""How arms are drawn from one segment's posteriors at one moment, and with which probability.

A floor is a mixture: with probability floor × arms, the choice is uniform.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from thompson_agent.bandit.arrays import Flags, Floats, Indices
from thompson_agent.bandit.subsets import CdfTable, with_floor
from thompson_agent.models.protocol import JointPosterior


class Rules(NamedTuple):
    spread: float
    """The setting `reshape`."""
    floor: float
    paused_on: int | None
    true_means: Floats | None
    """For each slot, on the posteriors' scale. NaN where it is not known."""


class Picks(NamedTuple):
    """Each array is [request, position]. Single decisions have one position."""

    arms: Indices
    """Slots."""
    probabilities: Floats
    estimated: Flags
    """Whether the probability is a Monte Carlo estimate."""
    expected_regret: float
    true_regret: float


class Shares(NamedTuple):
    """How single decisions fall among some arms."""

    arms: Indices
    """Places among the active arms."""
    probabilities: Floats
    expected_max: float
    true_max: float


class Policy:
    """Its draws and its probabilities always agree. `allowed` is [request, active arm]."""

    def __init__(self, posterior: JointPosterior, active: Indices, rules: Rules) -> None:
        self.active, self.rules, self._posterior = active, rules, posterior
        self._believed = posterior.among(active)
        self._drawn = self._believed if rules.spread == 1 else posterior.among(active, rules.spread)
        self._table = CdfTable(self._drawn)
        self._paused = (
            None if rules.paused_on is None else int(active.searchsorted(rules.paused_on))
        )
        self._true_means = None if rules.true_means is None else rules.true_means[active]

    @cached_property
    def shares(self) -> Shares:
        """Among all the active arms."""
        return self.shares_among(np.arange(len(self.active)))

    def parameters(self) -> dict[str, Any]:
        return self._posterior.parameters(self.active, self.rules.spread)

    def shares_among(self, arms: Indices) -> Shares:
        if not len(arms):
            return Shares(arms, np.zeros(0), 0.0, 0.0)
        probabilities, expected_max = self._believed.best(arms)
        means = self._true_means
        true_max = 0.0 if means is None else float(np.fmax.reduce(means[arms]))
        if self._paused is not None and self._paused in arms:
            return Shares(np.array([self._paused]), np.ones(1), expected_max, true_max)
        if self._drawn is not self._believed:
            probabilities = self._drawn.best(arms)[0]
        if self.rules.floor:
            probabilities = with_floor(probabilities, self.rules.floor, len(arms))
        return Shares(arms, probabilities, expected_max, true_max)

    def draw(self, shares: Shares, count: int, rng: np.random.Generator) -> Picks:
        """Single decisions that all have the same arms to choose from."""
        bounds = shares.probabilities.cumsum()
        drawn = bounds[:-1].searchsorted(rng.random((count, 1)) * bounds[-1], "right")
        arms, exact = shares.arms[drawn], np.zeros((count, 1), bool)
        regret = self._regret(arms, shares.expected_max, shares.true_max)
        return Picks(self.active[arms], shares.probabilities[drawn], exact, *regret)

    def draw_each(self, allowed: Flags, size: int, rng: np.random.Generator) -> Picks:
        """A slate of this size for each request, which must allow at least that many arms.

        A pause fixes the first position, for the requests that allow its arm.
        """
        shape = len(allowed), size
        arms, probabilities, estimated = (
            np.empty(shape, np.intp),
            np.ones(shape),
            np.zeros(shape, bool),
        )
        is_fixed = (
            np.zeros(len(allowed), bool) if self._paused is None else allowed[:, self._paused]
        )
        expected_max = None
        for first, rows in enumerate([(~is_fixed).nonzero()[0], is_fixed.nonzero()[0]]):
            if not len(rows):
                continue
            free = allowed[rows]
            if first and self._paused is not None:
                arms[rows, 0], free[:, self._paused] = self._paused, False
            if size - first == 1:
                arms[rows, -1], probabilities[rows, -1], found = self._table.choose(
                    free, rng, self.rules.floor
                )
            elif size > first:
                slates = self._table.slates(free, size - first, rng, self.rules.floor)
                arms[rows, first:], probabilities[rows, first:], found = slates[:3]
                estimated[rows, first:] = slates.estimated[:, None]
            if not first and len(rows) == len(allowed) and self._drawn is self._believed:
                expected_max = found
        if expected_max is None:
            expected_max = self._believed_table.best(allowed)[1]
        true_max = np.zeros(len(allowed))
        if self._true_means is not None:
            true_max = np.fmax.reduce(np.where(allowed, self._true_means, np.nan), axis=1)
        regret = self._regret(arms, expected_max[:, None], true_max[:, None])
        return Picks(self.active[arms], probabilities, estimated, *regret)

    def regret_of(self, slots: Indices) -> tuple[float, float]:
        """The expected and the true regret of pulls that were made elsewhere, of any arms."""
        pulls = np.bincount(slots)
        slots = pulls.nonzero()[0]
        gaps = self.shares.expected_max - self._posterior.among(slots).means
        true_means = self.rules.true_means
        true_gaps = (
            np.zeros(len(slots)) if true_means is None else self.shares.true_max - true_means[slots]
        )
        return float(np.fmax(gaps, 0) @ pulls[slots]), float(np.fmax(true_gaps, 0) @ pulls[slots])

    @cached_property
    def _believed_table(self) -> CdfTable:
        return self._table if self._drawn is self._believed else CdfTable(self._believed)

    def _regret(
        self, arms: Indices, expected_max: Floats | float, true_max: Floats | float
    ) -> tuple[float, float]:
        """An arm whose true mean is not known adds no true regret."""
        expected = float(np.fmax(expected_max - self._believed.means[arms], 0).sum())
        if self._true_means is None:
            return expected, 0.0
        return expected, float(np.fmax(true_max - self._true_means[arms], 0).sum())
