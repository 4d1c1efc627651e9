"""The contexts of impressions and requests, for a model that reads them."""

import numpy as np

from thompson_agent.bandit.arrays import Floats, Indices
from thompson_agent.core.batch import EventBatch, Kind
from thompson_agent.core.columns import Array
from thompson_agent.core.contexts import Context, with_segment
from thompson_agent.core.refusals import Reason
from thompson_agent.engine.join.parts import Parts
from thompson_agent.engine.run import Run
from thompson_agent.models.protocol import ContextLearner, Draws


def contexts_of(events: EventBatch) -> list[Context]:
    """For events that `admit_contexts` has let through."""
    contexts = [each or {} for each in events.context.tolist()]
    if events.has("segment"):
        return list(map(with_segment, contexts, events.segment.tolist()))
    return contexts


def admit_contexts(learner: ContextLearner, run: Run, arms: int) -> None:
    """Refuses the impressions and requests whose context the model cannot take."""
    at = np.concatenate([run.open(Kind.IMPRESSION), run.open(Kind.REQUEST)])
    given = run.events.context
    is_bad = np.array([type(each) is str for each in given[at].tolist()], bool)
    run.refuse(at[is_bad], Reason.INVALID, given.item)
    at = np.sort(at[~is_bad])
    for index, why in learner.admit(contexts_of(run.events.take(at)), arms):
        run.refuse_one(int(at[index]), Reason.LIMIT, why)


def kept_columns(parts: Parts, impressions: EventBatch, arms: Indices) -> dict[str, Array]:
    """The model's `columns`. Those of a model without contexts are fields of the events."""
    if (learner := parts.model.contexts) is None:
        return {name: impressions.column(name) for name in parts.model.columns}
    # A unit that keeps its arm is one draw however often it comes, so it must be the trial.
    is_sticky = impressions.restricted & impressions.is_present("unit")
    is_fair = ~impressions.fallback & (~is_sticky | (parts.settings.trial == "unit"))
    arm_counts = np.where(
        impressions.restricted | (impressions.arm_count > 0),
        impressions.arm_count,
        len(parts.catalogue.active),
    )
    draws = draws_of(
        parts, arms, impressions.position, impressions.probability * is_fair, arm_counts
    )
    return learner.keep(learner.encode(contexts_of(impressions)), draws)


def draws_of(
    parts: Parts, arms: Indices, positions: Array, probabilities: Floats, arm_counts: Indices
) -> Draws:
    catalogue = parts.catalogue
    baseline = catalogue.slots.get(parts.settings.baseline or "")
    if baseline is not None and not catalogue.is_active[baseline]:
        baseline = None
    return Draws(arms, positions, probabilities, arm_counts, catalogue.active, baseline)
