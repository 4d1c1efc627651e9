"""Weighted rendezvous hashing, which keeps a unit on one arm.

The hash is a public contract: docs/client.md states it, with test vectors, for other languages.
Each arm gives the unit a uniform u, so −ln(u) / weight is exponential with that weight as its rate,
and the smallest of those falls on each arm in proportion to its weight.
"""

from collections.abc import Iterable
from functools import lru_cache
from hashlib import sha256

import numpy as np
from numpy.typing import NDArray

from thompson_agent.core import limits
from thompson_agent.core.arrays import Floats

Keys = NDArray[np.uint64]

# Arrays, because numpy would convert a scalar anew in every call.
_FIRST, _SECOND, _32, _12 = (
    np.array(number, np.uint64) for number in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB, 32, 12)
)
_HALF, _SCALE = np.array(0.5), np.array(2.0**-52)


def key(text: str) -> int:
    return int.from_bytes(sha256(text.encode()).digest()[:8])


# The same arms come back in every allocation, and in every call that narrows one.
_arm_key = lru_cache(maxsize=limits.ARMS)(key)


def unit_key(experiment: str, unit: str | int) -> int:
    """The experiment is part of it, so that a unit's arms in two experiments are independent."""
    return key(f"{experiment}\x1f{unit}")


def arm_keys(arms: Iterable[str]) -> Keys:
    return np.fromiter(map(_arm_key, arms), np.uint64)


def uniforms(unit: int, arms: Keys) -> Floats:
    """A number strictly between 0 and 1 for each arm, whatever the other arms are."""
    mixed = arms ^ np.array(unit, np.uint64)
    mixed *= _FIRST
    mixed ^= mixed >> _32
    mixed *= _SECOND
    mixed >>= _12
    result = mixed.astype(np.float64)
    result += _HALF
    result *= _SCALE
    return result


def scores(unit: int, arms: Keys, weights: Floats) -> Floats:
    """The unit's arm is the one with the lowest."""
    return weights / np.log(uniforms(unit, arms))
