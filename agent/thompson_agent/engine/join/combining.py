"""What several rewards for one decision amount to, by the setting `combine`."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from thompson_agent.core.arrays import Array, Flags, Floats, Indices
from thompson_agent.core.grouping import first_positions

_FIRST, _MAX, _SUM = 1, 2, 3
RULES = {"first": _FIRST, "max": _MAX, "sum": _SUM}
"""The numbers under which they are stored."""
_LARGEST = 1e300
"""A sum stays finite."""


class Combined(NamedTuple):
    rewards: Floats
    waits: NDArray[np.float32]
    """Milliseconds from the decision to its earliest reward."""


def combine(
    before: Combined, has_reward: Flags, new: Combined, decisions: Indices, rules: Array
) -> tuple[Combined, Flags]:
    """Adds new rewards to what some decisions have. `decisions` says whose each reward is.

    Each reward is added by the rule that was in force when it came. Under one rule, their order
    does not matter. Returns the result, and which rewards added something. The others are repeats.
    """
    firsts = first_positions(decisions, len(has_reward))
    rewards = np.where(has_reward, before.rewards, new.rewards[firsts])
    waits = np.where(has_reward, before.waits, new.waits[firsts])
    adds = np.zeros(len(decisions), bool)
    adds[firsts[~has_reward]] = True
    for at in (~adds).nonzero()[0].tolist():
        decision, reward, wait = decisions.item(at), new.rewards.item(at), new.waits.item(at)
        if (rule := rules.item(at)) == _SUM:
            total = rewards.item(decision) + reward
            # An order that is refunded in parts must come to 0, and not to a rounding error.
            total *= abs(total) > 1e-12 * abs(reward)
            rewards[decision], adds[at] = max(-_LARGEST, min(total, _LARGEST)), True
        elif rule == _MAX and reward > rewards.item(decision):
            rewards[decision], adds[at] = reward, True
        elif rule == _FIRST and wait < waits.item(decision):
            # The first is the one that happened first. One of the two is still a repeat.
            rewards[decision] = reward
        waits[decision] = min(wait, waits.item(decision))
    return Combined(rewards, waits), adds
