"""The mean size of each arm's orders, estimated so that a few huge ones do not decide it.

A plain mean of baskets is noisy, and one freak order can own it for good. So there are two
estimates. The steady one compares the arms by the cube roots of their orders, which is right as
long as their baskets differ only in scale. The plain one is always right in the end. An arm moves
from the first to the second as far as the gap between them is more than chance.
"""

from typing import NamedTuple

import numpy as np

from thompson_agent.core.arrays import Floats

_PRIOR_ORDERS = 3.0
"""Each arm starts with at least this many orders of the usual size and spread."""
_SPREADS, _SPREAD_CHANCES = np.array([0.1, 0.2, 0.6]), np.array([0.4, 0.3, 0.3])
"""How far apart the arms' mean sizes may be, as a share of the mean, and the prior on each."""
_USUAL_GAP = 0.03
"""How far the two estimates are expected to differ, as a share of the mean."""
_CHANCE = 2.0
"""A squared gap of this many variances is chance. One freak order makes a gap of at most 1."""
_WIDE_GAP, _BENEFIT = 0.25, 15.0
"""A gap wider than the first is believed, up to this many usual orders, until more is known."""
_TINY = 1e-9
_LEAST_ROOT = 1e-20
"""Smaller cube roots would vanish when they are raised to the powers below."""

POWERS = np.array([[0, 1, 2, 3, 6]]).T
"""Each of the sums in `Orders` is of the cube roots to one of these powers."""


class Orders(NamedTuple):
    """Sums over each arm's orders, which are all above 0."""

    count: Floats  # type: ignore[assignment]
    roots: Floats
    """Of the cube roots."""
    root_squares: Floats
    total: Floats
    squares: Floats


def mean_sizes(orders: Orders) -> tuple[Floats, Floats]:
    """Each arm's mean order, and the variance of that estimate over its square."""
    count = orders.count * (orders.count > _TINY)
    if not (count @ orders.roots > 0):
        return np.ones(len(count)), np.ones(len(count))
    # Sizes are measured in usual orders from here on, so that no power of them overflows.
    usual = max((count > 0) @ orders.roots / count.sum(), _LEAST_ROOT)
    _, roots, root_squares, total, squares = np.array(orders) * (count > 0) / usual**POWERS
    divisor = np.maximum(count, _TINY)
    # These hold of any sums, unless the retraction of a huge order has rounded one away.
    roots = np.maximum(roots, count * _TINY)
    total = np.maximum(total, roots**3 / divisor**2)

    root = (roots + _PRIOR_ORDERS) / (count + _PRIOR_ORDERS)
    scatter = 9 * np.maximum(root_squares - roots**2 / divisor, 0) / root**2
    freedom = np.maximum(count - 1, 0)
    pooled = (scatter.sum() + 1) / (freedom.sum() + 1)
    variance = (scatter + _PRIOR_ORDERS * pooled) / (freedom + _PRIOR_ORDERS)
    prior = _prior_orders(count, roots / divisor, pooled)
    variance /= count + prior
    cube = ((roots + prior) / (count + prior)) ** 3
    steady = cube * (total.sum() / (count @ cube))

    gap = (total / divisor / steady - 1) * (count > 0)
    spread = np.maximum(squares - total**2 / divisor, 0)
    noise = _noise_of_gap(count, cube, spread, variance * (divisor * steady) ** 2)
    noise /= (divisor * steady) ** 2
    real = _USUAL_GAP**2 + np.maximum(gap**2 - _CHANCE * noise, 0)
    benefit = np.minimum(2 * (gap - _WIDE_GAP), _BENEFIT / np.minimum(cube, 1) / divisor)
    belief = np.maximum(real / (real + noise), np.minimum(benefit / np.maximum(gap, _TINY), 1))
    factor = 1 + belief * gap
    doubt = belief * np.maximum(noise / np.maximum(factor, _TINY) ** 2 - variance, 0)
    # A posterior that is too wide has most of its mass near 0, which would starve the arm.
    variance += np.minimum(doubt, (count > 0) / np.sqrt(np.maximum(count, 1)))
    return steady * np.maximum(factor, _TINY) * usual**3, variance


def largest_size(orders: Orders) -> float:
    """The largest plain mean of any arm's orders, or 0 if there are none."""
    has_any = orders.count > _TINY
    return float((orders.total[has_any] / orders.count[has_any]).max(initial=0))


def _prior_orders(count: Floats, root: Floats, scatter: float) -> float:
    """How many orders of the usual size each arm is given: more, if the arms' sizes look alike.

    This is empirical Bayes. `root` is each arm's mean cube root over the usual one, and `scatter`
    is the variance of one order over its square.
    """
    offsets = 3 * (root[count > 0] - 1)
    precisions = 1 / (_SPREADS[:, None] ** 2 + scatter / count[count > 0])  # [spread, arm]
    total = precisions.sum(axis=1)
    residual = precisions @ offsets**2 - (precisions @ offsets) ** 2 / total
    log_likelihoods = (np.log(precisions).sum(axis=1) - np.log(total) - residual) / 2
    chances = _SPREAD_CHANCES * np.exp(log_likelihoods - log_likelihoods.max())
    return max(float(scatter * chances.sum() / (chances @ _SPREADS**2)), _PRIOR_ORDERS)


def _noise_of_gap(count: Floats, cube: Floats, spread: Floats, least: Floats) -> Floats:
    """The variance of each arm's total less its share of all the totals.

    `spread` is the sum of squares about each arm's mean. An arm that has met no large order yet is
    still given its share of the others' spread.
    """
    share = count * cube / (count @ cube)
    due = count * cube**2
    own = np.maximum(np.maximum(spread, due / due.sum() * spread.sum()), least)
    noise: Floats = (1 - share) ** 2 * own + share**2 * np.maximum(spread.sum() - spread, 0)
    return noise
