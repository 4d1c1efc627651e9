"""`ContextualSampler`: the contextual model for one experiment, in the caller's process."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Generic, TypeVar

import numpy as np
from scipy.special import expit

from thompson_agent.bandit import checks
from thompson_agent.bandit.contextual import choice
from thompson_agent.bandit.contextual.learner import Learner
from thompson_agent.bandit.contextual.rows import TrainingRows
from thompson_agent.bandit.contextual.vocabulary import Vocabulary, why_too_many
from thompson_agent.bandit.contextual.weights import Weights
from thompson_agent.bandit.draws import pick
from thompson_agent.core.arrays import Flags, Floats, Indices
from thompson_agent.core.contexts import Context, as_context

Arm = TypeVar("Arm", bound=Hashable)
Given = Mapping[str, Any] | None

_GROWTH, _MOST_UNFITTED = 0.02, 2000
"""The model is fitted again once the rewards have grown by this share, or by this many."""
_AT_ONCE = 1000


class ContextualSampler(Generic[Arm]):
    """Thompson Sampling with a different best arm for each context.

    A context is a flat mapping of text, numbers and booleans. It needs no schema and no scaling.
    Bad input raises `ValueError` and counts no reward. Threads that share a sampler need a lock.

    Args:
        arms: Any distinct hashable values.
        features: What is known of each arm, in the form of a context. Like arms learn together.
        reward_range: The lowest and highest reward, which are rescaled to 0 and 1.
        seed: Makes the draws repeatable.

    >>> sampler = ContextualSampler(["boots", "sandals"], seed=1)
    >>> for weather in ["rain", "sun"] * 100:
    ...     arm = sampler.choose({"weather": weather})
    ...     sampler.update(arm, (arm == "boots") == (weather == "rain"), {"weather": weather})
    >>> sampler.choose_many([{"weather": "rain"}, {"weather": "sun"}])
    ['boots', 'sandals']
    """

    def __init__(
        self,
        arms: Iterable[Arm],
        *,
        features: Mapping[Arm, Mapping[str, Any]] | None = None,
        reward_range: tuple[float, float] = (0.0, 1.0),
        seed: int | np.random.Generator | None = None,
    ) -> None:
        self._low, self._high = checks.reward_range(reward_range)
        self._rng = np.random.default_rng(seed)
        self._learner = Learner(Vocabulary())
        self._features: dict[Arm, Context] = {}
        """Of every arm ever added, in order. Retiring an arm only clears its flag."""
        self._is_active = np.zeros(0, bool)
        self._unfitted: list[tuple[Indices, Floats, list[Context]]] = []
        self._rewards = self._fitted_on = 0
        self._fitted: Weights | None = None
        self.add(*checks.collection("arms", arms), features=features)
        if not self._features:
            raise ValueError("arms must name at least one arm")

    @property
    def arms(self) -> list[Arm]:
        """The arms that can be chosen, in the order in which they were first added."""
        return [self._names[index] for index in self._is_active.nonzero()[0]]

    def choose(
        self,
        context: Given = None,
        *,
        eligible: Iterable[Arm] | None = None,
        exclude: Iterable[Arm] | None = None,
    ) -> Arm:
        """Draws an arm for this context. `eligible` and `exclude` limit the arms for this call."""
        shares = self._shares(context, eligible, exclude)
        return self._names[int(pick(shares, self._rng.random(())))]

    def choose_many(
        self,
        contexts: Iterable[Given],
        *,
        eligible: Iterable[Arm] | None = None,
        exclude: Iterable[Arm] | None = None,
    ) -> list[Arm]:
        """One independent choice for each context."""
        given, allowed = _contexts(contexts), self._allowed(eligible, exclude)
        weights, chosen = self._weights(), []
        for start in range(0, len(given), _AT_ONCE):
            design = weights.features.design(weights.features.encode(given[start:][:_AT_ONCE]))
            shares = choice.probabilities(weights.beliefs(design), allowed)
            chosen += pick(shares, self._rng.random(len(shares))).tolist()
        return [self._names[index] for index in chosen]

    def probabilities(
        self,
        context: Given = None,
        *,
        eligible: Iterable[Arm] | None = None,
        exclude: Iterable[Arm] | None = None,
    ) -> dict[Arm, float]:
        """The exact probability with which `choose` would now return each arm."""
        shares = self._shares(context, eligible, exclude).tolist()
        return {arm: share for arm, share in zip(self._names, shares, strict=True) if share}

    def means(self, context: Given = None) -> dict[Arm, float]:
        """The reward that each active arm is expected to earn in this context."""
        rates = expit(self._beliefs(context).means[self._is_active])
        rewards = self._low + (self._high - self._low) * rates
        return dict(zip(self.arms, rewards.tolist(), strict=True))

    def update(self, arm: Arm, reward: float, context: Given = None) -> None:
        """Counts the reward that an arm earned in a context."""
        self.update_many([arm], [reward], [context])

    def update_many(
        self, arms: Iterable[Arm], rewards: Iterable[float], contexts: Iterable[Given]
    ) -> None:
        """Counts one reward for each of `arms`: all of them, or none if any is bad."""
        indices, given = checks.indices_of("arms", arms, self._index), _contexts(contexts)
        shares = checks.shares(rewards, self._low, self._high)
        if not len(indices) == len(shares) == len(given):
            raise ValueError(
                f"arms, rewards and contexts have {len(indices)}, {len(shares)} and "
                f"{len(given)} items, and must have as many"
            )
        for _, why in self._learner.vocabulary.admit(given, len(self._names)):
            raise ValueError(why)
        self._unfitted.append((indices, shares, given))
        self._rewards += len(indices)
        if self._rewards - self._fitted_on >= min(_GROWTH * self._fitted_on, _MOST_UNFITTED):
            self._fitted = None
        if len(self._unfitted) > _MOST_UNFITTED:
            self._weights()

    def add(self, *arms: Arm, features: Mapping[Arm, Mapping[str, Any]] | None = None) -> None:
        """Adds arms, or brings them back with their history. `features` replaces an arm's own."""
        try:
            if len(set(arms)) < len(arms):
                raise ValueError(f"arms names {max(arms, key=arms.count)!r} twice")
        except TypeError as error:
            raise ValueError(f"an arm must be hashable: {error}") from None
        described = self._features | {arm: self._features.get(arm, {}) for arm in arms}
        for arm, each in (features or {}).items():
            if arm not in described:
                raise ValueError(f"features names the unknown arm {arm!r}")
            described[arm] = as_context(each, f"features[{arm!r}]")
        if why := why_too_many(list(described.values()), self._learner.vocabulary.map.width):
            raise ValueError(why)
        self._features, self._names = described, list(described)
        self._index = {arm: index for index, arm in enumerate(described)}
        self._is_active = np.pad(self._is_active, (0, len(described) - len(self._is_active)))
        self._is_active[checks.indices_of("arms", arms, self._index)] = True
        self._learner.describe_arms(list(described.values()))
        self._fitted = None

    def retire(self, *arms: Arm) -> None:
        """Stops choosing these arms. They keep their history, and late rewards still count."""
        self._is_active[checks.indices_of("arms", arms, self._index)] = False

    def __repr__(self) -> str:
        features = len(self._learner.vocabulary.map.features)
        sizes = f"arms: {len(self.arms)}, features: {features}, rewards: {self._rewards}"
        return f"<ContextualSampler, {sizes}>"

    def _weights(self) -> Weights:
        if self._fitted is None:
            if self._unfitted:
                arms, shares, contexts = zip(*self._unfitted, strict=True)
                codes = self._learner.encode([each for some in contexts for each in some])
                tickets, ones = np.arange(self._fitted_on, self._rewards) + 1, np.ones(len(codes))
                rewards, positions = np.concatenate(shares), np.zeros_like(tickets)
                self._learner.add(
                    TrainingRows(tickets, np.concatenate(arms), positions, ones, rewards, codes)
                )
            self._fitted, self._fitted_on, self._unfitted = self._learner.fit(), self._rewards, []
        return self._fitted

    def _beliefs(self, context: Given) -> choice.LogOdds:
        weights = self._weights()
        return weights.beliefs(weights.features.row(_contexts([context])[0]))

    def _shares(
        self, context: Given, eligible: Iterable[Arm] | None, exclude: Iterable[Arm] | None
    ) -> Floats:
        return choice.probabilities(self._beliefs(context), self._allowed(eligible, exclude))

    def _allowed(self, eligible: Iterable[Arm] | None, exclude: Iterable[Arm] | None) -> Flags:
        allowed = self._is_active.copy()
        if eligible is not None:
            allowed &= self._among("eligible", eligible)
        if exclude is not None:
            allowed &= ~self._among("exclude", exclude)
        if not allowed.any():
            raise ValueError("no active arm is left to choose")
        return allowed

    def _among(self, name: str, arms: Iterable[Arm]) -> Flags:
        named = {arm for arm in checks.collection(name, arms) if isinstance(arm, Hashable)}
        return np.array([arm in named for arm in self._names])


def _contexts(contexts: Iterable[Given]) -> list[Context]:
    if isinstance(contexts, Mapping):
        raise ValueError("contexts must be a list of contexts, not one context")
    given = checks.collection("contexts", contexts)
    return [{} if each is None else as_context(each) for each in given]
