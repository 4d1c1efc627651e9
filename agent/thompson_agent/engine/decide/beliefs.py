"""From the joiner's weights and the model's sums to posteriors, and to their policy."""

from functools import partial

import numpy as np

from thompson_agent.bandit.policy import Rules
from thompson_agent.engine.join.joiner import Joiner
from thompson_agent.engine.join.presumption import Presumption
from thompson_agent.models.policy import Policy
from thompson_agent.models.protocol import Exposure, JointPosterior, RewardModel


class Beliefs:
    def __init__(self, joiner: Joiner, model: RewardModel, paused_on: str | None) -> None:
        self._joiner, self._model = joiner, model
        self.paused_on = paused_on
        self._presumption = Presumption()

    @property
    def version(self) -> int:
        """It grows with the evidence."""
        return self._joiner.parts.outcomes.version

    @property
    def effort(self) -> int:
        """About the microseconds that a policy takes to compute."""
        parts = self._joiner.parts
        fitting = self._model.effort
        return 200 + fitting + 5 * len(parts.catalogue.active) + self._joiner.weights.effort(parts)

    @property
    def by_segment(self) -> bool:
        return not self._joiner.parts.settings.traits.is_personal

    def pause(self, arm: str | None) -> None:
        self.paused_on = arm

    def exposure(self) -> Exposure:
        return self._joiner.weights.exposure(self._joiner.parts)

    def posterior(self, segment: int) -> JointPosterior:
        parts = self._joiner.parts
        priors = parts.catalogue.priors(parts.settings.prior)
        return self._model.posterior(segment, self.exposure(), priors)

    def policy(self, segment: int) -> Policy:
        settings, catalogue = self._joiner.parts.settings, self._joiner.parts.catalogue
        true_means = None
        if settings.true_means is not None:
            known = [settings.true_means.get(name, np.nan) for name in catalogue.names]
            true_means = self._model.scaled(np.array(known))
        paused_on = None
        if self.paused_on is not None:
            paused_on = int(catalogue.active.searchsorted(catalogue.slots[self.paused_on]))
        rules = Rules(1.0 if self._is_warming_up() else settings.min_probability, paused_on)
        if settings.traits.needs_decisions:
            self._presumption.sweep(self._joiner.parts, self._joiner.weights)
        posterior = partial(self.posterior, segment)
        return self._model.policy(posterior, catalogue.active, rules, true_means)

    def _is_warming_up(self) -> bool:
        parts = self._joiner.parts
        if not (needed := parts.settings.warm_up):
            return False
        # Decay must not bring the warm-up back, and open decisions count as far as they have aged.
        counts = parts.outcomes.counts
        observed = counts.of("successes", 0) + counts.of("failures", 0)
        seen = np.maximum(observed, self.posterior(0).trials)
        return bool((seen[parts.catalogue.active] < needed).any())
