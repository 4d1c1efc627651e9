"""The policy of a model that has one posterior for each arm, and the regret of its draws."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from thompson_agent.bandit.policy import PlainPolicy, Rules
from thompson_agent.core.arrays import Flags, Floats, Indices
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
        self._believed = believed = posterior.among(active)
        """Regret is counted by these. Arms are drawn from them too, unless they are reshaped."""
        self._drawn = believed if spread == 1 else posterior.among(active, spread)
        self._policy = PlainPolicy(self._drawn, rules)
        self._believed_policy = self._policy if spread == 1 else PlainPolicy(believed, rules)
        self._true_means = None if true_means is None else true_means[active]

    @cached_property
    def shares(self) -> Shares:
        return self._shares_among(np.ones(len(self.active), bool))

    def parameters(self) -> dict[str, Any]:
        return {"family": "beta", "alpha": self._drawn.alpha, "beta": self._drawn.beta}

    def context_view(self) -> None:
        return None

    def draw(self, requests: Requests, rng: np.random.Generator) -> Iterator[tuple[Indices, Picks]]:
        is_plain = requests.is_plain
        if len(plain := is_plain.nonzero()[0]):
            yield plain, self._draw_alike(self.shares, len(plain), rng)
        if len(plain) == len(is_plain):
            return
        for at, allowed, size in requests.by_size((~is_plain).nonzero()[0], None):
            is_left = np.ones(len(at), bool)
            for alike in _common_subsets(allowed, requests.counts[at]) if size == 1 else ():
                shares = self._shares_among(allowed[alike[0]])
                yield at[alike], self._draw_alike(shares, len(alike), rng)
                is_left[alike] = False
            if is_left.any():
                yield at[is_left], self._draw_each(allowed.compress(is_left, 0), size, rng)

    def regret_of(self, impressions: EventBatch, slots: Indices) -> tuple[float, float]:
        pulls = np.bincount(slots)
        slots = pulls.nonzero()[0]
        gaps = self._in_rewards(self.shares.expected_max - self._posterior.among(slots).means)
        true_means = self._true_by_slot
        true_gaps = (
            np.zeros(len(slots)) if true_means is None else self.shares.true_max - true_means[slots]
        )
        return float(gaps @ pulls[slots]), float(np.fmax(true_gaps, 0) @ pulls[slots])

    def _shares_among(self, allowed: Flags) -> Shares:
        if not len(arms := allowed.nonzero()[0]):
            return Shares(arms, np.zeros(0))
        best, expected_max = self._believed.best(arms)

        def thompson() -> Floats:
            found = np.zeros(len(allowed))
            found[arms] = best if self._spread == 1 else self._drawn.best(arms)[0]
            return found

        probabilities, means = self.rules.probabilities(allowed, thompson), self._true_means
        true_max = 0.0 if means is None else float(np.fmax.reduce(means[arms]))
        served = probabilities.nonzero()[0]
        return Shares(served, probabilities[served], expected_max, true_max)

    def _draw_alike(self, shares: Shares, count: int, rng: np.random.Generator) -> Picks:
        """Single decisions that all have the same arms to choose from."""
        bounds = shares.probabilities.cumsum()
        drawn = bounds[:-1].searchsorted(rng.random((count, 1)) * bounds[-1], "right")
        arms, exact = shares.arms[drawn], np.zeros((count, 1), bool)
        regret = self._regret(arms, shares.expected_max, shares.true_max)
        return Picks(self.active[arms], shares.probabilities[drawn], exact, *regret)

    def _draw_each(self, allowed: Flags, size: int, rng: np.random.Generator) -> Picks:
        """A slate for each request, which must allow at least `size` arms."""
        arms, probabilities, estimated, expected_max = self._policy.slates(allowed, size, rng)
        if expected_max is None or self._spread != 1:
            expected_max = self._believed_policy.expected_max(allowed)
        true_max = np.zeros(len(allowed))
        if self._true_means is not None:
            true_max = np.fmax.reduce(np.where(allowed, self._true_means, np.nan), axis=1)
        regret = self._regret(arms, expected_max[:, None], true_max[:, None])
        return Picks(self.active[arms], probabilities, estimated, *regret)

    def _regret(
        self, arms: Indices, expected_max: Floats | float, true_max: Floats | float
    ) -> tuple[float, float]:
        """An arm whose true mean is not known adds no true regret."""
        expected = float(self._in_rewards(expected_max - self._believed.means[arms]).sum())
        if self._true_means is None:
            return expected, 0.0
        return expected, float(np.fmax(true_max - self._true_means[arms], 0).sum())

    def _in_rewards(self, gaps: Floats) -> Floats:
        """Turns gaps between Betas into the regret of one pull each."""
        posterior = self._posterior
        return np.minimum((posterior.high - posterior.low) * np.fmax(gaps, 0), posterior.bounds.gap)


def _common_subsets(allowed: Flags, counts: Indices) -> Iterator[Indices]:
    """The requests that allow the same arms, for each subset that is worth its own integral."""
    # The last few draws of a large request get the same probabilities as the rest of it.
    is_large = counts >= _WORTH_AN_INTEGRAL
    if len(allowed) >= _WORTH_AN_INTEGRAL or is_large.any():
        packed = np.ascontiguousarray(np.packbits(allowed, axis=1))
        _, subsets = numbered(packed.view(f"V{packed.shape[1]}").ravel().tolist())
        common = (is_large | (np.bincount(subsets)[subsets] >= _WORTH_AN_INTEGRAL)).nonzero()[0]
        for _, alike in groups(subsets[common]):
            yield common[alike]
