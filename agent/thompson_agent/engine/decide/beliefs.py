"""From the weights of the pulls and the model's sums to posteriors, and to their policy."""

from collections.abc import Callable
from functools import partial

import numpy as np

from thompson_agent.bandit.policy import Rules
from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.engine.catalogue import Catalogue
from thompson_agent.engine.statistics.counts import Counts
from thompson_agent.engine.statistics.exposure import PullWeights
from thompson_agent.models.policy import Policy
from thompson_agent.models.protocol import JointPosterior, RewardModel


class Beliefs:
    def __init__(
        self,
        catalogue: Catalogue,
        counts: Counts,
        weights: PullWeights,
        model: RewardModel,
        impute: Callable[[], None],
        paused_on: str | None,
    ) -> None:
        """`impute` tells the model of the open decisions that should count as 0 by now."""
        self._catalogue, self._counts, self._weights = catalogue, counts, weights
        self._model, self._impute = model, impute
        self.paused_on = paused_on

    @property
    def version(self) -> int:
        """It grows with the evidence."""
        return self._counts.version

    @property
    def effort(self) -> int:
        """About the microseconds that a policy takes to compute."""
        return 200 + self._model.effort + 5 * len(self._catalogue.active) + self._weights.effort

    @property
    def by_segment(self) -> bool:
        return not self._settings.traits.is_personal

    def configure(self, settings: ExperimentSettings) -> None:
        self._settings = settings

    def posterior(self, segment: int) -> JointPosterior:
        priors = self._catalogue.priors(self._settings.prior)
        return self._model.posterior(segment, self._weights.exposure(), priors)

    def policy(self, segment: int) -> Policy:
        settings, catalogue = self._settings, self._catalogue
        true_means = None
        if settings.true_means is not None:
            known = [settings.true_means.get(name, np.nan) for name in catalogue.names]
            true_means = self._model.scaled(np.array(known))
        paused_on = None
        if self.paused_on is not None:
            paused_on = int(catalogue.active.searchsorted(catalogue.slots[self.paused_on]))
        rules = Rules(1.0 if self._is_warming_up() else settings.min_probability, paused_on)
        if settings.traits.needs_decisions:
            self._impute()
        posterior = partial(self.posterior, segment)
        return self._model.policy(posterior, catalogue.active, rules, true_means)

    def _is_warming_up(self) -> bool:
        if not (needed := self._settings.warm_up):
            return False
        # Decay must not bring the warm-up back, and open decisions count as far as they have aged.
        seen = np.maximum(self._counts.trials(), self.posterior(0).trials)
        return bool((seen[self._catalogue.active] < needed).any())
