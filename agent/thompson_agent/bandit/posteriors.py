"""One Beta posterior for each arm: its draws, and its integrals among a subset of the arms."""

from functools import cached_property

import numpy as np

from thompson_agent.bandit.best import best_arm
from thompson_agent.bandit.draws import draw_logits, quantile_logits
from thompson_agent.core.arrays import Floats, Indices


class BetaPosteriors:
    """θ ~ Beta(alpha, beta) for each arm. A score is the logit of θ."""

    def __init__(self, alpha: Floats, beta: Floats) -> None:
        self.alpha, self.beta = alpha, beta

    @cached_property
    def means(self) -> Floats:
        return self.alpha / (self.alpha + self.beta)

    def draw(self, arms: Indices, rng: np.random.Generator) -> Floats:
        """One independent score for each entry of `arms`, in which an arm may repeat."""
        logits: Floats = draw_logits(self.alpha[arms], self.beta[arms], 1, rng)[0]
        return logits

    def quantiles(self, arms: Indices, uniforms: Floats) -> Floats:
        """The scores at these quantiles. For random quantiles, this is a slower `draw`."""
        return quantile_logits(self.alpha[arms], self.beta[arms], uniforms)

    def best(self, arms: Indices) -> tuple[Floats, float]:
        """Integrates one subset on its own: the probabilities of being best, and E[max θ]."""
        return best_arm(self.alpha[arms], self.beta[arms])
