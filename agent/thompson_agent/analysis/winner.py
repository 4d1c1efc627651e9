"""A test for the best arm that holds however often it is read (after Lindon and Malek, 2022).

Take two arms where they ran side by side, and let q be the first one's share of their trials. If
they are equal, each success falls on the first with probability q, whatever the rates did
meanwhile. If the first is δ times as good, it does so with probability qδ / (1 + q(δ − 1)). The
ratio of the two likelihoods, averaged over δ, ever reaches 1/α with probability at most α.
"""

from functools import cached_property

import numpy as np

from thompson_agent.analysis.evidence import Evidence
from thompson_agent.core.arrays import Floats, Indices
from thompson_agent.core.grouping import distinct, sums_by

ALPHA = 0.05
_RATIOS = np.array([[1.005, 1.01, 1.02, 1.05, 1.1, 1.2, 1.4, 2, 4]]).T
_WEIGHTS = np.array([[0.02, 0.03, 0.05, 0.15, 0.2, 0.25, 0.15, 0.1, 0.05]]).T
"""The values of δ, and the weight of each."""


class Contest:
    """One arm against each of the others."""

    def __init__(
        self, evidence: Evidence, candidate: int, arms: int, tests: int, subset_pulls: int = 0
    ) -> None:
        """`tests` is the number of arms that could be called, among which α is shared."""
        self._arms = arms
        self.needed = float(np.log(tests / ALPHA))
        evidence = evidence.settled()
        self._evidence: Evidence | None = None
        if len(evidence.arm) and (evidence := evidence.above_zero()).earned.sum() > 0:
            self._evidence, self._candidate = evidence, candidate
            self._dispersions = evidence.dispersions(arms)
            self._allowance = evidence.allowance(subset_pulls)
            self._stratum = evidence.strata()

    def beats(self, rivals: Indices) -> bool:
        """A call stands while the evidence wavers, and is withdrawn only if it collapses."""
        now = self.leads[rivals]
        if now.min() < self.needed / 2:
            return False
        return all(self.peak_over(rival) >= self.needed for rival in rivals[now < self.needed])

    @cached_property
    def leads(self) -> Floats:
        """[arm]: the evidence that the candidate is better, as the logarithm of the ratio."""
        if (evidence := self._evidence) is None:
            return np.zeros(self._arms)
        rival, *counts = evidence.paired_with(self._candidate, self._stratum)
        sums = [sums_by(rival, row, self._arms) for row in _log_ratios(*counts)]
        return self._mixed(sums, np.arange(self._arms))

    def peak_over(self, rival: int) -> float:
        """The most that the evidence against this rival has been, at the end of any bucket."""
        if (evidence := self._evidence) is None:
            return 0.0
        at = ((evidence.arm == self._candidate) | (evidence.arm == rival)).nonzero()[0]
        is_own, stratum = evidence.arm[at] == self._candidate, distinct(self._stratum[at])[1]
        trials, earned = evidence.trials[at], evidence.earned[at]
        share = (sums_by(stratum, trials * is_own) / sums_by(stratum, trials))[stratum]
        steps = _log_ratios(earned * is_own, earned, share)
        return float(
            self._mixed([sums_by(evidence.bucket[at], row).cumsum() for row in steps], rival).max()
        )

    def _mixed(self, log_ratios: list[Floats], rivals: Indices | int) -> Floats:
        """Averages over δ. Money is counted in as many successes as would be equally noisy."""
        unit = np.maximum(self._dispersions[self._candidate], self._dispersions[rivals])
        logs = (np.array(log_ratios) - self._allowance * np.log(_RATIOS)) / unit
        mixed: Floats = np.logaddexp.reduce(logs + np.log(_WEIGHTS), axis=0)
        return mixed


def _log_ratios(own: Floats, both: Floats, share: Floats) -> Floats:
    """[δ, entry], from what the candidate earned, what both arms did, and its share of trials."""
    ratios: Floats = own * np.log(_RATIOS) - both * np.log1p(share * (_RATIOS - 1))
    return ratios
