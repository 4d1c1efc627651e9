"""How arms are drawn from one segment's posteriors at one moment, and with which probability.

A floor is a mixture: with probability floor × arms, the choice is uniform.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from thompson_agent.bandit.arrays import Flags, Floats, Indices
from thompson_agent.bandit.policy import Rules
from thompson_agent.bandit.subsets import CdfTable, with_floor
from thompson_agent.core.batch import EventBatch
from thompson_agent.core.grouping import groups, numbered
from thompson_agent.models.policy import Picks, Requests, Shares
from thompson_agent.models.protocol import JointPosterior

_WORTH_AN_INTEGRAL = 32
"""This many decisions among one subset are drawn more quickly from its own probabilities."""


class PosteriorPolicy:
    """`allowed` is [request, active arm]."""

    def __init__(
        self,
        posterior: JointPosterior,
        active: Indices,
        rules: Rules,
        spread: float,
        true_means: Floats | None,
    ) -> None:
        self.active, self.rules = active, rules
        self._posterior, self._spread, self._true_by_slot = posterior, spread, true_means
        self._believed = posterior.among(active)
        self._drawn = self._believed if spread == 1 else posterior.among(active, spread)
        self._table = CdfTable(self._drawn)
        self._paused = rules.paused_on
        self._true_means = None if true_means is None else true_means[active]

    @cached_property
    def shares(self) -> Shares:
        return self._shares_among(np.arange(len(self.active)))

    def parameters(self) -> dict[str, Any]:
        return self._posterior.parameters(self.active, self._spread)

    def context_view(self) -> None:
        return None

    def draw(self, requests: Requests, rng: np.random.Generator) -> Iterator[tuple[Indices, Picks]]:
        is_plain = requests.is_plain
        if len(plain := is_plain.nonzero()[0]):
            yield plain, self._draw_alike(self.shares, len(plain), rng)
        if len(plain) == len(requests):
            return
        for at, allowed, size in requests.by_size((~is_plain).nonzero()[0]):
            is_left = np.ones(len(at), bool)
            for alike in _common_subsets(allowed, requests.counts(at)) if size == 1 else ():
                shares = self._shares_among(allowed[alike[0]].nonzero()[0])
                yield at[alike], self._draw_alike(shares, len(alike), rng)
                is_left[alike] = False
            if is_left.any():
                yield at[is_left], self._draw_each(allowed[is_left], size, rng)

    def _shares_among(self, arms: Indices) -> Shares:
        if not len(arms):
            return Shares(arms, np.zeros(0))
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

    def _draw_alike(self, shares: Shares, count: int, rng: np.random.Generator) -> Picks:
        """Single decisions that all have the same arms to choose from."""
        bounds = shares.probabilities.cumsum()
        drawn = bounds[:-1].searchsorted(rng.random((count, 1)) * bounds[-1], "right")
        arms, exact = shares.arms[drawn], np.zeros((count, 1), bool)
        regret = self._regret(arms, shares.expected_max, shares.true_max)
        return Picks(self.active[arms], shares.probabilities[drawn], exact, *regret)

    def _draw_each(self, allowed: Flags, size: int, rng: np.random.Generator) -> Picks:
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

    def regret_of(self, impressions: EventBatch, slots: Indices) -> tuple[float, float]:
        pulls = np.bincount(slots)
        slots = pulls.nonzero()[0]
        gaps = self.shares.expected_max - self._posterior.among(slots).means
        true_means = self._true_by_slot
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


def _common_subsets(allowed: Flags, counts: Indices) -> Iterator[Indices]:
    """The requests that allow the same arms, for each subset that is worth its own integral."""
    # The last few draws of a large request get the same probabilities as the rest of it.
    is_large = counts >= _WORTH_AN_INTEGRAL
    if len(allowed) >= _WORTH_AN_INTEGRAL or is_large.any():
        _, subsets = numbered(list(map(bytes, np.packbits(allowed, axis=1))))
        common = (is_large | (np.bincount(subsets)[subsets] >= _WORTH_AN_INTEGRAL)).nonzero()[0]
        for _, alike in groups(subsets[common]):
            yield common[alike]
