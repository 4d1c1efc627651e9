"""The contexts of impressions and requests, for a model that reads them."""

import numpy as np

from thompson_agent.core.batch import EventBatch, Kind
from thompson_agent.core.columns import Array
from thompson_agent.core.contexts import Context, with_segment
from thompson_agent.core.refusals import Reason
from thompson_agent.engine.run import Run
from thompson_agent.models.protocol import ContextLearner, ObservationSink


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


def kept_columns(model: ObservationSink, impressions: EventBatch) -> dict[str, Array]:
    """The model's `columns`. Those of a model without contexts are fields of the events."""
    if (learner := model.contexts) is None:
        return {name: impressions.column(name) for name in model.columns}
    return learner.keep(learner.encode(contexts_of(impressions)))
