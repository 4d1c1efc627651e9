"""Choosing among arms whose log odds, for this visitor, are normal.

With f the probability that an arm beats the leader, each arm is drawn in proportion to f / (1 − f).
For two arms that is Thompson Sampling exactly, and for more it is close. Unlike the probability of
being best it needs no integral, so the probability of every choice is known exactly.

The model may be wrong, and an arm that it never tried again could not correct it. So an arm that is
z standard deviations behind gets 0.05 / (arms × (1 + z²)) more, as in inverse gap weighting.

Arrays are [..., arm]. `allowed` must leave every visitor an arm.
"""

from math import erfc, sqrt
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from thompson_agent.core.arrays import Flags, Floats, Indices

_DOUBT = 0.05
_ROOT_OF_HALF = sqrt(0.5)
_ONE = np.array(1.0)
"""An array, because numpy would convert a scalar anew in every call."""


class LogOdds(NamedTuple):
    means: Floats
    variances: Floats


def probabilities(beliefs: LogOdds, allowed: Flags | None = None) -> Floats:
    count: Indices | int = beliefs.means.shape[-1]
    if allowed is not None:
        beliefs = LogOdds(np.where(allowed, beliefs.means, -np.inf), beliefs.variances)
        count = allowed.sum(axis=-1, keepdims=True)
    shares = odds_of(beliefs, count)
    shares /= np.add.reduce(shares, axis=-1, keepdims=True)
    return shares


def odds_of(beliefs: LogOdds, count: Indices | int) -> Floats:
    """What arms are drawn in proportion to. `count` is how many have a finite mean."""
    means, variances = beliefs
    if means.ndim == 1:
        leader = means.argmax()
        gaps = (means - means[leader, ...]) / np.sqrt(variances + variances[leader, ...])
    else:
        leaders = means.argmax(axis=-1, keepdims=True)
        gaps = means - np.take_along_axis(means, leaders, -1)
        gaps /= np.sqrt(variances + np.take_along_axis(variances, leaders, -1))
    wins = ndtr(gaps)
    odds: Floats = wins / (_ONE - wins) + (_DOUBT / count) / (_ONE + gaps * gaps)
    return odds


def odds_among_few(beliefs: LogOdds) -> list[float]:
    """`odds_of` for one visitor. With few arms it is quicker than numpy."""
    means, variances = beliefs.means.tolist(), beliefs.variances.tolist()
    best, doubt, odds = max(means), _DOUBT / len(means), []
    leaders = variances[means.index(best)]
    for mean, variance in zip(means, variances):  # noqa: B905
        gap = (best - mean) / sqrt(variance + leaders)
        twice_wins = erfc(gap * _ROOT_OF_HALF)
        odds.append(twice_wins / (2.0 - twice_wins) + doubt / (1.0 + gap * gap))
    return odds
