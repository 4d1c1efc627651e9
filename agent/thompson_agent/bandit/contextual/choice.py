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

from thompson_agent.bandit.arrays import Flags, Floats, Indices
from thompson_agent.bandit.subsets import with_floor

_DOUBT = 0.05
_ROOT_OF_HALF = sqrt(0.5)
_ONE = np.array(1.0)
"""An array, because numpy would convert a scalar anew in every call."""
_PATHS = 32
_CELLS_AT_ONCE = 1 << 18


class LogOdds(NamedTuple):
    means: Floats
    variances: Floats


class ContextualSlates(NamedTuple):
    """Each array is [visitor, position]."""

    arms: Indices
    probabilities: Floats
    """Of that arm at that position. It is exact at the first, and estimated at the others."""


def probabilities(beliefs: LogOdds, allowed: Flags | None = None, floor: float = 0) -> Floats:
    count: Indices | int = beliefs.means.shape[-1]
    if allowed is not None:
        beliefs = LogOdds(np.where(allowed, beliefs.means, -np.inf), beliefs.variances)
        count = allowed.sum(axis=-1, keepdims=True)
    shares = odds_of(beliefs, count)
    shares /= np.add.reduce(shares, axis=-1, keepdims=True)
    return (shares > 0) * with_floor(shares, floor, count) if floor else shares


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


def draw(shares: Floats, uniforms: Floats) -> Indices:
    """[...]: an arm for each number from 0 up to 1."""
    bounds = shares.cumsum(axis=-1)
    arms: Indices = (bounds > uniforms[..., None] * bounds[..., -1:]).argmax(axis=-1)
    return arms


def slates(
    beliefs: LogOdds,
    allowed: Flags,
    size: int,
    rng: np.random.Generator,
    floor: float = 0,
    paused_on: int | None = None,
) -> ContextualSlates:
    """Fills each position in turn, from the arms that are left. Each visitor must allow `size`.

    A pause fixes the first position, for the visitors that allow its arm. An arm's probability at
    a later position is its mean over several slates, the drawn one among them.
    """
    paths = 1 if size == 1 else _PATHS
    found = ContextualSlates(
        np.empty((len(allowed), size), np.intp), np.empty((len(allowed), size))
    )
    step = max(_CELLS_AT_ONCE // (paths * allowed.shape[1]), 1)
    for start in range(0, len(allowed), step):
        rows = slice(start, start + step)
        left = allowed[rows, None].repeat(paths, axis=1)
        some = LogOdds(beliefs.means[rows, None], beliefs.variances[rows, None])
        visitors = np.arange(len(left))
        for position in range(size):
            shares = probabilities(some, left if position else left[:, :1], floor)
            if paused_on is not None and not position:
                shares[left[:, 0, paused_on]] = np.arange(left.shape[2]) == paused_on
            drawn = draw(shares, rng.random(left.shape[:2]))
            found.arms[rows, position] = drawn[:, 0]
            found.probabilities[rows, position] = shares[visitors, :, drawn[:, 0]].mean(axis=1)
            np.put_along_axis(left, drawn[:, :, None], False, 2)
    return found
