"""Choosing the open decisions that a model with contexts should count as 0 for now.

Other models take open decisions as sums for each arm, through the `Exposure`. A regression needs
each one's context, and cannot visit every open decision at every refresh. So a 0 is imputed for
each at most once: when the chance that it will stay silent passes a threshold of the row's own. A
reward that comes after all, or the close of the window, retracts that 0.
"""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from thompson_agent.core.arrays import Floats, Indices
from thompson_agent.engine.statistics.exposure import PullWeights
from thompson_agent.engine.statistics.maturity import Ageing
from thompson_agent.engine.store.decisions import DecisionStore
from thompson_agent.engine.store.states import Role

_SLICE = 65_536
_WORTH = 16
"""A sweep goes on for as long as it finds one in this many of the rows that it weighs."""
_GOLDEN = (5**0.5 - 1) / 2
"""Its multiples spread evenly over [0, 1), with less noise than random numbers."""


class Imputation:
    def __init__(
        self, stores: Sequence[DecisionStore], ageing: Ageing, weights: PullWeights
    ) -> None:
        self._stores, self._ageing, self._weights = stores, ageing, weights
        self._next: Counter[DecisionStore] = Counter()
        """The row at which each store's next sweep begins."""

    def sweep(self, slots: int) -> Iterator[tuple[DecisionStore, Indices]]:
        """The rows that are due. It costs one slice, and beyond that in proportion to them."""
        if not self._ageing.is_needed:
            return
        maturity = self._weights.maturity()
        successes = np.bincount(maturity.table.arm, maturity.successes, slots)
        trials = np.bincount(maturity.table.arm, maturity.trials, slots)
        rates = successes / (np.maximum(trials, successes) + 1)
        for store in self._stores:
            left, budget = store.end - store.closed, float(_SLICE)
            while left > 0 and budget > 0:
                start = self._next[store]
                start = start if store.closed <= start < store.end else store.closed
                among = np.arange(start, min(start + min(_SLICE, left), store.end))
                rows = among[
                    store.roles(among) & (Role.WAITING | Role.IMPUTED_ZERO) == Role.WAITING
                ]
                yield store, (due := self._due(store, rows, rates) if len(rows) else rows)
                budget -= len(among) / _WORTH + len(rows) - _WORTH * len(due)
                left, self._next[store] = left - len(among), start + len(among)

    def _due(self, store: DecisionStore, rows: Indices, rates: Floats) -> Indices:
        arms = store.get("arm", rows).astype(np.intp)
        delivered = self._weights.current().maturity.delivered
        arrived, rate = self._ageing.arrived(store.times(rows), arms, delivered)[0], rates[arms]
        # Rewards count whole as they come. This many zeros keep the rate that of the whole.
        return rows[arrived * (1 - rate) / (1 - arrived * rate) > rows * _GOLDEN % 1]
