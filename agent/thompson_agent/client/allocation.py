"""An allocation, laid out for quick choices among all of its arms or a subset of them."""

import math
from bisect import bisect
from collections.abc import Iterable, Mapping
from functools import cached_property
from itertools import accumulate
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from thompson_agent.bandit.arrays import Flags, Floats
from thompson_agent.client import arguments, sticky

if TYPE_CHECKING:
    from thompson_agent.client.contextual import LocalContextualPolicy
    from thompson_agent.client.thompson import LocalPolicy

Scope = tuple[str, str | None]
"""An experiment, and one of its segments or None."""


class Allocation:
    """Arms with their probabilities, and perhaps the posteriors behind them.

    It never changes, so threads may share one. A `unit` below is a key from `sticky.unit_key`.
    """

    def __init__(
        self,
        weights: Mapping[str, float],
        policy: "LocalPolicy | None" = None,
        contextual: "LocalContextualPolicy | None" = None,
    ) -> None:
        """With a policy, `weights` names the policy's arms in order. Otherwise none is 0."""
        self.arms = list(weights)
        self._index = {arm: index for index, arm in enumerate(self.arms)}
        self._policy, self.contextual = policy, contextual
        self._bounds = list(accumulate(weights.values()))
        self._total = self._bounds[-1]
        self.probabilities = [weight / self._total for weight in weights.values()]

    @classmethod
    def of_weights(cls, weights: Mapping[str, float]) -> Self:
        """Leaves out arms of weight 0. Raises `ValueError` unless the rest can be drawn from."""
        for arm, weight in weights.items():
            if not isinstance(weight, int | float) or not 0 <= weight < math.inf:
                raise ValueError(f"the weight of {arm!r} is {weight!r}, not a number from 0 up")
        if not any(weights.values()):
            raise ValueError("no arm has a weight above 0")
        return cls({arm: weight for arm, weight in weights.items() if weight})

    def with_policy(self, arms: Iterable[str], policy: "LocalPolicy") -> "Allocation":
        """The same probabilities, over all the arms that the policy has posteriors for."""
        return Allocation(dict.fromkeys(arms, 0.0) | self.as_dict(), policy)

    def with_contextual(self, policy: "LocalContextualPolicy") -> "Allocation":
        return Allocation(dict.fromkeys(policy.arms, 0.0) | self.as_dict(), None, policy)

    def as_dict(self) -> dict[str, float]:
        return {arm: p for arm, p in zip(self.arms, self.probabilities, strict=True) if p}

    def allowed(
        self, eligible: Iterable[Any] | None, exclude: Iterable[Any] | None
    ) -> Flags | None:
        """[arm]: whether it is left. Returns None if no arm is."""
        flags = bytearray([eligible is None]) * len(self.arms)
        for what, names, flag in (("eligible", eligible, True), ("exclude", exclude, False)):
            for name in () if names is None else names:
                if type(name) is not str and name is not None:
                    name = arguments.name(f"an arm in {what}", name)
                if (index := self._index.get(name)) is not None:
                    flags[index] = flag
        return np.frombuffer(flags, bool) if True in flags else None

    def restricts(self, allowed: Flags) -> bool:
        """Whether a choice among these arms differs from a choice among all."""
        if self._policy is not None and self._policy.paused_on is not None:
            return not allowed[self._policy.paused_on]
        return b"\0" in allowed.tobytes()

    def count(self, allowed: Flags | None) -> int:
        return len(self.arms) if allowed is None else int(np.count_nonzero(allowed))

    def draw(self, uniform: float) -> tuple[str, float]:
        """An arm and its probability, given a random number from 0 up to 1."""
        index = bisect(self._bounds, uniform * self._total)
        return self.arms[index], self.probabilities[index]

    def draw_among(self, allowed: Flags, uniform: float) -> tuple[str, float]:
        return self.draw_from(self._among(allowed), uniform)

    def draw_from(self, probabilities: Floats, uniform: float) -> tuple[str, float]:
        bounds = probabilities.cumsum()
        index = bounds.searchsorted(uniform * bounds.item(-1), "right")
        return self.arms[index], probabilities.item(index)

    def assign(self, unit: int, allowed: Flags | None = None) -> tuple[str, float]:
        """The unit's arm, and the share of all units that get it."""
        return self.assign_from(self._vector if allowed is None else self._among(allowed), unit)

    def assign_from(self, probabilities: Floats, unit: int) -> tuple[str, float]:
        index = sticky.scores(unit, self._keys, probabilities).argmin()
        return self.arms[index], probabilities.item(index)

    def slate(
        self, k: int, allowed: Flags, rng: np.random.Generator, unit: int | None
    ) -> tuple[list[str], list[float], bool]:
        """Up to `k` arms, the probability of each at its position, and if those are estimates."""
        uniforms = None if unit is None else sticky.uniforms(unit, self._slate_keys)
        indices, probabilities, estimated = self._slate_policy.slate(k, allowed, rng, uniforms)
        return [self.arms[index] for index in indices], probabilities, estimated

    def _among(self, allowed: Flags) -> Floats:
        if self._policy is not None:
            return self._policy.probabilities(allowed)
        weights: Floats = self._vector * allowed
        return weights / float(weights.sum())

    @cached_property
    def everyone(self) -> Flags:
        return np.ones(len(self.arms), bool)

    @cached_property
    def _vector(self) -> Floats:
        return np.array(self.probabilities)

    @cached_property
    def _keys(self) -> sticky.Keys:
        return sticky.arm_keys(self.arms)

    @cached_property
    def _slate_keys(self) -> sticky.Keys:
        """No arm has the empty name, so its key gives a slate one more independent number."""
        return sticky.arm_keys([*self.arms, ""])

    @cached_property
    def _slate_policy(self) -> "LocalPolicy":
        # It needs scipy, which a process that only reports rewards should not load.
        from thompson_agent.client.thompson import LocalPolicy

        return self._policy or LocalPolicy.of_ratios(self._vector)


class LatestAllocations(dict[Scope, Allocation]):
    """The latest allocation of each scope. Entries are replaced whole, so readers need no lock."""

    caught_up = False
    """Whether the topic has been read to its end once, or as far as it can be."""

    def mark_caught_up(self) -> None:
        self.caught_up = True
