"""The contextual model: what it keeps with each decision, and how outcomes reach its regression.

It counts each arm's successes and failures as `BernoulliModel` does, and its `posterior` is that
model's: the rate among the visitors who were shown the arm. Decisions come from the regression.
"""

from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np
from numpy.typing import DTypeLike

from thompson_agent.bandit.contextual.features import Codes
from thompson_agent.bandit.contextual.record_size import why_too_large
from thompson_agent.bandit.contextual.rows import TrainingRows
from thompson_agent.bandit.contextual.vocabulary import why_too_many
from thompson_agent.bandit.contextual.weights import Weights
from thompson_agent.bandit.policy import Rules
from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core import limits
from thompson_agent.core.arrays import Array, Floats, Indices
from thompson_agent.core.batch import EventBatch
from thompson_agent.core.contexts import Context
from thompson_agent.core.observations import Observations
from thompson_agent.core.refusals import Reason, Refusal
from thompson_agent.models.bernoulli import BernoulliModel
from thompson_agent.models.contextual.comparison import KEPT, Comparison
from thompson_agent.models.contextual.policy import ContextualPolicy, contexts_of
from thompson_agent.models.contextual.stored_learner import StoredLearner
from thompson_agent.models.protocol import JointPosterior, Pulls
from thompson_agent.models.views import ContextView
from thompson_agent.snapshots.cells import Journal

_PER_COLUMN = 8
_CODE_COLUMNS = [f"context{number}" for number in range(limits.FEATURES // _PER_COLUMN)]
"""A decision's codes are stored eight to a column. A column that is not used takes no memory."""
_MISSING = np.float32(np.nan).view(np.uint32)
"""Codes are XORed with this, so that a missing feature is kept as 0."""


class ContextualModel(BernoulliModel):
    columns: Mapping[str, DTypeLike] = {
        "ticket": np.int64,
        "comparison": KEPT,
        **dict.fromkeys(_CODE_COLUMNS, f"V{4 * _PER_COLUMN}"),
    }

    def __init__(self, settings: ExperimentSettings, cells: Mapping[str, bytes]) -> None:
        self._stored = StoredLearner(cells)
        self.learner = self._stored.learner
        self._tickets = int(cells.get("model-tickets", b"0"))
        """The latest ticket. A ticket is the serial number of a pull, from 1; 0 means none."""
        self._saved_tickets = self._tickets
        self._comparison = Comparison(cells)
        self._slots: Mapping[str, int] = {}
        self._slot_count = 0
        super().__init__(settings, cells)

    def configure(self, settings: ExperimentSettings) -> None:
        super().configure(settings)
        self.learner.follow_trend(settings.compares_in_periods)
        self._comparison.configure(settings.baseline, self._tickets)

    def policy(
        self,
        posterior: Callable[[], JointPosterior],
        active: Indices,
        rules: Rules,
        true_means: Floats | None,
        design_effect: float,
    ) -> ContextualPolicy:
        spread = self._settings.reshape * design_effect**0.5
        return ContextualPolicy(self.learner, active, rules, spread, self._view)

    @property
    def effort(self) -> int:
        return self.learner.effort

    def check_arms(self, features: Mapping[str, Context], known: Collection[str]) -> None:
        visitors = self.learner.vocabulary.map
        if why := why_too_many(list(features.values()), visitors.width):
            raise Refusal(Reason.LIMIT, why)
        # Only new arms are refused for their size, so that stored state always opens.
        if len(features) > len(known) and (why := why_too_large(features, visitors.features)):
            raise Refusal(Reason.LIMIT, f"{len(features)} arms, retired ones included, {why}")

    def describe_arms(self, slots: Mapping[str, int], features: Sequence[Context]) -> None:
        self._slots, self._slot_count = dict(slots), len(features)
        self.learner.describe_arms(features)
        self.learner.vocabulary.published_arms = list(slots)

    def admit(self, events: EventBatch) -> list[tuple[int, Refusal]]:
        given = events.context.tolist()
        is_bad = np.array([type(each) is str for each in given], bool)
        bad, good = is_bad.nonzero()[0].tolist(), (~is_bad).nonzero()[0]
        past_limit = self.learner.vocabulary.admit(contexts_of(events.take(good)), self._slot_count)
        return [
            *((at, Refusal(Reason.INVALID, given[at])) for at in bad),
            *((good.item(index), Refusal(Reason.LIMIT, why)) for index, why in past_limit),
        ]

    def encode(self, events: EventBatch) -> Codes:
        return self.learner.encode(contexts_of(events))

    def keep(self, codes: Codes, pulls: Pulls) -> dict[str, Array]:
        count, features = codes.shape
        names = _code_columns(features)
        padded = np.zeros((count, len(names) * _PER_COLUMN), np.uint32)
        padded[:, :features] = codes.view(np.uint32) ^ _MISSING
        self._tickets += count
        tickets = np.arange(self._tickets - count, self._tickets) + 1
        packed = padded.view(f"V{4 * _PER_COLUMN}").T
        slot = self._slots.get(self._settings.baseline or "")
        baseline = slot if slot is not None and slot in pulls.active else None
        comparison = self._comparison.keep(
            pulls, baseline, lambda at: self.learner.rates(codes[at])
        )
        return {
            "ticket": tickets,
            "comparison": comparison,
            **dict(zip(names, packed, strict=True)),
        }

    def impute(self, observations: Observations, weights: Floats) -> None:
        self._learn(observations, weights)

    def update(self, observations: Observations, weights: Floats) -> None:
        super().update(observations, weights)
        self._learn(observations, weights)

    def rescale(self, factor: float | None) -> None:
        """The regression has no unweighted sums, so removing the half-life does not undo decay."""
        super().rescale(factor)
        if factor is not None:
            self.learner.rescale(factor)
            self._stored.force_checkpoint()

    def clear_arms(self, arms: list[int]) -> None:
        super().clear_arms(arms)
        if arms:
            self.learner.clear_arms(arms)
            self._stored.force_checkpoint()

    def save(self, journal: Journal) -> None:
        super().save(journal)
        self._stored.save(journal)
        self._comparison.save(journal)
        if journal.whole or self._tickets != self._saved_tickets:
            journal.put("model-tickets", b"%d" % self._tickets)
        self._saved_tickets = self._tickets

    def _view(self, weights: Weights, visitors: Codes) -> ContextView:
        slots = np.fromiter(self._slots.values(), np.intp)
        fits = why_too_large(self._slots, weights.features.features) is None
        return ContextView(weights, visitors, slots, self._comparison.view(self._tickets), fits)

    def _learn(self, observations: Observations, weights: Floats) -> None:
        """Passes outcomes to the regression and to the gain's sums."""
        kept, weights = observations.kept, observations.trials * weights
        # A reward that precedes its impression has no ticket. It is observed again with one.
        if not kept or not len(known := kept["ticket"].nonzero()[0]):
            return
        tickets, rewards = kept["ticket"][known], self.scaled(observations.rewards[known])
        times, trials = observations.times[known], observations.trials[known]
        self._comparison.add(tickets, kept["comparison"][known], times, trials, rewards)
        features = len(self.learner.vocabulary.map.features)
        packed = np.column_stack([kept[name][known] for name in _code_columns(features)])
        codes = (packed.view(np.uint32)[:, :features] ^ _MISSING).view(np.float32)
        self._stored.add(
            TrainingRows(
                tickets=tickets,
                arms=observations.arms[known].astype(np.intp),
                positions=observations.positions[known].astype(np.intp),
                trials=weights[known],
                successes=weights[known] * rewards,
                codes=codes,
            )
        )


def _code_columns(features: int) -> list[str]:
    return _CODE_COLUMNS[: max(-(-features // _PER_COLUMN), 1)]
