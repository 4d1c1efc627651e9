"""Choosing for one visitor, from the contextual model in an allocation record."""

from bisect import bisect
from collections.abc import Mapping
from itertools import accumulate
from typing import Any

import numpy as np

from thompson_agent.bandit.arrays import Flags, Floats
from thompson_agent.bandit.contextual import choice
from thompson_agent.bandit.contextual.weights import Weights
from thompson_agent.bandit.subsets import uniform_share
from thompson_agent.client.thompson import rules_of
from thompson_agent.core.contexts import Context

_FEW = 32
"""Up to this many arms, plain Python chooses more quickly than numpy."""


class LocalContextualPolicy:
    """Draws as the agent would for a request: by the model, the floor and the pause."""

    def __init__(self, record: Mapping[str, Any]) -> None:
        """Raises if the record is malformed."""
        self.arms, self._floor, self.paused_on = rules_of(record)
        self._weights = Weights.of_record(record["posteriors"])
        self._even = float(uniform_share(self._floor, len(self.arms)))
        """The share of draws that the floor splits evenly."""

    def probabilities(self, context: Context, allowed: Flags | None) -> Floats:
        """[arm]: the probability of choosing it for this visitor."""
        if self.paused_on is not None and (allowed is None or allowed[self.paused_on]):
            return np.eye(1, len(self.arms), self.paused_on).ravel()
        beliefs = self._weights.beliefs(self._weights.features.row(context))
        return choice.probabilities(beliefs, allowed, self._floor)

    def draw(self, context: Context, uniform: float) -> tuple[str, float]:
        """One of all the arms and its probability, given a random number. It ignores a pause."""
        weights, count, even = self._weights, len(self.arms), self._even
        beliefs = weights.beliefs(weights.features.row(context))
        odds: Any
        bounds: Any
        if count <= _FEW:
            bounds = list(accumulate(odds := choice.odds_among_few(beliefs)))
        else:
            bounds = (odds := choice.odds_of(beliefs, count)).cumsum()
        total = float(bounds[-1])
        if uniform < even:
            index = int(uniform / even * count)
        else:
            index = bisect(bounds, (uniform - even) / (1 - even) * total, hi=count - 1)
        return self.arms[index], even / count + (1 - even) * float(odds[index]) / total

    def slate(
        self, context: Context, k: int, allowed: Flags, rng: np.random.Generator
    ) -> tuple[list[str], list[float], bool]:
        """Up to `k` arms, the probability of each at its position, and if those are estimates."""
        beliefs = self._weights.beliefs(self._weights.features.row(context)[None])
        size = min(k, int(np.count_nonzero(allowed)))
        found = choice.slates(beliefs, allowed[None], size, rng, self._floor, self.paused_on)
        return [self.arms[at] for at in found.arms[0]], found.probabilities[0].tolist(), size > 1
