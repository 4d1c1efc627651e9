"""How arms are drawn for each visitor under the contextual model, and with which probability."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit

from thompson_agent.bandit.contextual.features import Codes
from thompson_agent.bandit.contextual.learner import Learner
from thompson_agent.bandit.contextual.weights import Weights
from thompson_agent.bandit.policy import PersonalPolicy, Rules
from thompson_agent.core.arrays import Flags, Indices
from thompson_agent.core.batch import EventBatch
from thompson_agent.core.contexts import Context, with_segment
from thompson_agent.models.policy import Picks, Requests, Shares
from thompson_agent.models.views import ContextView

_VISITORS = 512
"""This many recent visitors are the sample for the overall allocation and for the views."""
_REGRET_SAMPLE = 32
"""Regret is estimated from at most this many pulls of a group."""
_CONTEXTS_AT_ONCE = 2048


def contexts_of(events: EventBatch) -> list[Context]:
    """The context of each admitted event, with its segment as one more feature."""
    contexts = [each or {} for each in events.context.tolist()]
    if events.has("segment"):
        return list(map(with_segment, contexts, events.segment.tolist()))
    return contexts


class ContextualPolicy:
    def __init__(
        self,
        learner: Learner,
        active: Indices,
        rules: Rules,
        spread: float,
        view: Callable[[Weights, Codes], ContextView],
    ) -> None:
        self.active, self.rules, self._view = active, rules, view
        self._believed, self._visitors = learner.fit(), learner.recent(_VISITORS)
        self._policy = PersonalPolicy(self._believed.for_choosing(active, spread), rules)
        self._noise = np.random.default_rng(len(self._visitors))
        """Regret has a generator of its own, so that estimating it changes no decision."""

    @cached_property
    def shares(self) -> Shares:
        """How decisions fall among the active arms, over the recent visitors."""
        shares = self._policy.allocation(self._visitors) if len(self.active) else np.zeros(0)
        return Shares(shares.nonzero()[0], shares[shares > 0])

    def parameters(self) -> dict[str, Any]:
        return self._policy.weights.record()

    def context_view(self) -> ContextView:
        return self._view(self._believed, self._visitors)

    def draw(self, requests: Requests, rng: np.random.Generator) -> Iterator[tuple[Indices, Picks]]:
        every = np.arange(len(requests.codes))
        for at, allowed, size in requests.by_size(every, _CONTEXTS_AT_ONCE):
            codes = requests.codes[at]
            design = self._policy.weights.features.design(codes)
            slates = self._policy.slates(design, allowed, size, rng)
            slots, (some, factor) = self.active[slates.arms], _sample(len(at))
            regret = factor * self._regret(codes[some], slots[some], allowed[some])
            yield at, Picks(slots, slates.probabilities, slates.estimated, regret, 0.0)

    def regret_of(self, impressions: EventBatch, slots: Indices) -> tuple[float, float]:
        some, factor = _sample(len(slots))
        codes = self._believed.features.encode(contexts_of(impressions.take(some)))
        return factor * self._regret(codes, slots[some, None]), 0.0

    def _regret(self, codes: Codes, slots: Indices, allowed: Flags | None = None) -> float:
        """E[best rate] less that of the pulled arms, summed. `slots` is [visitor, position]."""
        means, variances = self._believed.beliefs(self._believed.features.design(codes))
        rates = expit(means + self._noise.standard_normal(means.shape) * np.sqrt(variances))
        best = rates[:, self.active].max(
            axis=1, initial=0, where=True if allowed is None else allowed
        )
        return float((best[:, None] - np.take_along_axis(rates, slots, 1)).clip(0).sum())


def _sample(count: int) -> tuple[Indices, float]:
    """Which of this many pulls to find the regret of, and how many each of those stands for."""
    some = np.arange(0, count, -(-count // _REGRET_SAMPLE))
    return some, count / len(some)
