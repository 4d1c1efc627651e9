"""One Beta posterior for each arm: its draws, and its integrals among a subset of the arms."""

from functools import cached_property

import numpy as np

from thompson_agent.bandit.arrays import Floats, Indices
from thompson_agent.bandit.best import best_arm
from thompson_agent.bandit.draws import draw_logits, quantile_logits
from thompson_agent.bandit.quadrature import ENDS, LEVELS, Grid, keeps_digits, landmarks
from thompson_agent.bandit.slates import PositionProbabilities
from thompson_agent.bandit.tables import Tabulation

_LEVELS = np.concatenate([[-8.8], LEVELS])
"""A shared grid starts far below its leaders, so it needs one more edge in their left tails."""


class BetaPosteriors:
    """θ ~ Beta(alpha, beta) for each arm. A score is the logit of θ."""

    def __init__(self, alpha: Floats, beta: Floats) -> None:
        self.alpha, self.beta = alpha, beta

    @cached_property
    def means(self) -> Floats:
        return self.alpha / (self.alpha + self.beta)

    @cached_property
    def _ends(self) -> Floats:
        return landmarks(self.alpha, self.beta, ENDS)

    @property
    def begins(self) -> Floats:
        """[arm]: a score below which the posterior has no mass to speak of."""
        begins: Floats = self._ends[0]
        return begins

    def draw(self, arms: Indices, rng: np.random.Generator) -> Floats:
        """One independent score for each entry of `arms`, in which an arm may repeat."""
        logits: Floats = draw_logits(self.alpha[arms], self.beta[arms], 1, rng)[0]
        return logits

    def quantiles(self, arms: Indices, uniforms: Floats) -> Floats:
        """The scores at these quantiles. For random quantiles, this is a slower `draw`."""
        return quantile_logits(self.alpha[arms], self.beta[arms], uniforms)

    def tabulate(self, start: float, most_entries: int) -> Tabulation | None:
        """The posteriors from the score `start` upwards, with their arms in rising order.

        Returns None if that would be inaccurate, or take more than `most_entries` arms × nodes.
        """
        arms = np.flatnonzero(self._ends[1] > start)
        alpha, beta = self.alpha[arms], self.beta[arms]
        heaviest = (alpha + beta).max()
        if not keeps_digits(start, heaviest):
            return None
        grid = Grid(start, landmarks(alpha, beta, _LEVELS), heaviest)
        if len(arms) * len(grid.theta) > most_entries:
            return None
        return Tabulation(arms, grid.theta, *grid.tabulate(alpha, beta))

    def best(self, arms: Indices) -> tuple[Floats, float]:
        """Integrates one subset on its own: the probabilities of being best, and E[max θ]."""
        return best_arm(self.alpha[arms], self.beta[arms])

    def positions(self, arms: Indices, k: int) -> PositionProbabilities:
        """Integrates or estimates one subset on its own, for slates of `k`."""
        # An estimate has its own generator, so that caching it does not change later draws.
        return PositionProbabilities(self.alpha[arms], self.beta[arms], k, np.random.default_rng(0))
