"""An allocation, laid out for quick choices among all of its arms or a subset of them."""

import math
from bisect import bisect
from collections.abc import Iterable, Mapping
from functools import cached_property
from itertools import accumulate
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from thompson_agent.client import arguments, sticky
from thompson_agent.core.arrays import Flags, Floats
from thompson_agent.core.contexts import Context

if TYPE_CHECKING:
    from thompson_agent.bandit.policy import PersonalPolicy, PlainPolicy

Scope = tuple[str, str | None]
"""An experiment, and one of its segments or None."""


class Allocation:
    """Arms with their probabilities, and perhaps the posteriors behind them.

    It never changes, so threads may share one. A `unit` below is a key from `sticky.unit_key`.
    A `visitor` is a context, which only a personal policy reads.
    """

    def __init__(
        self,
        weights: Mapping[str, float],
        plain: "PlainPolicy | None" = None,
        personal: "PersonalPolicy | None" = None,
    ) -> None:
        """With a policy, `weights` names the policy's arms in order. Otherwise none is 0."""
        self.arms = list(weights)
        self._index = {arm: index for index, arm in enumerate(self.arms)}
        self._plain, self.personal = plain, personal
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

    def as_dict(self, visitor: Context | None = None) -> dict[str, float]:
        shares = self._among(None, visitor).tolist()
        return {arm: share for arm, share in zip(self.arms, shares, strict=True) if share}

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
        if self._plain is not None and self._plain.rules.pauses(allowed):
            return False
        return b"\0" in allowed.tobytes()

    def count(self, allowed: Flags | None) -> int:
        return len(self.arms) if allowed is None else int(np.count_nonzero(allowed))

    def draw(self, uniform: float) -> tuple[str, float]:
        """An arm and its probability, given a random number from 0 up to 1."""
        index = bisect(self._bounds, uniform * self._total)
        return self.arms[index], self.probabilities[index]

    def draw_among(
        self, allowed: Flags | None, uniform: float, visitor: Context | None
    ) -> tuple[str, float]:
        if allowed is None and self.personal is not None:
            index, probability = self.personal.choose(visitor or {}, uniform)
            return self.arms[index], probability
        probabilities = self._among(allowed, visitor)
        bounds = np.add.accumulate(probabilities)  # It is quicker to call than `cumsum`.
        place = bounds.searchsorted(uniform * bounds.item(-1), "right")
        return self.arms[place], probabilities.item(place)

    def assign(
        self, unit: int, allowed: Flags | None = None, visitor: Context | None = None
    ) -> tuple[str, float]:
        """The unit's arm, and the share of all units that get it."""
        probabilities = self._among(allowed, visitor)
        index = sticky.scores(unit, self._keys, probabilities).argmin()
        return self.arms[index], probabilities.item(index)

    def slate(
        self, k: int, allowed: Flags, rng: np.random.Generator, unit: int | None, visitor: Context
    ) -> tuple[list[str], list[float], bool]:
        """Up to `k` arms, the probability of each at its position, and if those are estimates."""
        if self.personal is None:
            uniforms = None if unit is None else sticky.uniforms(unit, self._slate_keys)
            arms, probabilities, estimated = self._slate_policy.slate(allowed, k, rng, uniforms)
            return [self.arms[index] for index in arms], probabilities, estimated
        rng, size = (
            rng if unit is None else np.random.default_rng(unit),
            min(k, self.count(allowed)),
        )
        design = self.personal.weights.features.row(visitor)[None]
        found = self.personal.slates(design, allowed[None], size, rng)
        return [self.arms[at] for at in found.arms[0]], found.probabilities[0].tolist(), size > 1

    def _among(self, allowed: Flags | None, visitor: Context | None) -> Floats:
        if self.personal is not None:
            return self.personal.probabilities(visitor or {}, allowed)
        if allowed is None:
            return self._vector
        if self._plain is not None:
            return self._plain.probabilities(allowed)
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
    def _slate_policy(self) -> "PlainPolicy":
        # It needs scipy, which a process that only reports rewards should not load.
        from thompson_agent.client.policies import proportional_policy

        return self._plain or proportional_policy(self._vector)


class LatestAllocations(dict[Scope, Allocation]):
    """The latest allocation of each scope. Entries are replaced whole, so readers need no lock."""

    caught_up = False
    """Whether the topic has been read to its end once, or as far as it can be."""

    def mark_caught_up(self) -> None:
        self.caught_up = True
