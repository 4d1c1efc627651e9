"""Draws from Beta posteriors, on scales that order the arms as θ does and do not tie."""

import numpy as np

from thompson_agent.bandit.arrays import Floats

UNDERFLOWS = 0.1
"""Below this parameter, a Gamma or Beta draw may round to exactly 0 or 1."""


def draw_logits(alpha: Floats, beta: Floats, count: int, rng: np.random.Generator) -> Floats:
    """[count, *alpha.shape]: log(θ / (1 − θ)) for θ ~ Beta(alpha, beta)."""
    size = (count, *alpha.shape)
    if min(alpha.min(), beta.min()) >= UNDERFLOWS:
        return np.log(rng.standard_gamma(alpha, size) / rng.standard_gamma(beta, size))
    # Gamma(a) is Gamma(a + 1) × U^(1/a), whose logarithm is always in range.
    logits = draw_logits(alpha + 1, beta + 1, count, rng)
    return logits - rng.standard_exponential(size) / alpha + rng.standard_exponential(size) / beta
