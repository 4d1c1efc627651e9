"""The policy that the contextual model learns from one half of a log, to judge on the other."""

from collections.abc import Mapping

import numpy as np

from thompson_agent.bandit.contextual import choice
from thompson_agent.bandit.contextual.learner import Learner
from thompson_agent.bandit.contextual.rows import TrainingRows
from thompson_agent.bandit.contextual.vocabulary import Vocabulary, why_too_many
from thompson_agent.core.arrays import Floats, Indices
from thompson_agent.core.contexts import Context, with_segment
from thompson_agent.core.errors import InputError
from thompson_agent.core.grouping import numbered
from thompson_agent.offline.evaluation.history import Pull

_AT_ONCE = 2000


def held_out(
    pulls: list[Pull], rewards: Floats, features: Mapping[str, Context]
) -> tuple[Indices, Floats]:
    """Fits the earlier half of the decisions. Returns the later half, and the weights of those.

    The policy chooses among the later half's arms.
    """
    if len(pulls) < 2 or not any(pull.context or pull.segment for pull in pulls):
        raise InputError("learned needs decisions with a context, and the log has too few")
    order = np.argsort([pull.timestamp for pull in pulls], kind="stable")
    earlier, later = np.split(order, [len(order) // 2])
    names, arms = numbered([pull.arm for pull in pulls])
    described = [features.get(name, {}) for name in names]
    if why := why_too_many(described, columns=1):
        raise InputError(f"learned: {why}")
    learner = Learner(Vocabulary())
    learner.describe_arms(described)

    def contexts(numbers: Indices) -> list[Context]:
        return [with_segment(pulls[at].context or {}, pulls[at].segment) for at in numbers.tolist()]

    for start in range(0, len(earlier), _AT_ONCE):
        some = earlier[start : start + _AT_ONCE]
        for _, why in learner.vocabulary.admit(given := contexts(some), len(names)):
            raise InputError(f"learned: {why}")
        tickets, trials = start + np.arange(len(some)), np.ones(len(some))
        positions, codes = np.array([pulls[at].position for at in some]), learner.encode(given)
        learner.add(TrainingRows(tickets, arms[some], positions, trials, rewards[some], codes))
        if learner.is_behind:
            learner.fit()
    fitted, shares = learner.fit(), []
    allowed = np.bincount(arms[later], minlength=len(names)) > 0
    for some in np.array_split(later, len(later) // _AT_ONCE + 1):
        beliefs = fitted.beliefs(fitted.features.design(fitted.features.encode(contexts(some))))
        shares.append(choice.probabilities(beliefs, allowed)[np.arange(len(some)), arms[some]])
    return later, np.concatenate(shares) / [pulls[at].probability for at in later]
