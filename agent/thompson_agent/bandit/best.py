"""The probability that each arm is the best: `∫ pdf_i(x) Π_{j≠i} cdf_j(x) dx`.

Within 1e-4 of the truth, and within 10% of its own size down to 1e-8.
"""

from typing import NamedTuple

import numpy as np

from thompson_agent.bandit.quadrature import ENDS, LEVELS, NEGLIGIBLE, Grid, landmarks
from thompson_agent.core.arrays import Floats

_FEW = 48
"""Up to this many arms, looking for ones to skip costs more than integrating them."""
_BLOCK = 64
"""Arms tabulated at once, so that the work stays in the processor's cache."""


class BestArm(NamedTuple):
    """What one draw of θ from every posterior is expected to bring."""

    probabilities: Floats
    """That each arm's θ is the largest. They sum to 1, and none is 0."""
    expected_max: float
    """E[max θ]."""


def probability_best(alpha: Floats, beta: Floats) -> Floats:
    """The probability that each arm's θ ~ Beta(alpha, beta) is the largest.

    >>> probability_best(np.array([1.0, 2.0]), np.array([1.0, 1.0])).round(4)
    array([0.3333, 0.6667])
    """
    return best_arm(alpha, beta).probabilities


def best_arm(alpha: Floats, beta: Floats) -> BestArm:
    """Integrate over the largest of one θ ~ Beta(alpha, beta) for each arm."""
    if len(alpha) == 1:
        return BestArm(np.ones(1), float(alpha[0] / (alpha[0] + beta[0])))
    wins, expected_max = _few(alpha, beta) if len(alpha) <= _FEW else _many(alpha, beta)
    wins = np.maximum(wins, NEGLIGIBLE)
    # Rounding must not make a pull's expected regret, E[max θ] − E[θ], negative.
    return BestArm(wins / wins.sum(), max(expected_max, float((alpha / (alpha + beta)).max())))


def _few(alpha: Floats, beta: Floats) -> tuple[Floats, float]:
    edges = landmarks(alpha, beta, LEVELS)
    # The largest θ is never below where any one posterior begins.
    grid = Grid(edges[0].max(), edges, (alpha + beta).max())
    mass, cdf = grid.tabulate(alpha, beta)
    all_below = cdf.prod(axis=0)
    mass /= cdf
    wins = mass @ all_below
    return wins, float(mass.sum(axis=0) * all_below @ grid.theta / wins.sum())


def _many(alpha: Floats, beta: Floats) -> tuple[Floats, float]:
    """As `_few`, but equal posteriors count once, and each only as far up as it reaches."""
    kinds, kind_of, copies = np.unique(alpha + 1j * beta, return_inverse=True, return_counts=True)
    alpha, beta = kinds.real.copy(), kinds.imag.copy()
    begins, ends = landmarks(alpha, beta, ENDS)
    start = begins.max()
    contenders = np.flatnonzero(ends > start)
    contenders = contenders[np.argsort(ends[contenders])]
    edges = landmarks(alpha[contenders], beta[contenders], LEVELS)
    grid = Grid(start, edges, (alpha + beta)[contenders].max())

    all_below = np.ones(len(grid.theta))
    hazard_sum = np.zeros(len(grid.theta))
    hazards = []
    for first in range(0, len(contenders), _BLOCK):
        block = contenders[first : first + _BLOCK]
        hazard, cdf = grid.tabulate(alpha[block], beta[block], ends[block[-1]])
        hazard /= cdf
        if len(tied := np.flatnonzero(copies[block] > 1)):
            cdf[tied] **= copies[block[tied], None]
        all_below[: cdf.shape[1]] *= cdf.prod(axis=0)
        hazard_sum[: cdf.shape[1]] += copies[block] @ hazard
        hazards.append(hazard.astype(np.float32))

    wins = np.zeros(len(kinds))
    wins[contenders] = np.concatenate([part @ all_below[: part.shape[1]] for part in hazards])
    largest = hazard_sum * all_below
    return wins[kind_of], float(largest @ grid.theta / largest.sum())
