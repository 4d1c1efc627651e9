"""The policies that a simulation compares. Each plays many runs at once, with state as [run, arm].

An entry is a flat index into that state.
"""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.special import betainccinv, expit, ndtri

from thompson_agent.bandit.draws import draw_best, flip_coins
from thompson_agent.core.arrays import Floats, Indices

Shape = tuple[int, int]


class Player(Protocol):
    def choose(self, step: int, count: int) -> Indices:
        """[count, run]: the arms for the next `count` steps, after `step` have been played."""

    def learn(self, entries: Indices, rewards: Floats) -> None: ...

    def forget(self, run: int, arm: int) -> None:
        """A new arm has taken this one's place."""


class Thompson:
    """The draws and coin flips of `ThompsonSampler`."""

    def __init__(
        self,
        shape: Shape,
        rng: np.random.Generator,
        prior: tuple[float, float] = (1.0, 1.0),
        half_life: float | None = None,
    ) -> None:
        self._rng, self._prior, self._half_life = rng, prior, half_life
        self._step = 0
        self.alpha, self.beta = np.full(shape, float(prior[0])), np.full(shape, float(prior[1]))

    def choose(self, step: int, count: int) -> Indices:
        if self._half_life:
            kept = 0.5 ** ((step - self._step) / self._half_life)
            self.alpha = self._prior[0] + (self.alpha - self._prior[0]) * kept
            self.beta = self._prior[1] + (self.beta - self._prior[1]) * kept
            self._step = step
        return draw_best(self.alpha, self.beta, count, self._rng)

    def learn(self, entries: Indices, rewards: Floats) -> None:
        flips = flip_coins(rewards, self._rng)
        np.add.at(self.alpha.ravel(), entries, flips)
        np.add.at(self.beta.ravel(), entries, 1 - flips)

    def forget(self, run: int, arm: int) -> None:
        self.alpha[run, arm], self.beta[run, arm] = self._prior


class Ucb1:
    """Auer, Cesa-Bianchi and Fischer (2002): the largest `mean + √(2 ln t / pulls)`."""

    def __init__(self, shape: Shape, rng: np.random.Generator) -> None:
        # A sliver of a pull puts untried arms first, in an order that each run draws.
        self._sliver = rng.uniform(1e-13, 2e-13, shape)
        self._pulls, self._total = self._sliver.copy(), np.zeros(shape)

    def choose(self, step: int, count: int) -> Indices:
        bonus = np.sqrt(2 * math.log(max(step, 2)) / self._pulls)
        best: Indices = (self._total / self._pulls + bonus).argmax(axis=1)
        return best[None].repeat(count, axis=0)

    def learn(self, entries: Indices, rewards: Floats) -> None:
        np.add.at(self._pulls.ravel(), entries, 1.0)
        np.add.at(self._total.ravel(), entries, rewards)

    def forget(self, run: int, arm: int) -> None:
        self._pulls[run, arm], self._total[run, arm] = self._sliver[run, arm], 0


class BayesUcb:
    """Kaufmann, Cappé and Garivier (2012): the largest posterior quantile of order 1 − 1/t.

    Quantiles are dear, so t is brought up to date each time that it has grown by 5%.
    """

    def __init__(self, shape: Shape, rng: np.random.Generator) -> None:
        self._posteriors = Thompson(shape, rng)
        self._ties = rng.uniform(0, 1e-12, shape)
        self._bounds = np.zeros(shape)
        self._t = 0

    def choose(self, step: int, count: int) -> Indices:
        if step + 2 > 1.05 * self._t:
            self._t = step + 2
            self._refresh(np.arange(self._bounds.size))
        best: Indices = (self._bounds + self._ties).argmax(axis=1)
        return best[None].repeat(count, axis=0)

    def learn(self, entries: Indices, rewards: Floats) -> None:
        self._posteriors.learn(entries, rewards)
        self._refresh(entries if len(entries) <= len(self._bounds) else np.unique(entries))

    def forget(self, run: int, arm: int) -> None:
        self._posteriors.forget(run, arm)
        self._refresh(np.array([run * self._bounds.shape[1] + arm]))

    def _refresh(self, entries: Indices) -> None:
        alpha, beta = self._posteriors.alpha.take(entries), self._posteriors.beta.take(entries)
        self._bounds.put(entries, upper_quantile(alpha, beta, 1 / self._t))


def upper_quantile(alpha: Floats, beta: Floats, tail: float) -> Floats:
    """The θ that Beta(alpha, beta) exceeds with probability `tail`, for parameters from 1 up."""
    # Abramowitz and Stegun's 26.5.22 is close for large counts, and far quicker.
    z = float(ndtri(tail))
    shift = (z * z - 3) / 6
    of_alpha, of_beta = 1 / (2 * alpha - 1), 1 / (2 * beta - 1)
    h = 2 / (of_alpha + of_beta)
    w = z * np.sqrt(h + shift) / h - (of_beta - of_alpha) * (shift + 5 / 6 - 2 / (3 * h))
    quantiles: Floats = expit(np.log(alpha / beta) - 2 * w)
    if len(few := np.flatnonzero(h < 60)):
        quantiles[few] = betainccinv(alpha[few], beta[few], tail)
    return quantiles


class EvenSplit:
    """An A/B test: each arm in turn."""

    def __init__(self, shape: Shape, rng: np.random.Generator) -> None:
        self._first, self._arms = rng.integers(shape[1], size=shape[0]), shape[1]

    def choose(self, step: int, count: int) -> Indices:
        return (np.arange(step, step + count)[:, None] + self._first) % self._arms

    def learn(self, entries: Indices, rewards: Floats) -> None:
        """Rewards change nothing."""

    def forget(self, run: int, arm: int) -> None:
        """There is nothing to forget."""


RIVALS: dict[str, Callable[[Shape, np.random.Generator], Player]] = {
    "bayes-ucb": BayesUcb,
    "ucb1": Ucb1,
    "even": EvenSplit,
}
TITLES = {
    "thompson": "Thompson Sampling",
    "bayes-ucb": "Bayes-UCB",
    "ucb1": "UCB1",
    "even": "Even split",
}
