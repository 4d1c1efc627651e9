"""Whether pulls contradict the probabilities that they logged: a sample ratio mismatch.

An arm that has less than its due proves nothing, since a starved arm, or one that many subsets
leave out, may never be drawn. Only a surplus does. So the test looks for a surplus in one arm, and
in all the arms but one, which shows that this one has lost pulls. Each is a bet against the
probabilities, so it holds at every look (an empirical Bernstein bound).
"""

from typing import NamedTuple

import numpy as np

from thompson_agent.core.arrays import Floats, Indices
from thompson_agent.engine.view import SampleRatioView

_NEEDED = 16.0
"""The logarithm of the odds against chance. It allows for many arms, and for the best stake."""
_ROUNDING = 0.006
"""How far a logged probability may be off, as when it is rounded to two decimals."""
_LEAST_LOSS = 0.025
"""An arm has lost pulls only if it is short of its due by this share."""


class Imbalance(NamedTuple):
    arms: Indices
    """One arm, or those that share its bin."""
    ratio: float
    """Their pulls, over what the probabilities give them."""


def imbalance_of(sums: SampleRatioView, design_effect: float) -> Imbalance | None:
    """`design_effect` is the factor by which repeat visitors widen the variance of the pulls."""
    seen, due, pulls = sums.seen, sums.due, sums.pulls
    scatter, count = sums.scatter, sums.impressions
    surplus = seen - due
    # An error of e in a probability p changes 1/p by the share e/p.
    allowed = _ROUNDING * due * seen / np.maximum(pulls, 1)
    too_many = _evidence(surplus - allowed, scatter, due / count)
    of_rest = _evidence(surplus.sum() - surplus, sums.scatter_of_rest, (due.sum() - due) / count)
    # An arm that is never shown has lost nothing, even if rounding gives the rest a surplus.
    shortfall = (-surplus - _LEAST_LOSS * due) * (pulls > 0)
    too_few = np.minimum(of_rest, _evidence(shortfall, scatter, 0 * due))
    for evidence in (too_few, too_many):
        if evidence[found := int(evidence.argmax())] > _NEEDED * design_effect:
            return Imbalance((sums.bins == found).nonzero()[0], float(seen[found] / due[found]))
    return None


def _evidence(surplus: Floats, scatter: Floats, worst: Floats) -> Floats:
    """The logarithm of the odds against a sum of fair steps, none below −`worst`, being so high."""
    surplus, worst = np.maximum(surplus, 0), np.maximum(worst, 1e-3)
    scatter = np.maximum(scatter, 1e-9)
    odds: Floats = surplus / worst - scatter / worst**2 * np.log1p(surplus * worst / scatter)
    return odds
