"""`ThompsonSampler`: the algorithm for one experiment, in the caller's process."""

from collections.abc import Hashable, Iterable
from typing import Generic, Literal, NamedTuple, TypeVar

import numpy as np

from thompson_agent.bandit import checks
from thompson_agent.bandit.best import probability_best
from thompson_agent.bandit.draws import DrawsAhead, draw_best, draw_logits, flip_coins
from thompson_agent.bandit.priors import fit_prior
from thompson_agent.bandit.slates import PositionProbabilities, largest
from thompson_agent.core.arrays import Indices

Arm = TypeVar("Arm", bound=Hashable)


class Posterior(NamedTuple):
    """What is known of one arm: its observations, and with the prior, Beta(alpha, beta)."""

    successes: int
    failures: int
    alpha: float
    beta: float

    @property
    def mean(self) -> float:
        return self.alpha / (self.alpha + self.beta)


class ThompsonSampler(Generic[Arm]):
    """Thompson Sampling with Beta posteriors.

    Algorithms 1 and 2 of Agrawal and Goyal, "Analysis of Thompson Sampling for the multi-armed
    bandit problem" (2012). Bad input raises `ValueError` and changes nothing. Threads that share a
    sampler need a lock.

    Args:
        arms: Any distinct hashable values.
        prior: The Beta prior of each arm.
        reward_range: The lowest and highest reward, which are rescaled to 0 and 1.
        seed: Makes the draws repeatable.

    >>> sampler = ThompsonSampler(["a", "b", "c"], seed=1)
    >>> sampler.update("a", successes=50, trials=1000)
    >>> sampler.update("b", successes=60, trials=1000)
    >>> sampler.update("c", successes=40, trials=1000)
    >>> {arm: round(p, 3) for arm, p in sampler.probability_best().items()}
    {'a': 0.161, 'b': 0.827, 'c': 0.012}
    >>> sampler.choose()
    'b'
    >>> sampler.update("b", 1)
    >>> sampler
    <ThompsonSampler of 3 arms, successes/trials: 'a' 50/1000, 'b' 61/1001, 'c' 40/1000>
    """

    def __init__(
        self,
        arms: Iterable[Arm],
        *,
        prior: tuple[float, float] = (1.0, 1.0),
        reward_range: tuple[float, float] = (0.0, 1.0),
        seed: int | np.random.Generator | None = None,
    ) -> None:
        self._prior = checks.prior(prior)
        self._low, self._high = checks.reward_range(reward_range)
        self._rng = np.random.default_rng(seed)
        self._ahead = DrawsAhead(self._rng)
        # One entry for each arm ever added. Retiring an arm only clears its flag.
        self._names: list[Arm] = []
        self._index: dict[Arm, int] = {}
        self._is_active = np.zeros(0, dtype=bool)
        self._priors = np.zeros((0, 2))
        self._alpha, self._beta = np.zeros(0), np.zeros(0)
        self.add(*checks.collection("arms", arms))
        if not self._names:
            raise ValueError("arms must name at least one arm")

    @property
    def arms(self) -> list[Arm]:
        """The arms that can be chosen, in the order in which they were first added."""
        return self._named(self._active)

    def choose(
        self, *, eligible: Iterable[Arm] | None = None, exclude: Iterable[Arm] | None = None
    ) -> Arm:
        """Draw θ from each arm's posterior, and return the arm with the largest.

        Here and below, `eligible` and `exclude` limit the arms for this call. Unknown and retired
        names in them are ignored, so long as some arm is left.
        """
        if eligible is None and exclude is None and len(self._active):
            return self._names[self._ahead.best(self._alpha, self._beta, self._active)]
        return self.choose_many(1, eligible=eligible, exclude=exclude)[0]

    def choose_many(
        self,
        count: int,
        *,
        eligible: Iterable[Arm] | None = None,
        exclude: Iterable[Arm] | None = None,
    ) -> list[Arm]:
        """`count` independent choices from today's posteriors."""
        count, among = checks.whole("count", count), self._among(eligible, exclude)
        chosen = draw_best(self._alpha[None, among], self._beta[None, among], count, self._rng)
        return self._named(among[chosen[:, 0]])

    def slate(
        self, k: int, *, eligible: Iterable[Arm] | None = None, exclude: Iterable[Arm] | None = None
    ) -> list[Arm]:
        """The arms with the `k` largest θ of one draw, the largest first. Fewer if arms run out."""
        k, among = checks.whole("k", k, least=1), self._among(eligible, exclude)
        logits = draw_logits(self._alpha[among], self._beta[among], 1, self._rng)
        return self._named(among[largest(logits, min(k, len(among)))[0]])

    def update(
        self,
        arm: Arm,
        reward: float | None = None,
        *,
        successes: int | None = None,
        trials: int | None = None,
    ) -> None:
        """Count one reward, or `successes` out of `trials`.

        A reward between the ends of the range counts as a coin flip with that probability.
        """
        index = checks.index_of(arm, self._index)
        if successes is None and trials is None:
            share = checks.share(reward, self._low, self._high)
            if share == 1 or (share > 0 and self._rng.random() < share):
                self._alpha[index] += 1
            else:
                self._beta[index] += 1
        elif reward is None:
            trials = checks.whole("trials", trials)
            successes = checks.whole("successes", successes, most=trials)
            self._alpha[index] += successes
            self._beta[index] += trials - successes
        else:
            raise ValueError("give either a reward, or successes and trials")
        if self._is_active[index]:
            self._ahead.stale.add(index)

    def update_many(self, arms: Iterable[Arm], rewards: Iterable[float]) -> None:
        """Count one reward for each of `arms`: all of them, or none if any is bad."""
        indices = checks.indices_of("arms", arms, self._index)
        shares = checks.shares(rewards, self._low, self._high)
        if len(indices) != len(shares):
            raise ValueError(f"arms has {len(indices)} items, but rewards has {len(shares)}")
        flips = flip_coins(shares, self._rng)
        self._alpha += np.bincount(indices, flips, len(self._names))
        self._beta += np.bincount(indices, 1 - flips, len(self._names))
        self._ahead.discard()

    def probability_best(
        self, *, eligible: Iterable[Arm] | None = None, exclude: Iterable[Arm] | None = None
    ) -> dict[Arm, float]:
        """The probability that each arm is the best, and so that `choose` returns it."""
        among = self._among(eligible, exclude)
        best = probability_best(self._alpha[among], self._beta[among])
        return dict(zip(self._named(among), best.tolist(), strict=True))

    def slate_probabilities(
        self,
        slate: Iterable[Arm],
        *,
        eligible: Iterable[Arm] | None = None,
        exclude: Iterable[Arm] | None = None,
    ) -> list[float]:
        """For each arm of a slate, the probability that `slate` puts it at that position.

        The first is exact. With hundreds of arms in contention, the others are estimates.
        """
        shown = checks.indices_of("slate", slate, self._index)
        among = self._among(eligible, exclude)
        if not len(shown) or len(np.intersect1d(shown, among)) < len(shown):
            raise ValueError("a slate must hold one or more distinct arms that can be chosen")
        first, *rest = among.searchsorted(shown).tolist()
        alpha, beta = self._alpha[among], self._beta[among]
        positions = PositionProbabilities(alpha, beta, len(shown))
        later = [positions.of(arm, position) for position, arm in enumerate(rest, start=2)]
        return [float(probability_best(alpha, beta)[first]), *later]

    def posterior(self, arm: Arm) -> Posterior:
        """The counts and the posterior of an arm, active or retired."""
        index = checks.index_of(arm, self._index)
        alpha, beta = float(self._alpha[index]), float(self._beta[index])
        alpha_0, beta_0 = self._priors[index].tolist()
        return Posterior(round(alpha - alpha_0), round(beta - beta_0), alpha, beta)

    def add(self, *arms: Arm, prior: tuple[float, float] | Literal["fitted"] | None = None) -> None:
        """Add arms. A known arm keeps its history and its prior, and returns if it was retired.

        `prior="fitted"` starts the new arms from a prior fitted to the active ones, or from the
        sampler's own while those have too little data.
        """
        seen: set[Arm] = set()
        for arm in arms:
            try:
                if arm in seen:
                    raise ValueError(f"arms names {arm!r} twice")
                seen.add(arm)
            except TypeError:
                raise ValueError(f"an arm must be hashable, and {arm!r} is not") from None
        if isinstance(prior, str) and prior == "fitted":
            counts = np.column_stack([self._alpha, self._beta]) - self._priors
            start = fit_prior(*counts[self._is_active].T) or self._prior
        else:
            start = self._prior if prior is None else checks.prior(prior)

        new = [arm for arm in arms if arm not in self._index]
        self._index.update((arm, index) for index, arm in enumerate(new, len(self._names)))
        self._names += new
        priors = np.tile(start, (len(new), 1))
        self._priors = np.concatenate([self._priors, priors])
        self._alpha = np.append(self._alpha, priors[:, 0])
        self._beta = np.append(self._beta, priors[:, 1])
        self._is_active = np.append(self._is_active, np.ones(len(new), dtype=bool))
        self._set_active(arms, True)

    def retire(self, *arms: Arm) -> None:
        """Stop choosing these arms. They keep their history, and late rewards still count."""
        self._set_active(arms, False)

    def __repr__(self) -> str:
        arms = self.arms
        parts = [
            f"{arm!r} {known.successes}/{known.successes + known.failures}"
            for arm, known in zip(arms, map(self.posterior, arms[:6]), strict=False)
        ]
        counts = ", ".join(parts) + (", …" if len(arms) > len(parts) else "")
        size = "1 arm" if len(arms) == 1 else f"{len(arms)} arms"
        return f"<ThompsonSampler of {size}{f', successes/trials: {counts}' if arms else ''}>"

    def _set_active(self, arms: Iterable[Arm], active: bool) -> None:
        self._is_active[checks.indices_of("arms", arms, self._index)] = active
        self._active = np.flatnonzero(self._is_active)
        self._ahead.discard()

    def _among(self, eligible: Iterable[Arm] | None, exclude: Iterable[Arm] | None) -> Indices:
        """The active arms that one call may choose, in rising order."""
        if not len(self._active):
            raise ValueError("there is no active arm to choose; add one")
        among = self._active
        if eligible is not None:
            among = self._known("eligible", eligible)
            among = among[self._is_active[among]]
        if exclude is not None:
            among = np.setdiff1d(among, self._known("exclude", exclude), assume_unique=True)
        if not len(among):
            raise ValueError("eligible and exclude leave no active arm to choose")
        return among

    def _known(self, name: str, arms: Iterable[Arm]) -> Indices:
        try:
            found = {self._index.get(arm, -1) for arm in checks.collection(name, arms)}
        except TypeError as error:
            raise ValueError(f"{name} holds something that cannot be an arm: {error}") from None
        return np.array(sorted(found - {-1}), dtype=np.intp)

    def _named(self, indices: Indices) -> list[Arm]:
        names = self._names
        return [names[index] for index in indices.tolist()]
