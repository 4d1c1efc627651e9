"""When a winner may be called, and what it would cost to get there.

A bandit starves its losers, and the test needs traffic on them. So the forecast is for a floor
under every arm's probability. It takes today's means and today's traffic to last.
"""

from typing import NamedTuple

import numpy as np

from thompson_agent.analysis.evidence import Evidence
from thompson_agent.core.arrays import Floats

_EVEN_SHARES = np.array([0.05, 0.1, 0.2, 0.5, 1])
"""The parts of the traffic that a suggested floor splits evenly."""
_PATIENCE = 2
"""The lowest floor is suggested that takes at most this many times the experiment's age."""
_COST_OF_MIXING = 1.2
"""The evidence that the test loses, as a logarithm, by not knowing the size of the gap."""


class Outlook(NamedTuple):
    min_probability: float
    seconds: float
    regret: float
    """What the floor costs over that time."""


def outlook_of(evidence: Evidence, gaps: Floats, missing: Floats, floor: float) -> Outlook | None:
    """For each of the leader's rivals: how far its mean is behind, and the evidence still needed.

    `floor` is today's. Returns None if the traffic's pace is not known yet.
    """
    evidence = evidence.where((evidence.time > 0) & evidence.is_final)
    if not len(seconds := evidence.time // 1000) or not (age := seconds[-1] - seconds[0]):
        return None
    start = seconds[seconds.searchsorted(seconds[0] + age // 2, "right") - 1]
    if not (pace := evidence.trials[(start <= seconds) & (seconds < seconds[-1])].sum()):
        return None
    pace /= seconds[-1] - start
    trials, arms = evidence.trials.sum(), len(gaps) + 1
    variance = evidence.squares.sum() / trials - (evidence.earned.sum() / trials) ** 2
    # Two digits, rounded down so that the floors of all the arms still fit into 1.
    scales = 10 ** np.floor(np.log10(_EVEN_SHARES / arms) - 1)
    floors = np.floor(_EVEN_SHARES / arms / scales + 1e-9) * scales
    floors = np.append(min(floor, 1 / arms), floors[floors > floor]) if floor else floors
    leaders = 1 - (arms - 1) * floors
    # For two arms with these shares, a trial adds this × gap² / (2 × variance) to the evidence.
    overlap = leaders * floors / (leaders + floors)
    times = (2 * variance * (missing + _COST_OF_MIXING) / gaps**2).max() / (overlap * pace)
    chosen = min(int(np.count_nonzero(times > _PATIENCE * age)), len(times) - 1)
    regret = times[chosen] * pace * floors[chosen] * gaps.sum()
    return Outlook(float(f"{floors[chosen]:.6g}"), float(times[chosen]), float(regret))
