"""From the joiner's weights and the model's sums to posteriors, and to their policy."""

import numpy as np

from thompson_agent.engine.decide.contextual import ContextualPolicy
from thompson_agent.engine.decide.policy import Policy, Rules
from thompson_agent.engine.join.joiner import Joiner
from thompson_agent.engine.join.presumption import Presumption
from thompson_agent.models.contextual import ContextualModel
from thompson_agent.models.protocol import Exposure, JointPosterior, RewardModel


class Beliefs:
    def __init__(self, joiner: Joiner, model: RewardModel, paused_on: str | None) -> None:
        self._joiner, self._model = joiner, model
        self.paused_on = paused_on
        self.learner = model.learner if isinstance(model, ContextualModel) else None
        """The regression of a contextual model, whose one policy serves every segment."""
        self._presumption = Presumption()

    @property
    def version(self) -> int:
        """It grows with the evidence."""
        return self._joiner.parts.outcomes.version

    @property
    def effort(self) -> int:
        """About the microseconds that a policy takes to compute."""
        parts = self._joiner.parts
        fitting = self.learner.effort if self.learner else 0
        return 200 + fitting + 5 * len(parts.catalogue.active) + self._joiner.weights.effort(parts)

    def pause(self, arm: str | None) -> None:
        self.paused_on = arm

    def exposure(self) -> Exposure:
        return self._joiner.weights.exposure(self._joiner.parts)

    def posterior(self, segment: int) -> JointPosterior:
        parts = self._joiner.parts
        priors = parts.catalogue.priors(parts.settings.prior)
        return self._model.posterior(segment, self.exposure(), priors)

    def policy(self, segment: int) -> Policy | ContextualPolicy:
        settings, catalogue = self._joiner.parts.settings, self._joiner.parts.catalogue
        true_means = None
        if settings.true_means is not None:
            known = [settings.true_means.get(name, np.nan) for name in catalogue.names]
            true_means = self._model.scaled(np.array(known))
        rules = Rules(
            spread=settings.reshape,
            floor=1.0 if self._is_warming_up() else settings.min_probability,
            paused_on=None if self.paused_on is None else catalogue.slots[self.paused_on],
            true_means=true_means,
        )
        if self.learner:
            self._presumption.sweep(self._joiner.parts, self._joiner.weights)
            return ContextualPolicy(self.learner, catalogue.active, rules)
        return Policy(self.posterior(segment), catalogue.active, rules)

    def _is_warming_up(self) -> bool:
        parts = self._joiner.parts
        if not (needed := parts.settings.warm_up):
            return False
        # Decay must not bring the warm-up back, and open decisions count as far as they have aged.
        counts = parts.outcomes.counts
        observed = counts.of("successes", 0) + counts.of("failures", 0)
        seen = np.maximum(observed, self.posterior(0).trials)
        return bool((seen[parts.catalogue.active] < needed).any())
