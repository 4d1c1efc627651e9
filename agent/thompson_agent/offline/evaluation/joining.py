"""Running a whole log through the agent's joiner, to find each decision's outcome."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core.arrays import Flags, Floats
from thompson_agent.core.batch import UNSTAMPED, EventBatch, Kind
from thompson_agent.core.grouping import numbered
from thompson_agent.core.refusals import Reason
from thompson_agent.core.tally import Outcome
from thompson_agent.engine.experiment import Experiment
from thompson_agent.engine.outputs import Outputs
from thompson_agent.engine.run import Status, Step
from thompson_agent.engine.setup import Setup
from thompson_agent.engine.store.states import Role, State

_UNBOUNDED = 2**40
_WHOLE_LOG = {
    "max_pending": _UNBOUNDED,
    "max_held": _UNBOUNDED,
    "max_ids": _UNBOUNDED,
    "grace": _UNBOUNDED,
    "model": ExperimentSettings().model,
    "clip": True,  # The rewards have been checked.
}
_SLOTS = 60_000
"""The joiner only compares arms. In a log with more arms than this, some share a slot."""
_AT_ONCE = 100_000
_UNKNOWN = "rewards whose decision is not in the log"
_REFUSALS = {
    Reason.ARM_MISMATCH: "events whose arm contradicts their decision",
    Reason.LATE: "rewards stamped after their window",
    Reason.EARLY: "rewards stamped before their decision",
    Reason.UNJOINED: _UNKNOWN,
    Reason.LIMIT: "rewards past a limit",
}
_UNCOUNTED = {
    ("impression", Outcome.REPEAT): "repeated decisions",
    ("reward", Outcome.REPEAT): "repeated rewards, or those after the one that counts",
    ("reward", Outcome.UNATTRIBUTED): "rewards of units with no decision before them",
}


LoggedLinks = dict[tuple[str, ...], None]
"""Each distinct pair of a `previous_unit` and a `unit`, in the order of the log."""


class DecisionOutcomes(NamedTuple):
    """Each array has an entry for each logged decision."""

    is_pull: Flags
    """False for a repeat."""
    is_observed: Flags
    """It has a reward, or its silence counts."""
    rewards: Floats


def join_log(
    settings: ExperimentSettings,
    links: LoggedLinks,
    decisions: EventBatch,
    rewards: EventBatch,
    left_out: Counter[str],
) -> DecisionOutcomes:
    """Joins them with every window closed, and adds what is left out. `arrival` is their time."""
    events, arms = _prepared(decisions, rewards)
    # All of it arrives at once, the rewards last, so nothing is forgotten and nothing waits.
    now, outputs = int(events.arrival.max(initial=0)), Outputs()
    step, experiment = Step(now, now, outputs, ""), Experiment("", {}, Setup({}), b"", None)
    experiment.configure(settings.model_copy(update=_WHOLE_LOG | {"arms": arms}), "config", step)
    previous, units = ([pair[side] for pair in links] for side in (0, 1))
    _, is_refused = experiment.store.links.link(previous, units, now)
    left_out["links past a limit"] += int(np.count_nonzero(is_refused))
    shown, by_arm = [np.zeros(0, np.intp)], 0
    for start in range(0, len(events), _AT_ONCE):
        some = events.take(np.arange(start, min(start + _AT_ONCE, len(events))))
        run = experiment.admission.start(some, np.full(len(some), now), step)
        shown.append(start + experiment.joiner.join(run, step).shown)
        run.finish(outputs)
        by_arm += int((run.having(Status.APPLIED) & ~run.has_id)[some.kind == Kind.REWARD].sum())
    experiment.joiner.advance(now + settings.window + 1, step)

    # The store's first rows are the decisions that were counted, and the rest are placeholders.
    store, numbers = experiment.store.impressions, np.concatenate(shown)
    roles, amounts = np.zeros(len(decisions), np.uint8), np.zeros(len(decisions))
    rows = np.arange(len(numbers))
    roles[numbers], amounts[numbers] = store.roles(rows), store.get("reward", rows)
    left_out.update(_REFUSALS[letter.reason] for letter in outputs.dead_letters)
    left_out[_UNKNOWN] += by_arm + int(store.is_in(np.arange(store.end), State.PLACEHOLDER).sum())
    for key, why in _UNCOUNTED.items():
        left_out[why] += outputs.tally[key]
    return DecisionOutcomes(roles & Role.PULL > 0, roles & Role.ANY_OUTCOME > 0, amounts)


def _prepared(decisions: EventBatch, rewards: EventBatch) -> tuple[EventBatch, list[str]]:
    """The decisions and then the rewards as one batch, and the arms that it names."""
    events = EventBatch.concatenate([decisions, rewards])
    names, numbers = numbered(events.arm.tolist())
    slots = [name and str(number % _SLOTS) for number, name in enumerate(names)]
    times = np.append(_times(decisions, rewards), _times(rewards, decisions))
    arms = np.array(slots, object)[numbers]
    events = events.replace(arm=arms, arrival=times)
    return events, list(dict.fromkeys(filter(None, slots)))


def _times(events: EventBatch, others: EventBatch) -> np.ndarray:
    """An event with no time takes the earliest among the others that have its decision id."""
    times = events.arrival.copy()
    if len(unknown := (times == UNSTAMPED).nonzero()[0]):
        others = others.where(others.is_present("decision_id") & (others.arrival != UNSTAMPED))
        others = others.take(others.arrival.argsort()[::-1])
        known = dict(zip(others.decision_id.tolist(), others.arrival.tolist(), strict=True))
        times[unknown] = [known.get(each, UNSTAMPED) for each in events.decision_id[unknown]]
    return times
