"""From the weights of the pulls and the model's sums to posteriors, and to their policy."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from thompson_agent.bandit.policy import Rules
from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.engine.catalogue import Catalogue
from thompson_agent.engine.statistics.counts import Counts
from thompson_agent.engine.statistics.exposure import PullWeights
from thompson_agent.models.policy import Policy
from thompson_agent.models.protocol import JointPosterior, RewardModel


@dataclass
class Beliefs:
    catalogue: Catalogue
    counts: Counts
    weights: PullWeights
    model: RewardModel
    impute: Callable[[], None]
    """It tells the model of the open decisions that should count as 0 by now."""
    paused_on: str | None

    @property
    def version(self) -> int:
        """It grows with the evidence."""
        return self.counts.version

    @property
    def effort(self) -> int:
        """About the microseconds that a policy takes to compute."""
        return 200 + self.model.effort + 5 * len(self.catalogue.active) + self.weights.effort

    @property
    def by_segment(self) -> bool:
        return not self._settings.traits.is_personal

    def configure(self, settings: ExperimentSettings) -> None:
        self._settings = settings

    def posterior(self, segment: int) -> JointPosterior:
        priors = self.catalogue.priors(self._settings.prior)
        return self.model.posterior(segment, self.weights.exposure(), priors)

    def policy(self, segment: int) -> Policy:
        settings, catalogue = self._settings, self.catalogue
        true_means = None
        if settings.true_means is not None:
            known = [settings.true_means.get(name, np.nan) for name in catalogue.names]
            true_means = self.model.scaled(np.array(known))
        paused_on = None
        if self.paused_on is not None:
            paused_on = int(catalogue.active.searchsorted(catalogue.slots[self.paused_on]))
        rules = Rules(1.0 if self._is_warming_up() else settings.min_probability, paused_on)
        if settings.traits.needs_decisions:
            self.impute()
        posterior, design_effect = partial(self.posterior, segment), self.weights.design_effect()
        return self.model.policy(posterior, catalogue.active, rules, true_means, design_effect)

    def _is_warming_up(self) -> bool:
        if not (needed := self._settings.warm_up):
            return False
        # Decay must not bring the warm-up back, and open decisions count as far as they have aged.
        seen = np.maximum(self.counts.trials(), self.posterior(0).trials)
        return bool((seen[self.catalogue.active] < needed).any())
