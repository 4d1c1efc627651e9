"""Beta posteriors over each arm's rate of success: Algorithm 2 of Agrawal and Goyal (2012).

A reward is rescaled from `reward_range` to r in [0, 1], and is a success with probability r. With
S successes and F failures, an arm's posterior is Beta(α + S, β + F).
"""

import numpy as np

from thompson_agent.bandit.priors import fit_prior
from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core.arrays import Flags, Floats
from thompson_agent.core.events import Prior
from thompson_agent.core.observations import Observations
from thompson_agent.models.arm_sums import ArmSumsModel
from thompson_agent.models.protocol import Exposure, JointPosterior


class BernoulliModel(ArmSumsModel):
    _CELL, _SUMS = "model", ("successes", "failures")

    def configure(self, settings: ExperimentSettings) -> None:
        super().configure(settings)
        self._silence = float(self.scaled(np.zeros(1))[0])
        """The chance that a decision with no reward is a success."""

    @staticmethod
    def check_rewards(
        settings: ExperimentSettings, rewards: Floats, joined: Flags
    ) -> list[tuple[int, str]]:
        if settings.clip:
            return []
        low, high = settings.reward_range
        outside = (rewards < low) | (rewards > high)
        if settings.combine == "sum":
            outside &= ~(joined & (rewards < 0))  # A refund lowers its decision's sum.
        return [
            (at, f"reward is {rewards[at]:.15g}, outside the reward_range [{low:g}, {high:g}]")
            for at in outside.nonzero()[0].tolist()
        ]

    def scaled(self, rewards: Floats) -> Floats:
        low, high = self._settings.reward_range
        return (np.minimum(np.maximum(rewards, low), high) - low) / (high - low)

    def judge(self, rewards: Floats, coins: Floats) -> Flags:
        return coins < self.scaled(rewards)

    def update(self, observations: Observations, weights: Floats) -> None:
        successes = observations.successes
        failures = observations.trials - successes
        self._sums.add(
            observations.segments,
            observations.arms,
            successes=successes,
            failures=failures,
            weighted_successes=successes * weights,
            weighted_failures=failures * weights,
        )

    def posterior(self, segment: int, exposure: Exposure, priors: Floats) -> JointPosterior:
        counts = self._counts(segment, exposure)
        trials = counts[0] + counts[1]
        if segment:
            counts += self._borrowed(counts, self._counts(0, exposure))
        alpha, beta = priors.T + counts
        return JointPosterior(alpha, beta, trials)

    def fit_prior(self, exposure: Exposure) -> Prior | None:
        return fit_prior(*self._counts(0, exposure))

    def _counts(self, segment: int, exposure: Exposure) -> Floats:
        """[successes or failures, arm]: the counts, weighted by the exposure."""
        counts = self._decayed(segment, exposure)
        if exposure.silent is not None:
            counts[0] += exposure.silent[segment] * self._silence
            counts[1] += exposure.silent[segment] * (1 - self._silence)
        if exposure.weight is not None:
            counts[1] += (exposure.weight[segment] - 1) * (counts[0] + counts[1])
        if exposure.share is not None:
            counts *= exposure.share[segment]
        np.maximum(counts, 0, out=counts)
        return counts

    def _borrowed(self, own: Floats, whole: Floats) -> Floats:
        """What a segment takes from the rest of the experiment, up to `segment_strength`."""
        rest = np.maximum(whole - own, 0)
        # A hundred trials say much of a rate of 30% and nothing of 1%. So the limit is set in
        # successes, or in failures where those are the rarer.
        totals = whole.sum(axis=1) + 1
        most_trials = self._settings.segment_strength * totals.sum() / totals.min()
        borrowed: Floats = rest * np.minimum(1, most_trials / (rest.sum(axis=0) + 1e-9))
        return borrowed


MODEL = BernoulliModel
