"""How far repeat visitors widen the variance of a comparison: the design effect (Kish, 1965).

People are independent, and their visits are not. So the variance of a sum is that of each unit's
total, which needs the sum of the squares of those totals. That can be estimated in constant memory
(Alon, Matias and Szegedy, 1996): a hash gives each unit a group and a sign, and each group keeps
one signed sum. In the square of that sum, the products of different units cancel on average.
"""

import numpy as np
from scipy.special import chdtrc

from thompson_agent.core.arrays import Floats

GROUPS = 128
"""A sum of squares is estimated to within about √(2 / GROUPS), which is an eighth."""
_CHANCE = 1e-3
_FEW_VISITS = 20
"""Added to each arm's visits, so that a few which share a group by chance prove nothing."""


def has_repeats(grouped: Floats, visits: Floats) -> bool:
    """Whether some units have surely come more than once, on one arm or on all of them together.

    `grouped` is [group, arm] and `visits` is [arm]. If each unit came once, the squares of an
    arm's groups would add up to about its visits.
    """
    squares, expected = (grouped * grouped).sum(axis=0), np.maximum(visits, 0) + _FEW_VISITS
    freedom = GROUPS * expected.sum() ** 2 / (expected @ expected)
    together = chdtrc(freedom, freedom * squares.sum() / expected.sum())
    alone = chdtrc(GROUPS, GROUPS * (squares / expected).max()) * len(visits)
    return bool(min(together, alone) < _CHANCE)


def design_effects(grouped: Floats, squares: Floats, trials: Floats) -> Floats:
    """[arm]: the variance of its difference from the other arms, over that of independent trials.

    `grouped` is [group, arm]: signed sums of some amount. `squares` is [arm]: the sums of the
    squares of each trial's amount. A unit that meets all the arms in turn lifts them all alike, so
    it widens no difference. The result is at least 1.
    """
    shares = trials / trials.sum()
    differences = grouped - grouped.sum(axis=1, keepdims=True) * shares
    independent = squares * (1 - shares) ** 2 + (squares.sum() - squares) * shares**2
    measured = (differences * differences).sum(axis=0)
    is_wider = (measured > independent) & (independent > 1e-12 * squares.sum())
    effects: Floats = np.divide(measured, independent, out=np.ones(len(trials)), where=is_wider)
    return effects


def mean_effect(effects: Floats, trials: Floats) -> float:
    """The mean of the arms' design effects over all trials."""
    return 1 + float((effects - 1) @ trials / max(trials.sum(), 1))
