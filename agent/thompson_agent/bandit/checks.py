"""Checks of what a caller hands to a sampler. Each fault is a ValueError that names the value."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import numpy as np

from thompson_agent.core import limits
from thompson_agent.core.arrays import Floats, Indices
from thompson_agent.core.refusals import suggestion

Item = TypeVar("Item")

_TEXT = (str, bytes)


def number(value: Any) -> float:
    """The value as a float, or NaN if it is not a number. NaN fails every range check."""
    if isinstance(value, _TEXT):
        return math.nan
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def whole(name: str, value: object, least: int = 0, most: int = limits.TRIALS) -> int:
    amount = number(value)
    if not (least <= amount <= most and amount.is_integer()):
        raise ValueError(f"{name} must be a whole number from {least} to {most}, not {value!r}")
    return int(amount)


def collection(name: str, values: Iterable[Item]) -> list[Item]:
    # A string is iterable, and would pass for a list of one-letter arms.
    if isinstance(values, _TEXT) or not isinstance(values, Iterable):
        raise ValueError(f"{name} must be a list or another collection, not {values!r}")
    return values.tolist() if isinstance(values, np.ndarray) else list(values)


def index_of(arm: Item, known: Mapping[Item, int]) -> int:
    try:
        return known[arm]
    except (KeyError, TypeError):
        names = [name for name in known if isinstance(name, str)]
        raise ValueError(f"unknown arm {arm!r}{suggestion(str(arm), names)}") from None


def indices_of(name: str, arms: Iterable[Item], known: Mapping[Item, int]) -> Indices:
    given = collection(name, arms)
    try:
        return np.fromiter(map(known.__getitem__, given), np.intp, len(given))
    except (KeyError, TypeError):
        # One at a time, to name the fault.
        return np.array([index_of(arm, known) for arm in given])


def prior(value: Any) -> tuple[float, float]:
    least, most = limits.PRIOR_COUNTS
    alpha, beta = _pair(value)
    if not (least <= alpha <= most and least <= beta <= most):
        raise ValueError(f"prior must be two numbers from {least:g} to {most:g}, not {value!r}")
    return alpha, beta


def reward_range(value: Any) -> tuple[float, float]:
    low, high = _pair(value)
    if not 0 < high - low < math.inf:
        raise ValueError(f"reward_range must be two rising numbers, not {value!r}")
    return low, high


def share(reward: object, low: float, high: float) -> float:
    """The reward, rescaled to [0, 1]."""
    amount = number(reward)
    if not low <= amount <= high:
        raise ValueError(f"reward must be a number from {low:g} to {high:g}, not {reward!r}")
    return (amount - low) / (high - low)


def shares(rewards: Iterable[object], low: float, high: float) -> Floats:
    """The rewards, rescaled to [0, 1]."""
    given = rewards if isinstance(rewards, np.ndarray) else collection("rewards", rewards)
    try:
        array = np.asarray(given)
    except ValueError:
        array = np.asarray(None)
    if array.ndim == 1 and array.dtype.kind in "biuf":
        amounts = array.astype(np.float64)
        if ((amounts >= low) & (amounts <= high)).all():
            return (amounts - low) / (high - low)
    # One at a time, to name the fault or to read such numbers as Decimal.
    return np.array([share(each, low, high) for each in collection("rewards", given)])


def _pair(value: Any) -> tuple[float, float]:
    try:
        first, second = value
    except (TypeError, ValueError):
        return math.nan, math.nan
    return number(first), number(second)
