"""The probabilities of Thompson Sampling among a different subset of the arms in each request.

Integrating every subset anew is slow. `CdfTable` tabulates the arms' distribution functions once,
and then a subset costs a few matrix products (see `tables`). Where one grid cannot serve all the
subsets, because it would be too large or lose digits, each subset is integrated on its own.

`allowed` is [request, arm], or [arm] for one subset, and is true where an arm may be drawn.
"""

from bisect import bisect_left
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from thompson_agent.bandit.cache import TableCache
from thompson_agent.bandit.posteriors import BetaPosteriors
from thompson_agent.bandit.quadrature import ENDS, LEVELS, landmarks, shared_grid
from thompson_agent.bandit.slates import PositionProbabilities
from thompson_agent.bandit.tables import BestTable, PositionTable, Tabulation
from thompson_agent.core.arrays import Flags, Floats, Indices

_TABLE_BYTES = 24_000_000
"""The size of the largest table that is built."""
_SKIPS: list[int] = [8 * 4**step for step in range(12)]
"""For each grid in turn, how many of the leading arms a subset may leave out."""
_LEVELS = np.concatenate([[-8.8], LEVELS])
"""A shared grid starts far below its leaders, so it needs one more edge in their left tails."""


class CdfTable:
    """Probabilities of arms and slates among subsets of fixed posteriors. Threads may share one.

    >>> table = CdfTable(BetaPosteriors(np.array([1.0, 2.0, 900.0]), np.ones(3)))
    >>> table.best(np.array([[True, True, False]]))[0].round(4)
    array([[0.3333, 0.6667, 0.    ]])
    """

    def __init__(self, posteriors: BetaPosteriors) -> None:
        """Computes nothing. Each table is built when a request first needs it."""
        self._posteriors = posteriors
        self._cache = TableCache()

    def best(self, allowed: Flags) -> tuple[Floats, Floats]:
        """[request, arm]: the probability of being best, 0 if not allowed. [request]: E[max θ]."""
        probabilities, expected_max = np.zeros(allowed.shape), np.empty(len(allowed))
        for depth, rows in self._by_depth(allowed, 1):
            if table := self._best_table(depth):
                probabilities[rows], expected_max[rows] = table.best(allowed[rows])
                continue
            for row in rows:
                probabilities[row, allowed[row]], expected_max[row] = self._best_alone(allowed[row])
        # Rounding must not make a pull's expected regret, E[max θ] − E[θ], negative.
        best_means = np.where(allowed, self._posteriors.means, -np.inf).max(axis=1)
        return probabilities, np.maximum(expected_max, best_means)

    def probabilities(self, allowed: Flags) -> Floats:
        """[arm]: the probability of being best in one subset, more quickly than by `best`."""
        if table := self._best_table(self._depth(allowed, 1)):
            return table.probabilities(allowed)
        probabilities = np.zeros(len(allowed))
        probabilities[allowed] = self._best_alone(allowed)[0]
        return probabilities

    def positions(self, allowed: Flags, slate: Indices) -> tuple[Floats, bool]:
        """For one subset: each arm's probability at its position, and whether that is estimated."""
        if table := self._position_table(self._depth(allowed, len(slate)), len(slate)):
            return table.probabilities(allowed[None], slate[None])[0], False
        return self._positions_alone(allowed, slate)

    def positions_of_each(self, allowed: Flags, slates: Indices) -> tuple[Floats, Flags]:
        """`positions` for many requests, each with its own subset and slate."""
        k = slates.shape[1]
        probabilities, estimated = np.empty(slates.shape), np.zeros(len(slates), bool)
        for depth, rows in self._by_depth(allowed, k):
            if table := self._position_table(depth, k):
                probabilities[rows] = table.probabilities(allowed[rows], slates[rows])
                continue
            for row in rows:
                probabilities[row], estimated[row] = self._positions_alone(
                    allowed[row], slates[row]
                )
        return probabilities, estimated

    @cached_property
    def _ends(self) -> Floats:
        """[lower and upper, arm]: the logits between which a posterior has nearly all its mass."""
        return landmarks(self._posteriors.alpha, self._posteriors.beta, ENDS)

    @cached_property
    def _ranking(self) -> Indices:
        """The arms by where their posteriors begin, the highest first."""
        return np.argsort(-self._ends[0], kind="stable")

    def _depth(self, allowed: Flags, k: int) -> int:
        """The rank of the arm at whose beginning the grid for this subset starts.

        The k-th largest θ of a subset is never below where its k-th arm in the ranking begins. A
        grid that starts lower serves more subsets but is larger, so there are a few to pick from.
        """
        ranks = allowed[self._ranking].nonzero()[0]
        if len(ranks) < k:
            raise ValueError(f"every request must allow at least {k} of the arms")
        skipped = int(ranks[k - 1]) - (k - 1)
        return min(_SKIPS[bisect_left(_SKIPS, skipped)] + (k - 1), len(allowed) - 1)

    def _by_depth(self, allowed: Flags, k: int) -> Iterator[tuple[int, Indices]]:
        """Groups the requests by the grid that they need."""
        depths = np.array([self._depth(subset, k) for subset in allowed])
        for depth in set(depths.tolist()):
            yield depth, (depths == depth).nonzero()[0]

    def _tabulate(self, depth: int, entry_bytes: int) -> Tabulation | None:
        """The posteriors on the grid of this depth, or None if one grid cannot serve them."""
        start = self._ends[0, self._ranking[depth]]
        arms = np.flatnonzero(self._ends[1] > start)
        alpha, beta = self._posteriors.alpha[arms], self._posteriors.beta[arms]
        grid = shared_grid(alpha, beta, start, _LEVELS, _TABLE_BYTES // entry_bytes)
        return Tabulation(arms, grid.theta, *grid.tabulate(alpha, beta)) if grid else None

    def _best_table(self, depth: int) -> BestTable | None:
        def build() -> BestTable | None:
            found = self._tabulate(depth, BestTable.ENTRY_BYTES)
            return found and BestTable(found)

        return self._cache.get(depth, build)

    def _position_table(self, depth: int, k: int) -> PositionTable | None:
        def build() -> PositionTable | None:
            found = self._tabulate(depth, PositionTable.entry_bytes(k))
            return found and PositionTable(found, k)

        return self._cache.get((depth, k), build)

    def _best_alone(self, allowed: Flags) -> tuple[Floats, float]:
        return self._cache.get(
            allowed.tobytes(), lambda: self._posteriors.best(allowed.nonzero()[0])
        )

    def _positions_alone(self, allowed: Flags, slate: Indices) -> tuple[Floats, bool]:
        arms, k = allowed.nonzero()[0], len(slate)
        alpha, beta = self._posteriors.alpha, self._posteriors.beta
        found = self._cache.get(
            (allowed.tobytes(), k), lambda: PositionProbabilities(alpha[arms], beta[arms], k)
        )
        places = enumerate(arms.searchsorted(slate).tolist(), 1)
        return np.array([found.of(arm, position) for position, arm in places]), found.estimated
