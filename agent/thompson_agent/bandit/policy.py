"""From Thompson Sampling to the arm that is served: subsets, the floor and the pause.

The agent and the client both draw through this module, so they give the same probabilities.

- A request may allow only a subset of the arms. `allowed` is [request, arm], or [arm] for one
  request, and is true where an arm may be drawn. Thompson Sampling runs among those arms alone.
- The floor is a mixture: with probability floor × allowed arms, the choice is uniform among them.
- A pause gives its arm to every request that allows it. In a slate it fixes the first position.
"""

from bisect import bisect
from collections.abc import Callable, Iterator
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from thompson_agent.bandit.contextual import choice
from thompson_agent.bandit.contextual.features import Codes
from thompson_agent.bandit.contextual.weights import Weights
from thompson_agent.bandit.draws import DRAWS_AT_ONCE, pick
from thompson_agent.bandit.posteriors import BetaPosteriors
from thompson_agent.bandit.slates import largest
from thompson_agent.bandit.subsets import CdfTable
from thompson_agent.core.arrays import Flags, Floats, Indices
from thompson_agent.core.contexts import Context

_REQUESTS_AT_ONCE, _PROBABILITIES_AT_ONCE = 256, 1 << 18
_FEW_ARMS = 32
"""Up to this many arms, plain Python chooses for one visitor more quickly than numpy."""
_SLATES_PER_ESTIMATE = 32
"""How many slates are drawn for a visitor, to estimate the probabilities of the first of them."""


class Rules(NamedTuple):
    floor: float = 0.0
    paused_on: int | None = None
    """The arm's place among those that are drawn from."""

    def probabilities(self, allowed: Flags, thompson: Callable[[], Floats]) -> Floats:
        """[arm], for one request. `thompson` gives the probabilities before the rules."""
        if self.pauses(allowed):
            probabilities = np.zeros(len(allowed))
            probabilities[self.paused_on] = 1
            return probabilities
        return self.floored(thompson(), allowed)

    def pauses(self, allowed: Flags) -> Flags | bool:
        """Whether the pause decides each request."""
        return self.paused_on is not None and allowed.T[self.paused_on]

    def floored(self, probabilities: Floats, allowed: Flags) -> Floats:
        """Gives each allowed arm at least the floor. The arrays are [..., arm]."""
        if not self.floor:
            return probabilities
        is_one = allowed.ndim == 1
        count = int(np.count_nonzero(allowed)) if is_one else allowed.sum(axis=-1, keepdims=True)
        return allowed * self.mixed(probabilities, count)

    def mixed(self, probabilities: Floats, count: Indices | int) -> Floats:
        """Mixes some probabilities of a choice among `count` arms with the uniform choice."""
        share = self.uniform_share(count)
        return share / count + (1 - share) * probabilities

    def uniform_share(self, count: Indices | int) -> Floats:
        """The probability that the floor makes a choice among `count` arms uniform."""
        return np.minimum(self.floor * count, 1.0)


class Slates(NamedTuple):
    """The first three arrays are [request, position]. A single decision is a slate of one."""

    arms: Indices
    probabilities: Floats
    """Of that arm at that position. It is never 0."""
    estimated: Flags
    """Whether the probability was estimated from draws."""
    expected_max: Floats | None = None
    """[request]: E[max θ] among the allowed arms, if drawing has found it on the way."""


class PlainPolicy:
    """Draws from one posterior for each arm, whoever the visitor is. Threads may share one."""

    def __init__(self, posteriors: BetaPosteriors, rules: Rules) -> None:
        self.rules, self._posteriors, self._table = rules, posteriors, CdfTable(posteriors)

    def probabilities(self, allowed: Flags) -> Floats:
        return self.rules.probabilities(allowed, lambda: self._table.probabilities(allowed))

    def expected_max(self, allowed: Flags) -> Floats:
        """[request]: E[max θ] among the allowed arms."""
        blocks = _blocks(np.arange(len(allowed)), allowed)
        return np.concatenate([self._table.best(allowed.take(at, 0))[1] for at in blocks])

    def slates(self, allowed: Flags, size: int, rng: np.random.Generator) -> Slates:
        """A slate for each of many requests. Each must allow at least `size` arms."""
        shape, rules, paused_on = (len(allowed), size), self.rules, self.rules.paused_on
        arms, probabilities = np.empty(shape, np.intp), np.ones(shape)
        estimated, expected_max = np.zeros(shape, bool), np.empty(len(allowed))
        is_paused = np.zeros(len(allowed), bool) | rules.pauses(allowed)
        for first in (0, 1):  # The first position that is left to draw.
            for at in _blocks((is_paused == first).nonzero()[0], allowed):
                free = allowed.take(at, 0)
                if first and paused_on is not None:
                    arms[at, 0], free[:, paused_on] = paused_on, False
                if size - first == 1:
                    best, expected_max[at] = self._table.best(free)
                    shares = rules.floored(best, free)
                    arms[at, first] = drawn = pick(shares, rng.random(len(at)))
                    probabilities[at, first] = shares[np.arange(len(at)), drawn]
                elif size > first:
                    ranked = self._ranked(free, size - first, rng)
                    arms[at, first:], probabilities[at, first:], estimated[at, first:] = ranked
        is_found = size == 1 and not is_paused.any()
        return Slates(arms, probabilities, estimated, expected_max if is_found else None)

    def slate(
        self, allowed: Flags, size: int, rng: np.random.Generator, uniforms: Floats | None = None
    ) -> tuple[list[int], list[float], bool]:
        """`slates` for one request, in far fewer calls to numpy. The slate ends if arms run out.

        `uniforms` takes the place of `rng` for a sticky unit. It has a number for each arm, which
        is the quantile of its θ, and a last one that decides whether the floor applies.
        """
        if (paused_on := self.rules.paused_on) is not None and allowed[paused_on]:
            others = allowed.copy()
            others[paused_on] = False
            rest, probabilities, estimated = self.slate(others, size - 1, rng, uniforms)
            return [paused_on, *rest], [1.0, *probabilities], estimated
        arms = allowed.nonzero()[0]
        if not (size := min(size, len(arms))):
            return [], [], False

        share = self.rules.uniform_share(len(arms))
        is_uniform = (rng.random() if uniforms is None else uniforms[-1]) < share
        if uniforms is None:
            scores = rng.random(len(arms)) if is_uniform else self._posteriors.draw(arms, rng)
        elif is_uniform:
            scores = uniforms[arms]
        else:
            scores = self._posteriors.quantiles(arms, uniforms[arms])
        slate = arms[scores.argsort()[: -size - 1 : -1]]
        if share == 1:
            return slate.tolist(), [1 / len(arms)] * size, False
        found, estimated = self._table.positions(allowed, slate)
        return slate.tolist(), self.rules.mixed(found, len(arms)).tolist(), estimated

    def _ranked(
        self, allowed: Flags, size: int, rng: np.random.Generator
    ) -> tuple[Indices, Floats, Flags]:
        """The arms with the largest θ of one draw for each request, as the arrays of `Slates`."""
        counts = allowed.sum(axis=1, keepdims=True)
        share = self.rules.uniform_share(counts)
        scores = np.full(allowed.shape, -np.inf)
        scores[allowed] = self._posteriors.draw(allowed.nonzero()[1], rng)
        if self.rules.floor:
            uniform = allowed & (rng.random(counts.shape) < share)
            scores[uniform] = rng.random(np.count_nonzero(uniform))
        arms = largest(scores, size)
        probabilities, estimated = self._table.positions_of_each(allowed, arms)
        return arms, self.rules.mixed(probabilities, counts), estimated[:, None] & (share < 1)


class PersonalPolicy:
    """Draws by each visitor's context, as `choice` describes. Threads may share one."""

    def __init__(self, weights: Weights, rules: Rules) -> None:
        self.rules, self.weights = rules, weights
        self._everyone = np.ones(weights.means.shape[1], bool)
        self._even = float(rules.uniform_share(len(self._everyone)))

    def probabilities(self, context: Context, allowed: Flags | None = None) -> Floats:
        def thompson() -> Floats:
            weights = self.weights
            return choice.probabilities(weights.beliefs(weights.features.row(context)), allowed)

        return self.rules.probabilities(self._everyone if allowed is None else allowed, thompson)

    def allocation(self, visitors: Codes) -> Floats:
        """[arm]: the mean of these visitors' probabilities."""

        def thompson() -> Floats:
            weights = self.weights
            return choice.probabilities(weights.beliefs(weights.features.design(visitors)))

        shares: Floats = np.atleast_2d(self.rules.probabilities(self._everyone, thompson)).mean(0)
        return shares

    def choose(self, context: Context, uniform: float) -> tuple[int, float]:
        """One of all the arms and its probability, given a random number from 0 up to 1.

        It draws from `probabilities` without building them, because the client is timed by it.
        """
        if self.rules.paused_on is not None:
            return self.rules.paused_on, 1.0
        weights, count, even = self.weights, len(self._everyone), self._even
        beliefs = weights.beliefs(weights.features.row(context))
        odds: Any
        bounds: Any
        if count <= _FEW_ARMS:
            bounds = list(accumulate(odds := choice.odds_among_few(beliefs)))
        else:
            bounds = (odds := choice.odds_of(beliefs, count)).cumsum()
        total = float(bounds[-1])
        if uniform < even:
            arm = int(uniform / even * count)
        else:
            arm = bisect(bounds, (uniform - even) / (1 - even) * total, hi=count - 1)
        return arm, even / count + (1 - even) * float(odds[arm]) / total

    def slates(self, design: Floats, allowed: Flags, size: int, rng: np.random.Generator) -> Slates:
        """A slate for each row of the design. Each visitor must allow at least `size` arms.

        It fills each position in turn, from the arms that are left. An arm's probability at a
        later position is its mean over several slates, the served one among them.
        """
        shape, copies = (len(allowed), size), 1 if size == 1 else _SLATES_PER_ESTIMATE
        found = Slates(np.empty(shape, np.intp), np.empty(shape), np.ones(shape, bool))
        found.estimated[:, 0] = False
        means, variances = self.weights.beliefs(design)
        step = max(_PROBABILITIES_AT_ONCE // (copies * allowed.shape[1]), 1)
        for start in range(0, len(allowed), step):
            rows = slice(start, start + step)
            left = allowed[rows, None].repeat(copies, axis=1)  # [visitor, slate, arm]
            beliefs = choice.LogOdds(means[rows, None], variances[rows, None])
            visitors = np.arange(len(left))
            for position in range(size):
                free = left if position else left[:, :1]
                shares = self.rules.floored(choice.probabilities(beliefs, free), free)
                if not position and (paused_on := self.rules.paused_on) is not None:
                    shares[self.rules.pauses(allowed[rows])] = np.arange(left.shape[2]) == paused_on
                drawn = pick(shares, rng.random(left.shape[:2]))
                found.arms[rows, position] = drawn[:, 0]
                found.probabilities[rows, position] = shares[visitors, :, drawn[:, 0]].mean(axis=1)
                left[visitors[:, None], np.arange(copies), drawn] = False
        return found


def _blocks(requests: Indices, allowed: Flags) -> Iterator[Indices]:
    """Takes a few of these requests at a time, so that memory stays bounded."""
    step = min(max(DRAWS_AT_ONCE // max(allowed.shape[1], 1), 1), _REQUESTS_AT_ONCE)
    return (requests[first : first + step] for first in range(0, len(requests), step))
