"""When a winner may be called, and what it would cost to get there.

A bandit starves its losers, and the test needs traffic on them. So the forecast is for a floor
under every arm's probability. Where another tool splits the traffic, no floor would be followed,
and the forecast is for the split that is seen. It takes today's means and today's traffic to last.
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
_LEAST_AGE = 600
"""Fewer seconds show no pace. Events that have no times seem to come as fast as they are read."""


class Outlook(NamedTuple):
    min_probability: float | None
    """None if the forecast is for the split that is seen."""
    seconds: float
    regret: float
    """What the floor costs over that time."""


class Race(NamedTuple):
    """What the leader has yet to prove. The arrays have an entry for each of its rivals."""

    gaps: Floats
    """How far the rival's mean is behind."""
    efforts: Floats
    """The seconds that proof would take, times p × q / (p + q) for the two arms' shares."""
    pace: float
    """Trials a second."""
    age: float
    wait: float
    """The seconds until `min_duration` is over."""

    @classmethod
    def of(cls, evidence: Evidence, gaps: Floats, missing: Floats, wait: float) -> "Race | None":
        """`missing` is the evidence that is still needed. Returns None if the pace is not known."""
        evidence = evidence.where((evidence.time > 0) & evidence.is_final)
        seconds = evidence.time // 1000
        if not len(seconds) or (age := seconds[-1] - seconds[0]) < _LEAST_AGE:
            return None
        start = seconds[seconds.searchsorted(seconds[0] + age // 2, "right") - 1]
        if not (pace := evidence.trials[(start <= seconds) & (seconds < seconds[-1])].sum()):
            return None
        pace /= seconds[-1] - start
        trials = evidence.trials.sum()
        variance = evidence.squares.sum() / trials - (evidence.earned.sum() / trials) ** 2
        variance *= evidence.design_effect
        # A trial adds p × q / (p + q) × gap² / (2 × variance) to the evidence.
        efforts = 2 * variance * (missing + _COST_OF_MIXING) / gaps**2 / pace
        return cls(gaps, efforts, float(pace), float(age), wait)

    def at_split(self, leader: float, rivals: Floats, floor: float | None = None) -> Outlook:
        """For these shares of the traffic, all of which must be above 0."""
        seconds = max(float((self.efforts * (1 / leader + 1 / rivals)).max()), self.wait)
        return Outlook(floor, seconds, seconds * self.pace * float(rivals @ self.gaps))

    def at_best_floor(self, floor: float) -> Outlook:
        """`floor` is today's."""
        arms = len(self.gaps) + 1
        # Two digits, rounded down so that the floors of all the arms still fit into 1.
        scales = 10 ** np.floor(np.log10(_EVEN_SHARES / arms) - 1)
        floors = np.floor(_EVEN_SHARES / arms / scales + 1e-9) * scales
        floors = np.append(min(floor, 1 / arms), floors[floors > floor]) if floor else floors
        for each in floors.tolist():
            rivals = np.full(arms - 1, each)
            found = self.at_split(1 - (arms - 1) * each, rivals, float(f"{each:.6g}"))
            if found.seconds <= max(_PATIENCE * self.age, self.wait):
                break
        return found
